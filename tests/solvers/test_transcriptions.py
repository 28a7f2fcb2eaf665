"""The iterates of each method, against the papers' formulas written out with dense matrices."""

import numpy as np
import pytest
from numpy.linalg import pinv

import gnlr
from gnlr.backend import select_backend
from gnlr.losses import L1, Huber, Squared
from gnlr.operators.base import OperatorHooks
from gnlr.solvers import ADMMGN, ALS, GN, RCADMM
from tests.problems import normal, operator_and_matrix, product

STEPS, RANK, SHRINK = 4, 2, 0.382
every_operator = pytest.mark.parametrize(
    ("kind", "dtype"),
    [("sampling", float), ("gaussian", float), ("fourier", float), ("fourier", complex)],
)


class Paper:
    """A tiny noisy problem, a start near its answer, and the papers' notation."""

    def __init__(self, kind, dtype, symmetric=False):
        rng, self.symmetric, self.dtype = np.random.default_rng(1), symmetric, dtype
        self.shape = (6, 6) if symmetric else (7, 6)
        self.operator, self.a = operator_and_matrix(kind, self.shape)
        U, V = (3 * normal(rng, side, RANK, dtype=dtype) for side in self.shape)
        self.b = self.A(U, U if symmetric else V) + rng.normal(size=len(self.a))
        U, V = (X + normal(rng, *X.shape, dtype=dtype) for X in (U, V))
        self.start = U, U if symmetric else V
        self.L = OperatorHooks(self.operator).bind(select_backend("cpu"), dtype, RANK).squared_norm

    def A(self, U, V):
        return self.a @ (U @ H(V)).ravel()

    def adjoint(self, w):
        G = (H(self.a) @ w).reshape(self.shape)
        G = G if self.dtype is complex else G.real
        return (G + H(G)) / 2 if self.symmetric else G

    def gn_step(self, U, V, value, gradient, rule):
        """(3.7), with a search that asks for half the slope."""
        G = self.adjoint(gradient(self.A(U, V)))
        Z = -G / self.L
        dU = (np.eye(len(U)) - U @ pinv(U) / 2) @ Z @ H(pinv(V))
        dV = (np.eye(len(V)) - V @ pinv(V) / 2) @ H(Z) @ H(pinv(U))
        slope, step = np.vdot(G @ V, dU).real + np.vdot(H(G) @ U, dV).real, 1
        while rule == "backtracking" and (
            value(self.A(U + step * dU, V + step * dV))
            > value(self.A(U, V)) + step * slope / 2 + 1e-13
        ):
            step *= SHRINK
        return U + step * dU, V + step * dV

    def check(self, U, V, tolerance=1e-9, **settings):
        settings |= {"symmetric": self.symmetric, "dtype": self.dtype, "init": self.start}
        result = gnlr.solve(self.operator, self.b, RANK, tol=0, max_iter=STEPS, **settings)
        np.testing.assert_allclose(product(result), U @ H(V), atol=tolerance * abs(U @ H(V)).max())
        return result


def H(matrix):
    return matrix.conj().T


@every_operator
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("rule", ["full", "backtracking"])
@pytest.mark.parametrize("loss", [Squared(), Huber(2.0)], ids=repr)
def test_tran_dinh_algorithms_1_and_3(kind, dtype, symmetric, rule, loss):
    paper = Paper(kind, dtype, symmetric)
    U, V = paper.start
    for _ in range(STEPS):
        U, V = paper.gn_step(
            U, V, lambda p: loss.value(p, paper.b).sum(), lambda p: loss.gradient(p, paper.b), rule
        )
    result = paper.check(U, V, method=GN(direction="closed-form", step=rule), loss=loss)
    np.testing.assert_allclose(result.U, U, atol=1e-8)


@every_operator
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("rule", ["full", "backtracking"])
@pytest.mark.parametrize(
    ("loss", "option", "growth"),
    [(Squared(), 1, 1), (Huber(2.0), 1, 1), (Huber(2.0), 2, 1), (L1(), 1, 1), (L1(), 1, 1.3)],
    ids=repr,
)
def test_tran_dinh_algorithm_2(kind, dtype, symmetric, rule, loss, option, growth, monkeypatch):
    monkeypatch.setattr(gnlr.solvers.admm_gn, "_STALL", 0)  # the paper's ρ never waits
    paper, rho = Paper(kind, dtype, symmetric), 0.6
    (U, V), b = paper.start, paper.b
    W, multiplier = paper.A(U, V) - b, 0 * b
    for _ in range(STEPS):
        target = b + W - multiplier / rho
        U, V = paper.gn_step(
            U, V, lambda p, t=target: np.sum(abs(p - t) ** 2) / 2, lambda p, t=target: p - t, rule
        )
        Y = paper.A(U, V) - b
        if option == 1:
            W = loss.prox(Y + multiplier / rho, 0, 1 / rho)
        else:
            W = (W - loss.gradient(W, 0) + multiplier + rho * Y) / (rho + 1)
        multiplier, rho = multiplier + rho * (Y - W), rho * growth
    method = ADMMGN(rho=0.6, growth=growth, option=option, direction="closed-form", step=rule)
    paper.check(U, V, method=method, loss=loss)


@every_operator
def test_tran_dinh_ama(kind, dtype):
    paper = Paper(kind, dtype)
    U, V = paper.start
    for _ in range(STEPS):
        target = U @ H(V) - paper.adjoint(paper.A(U, V) - paper.b) / paper.L
        U = target @ H(pinv(V))
        V = H(pinv(U) @ target)
    paper.check(U, V, method="ama")


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        *((kind, float) for kind in ("sampling", "repeated sampling", "fourier", "sparse")),
        *((kind, float) for kind in ("gaussian", "tall gaussian", "complex gaussian")),
        *((kind, complex) for kind in ("sampling", "fourier", "complex gaussian")),
    ],
)
def test_liu_algorithms_1_and_2(kind, dtype):
    paper, mu = Paper(kind, dtype), 1.3
    normal_matrix = H(paper.a) @ paper.a if dtype is complex else (H(paper.a) @ paper.a).real
    X, multiplier = paper.start[0] @ H(paper.start[1]), 0
    for _ in range(STEPS + 1):  # the first projection changes nothing
        left, values, right = np.linalg.svd(X + multiplier / mu)
        Y = left[:, :RANK] * values[:RANK] @ right[:RANK]
        target = 2 * paper.adjoint(paper.b) + mu * Y - multiplier
        X = np.linalg.solve(2 * normal_matrix + mu * np.eye(Y.size), target.ravel()).reshape(
            Y.shape
        )
        multiplier = multiplier + mu * (X - Y)
    result = paper.check(Y, np.eye(6), 1e-6, method=RCADMM(mu=mu, adaptive=False))
    if kind == "sampling":
        size = np.linalg.norm(multiplier) / np.linalg.norm(2 * paper.b)
        assert result.certificate == pytest.approx(size)


@every_operator
@pytest.mark.parametrize("beta", [0.0, 5.0, "safe"])
def test_li_zhu_tang_algorithms_1_and_2(kind, dtype, beta):
    paper, reg = Paper(kind, dtype), 0.4
    (U, V), a, b, lam = paper.start, paper.a, paper.b, 2 * reg  # their loss has no ½
    f = np.sum(abs(paper.A(U, V) - b) ** 2) + lam / 2 * (np.sum(abs(U) ** 2) + np.sum(abs(V) ** 2))
    theirs = 8 * paper.L * f / lam + 4 * (paper.L * f) ** 0.5 + lam if beta == "safe" else 2 * beta

    def solved(design, last):
        system, target = 2 * H(design) @ design, 2 * H(design) @ b + theirs * last.ravel()
        system, target = (system, target) if dtype is complex else (system.real, target.real)
        return np.linalg.solve(system + (lam + theirs) * np.eye(last.size), target).reshape(
            last.shape
        )

    for _ in range(STEPS):
        U = solved(a @ np.kron(np.eye(7), V.conj()), U)
        V = H(solved(a @ np.kron(U, np.eye(6)), H(V)))
    paper.check(U, V, 1e-7, method=ALS(beta=beta), reg=reg)
