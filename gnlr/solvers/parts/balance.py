"""The norm and the singular values of U Vᴴ, with no whole matrix."""

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.solvers.parts.dense import conjugate_transpose, matmul_small, svd_by_gram
from gnlr.solvers.problem import Factors, Problem


def inner(backend: Backend, a: Factors, b: Factors) -> Array:
    """Find the inner product of their matrices, from two Gram matrices."""
    return backend.local.dot(backend.gram(a.U, b.U), backend.gram(a.V, b.V))


def squared_distance(backend: Backend, a: Factors, b: Factors) -> tuple[Array, Array]:
    """Find ‖A − B‖², less what may be only rounding, and ‖A‖²."""
    a = a.map(backend.to_float64)
    b = b.map(backend.to_float64)
    size = inner(backend, a, a)
    squares = size - 2 * inner(backend, a, b) + inner(backend, b, b)
    return backend.xp.maximum(squares - 1e-14 * size, 0.0), size


def balanced(
    problem: Problem, factors: Factors, most: int | None = None, least: float = 0.0
) -> tuple[Factors, np.ndarray]:
    """Rewrite the factors as singular vectors times the roots of the values. Also return those.

    It keeps the first `most` components, less any that are below `least`, but always one. Biases
    stay as they are.
    """
    backend = problem.backend
    xp = backend.xp
    width = factors.U.shape[1] - problem.map.biased
    left, u, left_axes = svd_by_gram(backend, factors.U[:, :width])
    right, v, right_axes = svd_by_gram(backend, factors.V[:, :width])
    core = (u[:, None] * conjugate_transpose(backend, left_axes)) @ (right_axes * v)
    P, values, Q = backend.broadcast_object(np.linalg.svd(backend.to_host(core)))

    rank = max(int(np.count_nonzero(values[:most] > least)), 1)
    roots = np.sqrt(values[:rank])
    U = matmul_small(backend, left, backend.asarray(P[:, :rank] * roots))
    V = matmul_small(backend, right, backend.asarray(Q[:rank].conj().T * roots))
    if problem.map.biased:
        U = xp.concat([U, factors.U[:, width:]], axis=1)
        V = xp.concat([V, factors.V[:, width:]], axis=1)
    return problem.paired(U, V), values[:rank]
