"""A card as people use it. What the stand-in can play also runs with no GPU."""

import importlib.util
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import gnlr
from gnlr.backend import on_host
from gnlr.backend.cuda import transfers
from gnlr.backend.foreign import adopt
from gnlr.data import indexing
from gnlr.data.observations import unwrap
from gnlr.sklearn import NMF, PCA, LowRankImputer
from tests.backend.entrances import ENTRANCES, check
from tests.conftest import needs
from tests.problems import clicks, low_rank, sampled, sittings

ROOT = Path(__file__).parents[3]
DATA = np.float32(sampled(low_rank(60, 50, 2) + 3, 0.5, noise=0.1))
CELLS = (*np.nonzero(np.isfinite(DATA)), DATA[np.isfinite(DATA)])
QUICKLY = {"tol": 0, "max_iter": 3}


def assert_fits_as_on_the_cpu(data):
    found = gnlr.complete(data, 2, **QUICKLY)
    expected = gnlr.complete(DATA, 2, device="cpu", **QUICKLY)
    assert found.result.backend == "cuda"
    np.testing.assert_allclose(on_host(adopt(found.to_dense())), expected.to_dense(), atol=2e-3)


@pytest.fixture(scope="module")
def ratings(tmp_path_factory):
    """A file that is large enough for the card to be started while it is read."""
    folder = tmp_path_factory.mktemp("ratings")
    rng, size = np.random.default_rng(0), 3_200_000
    users, items = np.divmod(np.sort(rng.choice(20_000 * 2000, size, replace=False)), 2000)
    tastes, traits = rng.normal(size=(20_000, 3)), rng.normal(size=(2000, 3))
    stars = 3 + np.einsum("ek,ek->e", tastes[users], traits[items]) / 2 + rng.normal(0, 0.5, size)
    lines = np.column_stack([users + 10_000, items + 1000, stars.round().clip(1, 5)])
    np.savetxt(folder / "ratings.csv", lines, "%d,%d,%d.0", header="user,item,rating", comments="")
    return folder / "ratings.csv"


def test_the_command_takes_the_card_with_nothing_compiled(
    real_card, environment_with_gpu, ratings, tmp_path
):
    def fit(device):
        words = ratings, "--holdout", 0.1, "--json", "--device", device, "-o", tmp_path / device
        environment = environment_with_gpu | {"CUPY_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-m", "gnlr", "fit", *map(str, words)]
        return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))

    on_card, on_cpu = fit("cuda"), fit("cpu")
    assert gnlr.load(tmp_path / "cuda").result.backend == "cuda"
    assert on_card["test_rmse"] == pytest.approx(on_cpu["test_rmse"], abs=5e-4)


@pytest.mark.parametrize("timed", [False, True], ids=["plain", "timed"])
def test_real_movielens_has_the_error_of_the_cpu(real_card, real_data, timed):
    folder = real_data / "ml-1m-timed"
    train, test = (gnlr.read(folder / f"{x}.dat.gz", time=timed) for x in ("train", "test"))
    errors = []
    for device in ("cuda", "cpu"):
        with pytest.warns(UserWarning, match="not in the model"):
            errors.append(gnlr.evaluate(gnlr.complete(train, device=device), test)["rmse"])
    assert errors[0] == pytest.approx(errors[1], abs=5e-4)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (DATA, {"rank": 8}),
        (DATA, {"rank": 2, "method": "als"}),
        (DATA, {"rank": 2, "method": "gn"}),
        (gnlr.Observations(**sittings()), {"rank": 2}),
        (gnlr.Observations(*np.nonzero(clicks(40, 20))), {"rank": 4}),
    ],
    ids=["vb", "als", "gn", "times", "events"],
)
def test_two_runs_give_the_same_bits(card, data, settings):
    first, second = (gnlr.complete(data, device=card, **settings, **QUICKLY) for _ in range(2))
    np.testing.assert_array_equal(first.to_dense(), second.to_dense())


def test_so_do_two_runs_whose_rows_are_long(real_card, ratings):
    data = gnlr.read(ratings)
    first, second = (gnlr.complete(data, device=real_card).result for _ in range(2))
    np.testing.assert_array_equal(first.U, second.U)
    np.testing.assert_array_equal(first.V, second.V)


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_sparse_matrices_of_cupy(real_card, form):
    import cupyx.scipy.sparse

    matrix = scipy.sparse.coo_matrix((CELLS[2], CELLS[:2]), DATA.shape)
    assert_fits_as_on_the_cpu(cupyx.scipy.sparse.coo_matrix(matrix).asformat(form))


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_tensors_on_the_card(real_card, environment_with_gpu, library):
    """They run in a process of their own, since JAX would warn of every later fork."""
    script = f"from tests.backend.cuda.test_real_use import *; fit_tensors_of_{library}()"
    needs(library, importlib.util.find_spec(library))
    environment = environment_with_gpu | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True)


def fit_tensors_of_jax():
    import jax.numpy as jnp

    assert_fits_as_on_the_cpu(jnp.asarray(DATA))
    assert_fits_as_on_the_cpu(gnlr.Observations(*map(jnp.asarray, CELLS)))
    card = jnp.zeros(1).device
    for name in ENTRANCES:
        check(name, jnp.asarray, np.asarray, lambda array: array.device == card)


def fit_tensors_of_torch():
    import torch

    rows, columns, values = (torch.as_tensor(field, device="cuda") for field in CELLS)
    assert_fits_as_on_the_cpu(gnlr.Observations(rows, columns, values))
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        late = torch.zeros_like(values)
        torch.cuda._sleep(10**9)  # cycles, so that the values arrive after gnlr has been called
        late.copy_(values)
        assert_fits_as_on_the_cpu(gnlr.Observations(rows, columns, late))
    made = partial(torch.as_tensor, device="cuda")
    for name in ENTRANCES:
        check(name, made, lambda tensor: tensor.cpu().numpy(), lambda tensor: tensor.is_cuda)


def test_a_busy_stream_of_cupy(real_card):
    import cupy

    square = cupy.ones((8192, 8192), np.float32)
    large = np.random.default_rng(0).random(3 * transfers.CHUNK_BYTES // 8)
    cupy.cuda.Device().synchronize()
    with cupy.cuda.Stream(non_blocking=True):
        placed = real_card.asarray(large)
        one = (square @ square @ square)[0, 0] / 8192**2  # which takes the card a while
        np.testing.assert_array_equal(real_card.to_host(placed * one), large)
        model = gnlr.complete(cupy.asarray(DATA) * one, 2, **QUICKLY)
    expected = gnlr.complete(DATA, 2, device="cpu", **QUICKLY)
    np.testing.assert_allclose(model.to_dense().get(), expected.to_dense(), atol=2e-3)


@pytest.mark.parametrize(
    "estimator",
    [PCA(2), NMF(2, tol=0, max_iter=20), LowRankImputer(2)],
    ids=lambda x: type(x).__name__,
)
def test_the_estimators_answer_where_their_table_lies(card, estimator):
    table = abs(DATA[:, :8])
    estimator.set_params(device="cpu")
    expected = estimator.fit_transform(table)
    found = estimator.fit_transform(card.asarray(table))
    np.testing.assert_allclose(found.get(), expected, atol=1e-4)  # the card does part of the work
    np.testing.assert_allclose(
        estimator.transform(X=card.asarray(table)).get(), estimator.transform(table), atol=1e-4
    )


@pytest.mark.parametrize("dtype", ["i1", ">i4", "f4", "c16"])
@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-1, 1::2], np.s_[3]], ids=str)
def test_large_arrays_go_up_and_down_in_chunks(card, monkeypatch, dtype, view):
    monkeypatch.setattr(transfers, "CHUNK_BYTES", 64)
    array = np.random.default_rng(0).integers(-99, 99, (7, 101)).astype(dtype)
    np.testing.assert_array_equal(card.asarray(array[view]).get(), array[view])
    np.testing.assert_array_equal(card.asarray(array[view], "c16").get(), array[view])
    np.testing.assert_array_equal(card.to_host(card.asarray(array)[view]), array[view])


def random_fields(seed):
    """Cells in any order, with any ids, which may repeat."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(30, size=400), rng.integers(rng.choice([9, 5000]), size=400)
    order = [np.arange(400), np.argsort(rows), np.lexsort((columns, rows))][seed % 3]
    values = rng.integers(1, 11, 400) / rng.choice([2, 3])
    fields = {"rows": rows[order], "cols": columns[order], "values": values}
    if rng.random() < 0.3:
        fields["shape"] = 33, 5000
    elif rng.random() < 0.5:
        fields["rows"] = fields["rows"] * 10**12 - 7
    if rng.random() < 0.5:
        fields["weights"] = rng.random(400)
    return fields | {"duplicates": str(rng.choice(["last", "mean", "sum"]))}


@pytest.mark.filterwarnings("ignore:.*repeat an earlier cell")
@pytest.mark.parametrize("seed", range(12))
def test_the_card_indexes_cells_as_the_host_does(card, monkeypatch, seed):
    expected = unwrap(gnlr.Observations(**random_fields(seed)))
    sent, send = [], indexing.send
    monkeypatch.setattr(indexing, "_FEWEST_CELLS_FOR_GPU", 1)
    monkeypatch.setattr(indexing, "gpu_in_use", lambda: card)
    monkeypatch.setattr("gnlr.data.cells.send", lambda *given: sent.append(send(*given)))
    found = unwrap(gnlr.Observations(**random_fields(seed)))
    assert sent
    for name in ("row_ids", "col_ids", "values", "weights"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
    np.testing.assert_array_equal(found.pattern.offsets, expected.pattern.offsets, strict=True)
    np.testing.assert_array_equal(found.pattern.indices, expected.pattern.indices, strict=True)
    assert type(found.values) is type(expected.values)


def test_and_finds_the_same_faults_in_them(card, monkeypatch, tmp_path):
    monkeypatch.setattr(indexing, "_FEWEST_CELLS_FOR_GPU", 1)
    monkeypatch.setattr(indexing, "gpu_in_use", lambda: card)
    places = np.arange(5)
    with pytest.raises(gnlr.InputError, match="the first is inf at position 3"):
        gnlr.Observations(places, places, np.array([1, 2, 3, np.inf, 5]))
    with pytest.raises(gnlr.InputError, match="position 4, outside 0 to 3"):
        gnlr.Observations(places, places, places, shape=(4, 9))
    with pytest.raises(gnlr.InputError, match=r"such as \(0, 0\)"):
        gnlr.Observations(places // 2, places // 2, places, duplicates="error")
    np.savetxt(tmp_path / "r.csv", np.column_stack(CELLS), "%d,%d,%.2f")
    np.testing.assert_array_equal(gnlr.read(tmp_path / "r.csv").cols, CELLS[1])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_cholesky_factor_that_does_not_exist_is_not_a_number(card, dtype):
    matrix = np.diag([1e12, 1e-12, 1]).astype(dtype)
    matrix[2, 0] = matrix[0, 2] = 1e5
    found = on_host(card.cholesky(card.asarray(matrix)))
    np.testing.assert_allclose(found, np.linalg.cholesky(matrix))
    matrix[1, 1] *= -1
    assert np.isnan(on_host(card.cholesky(card.asarray(matrix)))).all()


def test_a_saved_model_answers_on_the_card_that_it_is_loaded_on(card, command, tmp_path):
    model = gnlr.complete(DATA, 2, device="cpu", **QUICKLY)
    model.save(tmp_path / "m.npz")
    loaded = gnlr.load(tmp_path / "m.npz", device="cuda")
    ids, scores = loaded.recommend(card.asarray(np.arange(3)), 4)
    expected_ids, expected_scores = model.recommend(np.arange(3), 4)
    np.testing.assert_array_equal([each.get() for each in ids], expected_ids)
    np.testing.assert_allclose([each.get() for each in scores], expected_scores, rtol=1e-5)
    on_card, on_cpu = (
        command("recommend", tmp_path / "m.npz", 1, "--device", x)[1] for x in ("cuda", "cpu")
    )
    assert on_card.split()[:3] == on_cpu.split()[:3] != []
