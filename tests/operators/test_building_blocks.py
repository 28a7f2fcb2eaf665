"""Products with factors, subsets and row solves, each against the operator's explicit matrix."""

import pickle

import numpy as np
import pytest

import gnlr
from gnlr.backend import on_host
from gnlr.operators import Fourier, Operator, Sampling
from tests.problems import error, low_rank, normal, operator_and_matrix, product

KINDS = "repeated sampling", "identity", "fourier", "gaussian", "sparse"
SHAPE = 9, 7


class OnFactors(Operator):
    """Each measurement is aᵀ X c. It fails the test if it is given more than a thin factor."""

    def __init__(self, size=400, shape=(20, 30)):
        super().__init__(shape, size)
        rng = np.random.default_rng(0)
        self.a, self.c = (rng.normal(size=(size, side)) for side in shape)

    def forward_factors(self, U, V):
        assert U.shape[1] < min(self.shape)
        return np.sum((self.a @ U) * (self.c @ V), axis=1)

    def adjoint_factors(self, w, U, V):
        assert U.shape[1] < min(self.shape)
        return self.a.T @ (w[:, None] * (self.c @ V)), self.c.T @ (w[:, None] * (self.a @ U))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("chosen", [np.s_[:], np.s_[2::3], [5, -1, 5, 0]], ids=str)
def test_products_with_factors(backend, kind, dtype, chosen):
    whole, a = operator_and_matrix(kind, SHAPE)
    operator, a = whole[chosen], a[chosen]
    rng = np.random.default_rng(1)
    U, V = (normal(rng, side, 3, dtype=dtype) for side in SHAPE)
    measured = a @ (U @ V.conj().T).ravel()
    w = normal(rng, len(a), dtype=measured.dtype)
    adjoint = (a.conj().T @ w).reshape(SHAPE)
    adjoint = adjoint.real if dtype is np.float64 else adjoint

    placed = [backend.asarray(each) for each in (w, U, V)]
    np.testing.assert_allclose(on_host(operator.forward_factors(*placed[1:])), measured, atol=1e-12)
    left, right = map(on_host, operator.adjoint_factors(*placed))
    np.testing.assert_allclose(left, adjoint @ V, atol=1e-11)
    np.testing.assert_allclose(right, adjoint.conj().T @ U, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_rows_are_solved_by_ridge_regression(backend, dtype):
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(8, size=50), rng.integers(7, size=50)  # the last row has none
    b, V = normal(rng, 50, dtype=dtype), normal(rng, 7, 3, dtype=dtype)
    operator = Sampling(rows, cols, SHAPE)
    U = on_host(operator.solve_rows(backend.asarray(b), backend.asarray(V), 0.5))
    for row in range(9):
        design = V[cols[rows == row]].conj()
        gram = design.conj().T @ design + 0.5 * np.eye(3)
        expected = np.linalg.solve(gram, design.conj().T @ b[rows == row])
        np.testing.assert_allclose(U[row], expected, atol=1e-12)
    transposed = operator.T.forward_factors(V, U)
    np.testing.assert_allclose(transposed, operator.forward_factors(U, V).conj(), atol=1e-12)


def test_an_operator_that_has_been_used_can_be_pickled():
    operator = Fourier([3, 1, 8], SHAPE)
    factors = np.ones((9, 1)), np.arange(7.0)[:, None]
    measured = operator.forward_factors(*factors)
    copy = pickle.loads(pickle.dumps(operator))
    np.testing.assert_array_equal(copy.forward_factors(*factors), measured)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda x: x.forward_factors(np.ones((9, 2)), np.ones((7, 3))), "one rank"),
        (lambda x: x.adjoint_factors(np.ones(4), np.ones((9, 1)), np.ones((7, 1))), "shape"),
        (lambda x: x[[3]], "position 3"),
        (lambda x: x[np.ones(2, bool)], "length 3"),
        (lambda x: x.solve_rows(np.ones(3), np.ones((7, 1)), -1), "reg"),
    ],
)
def test_wrong_arguments_are_named(call, complaint):
    with pytest.raises(gnlr.InputError, match=complaint):
        call(Sampling([0, 1, 2], [0, 1, 2], SHAPE))


@pytest.mark.parametrize("method", ["gn", "admm-gn", "als"])
def test_an_operator_on_factors_is_solved(method):
    operator, truth = OnFactors(), low_rank(20, 30, 2)
    b = np.einsum("ki,ij,kj->k", operator.a, truth, operator.c)
    assert gnlr.operators.check_adjoint(operator) < 1e-12
    assert error(product(gnlr.solve(operator, b, 2, method=method, reg=0)), truth) < 1e-6


def test_rc_admm_refuses_an_operator_on_factors():
    with pytest.raises(gnlr.InputError, match="rc-admm"):
        gnlr.solve(OnFactors(), np.ones(400), 1, method="rc-admm")


@pytest.mark.parametrize("half", ["first", "second"])
def test_a_wrong_half_of_the_adjoint_is_refused(half):
    class Wrong(OnFactors):
        def adjoint_factors(self, w, U, V):
            left, right = super().adjoint_factors(w, U, V)
            return (left[::-1], right) if half == "first" else (left, right[::-1])

    with pytest.raises(gnlr.InputError, match=f"the {half} array of Wrong.adjoint_factors"):
        gnlr.solve(Wrong(), np.ones(400), 1)


def test_fourier_takes_a_matrix_of_more_entries_than_int32_counts():
    side = 1 << 16
    U = np.ones((side, 1))
    V = np.exp(-2j * np.pi * 5 * np.arange(side) / side)[:, None]
    measured = Fourier([5, side**2 - 1], (side, side)).forward_factors(U, V)
    np.testing.assert_allclose(measured, [side, 0], atol=1e-6)
