"""Coordinate descent against SciPy's non-negative least squares, and projection against NumPy."""

import numpy as np
import pytest
import scipy.optimize

from gnlr.backend import Pattern, RowSystems
from gnlr.backend.check import placed

every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def best(design, values):
    return scipy.optimize.nnls(np.float64(design), np.float64(values))[0]


@every_dtype
@pytest.mark.parametrize(("rows", "width"), [(1, 1), (9, 3), (19, 10), (2, 35)])
def test_each_row_reaches_its_least_squares(kernels, dtype, rows, width):
    rng = np.random.default_rng(width)
    is_known = (rng.random((rows, 300)) < 0.8) & (np.arange(rows) != 1)[:, None]
    other, values, weights = (
        x.astype(dtype) for x in (rng.normal(size=(300, width)), *rng.random((2, rows, 300)))
    )
    start, centre = rng.random((2, rows, width)).astype(dtype)
    offsets = np.cumulative_sum(is_known.sum(axis=1), include_initial=True)
    pattern = Pattern(offsets, np.int32(np.nonzero(is_known)[1]), is_known.shape)
    given = other, np.full((1, 1), 4, dtype), False, values[is_known], weights[is_known], 4 * centre
    solved = kernels.solve_rows(
        placed(kernels, RowSystems(pattern, *given, start=start, sweeps=16))
    )
    for row, (x, misfit) in enumerate(zip(*map(kernels.to_host, solved[:2]), strict=True)):
        roots = np.sqrt(weights[row] * is_known[row])
        design = np.r_[other * roots[:, None], 2 * np.eye(width)]
        np.testing.assert_allclose(
            x, best(design, np.r_[roots * values[row], 2 * centre[row]]), atol=1e-4
        )
        assert misfit == pytest.approx(np.sum((roots * (values[row] - other @ x)) ** 2), 1e-4, 1e-5)


@every_dtype
@pytest.mark.parametrize(("rows", "width"), [(1, 1), (33, 5), (300, 18)])
def test_rows_that_share_a_system(kernels, dtype, rows, width):
    rng = np.random.default_rng(width)
    design, values = rng.normal(size=(200, width + 1)), rng.normal(size=(rows, 200))
    design[:, -1], start = 0, rng.random((rows, width + 1))
    given = (kernels.asarray(x, dtype) for x in (design.T @ design, values @ design, start))
    found = kernels.to_host(kernels.descend_shared(*given, 20))
    np.testing.assert_allclose(found[:, :-1], [best(design[:, :-1], x) for x in values], atol=1e-4)
    np.testing.assert_array_equal(found[:, -1], dtype(start[:, -1]))


@every_dtype
@pytest.mark.parametrize(("count", "length", "width"), [(1, 3, 1), (11, 700, 8), (40, 9000, 19)])
def test_a_block_is_projected_out_of_a_basis(kernels, dtype, count, length, width):
    rng = np.random.default_rng(0)
    basis, block = (
        np.linalg.qr(rng.normal(size=(length, count)))[0].T,
        rng.normal(size=(length, width)),
    )
    found = kernels.projected_out(*(kernels.asarray(x, dtype) for x in (basis, block)))
    for own, expected in zip(
        found, (block - basis.T @ (basis @ block), basis @ block), strict=True
    ):
        np.testing.assert_allclose(kernels.to_host(own), expected, atol=100 * np.finfo(dtype).eps)
