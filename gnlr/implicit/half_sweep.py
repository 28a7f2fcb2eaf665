"""Half a sweep for implicit feedback, in which every cell of the matrix counts."""

from typing import NamedTuple

from gnlr.backend import Array, RowSteps
from gnlr.solvers.parts.dense import eigenpairs, matmul_small
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side


class HalfSweep(NamedTuple):
    factor: Array
    other: Array  # the same as before, but for a rotation that both have had
    axes: Array  # that rotation
    strengths: Array  # the squared norm of each column of `other`, the highest first
    misfit: Array  # of each row, with all its unseen cells


def half_sweep(
    side: Side, factors: Factors, ridge: Array, unseen_weight: float, steps: int
) -> HalfSweep:
    """Move the first factor towards its best, if every cell is also pulled towards zero.

    Both are rotated so that the second has orthogonal columns. The sum over all cells is then a
    diagonal penalty that every row shares, and so the work is in step with the entries alone.
    """
    backend = side.backend
    xp = backend.xp
    strengths, axes = eigenpairs(backend, backend.gram(factors.V, factors.V))
    strengths = xp.maximum(strengths, 0.0)
    factor, other = factors.map(lambda each: matmul_small(backend, each, axes))
    descent = RowSteps(
        start=factor,
        count=steps,
        bin_weights=xp.ones_like(side.weighted_counts),
        bin_variances=xp.astype(unseen_weight * strengths[None, :], factor.dtype),
        half_precision=side.is_large,
    )
    rows = backend.refine_rows(side.systems(other, ridge, biased=False), descent)
    return HalfSweep(rows.solution, other, axes, strengths, rows.misfit)
