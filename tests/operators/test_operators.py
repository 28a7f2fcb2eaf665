"""Each operator, and its map on each backend, against the dense matrix that it stands for."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import gnlr
from gnlr.backend import select_backend
from gnlr.operators import Fourier, Identity, Matrix, Sampling, check_adjoint
from gnlr.operators.base import OperatorHooks
from gnlr.operators.sampled_maps import DenseSampledMap
from tests.problems import OPERATORS, Blur, normal, operator_and_matrix

SHAPE = (7, 5)
every_operator = pytest.mark.parametrize("kind", OPERATORS)
real_or_complex = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


@every_operator
@real_or_complex
def test_forward_and_adjoint(kind, dtype):
    (operator, a), rng = operator_and_matrix(kind, SHAPE), np.random.default_rng(0)
    X, w = normal(rng, *SHAPE, dtype=dtype), normal(rng, len(a), dtype=dtype)
    np.testing.assert_allclose(operator.forward(X), a @ X.ravel(), atol=1e-12)
    np.testing.assert_allclose(operator.adjoint(w).ravel(), a.conj().T @ w, atol=1e-12)
    assert check_adjoint(operator) < 1e-13
    assert check_adjoint(operator, dtype=dtype) < 1e-13


def check_map(map, a, dtype, part=np.asarray):
    backend, rng = map.backend, np.random.default_rng(0)
    a = a[backend.to_host(map.arrange(backend.asarray(np.arange(len(a)))))]
    U, V, dU, dV = factors = [normal(rng, side, 3, dtype=dtype) for side in 2 * map.shape]
    placed = [backend.asarray(factor) for factor in factors]

    def check(got, expected):
        np.testing.assert_allclose(backend.to_host(got), expected, atol=1e-10)

    def measure(left, right):
        return part(a @ (left @ right.conj().T).ravel())

    w = normal(rng, len(a), dtype=measure(U, V).dtype)
    check(map.apply(*placed[:2], minus=backend.asarray(w)), measure(U, V) - w)
    G = (a.conj().T @ w).reshape(map.shape)
    G = G if dtype is np.complex128 else G.real
    products = map.adjoint(backend.asarray(w))
    check(products.matmat(placed[1]), G @ V)
    check(products.rmatmat(placed[0]), G.conj().T @ U)
    check(map.round_trip(backend.asarray(w)), part(a @ G.ravel()))
    p, q = measure(U, dV) + measure(dU, V), measure(dU, dV)
    expected = [np.vdot(*pair).real for pair in ((w, p), (w, q), (p, p), (p, q), (q, q))]
    sums = backend.floats(*map.line_sums(backend.asarray(w), None, *placed))
    np.testing.assert_allclose(sums, expected, rtol=1e-10)
    norm = np.linalg.norm(a if dtype is np.complex128 else np.vstack([a.real, a.imag]), 2)
    assert 0.95 * norm**2 < map.squared_norm < 1.001 * np.linalg.norm(a, 2) ** 2
    if map.tight:
        np.testing.assert_allclose(part(a @ G.ravel()), map.squared_norm * w, atol=1e-10)


@every_operator
@real_or_complex
def test_the_map_on_factors(backend, kind, dtype):
    operator, a = operator_and_matrix(kind, SHAPE)
    check_map(OperatorHooks(operator).bind(backend, dtype, 3), a, dtype)


@pytest.mark.parametrize("kind", ["sampling", "repeated sampling"])
def test_full_data_at_a_high_rank_takes_dense_products(backend, kind):
    operator, a = operator_and_matrix(kind, SHAPE)
    map = OperatorHooks(operator).bind(backend, np.float64, 200)
    assert isinstance(map, DenseSampledMap)
    check_map(map, a, np.float64)


@pytest.mark.parametrize("kind", ["pauli", "repeated pauli"])
@real_or_complex
def test_pauli_measures_the_real_part_of_each_trace(backend, kind, dtype):
    operator, a = operator_and_matrix(kind, (8, 8))
    assert check_adjoint(operator) < 1e-13
    check_map(OperatorHooks(operator).bind(backend, dtype, 3), a, dtype, np.real)


@pytest.mark.parametrize(
    "wrong",
    [lambda X: 1.001 * X, np.conj, np.flipud, lambda X: X * np.nan],
    ids=["scale", "conjugate", "order", "nan"],
)
def test_check_adjoint_finds_a_wrong_one(wrong):
    class Mistaken(Fourier):
        def adjoint(self, vector):
            return wrong(super().adjoint(vector))

    with pytest.raises(gnlr.InputError, match="not the adjoint"):
        check_adjoint(Mistaken(np.arange(20), SHAPE))


def test_a_subclass_that_changes_an_operator_is_obeyed():
    class Doubled(Identity):
        def forward(self, matrix):
            return 2 * super().forward(matrix)

        def adjoint(self, vector):
            return 2 * super().adjoint(vector)

    class Negating:
        def forward(self, matrix):
            return -super().forward(matrix)

        def adjoint(self, vector):
            return -super().adjoint(vector)

    class Negated(Negating, Identity):
        pass

    for kind, entry in ((Doubled, 1), (Negated, -2)):
        result = gnlr.solve(kind((3, 3)), np.full(9, 2.0), 1)
        np.testing.assert_allclose(result.U @ result.V.T, entry)


def test_a_sparse_matrix_with_no_entries():
    map = Matrix(scipy.sparse.csr_array((4, 35)), SHAPE)._bind(select_backend("cpu"), float, 1)
    assert map.apply(np.ones((7, 1)), np.ones((5, 1))).tolist() == [0] * 4


class Flat(Blur):
    def adjoint(self, vector):
        return vector


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Sampling([0, 7], [0, 0], SHAPE), "position 7, outside 0 to 6"),
        (lambda: Sampling([0], [0, 1], SHAPE), "1 rows but 2 cols"),
        (lambda: Sampling([], [], SHAPE), "number of measurements"),
        (lambda: Fourier([-1], SHAPE), "position -1"),
        (lambda: Fourier([0.5], SHAPE), "integer positions"),
        (lambda: Identity(5), "shape must be"),
        (lambda: Identity(SHAPE).forward(np.ones((5, 7))), r"shape \(7, 5\), not \(5, 7\)"),
        (lambda: Matrix(np.ones((3, 34)), SHAPE), "34 columns, but .* 35 entries"),
        (lambda: Matrix(np.ones(35), SHAPE), "two-dimensional"),
        (lambda: Matrix(np.full((3, 35), np.nan), SHAPE), "finite"),
        (lambda: check_adjoint(Flat(SHAPE)), r"Flat.adjoint must return .* \(7, 5\)"),
        (
            lambda: gnlr.solve(Matrix(LinearOperator((35, 35), np.copy), SHAPE), np.ones(35), 1),
            "needs matvec and rmatvec",
        ),
    ],
)
def test_bad_operators(make, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        make()
