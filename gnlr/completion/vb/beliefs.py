"""Half a sweep of belief propagation: one factor's normal beliefs, given the other's.

A cell has the noise 1/w. Were it left out, its score would have the variance a + b, of which a
comes from its row and b from its column. A row then has the mean and the covariance

    ūᵢ = (Σⱼ wᵢⱼ v̄ⱼ v̄ⱼᵀ + Σⱼ Sⱼ / (1/wᵢⱼ + aᵢⱼ) + Λᵢ)⁻¹ (Σⱼ wᵢⱼ yᵢⱼ v̄ⱼ + Λᵢ m)
    Sᵢ = (Σⱼ v̄ⱼ v̄ⱼᵀ / (1/wᵢⱼ + bᵢⱼ) + Λᵢ)⁻¹

and taking a cell back out of its row gives

    aᵢⱼ = x / (1 − x / (1/wᵢⱼ + bᵢⱼ))        x = v̄ⱼᵀ Sᵢ v̄ⱼ

The second sum of the mean is Onsager's: it undoes what the columns have learned from this very row.
"""

from typing import Any, NamedTuple

from gnlr.backend import Array
from gnlr.solvers.parts import symmetric
from gnlr.solvers.problem import Problem

_LEAST_FREEDOM = 1e-9  # that a cell has left, when it alone decides a direction of its row


class Beliefs(NamedTuple):
    """Those of one factor, with any biases last."""

    mean: Array  # (ids, width)
    covariance: Array  # (ids, width, width)
    doubts: Array  # (cells,): a for the rows, and b for the columns
    prior_mean: Array  # (1, width)
    prior_variance: Array  # (1, width)
    sizes: Array  # (ids, 1): by which each id's prior variance is multiplied
    leeway: Array  # (ids, 1): what is added to the prior variance of its bias

    def prior_precision(self, xp: Any, biased: bool) -> Array:
        added = xp.where(is_bias(xp, self.mean, biased), self.leeway, 0.0)
        return 1 / (self.sizes * self.prior_variance + added)


def is_bias(xp: Any, factor: Array, biased: bool) -> Array:
    width = factor.shape[1]
    return xp.arange(width) >= width - biased


def sums_by_id(cells: Problem, side: int, entries: Array, other: Array) -> Array:
    """For each id of this side, sum its cells' entries times their rows of `other`."""
    return cells.map.adjoint(entries)[side](other)


def own_shape(cells: Problem) -> list[int]:
    """Count the rows and the columns that are this process's."""
    backend = cells.backend
    return [len(range(count)[backend.own_rows(k)]) for k, count in enumerate(cells.map.shape)]


def at_cells(cells: Problem, side: int, own: Array, other: Array) -> Array:
    """For each cell, multiply its row of this side's array by that of the other side's."""
    return cells.map.apply(other, own) if side else cells.map.apply(own, other)


def propagated(
    cells: Problem, side: int, own: Beliefs, other: Beliefs, weights: Array, biased: bool
) -> Beliefs:
    backend = cells.backend
    xp = backend.xp
    width = own.mean.shape[1]
    biases = is_bias(xp, own.mean, biased)
    design = xp.where(biases, 1.0, other.mean)
    products = symmetric.outer_products(backend, design)
    identity = xp.eye(width, dtype=design.dtype)
    precision = own.prior_precision(xp, biased)

    def gram(entries: Array, diagonal: Array) -> Array:
        sums = symmetric.unpacked(backend, sums_by_id(cells, side, entries, products))
        raised = diagonal + width * cells.epsilon * xp.linalg.diagonal(sums)
        return sums + identity * raised[:, None, :]

    values = cells.b
    if biased:
        values = values - at_cells(cells, side, xp.ones_like(own.sizes), other.mean[:, -1:])
    other_variance = xp.where(biases, 0.0, xp.linalg.diagonal(other.covariance))
    reaction = sums_by_id(cells, side, 1 / (1 / weights + own.doubts), other_variance)
    rhs = sums_by_id(cells, side, weights * values, design) + precision * own.prior_mean
    mean = xp.linalg.solve(gram(weights, reaction + precision), rhs[..., None])[..., 0]

    trust = 1 / (1 / weights + other.doubts)
    covariance = xp.linalg.inv(gram(trust, precision))
    x = xp.maximum(at_cells(cells, side, symmetric.as_forms(backend, covariance), products), 0.0)
    doubts = x / xp.maximum(1 - x * trust, _LEAST_FREEDOM)
    return own._replace(mean=mean, covariance=covariance, doubts=doubts)
