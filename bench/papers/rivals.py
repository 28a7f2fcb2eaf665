"""The papers' rivals, written afresh on gnlr's own CPU kernels, and threaded as gnlr is."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import gnlr
from bench.papers.common import Outcome
from gnlr.backend import select_backend
from gnlr.backend.threads import blas_threads
from gnlr.operators import Operator, Pauli
from gnlr.operators.base import OperatorHooks
from gnlr.operators.maps import FactoredMap, Products
from gnlr.solvers.parts.dense import orthonormal
from gnlr.solvers.parts.subspace import SPARE_VECTORS, Triplets, subspace_iteration

norm = np.linalg.norm


def _bound(operator: Operator, b: np.ndarray, rank: int) -> tuple[FactoredMap, np.ndarray]:
    map = OperatorHooks(operator).bind(select_backend("cpu"), b.dtype, rank)
    return map, map.arrange(b)


def _random(map: FactoredMap, width: int, b: np.ndarray) -> np.ndarray:
    shape = map.shape[1], min(width, *map.shape)
    return np.random.default_rng(1234).standard_normal(shape, b.dtype)


def _leading(
    map: FactoredMap, U: np.ndarray, V: np.ndarray, w: np.ndarray, block: np.ndarray
) -> Triplets:
    """Of U Vᵀ + A*(w)."""
    rest = map.adjoint(w)
    whole = Products(
        lambda X: U @ (V.T @ X) + rest.matmat(X), lambda X: V @ (U.T @ X) + rest.rmatmat(X)
    )
    return subspace_iteration(map.backend, whole, block, 2)


@blas_threads(1)
def lmafit(operator: Operator, b: np.ndarray, rank: int, goal: float, max_iter: int) -> Outcome:
    """Wen, Yin and Zhang's over-relaxed alternation. `goal` is a relative residual."""
    map, b = _bound(operator, b, rank)
    U, V, residual = np.zeros((map.shape[0], rank), b.dtype), _random(map, rank, b), b
    omega, boost = 1.0, 1.0
    for count in range(1, max_iter + 1):  # noqa: B007
        sparse = map.adjoint(omega * residual)
        next_U = orthonormal(map.backend, U @ (V.T @ V) + sparse.matmat(V))
        next_V = V @ (U.T @ next_U) + sparse.rmatmat(next_U)
        following = -map.apply(next_U, next_V, minus=b)
        ratio = norm(following) / norm(residual)
        if ratio >= 1 and omega > 1:
            omega, boost = 1.0, 0.1 * max(omega - 1, boost)
            continue
        U, V, residual = next_U, next_V, following
        if norm(residual) <= goal * norm(b) or (abs(1 - ratio) < 1e-6 and omega > 1):
            break
        if ratio > 0.7:
            boost = max(boost, (omega - 1) / 4)
            omega += boost
    return Outcome(U, V, count)


@blas_threads(1)
def apgl(operator: Operator, b: np.ndarray, rank: int, goal: float, max_iter: int) -> Outcome:
    """Toh and Yun's accelerated proximal gradient, with a falling weight on the nuclear norm.

    It is told the rank, as the others are, in place of guessing it.
    """
    map, b = _bound(operator, b, rank)
    U, V = (np.zeros((side, rank), b.dtype) for side in map.shape)
    found = _leading(map, U, V, b, _random(map, rank + SPARE_VECTORS, b))
    weight, floor, t = found.values[0], 1e-2 * goal * found.values[0], 1.0
    last_U, last_V, residual, last_residual = U, V, -b, -b
    for count in range(1, max_iter + 1):  # noqa: B007
        weight, next_t = max(0.7 * weight, floor), (1 + (1 + 4 * t * t) ** 0.5) / 2
        push, t = (t - 1) / next_t, next_t
        ahead = np.hstack([(1 + push) * U, -push * last_U]), np.hstack([V, last_V])
        found = _leading(map, *ahead, push * last_residual - (1 + push) * residual, found.right)
        last_U, last_V, last_residual = U, V, residual
        U, V = found.factors(map.backend, rank, weight)
        residual = map.apply(U, V, minus=b)
        if norm(residual) > norm(last_residual):
            t = 1.0
        if norm(residual) <= goal * norm(b):
            break
    return Outcome(U, V, count)


@blas_threads(1)
def niht(operator: Operator, b: np.ndarray, rank: int, tol: float, max_iter: int) -> Outcome:
    """Tanner and Wei's hard thresholding, with the step that is exact in the column space."""
    map, b = _bound(operator, b, rank)
    U, V = (np.zeros((side, rank), b.dtype) for side in map.shape)
    found = _leading(map, U, V, b, _random(map, rank + SPARE_VECTORS, b))
    U, V = found.factors(map.backend, rank)
    for count in range(1, max_iter + 1):  # noqa: B007
        residual, left = -map.apply(U, V, minus=b), found.left[:, :rank]
        inside = map.adjoint(residual).rmatmat(left)
        step = (norm(inside) / norm(map.apply(left, inside))) ** 2
        found = _leading(map, U, V, step * residual, found.right)
        (U, V), before = found.factors(map.backend, rank), (U, V)
        both = np.hstack([U, -before[0]]), np.hstack([V, before[1]])
        if np.vdot(*(X.T @ X for X in both)) < tol**2 * np.sum(found.values[:rank] ** 2):
            break
    return Outcome(U, V, count)


def nuclear_admm(
    operator: Operator, b: np.ndarray, rank: int, noise: float, max_iter: int
) -> Outcome:
    """ADMM on ½‖A(X) − b‖² + λ‖X‖_*: `rc-admm` with a penalty, and rank to spare.

    Liu gives no λ. Here it is half the norm of the sampled noise, whose deviation is `noise`.
    """
    rows, columns = operator.shape
    penalty = noise * (operator.size / rows / columns) ** 0.5 * (rows**0.5 + columns**0.5) / 2
    spare = min(rank + 60, rows, columns)
    result = gnlr.solve(
        operator, b, spare, method="rc-admm", reg=penalty, max_iter=max_iter, device="cpu"
    )
    return Outcome(result.U, result.V, result.iterations)


@blas_threads(1)
def frank_wolfe(operator: Pauli, b: np.ndarray, search: bool, max_iter: int) -> tuple[int, float]:
    """Hazan's method over density matrices, to the paper's residual. Gives steps and residual."""
    map, side = (
        OperatorHooks(operator).bind(select_backend("cpu"), np.complex128, 1),
        operator.shape[0],
    )
    ket = np.eye(side, 1, dtype=complex)
    measured = map.apply(ket, ket)
    for count in range(1, max_iter + 1):
        slope = map.adjoint(b - measured).matmat
        matrix = LinearOperator(map.shape, lambda v, f=slope: f(v.reshape(-1, 1)), dtype=complex)
        ket = eigsh(matrix, 1, which="LA", v0=ket[:, 0], tol=1e-2, ncv=min(8, side))[1]
        towards = map.apply(ket, ket) - measured
        step = np.clip((b - measured) @ towards / (towards @ towards), 0, 1)
        measured += (step if search else 2 / (count + 1)) * towards
        if norm(measured - b) <= 2**0.5 * 1e-3 * norm(b):
            break
    return count, float(norm(measured - b) / norm(b))
