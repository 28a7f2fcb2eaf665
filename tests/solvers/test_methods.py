"""The methods of `complete`, against dense formulas and SciPy."""

import numpy as np
import pytest
import scipy.optimize

import gnlr
from gnlr.solvers import GN
from tests.problems import low_rank, sampled

DATA = sampled(3 * low_rank(12, 9, 2), 0.7, noise=0.5)
MASK, FILLED = ~np.isnan(DATA), np.nan_to_num(DATA)
WEIGHTS = MASK * np.random.default_rng(5).uniform(0.2, 3, DATA.shape)
REG = 0.7


def one_step(method, data=DATA, **settings):
    """The factors before and after one iteration."""
    settings |= {"biases": False, "tol": 0, "max_iter": 1}
    before = gnlr.complete(data, 2, **settings | {"method": "als", "reg": 3, "init": "random"})
    after = gnlr.complete(data, 2, method=method, init=before, **settings)
    return (before.result.U, before.result.V), (after.result.U, after.result.V)


def weighted():
    return gnlr.Observations(*np.nonzero(MASK), DATA[MASK], weights=WEIGHTS[MASK], shape=DATA.shape)


def objective(U, V, weights=MASK):
    return (np.sum(weights * (U @ V.T - FILLED) ** 2) + REG * (np.sum(U**2) + np.sum(V**2))) / 2


def ridge_rows(weights, targets, other, ridges):
    return np.array(
        [
            np.linalg.solve((other.T * w) @ other + ridge * np.eye(2), (w * t) @ other)
            for w, t, ridge in zip(weights, targets, ridges, strict=True)
        ]
    )


def test_an_als_sweep_is_two_rounds_of_weighted_ridge_regression(backend):
    (_, V), after = one_step("als", weighted(), reg=REG, device=backend)
    U = ridge_rows(WEIGHTS, FILLED, V, [REG] * 12)
    np.testing.assert_allclose(after[0], U, atol=1e-10)
    np.testing.assert_allclose(after[1], ridge_rows(WEIGHTS.T, FILLED.T, U, [REG] * 9), atol=1e-10)


def test_the_default_als_penalty_is_the_documented_one():
    (_, V), (U, _) = one_step("als")
    ridges = np.sqrt(np.mean(DATA[MASK] ** 2) * MASK.sum(axis=1))
    np.testing.assert_allclose(U, ridge_rows(MASK, FILLED, V, ridges), atol=1e-10)


def test_the_closed_form_direction_is_the_papers(backend):
    (U, V), after = one_step(GN(direction="closed-form", step="full"), device=backend)
    Z = MASK * (FILLED - U @ V.T)
    for own, other, residual, got in ((U, V, Z, after[0]), (V, U, Z.T, after[1])):
        half_projector = np.eye(len(own)) - own @ np.linalg.pinv(own) / 2
        step = half_projector @ residual @ np.linalg.pinv(other).T
        np.testing.assert_allclose(got, own + step, atol=1e-10)


def test_the_block_direction_and_the_exact_step(backend):
    (U, V), after = one_step("gn", weighted(), reg=REG, device=backend)
    dU = ridge_rows(WEIGHTS, FILLED, V, [REG] * 12) - U
    dV = ridge_rows(WEIGHTS.T, FILLED.T, U, [REG] * 9) - V
    step = scipy.optimize.minimize_scalar(lambda a: objective(U + a * dU, V + a * dV, WEIGHTS)).x
    np.testing.assert_allclose(after[0], U + step * dU, atol=1e-6)
    np.testing.assert_allclose(after[1], V + step * dV, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    ["als", "gn", GN(direction="closed-form"), GN(momentum=False), GN(step="backtracking")],
)
def test_the_objective_falls_to_the_minimum_that_scipy_finds(method):
    settings = {"reg": REG, "biases": False, "tol": 1e-12, "max_iter": 5000}
    result = gnlr.complete(weighted(), 2, method=method, **settings).result
    best = scipy.optimize.minimize(
        lambda x: objective(x[:24].reshape(12, 2), x[24:].reshape(9, 2), WEIGHTS),
        np.random.default_rng(0).normal(size=42),
    )
    assert (np.diff(result.history.objective) < 1e-10).all()
    assert result.history.objective[-1] == pytest.approx(objective(result.U, result.V, WEIGHTS))
    assert result.history.objective[-1] == pytest.approx(best.fun, rel=1e-7)


def test_als_and_gn_penalise_biases_alike():
    settings = {"reg": REG, "biases": True, "tol": 1e-13, "max_iter": 5000}
    als, gn = (gnlr.complete(DATA, 2, method=method, **settings) for method in ("als", "gn"))
    np.testing.assert_allclose(gn.to_dense(), als.to_dense(), atol=1e-4)


def test_vb_learns_from_which_entries_a_row_has():
    """People rate what they like, so the pattern alone tells of their taste."""
    rng, truth = np.random.default_rng(0), low_rank(2000, 300, 2)
    chosen = rng.random(truth.shape) < 0.1 / (1 + np.exp(-3 * truth))
    noisy = truth + rng.normal(0, 1, truth.shape)
    rest, held_out = gnlr.Observations(*np.nonzero(chosen), noisy[chosen]).split(0.1)
    cells = held_out.rows, held_out.cols
    errors = {
        name: np.std(gnlr.complete(rest, 4, **settings).predict(*cells) - truth[cells])
        for name, settings in {"learned": {}, "fixed": {"reg": 2}, "als": {"method": "als"}}.items()
    }
    assert errors["learned"] < 0.9 * min(errors["fixed"], errors["als"])


def test_one_small_step_does_not_stop_vb():
    data = sampled(low_rank(120, 80, 3) + 3, 0.3, noise=0.5)
    objective = gnlr.complete(data, 8, tol=0, max_iter=40).result.history.objective
    steps = abs(np.diff(objective)) / np.count_nonzero(~np.isnan(data))
    k = 1 + np.argmax(steps[1:] < np.minimum.accumulate(steps)[:-1] / 2.5)
    assert steps[k] < steps[:k].min() / 2.5
    result = gnlr.complete(data, 8, tol=1.1 * steps[k]).result
    assert result.converged
    assert result.iterations > k + 2  # the sweep that made step k


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["gn", "admm-gn"])
def test_rounding_does_not_send_an_exact_step_to_the_mirror_image(method, dtype):
    """For one cell, (−u, −v) is on the line, and fits just as well."""
    for size in np.random.default_rng(0).uniform(0.5, 2, 20):
        seen, init = [], ([[size]], [[2 / size * (1 + 1e-7)]])
        settings = {"method": method, "dtype": dtype, "init": init, "tol": 0, "max_iter": 8}
        gnlr.complete([[2.0]], 1, callback=seen.append, **settings)
        np.testing.assert_allclose([model.result.U[0, 0] for model in seen], size, rtol=1e-5)
