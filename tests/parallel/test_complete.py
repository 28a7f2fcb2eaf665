"""`complete(comm=...)`, in real MPI processes, against the same fit in one process."""

import gzip
import os
import warnings

import numpy as np
import polars as pl
import pytest
import scipy.io
import scipy.sparse

import gnlr
from gnlr.backend.threads import allowed_cores, fair_threads
from gnlr.parallel.collectives import _is_cuda_aware
from tests.parallel import programs
from tests.parallel.programs import CHECKPOINTED, DATA, FITS, METHODS, NOISY, WEIGHTED, fit


def alone(name, settings, **more):
    return fit(gnlr.Observations(**DATA[name]), settings, **more)


def listed(arrays):
    return [array.tolist() for array in arrays]


@pytest.fixture(scope="module")
def models_of_one():
    with warnings.catch_warnings():  # `fit` changes the filters
        return [alone(name, settings) for name, settings in FITS]


@pytest.mark.parametrize("processes", [1, 2, 3])
def test_every_process_gets_the_model_of_one(program, models_of_one, processes):
    """Of three processes, one is given no data."""
    everyones = program(processes, programs.fits)
    for (name, settings), model, (first, *others) in zip(
        FITS, models_of_one, zip(*everyones, strict=True), strict=True
    ):
        case = f"{name}, {settings}"
        got, expected, dense = first._arrays(), model._arrays(), model.to_dense()
        assert {k: (a.shape, a.dtype) for k, a in got.items()} == {
            k: (a.shape, a.dtype) for k, a in expected.items()
        }, case
        for key in (k for k in got if k.startswith(("row_ids", "col_ids", "seen_", "status"))):
            np.testing.assert_array_equal(got[key], expected[key], case)
        np.testing.assert_allclose(first.to_dense(), dense, rtol=0, atol=1e-7, err_msg=case)
        for key in {"row_variance", "col_variance", "noise"} & set(got) | {
            k for k in got if "time_" in k
        }:
            np.testing.assert_allclose(got[key], expected[key], 1e-6, 1e-12, err_msg=case)
        if model.feedback == "implicit" and name != "smaller than the shared":  # which is full
            lists = (np.concat(each.recommend(model.row_ids, 3)[1]) for each in (first, model))
            np.testing.assert_allclose(*lists, rtol=1e-4, atol=1e-6, err_msg=case)
        assert all((other.to_dense() == first.to_dense()).all() for other in others), case


def test_exchanges_beyond_mpis_counts_go_in_pieces(program):
    for (rows, dealt, spread), wanted in zip(
        program(3, programs.small_counts), (range(70), [70, 100, 200], []), strict=True
    ):
        assert rows.tolist() == [[1, 1]] * 40 + [[2, 2]] * 80
        assert (dealt.tolist(), spread.tolist()) == ([*wanted], [*range(5, 265)])


def test_any_process_can_save_and_serve_by_itself(program):
    model = alone("noisy", {})
    with pytest.warns(UserWarning, match="not in the model"):
        best = model.recommend([59, 0, 777, 30], n=40)[0]
    folded = model.fold_in(gnlr.Observations([99, 99], [1, 2], [3.0, 4.0]))
    for their_best, their_folded, file in program(3, programs.serving):
        assert listed(their_best) == listed(best)
        assert listed(their_folded) == listed(folded.recommend([3, 99], n=40)[0])
        assert listed(gnlr.load(file).recommend([59, 0], n=40)[0]) == listed(best[:2])


def test_files_are_shared_out_and_give_the_cells_that_one_process_reads(program, tmp_path):
    rng, size = np.random.default_rng(0), 1_200_000  # several blocks of text, and of a split
    table = pl.DataFrame(
        {
            "user": (rng.random(size) ** 3 * 50_000).astype(int),
            "item": rng.integers(0, 300_000, size),
            "rating": rng.integers(1, 11, size) / 2,
        }
    )
    small = table.head(6000)
    for folder in ("even", "mixed"):
        (tmp_path / folder).mkdir()
    for k, part in enumerate(small.iter_slices(500)):
        part.write_csv(tmp_path / f"even/part-{k}.csv")
    small[:3000].write_parquet(tmp_path / "mixed/a.parquet")
    small.clear().write_csv(tmp_path / "mixed/b.csv")
    small.select("rating", "item", user="u" + pl.col("user").cast(str)).write_csv(
        tmp_path / "mixed/c.csv"
    )
    table.write_csv(tmp_path / "one.csv")
    table.write_parquet(tmp_path / "one.parquet")
    (tmp_path / "one.csv.gz").write_bytes(gzip.compress(table[:500_000].write_csv().encode(), 1))
    scipy.io.mmwrite(tmp_path / "one.mtx", scipy.sparse.random_array((90, 80), density=0.02, rng=0))
    sources = sorted(tmp_path.iterdir())

    results = zip(*program(3, programs.shares, sources), strict=True)
    for source, shares in zip(sources, results, strict=True):
        cells, shapes, files, said = zip(*shares, strict=True)
        whole, read = [], lambda: whole.append(gnlr.read(source))  # noqa: B023
        assert {"; ".join(each) for each in said} == {programs.outcome(read)}
        (whole,) = whole
        expected = whole.rows, whole.cols, whole.values, whole.split(0.3, seed=4)[1].values
        for parts, field in zip(zip(*cells, strict=True), expected, strict=True):
            np.testing.assert_array_equal(np.concat(parts), field, source.name)
        assert set(shapes) == {whole.shape}
        assert max(len(each[0]) for each in cells) < 1.05 * len(whole) / 3
        if source.name == "even":
            assert files == tuple({f"part-{4 * k + j}.csv" for j in range(4)} for k in range(3))


def test_what_befalls_one_process_ends_the_fit_in_all(program):
    first, second, last = program(3, programs.mishaps)
    assert first == second
    assert (first.pop("calls"), last.pop("calls")) == ([], [1, 2])
    assert last.pop("failing callback") == "ZeroDivisionError: in a callback"
    assert "process 2 failed with ZeroDivisionError: in a" in first.pop("failing callback")
    assert first == last
    expected = {
        "bad data": "InputError: values must be finite",
        "other rank": "InputError: every process must give the same rank, not 2 and 3",
        "Ctrl-C": "Interrupted",
        "no data": "NoData: the data is empty",
        "varpro": "InputError: varpro cannot handle a fit over several processes; use the method",
        "repeats": f"{2 * len(NOISY['rows']):,} entries repeat",
        "islands": "the observed cells fall into 6 groups",
        "no communicator": "InputError: comm must be",
    }
    assert {name: first[name][: len(start)] for name, start in expected.items()} == expected
    assert first["afterwards"] == first["stopping callback"] == ""


def test_an_iteration_sends_factors_and_no_entries_or_gram_matrices(program):
    everyones, threads = zip(*program(2, programs.traffic), strict=True)
    factors = (400 + 300) * 9 * 8
    for method in METHODS:
        sparse, full = (sum(sent[method, share] for sent in everyones) for share in (0.3, 0.9))
        assert sparse == full
        assert 0 < full < 4 * factors  # the rows' Gram matrices would be 9 times the factors
    assert set(threads) == {int(os.environ.get("OMP_NUM_THREADS", len(allowed_cores()) // 2 or 1))}


@pytest.mark.parametrize(
    ("everyones", "threads"),
    [
        ([range(12)] * 3, [4, 4, 4]),
        ([range(8)] * 3, [2, 2, 2]),
        ([range(2)] * 3, [1, 1, 1]),
        ([range(6), range(6), range(6, 12)], [3, 3, 6]),  # bound to sockets
    ],
)
def test_the_cores_of_a_host_are_shared_out(everyones, threads, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    everyones = [set(cores) for cores in everyones]
    assert [fair_threads(cores, everyones) for cores in everyones] == threads


def test_a_checkpoint_resumes_on_any_number_of_processes(program, tmp_path):
    for processes, iterations in ((2, 2), (2, 4), (3, 6)):
        models = program(processes, programs.checkpoints, tmp_path, iterations)[0]
    for k, ((name, settings), model) in enumerate(zip(CHECKPOINTED, models, strict=True)):
        resumed = alone(name, settings, max_iter=8, checkpoint=tmp_path / str(k))
        assert (resumed.result.history.seconds[:6] == model.result.history.seconds).all()
        unbroken = alone(name, settings, max_iter=8)
        np.testing.assert_allclose(resumed.to_dense(), unbroken.to_dense(), rtol=0, atol=1e-7)


def test_each_process_takes_its_own_gpu_and_stages_unless_mpi_is_cuda_aware(program, stand_in):
    everyones, gpus, backends, stayed = zip(*program(3, programs.on_gpus), strict=True)
    assert (gpus, set(backends), set(stayed)) == ((0, 1, 0), {"cuda"}, {True})
    for aware, method in everyones[0]:
        expected = fit(gnlr.Observations(**WEIGHTED), {"method": method}, max_iter=2)
        for dense, best, _ in (each[aware, method] for each in everyones):
            np.testing.assert_allclose(dense, expected.to_dense(), rtol=0, atol=1e-7)
            assert listed(best) == listed(expected.recommend([0, 59], n=40)[0])
        assert any(each[aware, method][2] for each in everyones) != aware


def test_two_processes_share_one_card(real_card, environment_with_gpu, program):
    for answers in program(2, programs.on_one_card, env=environment_with_gpu):
        for method, (backend, dense) in zip(METHODS, answers, strict=False):
            expected = fit(gnlr.Observations(**WEIGHTED), {"method": method}, max_iter=2)
            assert backend == "cuda"
            np.testing.assert_allclose(dense, expected.to_dense(), rtol=0, atol=1e-7)


def test_a_variable_sends_arrays_through_the_host_whatever_mpi_claims(monkeypatch):
    monkeypatch.setenv("MV2_USE_CUDA", "1")
    assert _is_cuda_aware(None)
    monkeypatch.setenv("GNLR_MPI_VIA_HOST", "1")
    assert not _is_cuda_aware(None)


def test_the_observed_cells_are_gathered_if_mpi_has_no_windows(program):
    model = gnlr.complete(gnlr.Observations(**NOISY), 2, **programs.QUICKLY)
    for found in program(2, programs.without_windows):
        assert listed(found) == listed(model.recommend(model.row_ids, n=3)[0])
