"""The solvers use nothing beyond the array API standard, and the backend's kernels."""

import array_api_strict
import numpy as np
import pytest

import gnlr
from gnlr.backend.portable.backend import portable_backend
from gnlr.solvers import IALS
from gnlr.tabular.imputation.table import MixedTable
from gnlr.tabular.imputation.training import Settings, fit_table
from tests.problems import (
    EXPLICIT_METHODS,
    GENERAL_SETTINGS,
    clicks,
    low_rank,
    normal,
    operator_and_matrix,
    product,
    sampled,
)


def strict_backend():
    """The reference kernels, on a device whose arrays NumPy cannot read."""
    return portable_backend(array_api_strict, array_api_strict.Device("device1"))


@pytest.mark.parametrize("method", EXPLICIT_METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("extras", [{}, {"reg": 0.5, "init": "random"}], ids=str)
def test_completion(method, dtype, extras):
    matrix = sampled(low_rank(20, 15, 2), 0.7, noise=0.1)
    matrix[3] = np.nan
    cells = np.nonzero(np.isfinite(matrix))
    weights = 1 + cells[0] % 2 if extras else None
    data = gnlr.Observations(*cells, matrix[cells], weights=weights, shape=matrix.shape)
    settings = {"method": method, "dtype": dtype, "tol": 0, "max_iter": 3} | extras
    strict, usual = (
        gnlr.complete(data, 2, device=on, **settings).result for on in (strict_backend(), "cpu")
    )
    np.testing.assert_allclose(
        strict.U @ strict.V.T, usual.U @ usual.V.T, atol=1e4 * np.finfo(dtype).eps
    )


def test_a_sweep_of_implicit_feedback():
    settings = {
        "method": IALS(rank=3, reg=1.0, unseen_weight=0.3, popularity=0.2, neighbours=0),
        "dtype": float,
    }
    strict, usual = (
        gnlr.complete(clicks(20, 15), device=on, tol=0, max_iter=2, **settings).result.history
        for on in (strict_backend(), "cpu")
    )
    assert strict.objective[-1] == pytest.approx(usual.objective[-1])


@pytest.mark.parametrize("kind", ["repeated sampling", "identity", "fourier", "gaussian", "sparse"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("settings", GENERAL_SETTINGS, ids=str)
def test_the_general_problem(kind, dtype, settings):
    operator, a = operator_and_matrix(kind, (8, 8))
    U = normal(np.random.default_rng(0), 8, 2, dtype=dtype)
    b = a @ (U @ U.conj().T).ravel() + np.cos(np.arange(len(a))) / 10
    strict, usual = (
        gnlr.solve(operator, b, 2, device=on, dtype=dtype, tol=0, max_iter=3, **settings)
        for on in (strict_backend(), "cpu")
    )
    np.testing.assert_allclose(product(strict), product(usual), atol=np.finfo(dtype).eps ** 0.4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_applications(dtype):
    matrix = normal(np.random.default_rng(0), 12, 9, dtype=dtype)
    labels, values = [a + b for a in "IXYZ" for b in "XYZ"], np.cos(np.arange(12)) / 2
    gappy = sampled(matrix.real, 0.8)
    for task in (
        lambda dtype, **settings: (
            fit_table(MixedTable(gappy, []), Settings(**settings))
            .fill(MixedTable(gappy, []))
            .numbers
        ),
        lambda **settings: gnlr.svd(matrix, 2, **settings)[1],
        lambda **settings: gnlr.robust_pca(matrix, 2, **settings).low_rank,
        lambda **settings: gnlr.tomography(labels, values, **settings).density_matrix(),
    ):
        strict, usual = (
            task(device=on, dtype=dtype, tol=0, max_iter=3) for on in (strict_backend(), "cpu")
        )
        np.testing.assert_allclose(strict, usual, atol=np.finfo(dtype).eps ** 0.5)
