"""How `complete` behaves, on every backend."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import gnlr
from gnlr.backend.cpu.host import Host
from gnlr.data.observations import wrap
from gnlr.io.read import as_cells
from gnlr.solvers import GN
from tests.problems import EXPLICIT_METHODS, error, low_rank, sampled

TRUTH = low_rank(40, 30, 2)
NOISY = sampled(TRUTH + 3, 0.6, noise=0.1)
every_method = pytest.mark.parametrize("method", EXPLICIT_METHODS)
undetermined = pytest.mark.filterwarnings("ignore:.*not determine")


def fitted(data, rank=2, **settings):
    return gnlr.complete(data, rank, **{"tol": 0, "max_iter": 4} | settings).to_dense()


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "vb"},
        {"method": "als", "reg": 0},
        {"method": "gn", "tol": 1e-10},
        {"method": "gn", "tol": 1e-10, "biases": True},
        {"method": GN(direction="closed-form"), "tol": 1e-10},
        {"method": "admm-gn"},
        {"method": "rc-admm"},
        {"method": "varpro"},
    ],
    ids=str,
)
def test_exact_data_is_recovered(backend, settings):
    model = gnlr.complete(sampled(TRUTH, 0.6), 2, device=backend, **settings)
    assert error(model.to_dense(), TRUTH) < 1e-8
    assert (model.result.converged, model.result.backend) == (True, backend.name)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_defaults_find_the_signal_under_the_noise_at_too_high_a_rank(backend, dtype):
    model = gnlr.complete(NOISY.astype(dtype), 8, device=backend)
    assert model.result.U.dtype == dtype
    assert np.std(model.to_dense() - TRUTH) < 0.07


@pytest.mark.parametrize("method", ["vb", "als"])
def test_biases_take_no_rank(backend, method):
    rng = np.random.default_rng(2)
    truth = low_rank(40, 30, 1) + 5 + rng.normal(size=(40, 1)) + rng.normal(size=30)
    settings = {"method": method, "reg": 1e-9, "device": backend, "max_iter": 25}
    assert error(fitted(sampled(truth, 0.6), 1, **settings), truth) < 1e-6
    assert error(fitted(sampled(truth, 0.6), 1, biases=False, **settings), truth) > 0.1


@every_method
def test_backends_agree(backend, method):
    expected = fitted(NOISY, method=method, device="cpu")
    np.testing.assert_allclose(fitted(NOISY, method=method, device=backend), expected, atol=1e-8)


@every_method
def test_an_entry_of_weight_zero_is_as_good_as_absent(backend, method):
    rows, cols = np.indices(NOISY.shape).reshape(2, -1)
    missing = np.isnan(NOISY).ravel()
    values = np.where(missing, 1e30, NOISY.ravel())
    weighted = gnlr.Observations(rows, cols, values, weights=7.0 * ~missing)
    settings = {"method": method, "device": backend}
    np.testing.assert_allclose(fitted(weighted, **settings), fitted(NOISY, **settings), atol=1e-8)


def test_vb_trusts_entries_by_their_weights():
    rng = np.random.default_rng(0)
    rows, cols = np.indices(TRUTH.shape).reshape(2, -1)
    deviations = rng.choice([0.02, 1.0], TRUTH.size)
    cells = rows, cols, TRUTH.ravel() + rng.normal(0, deviations)
    data = gnlr.Observations(*cells, weights=deviations**-2)
    own, least_squares = (gnlr.complete(data, 2, method=x).to_dense() for x in ("vb", "varpro"))
    assert error(own, TRUTH) < 1.05 * error(least_squares, TRUTH)


@every_method
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_unit_of_the_data_changes_only_the_unit(method, scale):
    scaled = fitted(np.float32(NOISY * scale), method=method) / scale
    np.testing.assert_allclose(scaled, fitted(np.float32(NOISY), method=method), atol=1e-3)


@every_method
def test_the_seed_alone_decides_the_model_whatever_the_threads(method):
    data = np.float32(sampled(low_rank(1500, 700, 5), 0.3, noise=0.5))
    first, *others = (fitted(data, 20, method=method, threads=count) for count in (1, 2, 7))
    for other in others:
        np.testing.assert_array_equal(other, first)
    assert (fitted(data, 20, method=method, seed=1) != first).any()


def test_every_kind_of_matrix_gives_the_same_model():
    data = NOISY.copy()
    data[0, 0] = 0  # a stored zero is observed
    observed, before = np.nonzero(~np.isnan(data)), data.copy()
    sparse = scipy.sparse.coo_array((data[observed], observed), data.shape)
    masked = np.ma.masked_array(np.nan_to_num(data, nan=99), np.isnan(data))
    for form in (sparse, sparse.tocsr(), scipy.sparse.csc_matrix(sparse), masked, data.tolist()):
        np.testing.assert_array_equal(fitted(form), fitted(data))
    np.testing.assert_array_equal(data, before)


def with_gaps():
    data = NOISY[:14, :12].copy()
    data[3], data[:, 5], data[7, 1:] = np.nan, np.nan, np.nan
    return data


DEGENERATE = {
    "empty rows": with_gaps(),
    "constant": np.where(np.isnan(with_gaps()), np.nan, 4.0),
    "zero": np.zeros((6, 5)),
    "one cell": np.array([[np.nan] * 4] * 3 + [[np.nan, 2.0, np.nan, np.nan]]),
    "diagonal": np.where(np.eye(6), np.arange(6.0), np.nan),
    "rank one": np.outer(np.arange(8.0), np.arange(7.0)),
}


@undetermined
@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.filterwarnings("ignore:all 77 values are 4")
def test_degenerate_data_stays_finite_far_past_convergence(backend, method, dtype, kind):
    data, sweeps = DEGENERATE[kind], 300 if backend.name == "native" else 8
    dense = fitted(data, 4, method=method, dtype=dtype, max_iter=sweeps, device=backend)
    assert np.isfinite(dense).all()
    if kind in ("constant", "zero", "one cell") or (method == "gn" and kind == "rank one"):
        observed = ~np.isnan(data)
        np.testing.assert_allclose(dense[observed], data[observed], atol=0.01)


@undetermined
@every_method
def test_nothing_as_large_as_the_matrix_is_allocated(method):
    rng, side = np.random.default_rng(0), 100_000
    cells = np.arange(side), rng.permutation(side), rng.normal(size=side)
    tracemalloc.start()
    model = gnlr.complete(gnlr.Observations(*cells), 2, method=method, tol=0, max_iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.result.iterations == 2
    assert peak < side * side / 100


@pytest.mark.parametrize("rank", [2, 40])
@every_method
def test_the_memory_estimate_is_near_what_is_allocated(method, rank, monkeypatch):
    data, estimates = wrap(as_cells(np.float32(sampled(low_rank(4000, 1000, 2), 0.1)))), []
    monkeypatch.setattr(Host, "require_memory", lambda _, size, *a: estimates.append(size))
    gnlr.complete(data, 1, method=method, tol=0, max_iter=1)  # so that imports are not counted
    tracemalloc.start()
    gnlr.complete(data, rank, method=method, tol=0, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < estimates[-1] < 4 * peak


@pytest.mark.parametrize("method", ["als", "gn", "admm-gn", "rc-admm", "ama"])
def test_complex_entries(method, tmp_path):
    truth = TRUTH[:, :2] @ (TRUTH[:2] + 1j * TRUTH[2:4])
    data = np.where(np.isnan(NOISY), np.nan, truth)
    gnlr.complete(data, 2, method=method, reg=0).save(tmp_path / "m.npz")
    model = gnlr.load(tmp_path / "m.npz")
    assert error(model.to_dense(), truth) < 1e-8
    assert (model.result.certificate is not None) == (method == "rc-admm")
    with pytest.raises(gnlr.InputError, match="no order"):
        model.recommend(0)


@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize(
    ("method", "loss", "bound"), [("gn", "huber", 0.05), ("admm-gn", "l1", 1e-4)]
)
def test_robust_losses_ignore_outliers(method, loss, bound, biases):
    data = sampled(TRUTH + 3 * biases, 0.8)
    data.flat[::29] += 1000 * (-1) ** np.arange(42)
    model = gnlr.complete(data, 2, method=method, loss=loss, biases=biases)
    assert error(model.to_dense() - 3 * biases, TRUTH) < bound


@every_method
def test_data_that_cannot_determine_the_answer_is_counted_in_a_warning(method):
    settings, blocks = {"method": method, "tol": 0, "max_iter": 1}, np.full((40, 30), np.nan)
    blocks[:10, :10], blocks[10:, 10:] = TRUTH[:10, :10], TRUTH[10:, 10:]
    with pytest.warns(UserWarning, match="2 groups .* 600 of the 700 cells"):
        gnlr.complete(blocks, 2, **settings)
    band = np.where(abs(np.subtract(*np.indices((30, 30)))) <= 1, TRUTH[:30], np.nan)
    gnlr.complete(band, 2, reg=None if method == "vb" else 1, **settings)  # joined, if only just
    if method != "vb":
        with pytest.warns(UserWarning, match="88 observed cells .* 116 degrees of freedom"):
            gnlr.complete(band, 2, reg=0, biases=False, **settings)


@pytest.mark.parametrize(("shape", "rate"), [((300, 200), 0.3), ((1000, 1000), 0.05)])
@pytest.mark.parametrize("biases", [True, False])
def test_vb_finds_the_rank_of_exact_data(shape, rate, biases):
    truth = low_rank(*shape, 5)
    model = gnlr.complete(sampled(truth, rate), 32, biases=biases)
    assert (model.result.converged, model.result.U.shape[1]) == (True, 5)
    assert error(model.to_dense(), truth) < 1e-6


def test_a_rank_above_the_smaller_side_is_lowered():
    with pytest.warns(UserWarning, match="rank 32 .* using 30") as caught:
        assert gnlr.complete(NOISY, 32).result.V.shape == (30, 30)
    assert caught[0].filename == __file__
    assert gnlr.complete(NOISY).result.V.shape == (30, 30)  # in silence, as nobody chose it


def test_running_out_of_iterations_is_never_silent():
    with pytest.warns(UserWarning, match="raise max_iter"):
        result = gnlr.complete(NOISY, 2, max_iter=2).result
    assert (result.converged, result.iterations, len(result.history)) == (False, 2, 2)
    assert "ran out of iterations" in result.status


def test_the_callback_sees_each_model_and_may_stop():
    seen = []
    model = gnlr.complete(NOISY, 2, max_iter=9, callback=lambda m: seen.append(m) or len(seen) == 3)
    assert [m.result.iterations for m in seen] == [1, 2, 3]
    assert "callback" in model.result.status
    np.testing.assert_array_equal(seen[1].to_dense(), fitted(NOISY, max_iter=2))


def test_a_fit_goes_on_from_an_earlier_model(backend):
    settings = {"method": "als", "device": backend}
    halfway = gnlr.complete(NOISY, 2, tol=0, max_iter=2, **settings)
    resumed = fitted(NOISY, init=halfway, max_iter=2, **settings)
    np.testing.assert_allclose(resumed, fitted(NOISY, **settings), atol=1e-10)
    with pytest.raises(gnlr.InputError, match="init has rank 2"):
        gnlr.complete(NOISY, 3, init=halfway)


@pytest.mark.parametrize("method", ["vb", "als", "gn", "admm-gn"])
def test_a_random_start_gets_there_too(method):
    settings = {"method": method, "biases": True, "max_iter": 100}
    assert error(fitted(NOISY, init="random", **settings), fitted(NOISY, **settings)) < 2e-3


def test_nothing_is_printed_unless_progress_is_on(capfd):
    gnlr.complete(NOISY, 2)
    assert capfd.readouterr() == ("", "")
    gnlr.complete(NOISY, 2, progress=True)
    out, err = capfd.readouterr()
    assert not out
    assert "iteration" in err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": np.full((3, 3), np.nan)}, "empty"),
        ({"data": np.zeros((0, 3))}, "empty"),
        ({"data": [[1, np.inf], [2, 3]]}, "finite"),
        ({"data": [1, 2, 3]}, "two-dimensional"),
        ({"data": [[1, 2], [3]]}, "differ in length"),
        ({"data": None}, "data must be"),
        ({"data": NOISY * 1e300, "dtype": "float32"}, "beyond float32"),
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.5}, "rank must be"),
        ({"method": "sgd"}, "method must be one of 'vb', 'als', 'gn'"),
        ({"loss": "hinge"}, "loss must be"),
        ({"loss": "l1"}, "vb cannot handle .* no gradient.*; use the method 'admm-gn'$"),
        ({"method": "rc-admm", "biases": True}, "rc-admm cannot handle biases"),
        ({"data": NOISY * 1j, "method": "vb"}, "vb cannot handle complex.*'als' or 'gn'"),
        ({"data": NOISY * 1j, "dtype": "float64"}, "data is complex"),
        ({"data": NOISY * 1j, "biases": True}, "no biases"),
        ({"reg": -1}, "reg must be"),
        ({"reg": 0}, "vb needs a penalty"),
        ({"biases": "yes"}, "biases must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"init": "svd"}, "init must be"),
        ({"seed": -1}, "seed must be"),
        ({"device": "tpu"}, "device must be"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"threads": 0}, "threads must be"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_arguments(change, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.complete(**{"data": NOISY, "rank": 2} | change)


def test_without_the_compiled_module_it_warns_and_runs_on_numpy():
    script = (
        "import sys; sys.modules['gnlr.backend._cpu'] = None; import gnlr;"
        "print(gnlr.complete([[1, 2], [2, 4]], 1, method='gn').result.backend)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout == "reference\n"
    assert "C++ kernels are not built" in done.stderr
