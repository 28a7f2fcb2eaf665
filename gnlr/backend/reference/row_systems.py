"""The reference twin of `solve_rows`: each row's normal equations, by batched Cholesky."""

import math
from typing import NamedTuple

from gnlr.backend.arrays import Array
from gnlr.backend.base import Backend
from gnlr.backend.reference.batches import Batch, gather, map_rows
from gnlr.backend.rows import (
    DAMPING_GROWTH,
    FACTORING_ATTEMPTS,
    RowSolutions,
    RowSystems,
    damping,
)


class _NormalEquations(NamedTuple):
    """These are sums over the entries of each row of a batch."""

    gram: Array  # (count, width, width): Σ w E(f fᵀ)
    rhs: Array  # (count, width, 1): Σ w t f
    constant: Array  # (count,): Σ w t²
    neighbours: Array  # (count, width): Σ w other


def solve_rows(backend: Backend, systems: RowSystems) -> RowSolutions:
    xp = backend.xp
    width = systems.other.shape[1]
    ridges = xp.broadcast_to(systems.ridge, (systems.pattern.shape[0], width))
    ridges = xp.astype(ridges, systems.other.dtype, copy=False)

    def solve(batch: Batch) -> list[Array]:
        gram, data_rhs, constant, neighbours = _normal_equations(backend, systems, batch)
        ridge = xp.take(ridges, batch.rows, axis=0)
        rhs = data_rhs
        if systems.rhs is not None:
            rhs = rhs + xp.take(systems.rhs, batch.rows, axis=0)[..., None]

        posterior = []
        if systems.start is None:
            inverse = _inverse_cholesky(backend, gram, ridge)
            x = xp.matrix_transpose(inverse) @ (inverse @ rhs)
            if systems.other_variance is not None:
                posterior = [xp.sum(inverse**2, axis=1), neighbours]
        else:
            start = xp.take(systems.start, batch.rows, axis=0)
            matrix = _raised(backend, gram, ridge)
            x = descend(backend, matrix, rhs[..., 0], start, systems.sweeps)[..., None]
        misfit = constant + xp.sum(x * (gram @ x - 2 * data_rhs), axis=(1, 2))
        return [x[..., 0], misfit, *posterior]

    return RowSolutions(*map_rows(backend, systems.pattern, solve, 3 * width, 4 * width**2))


def descend(backend: Backend, gram: Array, rhs: Array, start: Array, sweeps: int) -> Array:
    """Sweep over the coordinates of ½ xᵀ gram x − rhs·x, keeping x ≥ 0, for each row of `start`.

    The rows share one Gram matrix, or have one each.
    """
    xp = backend.xp
    width = start.shape[1]
    coordinates = xp.arange(width)
    x = start
    for k in list(range(width)) * sweeps:
        curvature = gram[..., k, k]
        slope = rhs[:, k] - xp.sum(x * gram[..., k, :], axis=1)
        step = slope / xp.where(curvature == 0, math.inf, curvature)
        x = xp.where(coordinates == k, xp.maximum(x[:, k] + step, 0.0)[:, None], x)
    return x


def design(backend: Backend, factor: Array, biased: bool) -> Array:
    """Put ones in place of any biases."""
    xp = backend.xp
    if not biased:
        return factor
    return xp.concat([factor[..., :-1], xp.ones_like(factor[..., -1:])], axis=-1)


def _normal_equations(backend: Backend, systems: RowSystems, batch: Batch) -> _NormalEquations:
    xp = backend.xp
    columns = gather(backend, systems.pattern.indices, batch.entries)
    other = gather(backend, systems.other, columns)  # (count, length, width)
    weights = xp.astype(batch.is_real, other.dtype)
    if systems.weights is not None:
        weights = weights * gather(backend, systems.weights, batch.entries)
    if systems.other_weights is not None:
        weights = weights * gather(backend, systems.other_weights[:, 0], columns)
    targets = xp.zeros_like(weights)
    if systems.values is not None:
        targets = (gather(backend, systems.values, batch.entries) - systems.shift) / systems.scale
        if systems.biased:
            targets = targets - other[..., -1]

    features = design(backend, other, systems.biased)
    weighted = xp.matrix_transpose(features) * weights[:, None, :]
    gram = weighted @ features
    if systems.other_variance is not None:
        width = other.shape[2]
        spread = weights[:, None, :] @ gather(backend, systems.other_variance, columns)
        is_uncertain = xp.arange(width) < width - systems.biased
        gram = gram + xp.eye(width, dtype=gram.dtype) * xp.where(is_uncertain, spread, 0.0)
    return _NormalEquations(
        gram,
        rhs=weighted @ targets[..., None],
        constant=xp.sum(weights * targets**2, axis=1),
        neighbours=(weights[:, None, :] @ other)[:, 0, :],
    )


def _raised(backend: Backend, gram: Array, added: Array) -> Array:
    """Add to the diagonals. An unknown on which nothing bears gets 1, and so stays zero."""
    xp = backend.xp
    added = xp.where(xp.linalg.diagonal(gram) + added == 0, 1.0, added)
    return gram + xp.eye(gram.shape[1], dtype=gram.dtype) * added[:, None, :]


def _inverse_cholesky(backend: Backend, gram: Array, ridge: Array) -> Array:
    """Invert each lower factor. A system that fails is tried with more damping, and then is NaN."""
    xp = backend.xp
    width = gram.shape[1]
    share = damping(float(xp.finfo(gram.dtype).eps), width)
    lower = xp.full_like(gram, math.nan)
    has_failed = xp.ones((gram.shape[0], 1, 1), dtype=xp.bool)
    for _ in range(FACTORING_ATTEMPTS):
        matrices = _raised(backend, gram, ridge + share * xp.linalg.diagonal(gram))
        lower = xp.where(has_failed, _cholesky_or_nan(backend, matrices), lower)
        has_failed = ~xp.all(xp.isfinite(lower), axis=(1, 2), keepdims=True)
        if not xp.any(has_failed):
            return xp.linalg.inv(lower)
        share *= DAMPING_GROWTH
    inverse = xp.linalg.inv(xp.where(has_failed, xp.eye(width, dtype=gram.dtype), lower))
    return xp.where(has_failed, math.nan, inverse)


def _cholesky_or_nan(backend: Backend, matrices: Array) -> Array:
    """Most libraries refuse a whole batch for one bad matrix, which bisection then finds."""
    xp = backend.xp
    try:
        return xp.linalg.cholesky(matrices)
    except Exception as error:
        if not backend.is_numerical_failure(error):
            raise
    half = matrices.shape[0] // 2
    if not half:
        return xp.full_like(matrices, math.nan)
    halves = matrices[:half, ...], matrices[half:, ...]
    return xp.concat([_cholesky_or_nan(backend, each) for each in halves])
