"""What is special to a GPU: where arrays go, and when the host waits."""

import contextlib
import pickle
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import gnlr
from gnlr.backend import RowSystems, select, select_backend
from gnlr.backend.check import placed
from gnlr.backend.cpu.native import Native
from gnlr.backend.cuda import program, row_solver
from gnlr.backend.cuda.backend import Cuda
from gnlr.backend.cuda.probe import cuda_backend, probe
from gnlr.completion import warm_up
from gnlr.data.history import History
from gnlr.data.observations import wrap
from gnlr.implicit import future
from gnlr.implicit.fit import EventChoices
from gnlr.implicit.terms import audience, neighbours
from gnlr.implicit.weighing import Weights, chosen_weights
from gnlr.io.read import as_cells
from gnlr.solvers.parts.conjugate_gradients import conjugate_gradients
from gnlr.solvers.problem import Factors
from gnlr.tabular.imputation.table import MixedTable
from gnlr.tabular.imputation.training import Settings, fit_table
from tests.backend.cuda.stand_in import coo_matrix, forget_gpu, gpu
from tests.backend.cuda.stand_in_array import ledger
from tests.backend.test_compact import PATTERN
from tests.backend.test_kernels import Case
from tests.problems import (
    EXPLICIT_METHODS,
    GENERAL_SETTINGS,
    VB_TRANSFERS,
    low_rank,
    news,
    operator_and_matrix,
    product,
    sampled,
    sittings,
)

DATA = sampled(low_rank(60, 50, 2) + 3, 0.5, noise=0.1)
SCALARS = 32  # a transfer of at most so many numbers is a few sums, not an array
QUICKLY = {"tol": 0, "max_iter": 3}


def arrays(sizes, most=SCALARS):
    """Without the small algebra of vb at rank 2, whose size does not depend on the data."""
    return [size for size in sizes if size > most and size not in VB_TRANSFERS]


def traffic(fit):
    """What crosses in a fit of 2 iterations, and in one of 5."""
    assert probe().trouble is None
    known = Cuda.known

    def uncounted(*arguments):
        """Inner loops look every few steps, which has a test of its own."""
        syncs = ledger.syncs
        answer = known(*arguments)
        ledger.syncs = syncs
        return answer

    ledger.take()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Cuda, "known", uncounted)
        return [(fit(tol=0, max_iter=count), ledger.take())[1] for count in (2, 5)]


def assert_iterations_stay_on_the_device(fit, syncs=3):
    short, long = traffic(fit)
    assert arrays(long.uploads, 0) == arrays(short.uploads, 0)
    assert arrays(long.downloads) == arrays(short.downloads)
    assert long.syncs - short.syncs <= 3 * syncs


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("data", [DATA, sampled(low_rank(60, 50, 2), 0.5)], ids=["noisy", "exact"])
@pytest.mark.parametrize("method", EXPLICIT_METHODS)
def test_an_iteration_moves_no_array_and_waits_at_most_three_times(stand_in, method, data, dtype):
    assert_iterations_stay_on_the_device(
        lambda **limits: gnlr.complete(data, 2, method=method, dtype=dtype, **limits)
    )


@pytest.mark.parametrize("kind", ["sampling", "identity", "fourier", "gaussian"])
@pytest.mark.parametrize("settings", GENERAL_SETTINGS, ids=str)
def test_so_does_an_iteration_on_the_general_problem(stand_in, kind, settings):
    operator, a = operator_and_matrix(kind, (8, 8))
    b = a @ low_rank(8, 8, 3).ravel()
    assert_iterations_stay_on_the_device(
        lambda **limits: gnlr.solve(operator, b, 2, **settings, **limits)
    )


@pytest.mark.parametrize("task", ["svd", "robust_pca", "tomography"])
def test_and_one_of_each_application(stand_in, task):
    matrix, labels = low_rank(30, 20, 4), [a + b for a in "IXYZ" for b in "XYZ"]
    given = (labels, np.cos(np.arange(12)) / 2) if task == "tomography" else (matrix, 2)
    assert_iterations_stay_on_the_device(lambda **limits: getattr(gnlr, task)(*given, **limits))
    answer = getattr(gnlr, task)(
        *(stand_in.asarray(x) if isinstance(x, np.ndarray) else x for x in given), **QUICKLY
    )
    assert isinstance(answer[0] if task == "svd" else answer.result.U, stand_in.ndarray)


def test_and_one_with_times_which_adds_nothing_atomically(stand_in, monkeypatch):
    monkeypatch.setattr(cuda_backend().xp, "bincount", pytest.fail)
    data = gnlr.Observations(**sittings())
    assert_iterations_stay_on_the_device(lambda **limits: gnlr.complete(data, 2, **limits))


def test_cells_go_up_in_their_own_few_bytes(stand_in):
    host, values = Native(1), np.arange(PATTERN.size, dtype=np.float32) % 11 / 2 - 2
    assert probe().trouble is None
    for compact in (host.narrowed_pattern(PATTERN).indices, host.narrowed(values)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(compact), "__getitem__", pytest.fail)
            placed = cuda_backend().asarray(compact)
        np.testing.assert_array_equal(placed.get(), compact[:], strict=True)


def test_a_small_problem_stays_on_the_cpu_unless_it_is_on_the_card(stand_in, monkeypatch):
    monkeypatch.setattr(select, "_LEAST_GPU_WORK", 20_000)
    cases = (
        (DATA, 2, "auto"),
        (DATA, 2, "cuda"),
        (stand_in.asarray(DATA), 2, "auto"),
        (DATA, 20, "auto"),
    )
    found = [
        gnlr.complete(data, rank, device=x, **QUICKLY).result.backend for data, rank, x in cases
    ]
    assert found == ["native", "cuda", "cuda", "cuda"]
    monkeypatch.setattr(select, "probe", pytest.fail)
    operator, a = operator_and_matrix("gaussian", (8, 8))
    gnlr.solve(operator, a @ low_rank(8, 8, 2).ravel(), 2, **QUICKLY)
    gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
    gnlr.svd(np.eye(9), 2)
    gnlr.robust_pca(low_rank(9, 9, 1), 1, **QUICKLY)


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_one_thread_starts_the_card_while_a_large_file_is_read(
    stand_in, monkeypatch, tmp_path, device
):
    np.savetxt(tmp_path / "r.csv", np.c_[np.argwhere(DATA > 0), DATA[DATA > 0]], "%d,%d,%f")
    threads, compiled = {}, program.Program.compiled

    def noted(self, *name):
        threads.setdefault(name, threading.current_thread())
        return compiled(self, *name)

    monkeypatch.setattr(program.Program, "compiled", noted)
    monkeypatch.setattr(select, "_LEAST_WORK_TO_WARM_UP", 1)
    monkeypatch.setattr(warm_up, "_SHAPE", (30, 25))
    monkeypatch.setattr(warm_up, "_CELLS", 300)
    forget_gpu()
    assert gnlr.complete(tmp_path / "r.csv", 2, device=device, **QUICKLY).result.backend == "cuda"
    of_the_probe, of_the_warm_up = threads["step_long_rows", ()], threads["solve_rows", ()]
    assert of_the_probe is of_the_warm_up is not threading.main_thread()


def test_no_thread_compiles_before_the_first_compile_has_ended(stand_in, monkeypatch):
    """NVRTC's first compile is not thread-safe."""
    compiling, overlaps, build = [], [], stand_in.RawModule

    def first_is_slow(**given):
        overlaps.append(len(compiling))
        if len(overlaps) == 1:
            compiling.append(given)
            time.sleep(0.3)
            compiling.clear()
        return build(**given)

    monkeypatch.setattr(stand_in, "RawModule", first_is_slow)
    forget_gpu()
    with ThreadPoolExecutor(3) as pool:
        fits = [pool.submit(gnlr.complete, DATA, 2, **QUICKLY) for _ in range(3)]
    assert [fit.result().result.backend for fit in fits] == ["cuda"] * 3
    assert not any(overlaps)


def test_a_model_goes_back_to_its_own_card(stand_in, tmp_path):
    gpu.count = 2
    model, more = gnlr.complete(DATA, 2, **QUICKLY), gnlr.Observations([99, 3], [1, 2], [3, 4])
    expected = (
        model.predict(1, 2),
        model.recommend(1)[0].tolist(),
        model.fold_in(more).predict(99, 2),
    )
    gpu.current = 1
    found = model.predict(1, 2), model.recommend(1)[0].tolist(), model.fold_in(more).predict(99, 2)
    assert found == expected
    model.save(tmp_path / "m")
    assert model.to_dense()[1, 2] == pytest.approx(pickle.loads(pickle.dumps(model)).predict(1, 2))
    assert gnlr.evaluate(model, DATA)["rmse"] < 1 < len(model.similar_cols(0)[0])
    assert gpu.current == 1


def test_features_may_be_a_sparse_matrix_on_the_card(stand_in):
    tags = scipy.sparse.random_array((50, 4), density=0.5, rng=0)
    got, expected = (
        gnlr.complete(DATA, 2, col_features=each, **QUICKLY).to_dense()
        for each in (coo_matrix(tags, "int32"), tags)
    )
    np.testing.assert_array_equal(got, expected)


def test_and_one_of_the_imputer(stand_in):
    table = MixedTable(DATA[:, :8], [])
    assert_iterations_stay_on_the_device(  # three waits in each of its two normal models
        lambda **limits: fit_table(table, Settings(3, **limits)), syncs=2 * 3
    )


@pytest.mark.parametrize(("needed", "run", "looks"), [(1, 1, 1), (2, 2, 2), (5, 8, 4), (8, 8, 4)])
def test_conjugate_gradients_look_at_their_progress_every_few_steps(stand_in, needed, run, looks):
    """They need a step for each distinct eigenvalue."""
    backend, products = cuda_backend(), []
    diagonal, target = stand_in.asarray(1.0 + np.arange(40) % needed), stand_in.ones(40)
    ledger.take()
    solution, taken = conjugate_gradients(
        backend, lambda x: products.append(x) or diagonal * x, target, steps=60, tolerance=1e-9
    )
    assert (len(products), ledger.syncs, int(taken)) == (run, looks, needed)
    np.testing.assert_allclose(solution.get(), 1 / diagonal.get())


def test_a_users_operator_gets_the_kind_of_array_that_b_is(stand_in):
    operator, a = operator_and_matrix("own", (8, 8))
    b = a @ low_rank(8, 8, 2).ravel()
    here, there = (gnlr.solve(operator, given, 2, **QUICKLY) for given in (b, stand_in.asarray(b)))
    assert (here.backend, there.backend) == ("native", "cuda")
    np.testing.assert_allclose(product(there).get(), product(here), atol=1e-9)


def test_the_data_goes_up_once(stand_in):
    moved, _ = traffic(lambda **limits: gnlr.complete(DATA, 2, **limits))
    assert moved.uploads.count(np.isfinite(DATA).sum()) == 2  # the columns, and the values


def test_the_model_stays_on_the_card_until_it_is_asked_for(stand_in):
    assert probe().trouble is None
    ledger.take()
    model = gnlr.complete(DATA, 2, **QUICKLY)
    assert not arrays(ledger.take().downloads)
    assert model.result.U is model.result.U
    assert isinstance(model.result.U, np.ndarray)
    assert ledger.take().downloads == [60 * 2, 50 * 2]


def test_lists_send_up_neither_the_seen_cells_nor_dense_scores(stand_in):
    events = gnlr.Observations(**news())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EventChoices, "_weights", lambda _: Weights(1.0, 1.0, 0.5, 0.1, 1.0, 0.2))
        patch.setattr(neighbours, "NEIGHBOURS", 5)
        patch.setattr(audience, "HOT_COLUMNS", 10)
        settings = gnlr.solvers.IALS(rank=4, reg=1, unseen_weight=0.1, popularity=0, neighbours=1)
        model = gnlr.complete(events, method=settings, **QUICKLY)
        users = model.row_ids[:100]
        model.recommend(users[0])
        ledger.take()
        ids, scores = model.recommend(users)
        assert max(ledger.take().uploads) <= 12 * len(users) < len(events)
        expected = pickle.loads(pickle.dumps(model)).recommend(users)
    np.testing.assert_allclose(scores, expected[1], rtol=1e-4)
    assert np.mean(np.equal(ids, expected[0])) > 0.99


def test_terms_are_weighed_on_the_card_as_on_the_host(stand_in, monkeypatch):
    monkeypatch.setattr(neighbours, "NEIGHBOURS", 5)
    monkeypatch.setattr(future, "_MOST_ROWS", 15)
    history = History.of(as_cells(gnlr.Observations(**news())))
    held_out = future.held_out_in_time(history, 0)
    rng = np.random.default_rng(0)
    factors = Factors(*(rng.random((side, 37), np.float32) / 37 for side in held_out.seen.shape))
    on_card = factors.map(stand_in.asarray)
    ledger.take()
    weights = chosen_weights(select_backend("cuda"), held_out, on_card, None)
    assert not {X.size for X in factors} & set(ledger.take().downloads)
    assert weights.sequence > 0
    assert weights == pytest.approx(chosen_weights(select_backend("cpu"), held_out, factors, None))


def test_many_pairs_are_predicted_as_on_the_host(card):
    model = gnlr.complete(DATA, 2, device="cuda", **QUICKLY)
    pairs = np.indices(DATA.shape)
    expected = pickle.loads(pickle.dumps(model)).predict(*pairs, return_std=True)
    np.testing.assert_allclose(model.predict(*pairs, return_std=True), expected, rtol=1e-4)


def test_the_waits_of_evaluate_do_not_grow_with_the_rows(stand_in):
    def waits(rows):
        matrix = stand_in.asarray(sampled(low_rank(rows, 20, 2), 0.7, noise=0.1))
        rest, held_out = wrap(as_cells(matrix)).split(0.2)
        model = gnlr.complete(rest, 2, **QUICKLY)
        ledger.take()
        gnlr.evaluate(model, held_out)
        return ledger.take().syncs

    assert waits(60) == waits(240)


def test_a_solve_that_finds_room_in_the_pool_does_not_ask_the_driver(stand_in, monkeypatch):
    case = Case(cuda_backend(), np.float32, 7, True)
    monkeypatch.setattr(Cuda, "free_bytes", pytest.fail)
    case.run("solve_rows", RowSystems(case.pattern, case.V, case.positive(1, 8), True, case.values))
    gpu.pooled = 1 << 20
    solved = case.run("solve_rows", RowSystems(case.pattern, case.V, case.positive(1, 8), True))
    assert not solved.solution.get().any()


@pytest.mark.parametrize("form", ["dense", "triplets", "int32", "int64"])
def test_only_a_sample_of_device_data_visits_the_host(stand_in, form, monkeypatch):
    monkeypatch.setattr("gnlr.backend.arrays._SAMPLE_SIZE", max(DATA.shape))
    monkeypatch.setattr("gnlr.data.markers._JUDGED_CELLS", max(DATA.shape))
    rows, cols = (index[::-1] for index in np.nonzero(np.isfinite(DATA)))
    sparse = scipy.sparse.coo_array((DATA[rows, cols], (rows, cols)))
    given = {
        "dense": lambda: stand_in.asarray(DATA),
        "triplets": lambda: gnlr.Observations(*map(stand_in.asarray, (rows, cols, sparse.data))),
    }.get(form, lambda: coo_matrix(sparse, form))
    assert probe().trouble is None
    ledger.take()
    model, users = gnlr.complete(given(), 2, **QUICKLY), stand_in.arange(3)
    assert not arrays(ledger.take().downloads, most=max(DATA.shape))
    outputs = model.to_dense(), model.result.U, model.predict(users, users), model.row_ids
    ids, scores = model.recommend(users, n=4, by="rating")
    assert not arrays(ledger.take().downloads)
    assert all(isinstance(out, stand_in.ndarray) for out in (*outputs, *ids, *scores))

    expected = gnlr.complete(DATA, 2, device="cpu", **QUICKLY)
    np.testing.assert_allclose(outputs[0].get(), expected.to_dense(), atol=1e-8)
    assert ids[2].tolist() == expected.recommend(2, n=4)[0].tolist()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).to_dense(), outputs[0].get())


def test_device_data_can_be_split_and_fitted_on_the_cpu(stand_in):
    cells = *np.nonzero(np.isfinite(DATA)), DATA[np.isfinite(DATA)]
    there, here = (
        gnlr.Observations(*map(to, cells)).split(0.2)[0] for to in (stand_in.asarray, np.asarray)
    )
    got, expected = (gnlr.complete(data, 2, device="cpu", **QUICKLY) for data in (there, here))
    np.testing.assert_allclose(got.to_dense().get(), expected.to_dense(), atol=1e-12)


def test_recommend_brings_back_only_the_best(stand_in):
    model = gnlr.complete(DATA, 2, **QUICKLY)
    model.recommend(0)  # the first list prepares what all need
    ledger.take()
    model.recommend(np.arange(60), n=2)
    assert max(ledger.take().downloads) == 60 * 2


def test_less_free_memory_means_more_batches_and_the_same_answer(stand_in, monkeypatch):
    case, sizes, solve = (
        Case(cuda_backend(), np.float32, 7, True),
        [],
        row_solver.RowSolver._solve_batch,
    )
    systems = RowSystems(case.pattern, case.V, case.positive(1, 8), True, rhs=case.U)
    monkeypatch.setattr(
        row_solver.RowSolver, "_solve_batch", lambda *a: sizes.append(a[2]) or solve(*a)
    )
    answers = []
    for gpu.free_bytes in (1 << 30, 8000):
        answers.append(case.backend.solve_rows(placed(case.backend, systems)).solution.get())
    assert sizes == [19, 5, 5, 5, 4]
    np.testing.assert_array_equal(*answers)


def test_the_highest_rank_works_and_the_next_is_refused(stand_in):
    case = Case(cuda_backend(), np.float64, 1024, True, counts=[9])
    systems = RowSystems(case.pattern, case.V, np.ones((1, 1)), True, case.values)
    design, targets = case.design(case.V)[case.cells[1]], case.values - case.V[case.cells[1], -1]
    expected = design.T @ np.linalg.solve(design @ design.T + np.eye(9), targets)
    np.testing.assert_allclose(
        case.run("solve_rows", systems).solution.get()[0], expected, atol=1e-9
    )
    with pytest.raises(gnlr.InputError, match="at most 1024, not 1025"):
        gnlr.complete(scipy.sparse.eye_array(2000), 1025)


def test_phases_and_kernels_are_named_for_the_profiler(stand_in):
    names = set()

    def annotate(message, *, domain):
        names.add(message)
        return real.annotate(message, domain=domain)

    real = pytest.importorskip("nvtx")
    cuda_backend()._nvtx = types.SimpleNamespace(annotate=annotate)
    gnlr.complete(DATA, 2, **QUICKLY).recommend(1)
    assert names >= {"place", "start", "iteration", "recommend", "solve_rows", "best_columns"}
    cuda_backend()._nvtx = None
    assert isinstance(cuda_backend().trace("start"), contextlib.nullcontext)


def test_only_a_long_compile_is_announced_and_only_once(monkeypatch, capsys):
    monkeypatch.setattr(program, "_said", threading.Event())
    monkeypatch.setattr(program, "_QUIET_SECONDS", 600)
    with program.compiling():
        pass
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(program, "_QUIET_SECONDS", 0)
    for _ in range(2):
        with program.compiling():
            assert program._said.wait(60)
    assert capsys.readouterr().err.count("compiling") == 1


def test_the_commands_run_on_the_device(stand_in, command, tmp_path):
    lines = (f"u{i},{j},{DATA[i, j]}\n" for i, j in np.argwhere(np.isfinite(DATA)))
    (tmp_path / "r.csv").write_text("".join(lines))
    words = "--rank", 2, "--device", "cuda", "--holdout", 0.1, "-o", tmp_path / "m.npz"
    code, out, _ = command("fit", tmp_path / "r.csv", *words)
    assert (code, "cuda backend: converged" in out) == (0, True)
    assert gnlr.load(tmp_path / "m.npz").result.backend == "cuda"
    code, out, _ = command("doctor")
    assert (code, "cuda: stand-in" in out, "WRONG" in out) == (0, True, False)


def test_the_stand_in_is_strict(stand_in):
    x = stand_in.ones(3)
    for mistake in (
        lambda: x + np.ones(3),
        lambda: np.asarray(x),
        lambda: stand_in.sum(x, where=x),
    ):
        with pytest.raises(TypeError):
            mistake()
    assert not hasattr(stand_in, "errstate")
    assert not np.allclose(stand_in.linalg.cholesky(-stand_in.eye(2)).get(), 0)
