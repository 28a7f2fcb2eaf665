"""The cells in which something happened, and the least-squares problem that they set.

    Σ over those cells of cᵢⱼ (sᵢtⱼ − uᵢ·vⱼ)²  +  α Σ over all cells of (uᵢ·vⱼ)²  +  λ (‖U‖² + ‖V‖²)

The confidence c grows with the number of events. The targets s and t fall with the popularity of
their row and column, so that the busiest do not take all the components. A score is uᵢ·vⱼ / sᵢtⱼ.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, RowSystems
from gnlr.backend.rows import RowSteps
from gnlr.solvers.parts.dense import eigenpairs, times
from gnlr.solvers.problem import Factors

ROW_POPULARITY = 0.15  # the power for the rows, on which little depends


class Weighting(NamedTuple):
    unseen_weight: float  # α
    reg: float  # λ
    popularity: float  # a column's target is its count, over the mean count, to minus this power


class Confidence(NamedTuple):
    """The weight of a cell, which grows like the logarithm of its number of events."""

    unit: float  # the least count in the training data
    mean: float  # what the weights there are divided by, to have a mean of 1

    def of(self, xp: Any, counts: Array, weights: Array | None) -> Array:
        grown = xp.logaddexp(xp.log(counts) - math.log(self.unit), xp.zeros_like(counts))
        return (grown if weights is None else weights * grown) / self.mean


class Group(NamedTuple):
    """The cells by row, or by column."""

    pattern: Pattern
    confidence: Array | None


class Events:
    def __init__(
        self, backend: Backend, rows: Group, shape: tuple[int, int], dtype: np.dtype
    ) -> None:
        self.backend, self.rows, self.shape, self.dtype = backend, rows, shape, dtype
        self.size = backend.count(rows.pattern.size)

    @cached_property
    def groups(self) -> tuple[Group, Group]:
        pattern, confidence = self.rows
        pattern, moved = self.backend.transpose(pattern, *[confidence] * (confidence is not None))
        return self.rows, Group(pattern, moved[0] if moved else None)

    @cached_property
    def mean_counts(self) -> tuple[float, float]:
        """Of the rows, and of the columns, that have any cells."""
        backend = self.backend
        rows, columns = (backend.xp.count_nonzero(each.pattern.counts) for each in self.groups)
        return self.size / backend.count(rows), self.size / backend.count(columns)

    @cached_property
    def counts(self) -> Factors:
        xp = self.backend.xp
        return Factors(
            *(xp.astype(each.pattern.counts[:, None], self.dtype) for each in self.groups)
        )

    def targets(self, popularity: float) -> Factors:
        sides = zip(self.counts, self.mean_counts, (ROW_POPULARITY, popularity), strict=True)
        return Factors(*(targets(self.backend.xp, *side) for side in sides))


def targets(xp: Any, counts: Array, mean_count: float, power: float) -> Array:
    return (xp.maximum(counts, 1.0) / mean_count) ** -power


class HalfSweep(NamedTuple):
    own: Array
    other: Array  # the same as before, but for a rotation that both have had
    axes: Array  # that rotation
    strengths: Array  # the squared norm of each column of `other`, the highest first
    misfit: Array  # of each row, with all its unseen cells


def half_sweep(
    backend: Backend,
    group: Group,
    factors: Factors,
    targets: Factors,
    weighting: Weighting,
    steps: int,
) -> HalfSweep:
    """Move the first factor towards its best, given the second.

    Both are turned so that the second has orthogonal columns. The sum over all cells is then a
    diagonal penalty that every row shares, and so the work is in step with the events alone.
    """
    xp, dtype = backend.xp, factors.U.dtype
    strengths, axes = eigenpairs(backend, backend.gram(factors.V, factors.V))
    strengths = xp.maximum(strengths, 0.0)
    own, other = (times(backend, factor, axes) for factor in factors)
    values = backend.sampled_product(group.pattern, *targets, False)
    ridge = xp.full((1, own.shape[1]), weighting.reg, dtype=dtype)
    systems = RowSystems(group.pattern, other, ridge, False, values, group.confidence)
    unseen = xp.astype(weighting.unseen_weight * strengths[None, :], dtype)
    everyone = xp.ones((own.shape[0], 1), dtype=dtype)
    solved = backend.refine_rows(systems, RowSteps(own, steps, everyone, unseen))
    return HalfSweep(solved.solution, other, axes, strengths, solved.misfit)
