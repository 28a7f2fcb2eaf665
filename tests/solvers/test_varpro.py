"""`varpro`, against dense formulas, known answers and published minima."""

import numpy as np
import pytest
import scipy.optimize

import gnlr
from bench import limits
from gnlr.backend import Rescaled
from gnlr.losses import Squared
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.parts import reduced_system
from gnlr.solvers.problem import Factors, Problem
from tests.problems import error, low_rank, pattern_with, rows_of, sampled


@pytest.mark.parametrize("dense", [True, False])
def test_the_reduced_system_is_the_schur_complement(backend, dense, monkeypatch):
    monkeypatch.setattr(reduced_system, "_MOST_DENSE_UNKNOWNS", 100 * dense)
    rng, ridge, shift = np.random.default_rng(0), np.array([[0.1, 0.2]]), np.array([[0.3, 0.5]])
    pattern = pattern_with([3, 0, 5, 1, 4, 2, 5], 5, rng)
    U, V, target = (rng.normal(size=(side, 2)) for side in (7, 5, 5))
    weights, rows, cols = rng.uniform(1, 2, pattern.size), rows_of(pattern), pattern.indices
    J = np.hstack(
        [
            (np.eye(n)[own][:, :, None] * other[:, None, :]).reshape(len(own), -1)
            for n, own, other in ((7, rows, V[cols]), (5, cols, U[rows]))
        ]
    )
    whole = J.T * weights @ J + np.diag(np.concat([np.tile(ridge[0], 7), np.tile(shift[0], 5)]))
    expected = np.linalg.solve(whole, np.concat([np.zeros(14), target.ravel()]))[14:]

    U, V, target, weights, ridge, shift = map(
        backend.asarray, (U, V, target, weights, ridge, shift)
    )
    sampling = SampledMap(backend, backend.place(pattern), float)
    problem = Problem(sampling, Rescaled(weights), Squared(), weights)
    found, _ = reduced_system.ReducedSystem(problem, Factors(U, V), ridge, shift).solve(
        target, 20, 1e-12
    )
    np.testing.assert_allclose(backend.to_host(found).ravel(), expected, atol=1e-9)


@pytest.mark.parametrize(("condition", "oversampling"), [(10, 1.5), (1e5, 1.7)])
def test_exact_recovery_near_the_limit(condition, oversampling):
    data, U, V = limits.synthetic(200, condition, oversampling, seed=0)
    result = gnlr.complete(data, 5, method="varpro").result
    assert result.converged
    assert limits.error(result, U, V) < 1e-9


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
def test_a_column_with_too_few_entries_gets_the_answer_of_least_norm(shape, turned):
    truth = low_rank(*shape, 3)
    data = sampled(truth, 0.7)
    data[:, :2], data[:2, 0] = np.nan, truth[:2, 0]
    dense = gnlr.complete(data.T if turned else data, 3, method="varpro").to_dense()
    dense, basis = dense.T if turned else dense, np.linalg.svd(truth)[0][:, :3]
    assert error(dense[:, 2:], truth[:, 2:]) < 1e-9
    np.testing.assert_allclose(
        dense[:, 0], basis @ np.linalg.pinv(basis[:2]) @ truth[:2, 0], atol=1e-6
    )
    np.testing.assert_array_equal(dense[:, 1], 0)


@pytest.mark.parametrize("reg", [0, 0.7])
def test_weights_and_a_penalty_give_the_minimum_that_scipy_finds(reg):
    rng, matrix = np.random.default_rng(0), sampled(3 * low_rank(12, 9, 2), 0.8, noise=0.5)
    cells = np.nonzero(~np.isnan(matrix))
    weights = rng.uniform(0.2, 3, len(cells[0]))

    def objective(x):
        misses = (x[:24].reshape(12, 2) @ x[24:].reshape(9, 2).T - matrix)[cells]
        return (weights @ misses**2 + reg * x @ x) / 2

    data = gnlr.Observations(*cells, np.float32(matrix[cells]), weights=weights)
    result = gnlr.complete(data, 2, method="varpro", reg=reg).result
    assert result.U.dtype == np.float64
    assert (np.diff(result.history.objective) <= 0).all()
    best = min(scipy.optimize.minimize(objective, rng.normal(size=42)).fun for _ in range(3))
    assert objective(np.concat([result.U, result.V]).ravel()) == pytest.approx(best, rel=1e-6)


def test_too_high_a_rank_still_fits():
    data = sampled(low_rank(60, 50, 2), 0.6)
    assert np.nanmax(abs(gnlr.complete(data, 4, method="varpro").to_dense() - data)) < 1e-9


@pytest.mark.parametrize("name", ["dino_trimmed", "giraffe", "face_trimmed"])
def test_the_best_known_fits(real_data, name):
    matrix, (rank, best) = limits.real_matrix(real_data, name), limits.BEST_KNOWN[name]
    dense = gnlr.complete(matrix, rank, method="varpro").to_dense()
    assert np.nanmean((dense - matrix) ** 2) ** 0.5 <= 1.0001 * best
