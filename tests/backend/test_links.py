"""The products of two sparse matrices, against dense ones."""

import numpy as np
import pytest
import scipy.sparse

from gnlr.backend import Pattern, Sparse
from gnlr.backend.cpu.host import Host
from gnlr.backend.cpu.native import Native


def sparse(backend, shape, density, weighted, seed):
    matrix = scipy.sparse.random_array(shape, density=density, format="csr", dtype="f4", rng=seed)
    matrix.data[:] = matrix.data + 0.1 if weighted else 1
    pattern = backend.narrowed_pattern(Pattern(np.int64(matrix.indptr), matrix.indices, shape))
    return Sparse(pattern, matrix.data if weighted else None), matrix.toarray()


@pytest.mark.parametrize("backend", [Host(), Native(1), Native(3)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("width", "density"), [(1, 0.5), (90, 0.02), (70_000, 0.02)])
def test_both_products(backend, weighted, width, density):
    left, A = sparse(backend, (40, 30), 0.1, True, 0)
    right, B = sparse(backend, (30, width), density, weighted, 1)
    np.testing.assert_allclose(backend.dense_product(left, right), A @ B, rtol=1e-5)
    scales = np.random.default_rng(2).uniform(1, 2, width).astype(np.float32)
    columns, values = backend.strongest_products(left, right, scales, 5)
    expected = np.pad(A @ B * scales, [(0, 0), (0, 5)])
    np.testing.assert_allclose(np.sort(values), np.sort(expected)[:, -5:], rtol=1e-5)
    found = np.take_along_axis(expected, columns, 1)
    np.testing.assert_allclose(values[values > 0], found[values > 0], rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_dense_product_on_a_card(card, weighted):
    left, dense_left = sparse(Native(1), (9, 40), 0.3, True, 0)
    right, dense_right = sparse(Native(1), (40, 900), 0.4, weighted, 1)
    right = card.place_sparse(right) if weighted else Sparse(card.place(right.pattern))
    found = card.dense_product(card.place_sparse(left), right).get()
    np.testing.assert_allclose(found, dense_left @ dense_right, rtol=1e-5)
