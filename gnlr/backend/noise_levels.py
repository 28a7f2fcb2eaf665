"""Each row's noise level, from its misfit, in any array library."""

from typing import Any, NamedTuple

from gnlr.backend.arrays import Array

BOUND = 1.0  # on the logarithm of a weight
_HALF_WEIGHT = 20  # degrees of freedom, below which a row says little of how levels vary


class LevelSums(NamedTuple):
    """Over the rows. The first three give the mean and variance of the levels' true logarithms."""

    weight: float
    logarithms: float
    squares: float  # less what sampling alone would give
    levels: float  # these two count a row once for each of its entries
    log_levels: float  # of one over the precisions


def precision_of(xp: Any, level: Array) -> Array:
    """The weight in a fit: one over the level, but bounded, or a row that is fitted well would gain
    weight until it had a component to itself."""
    return xp.exp(-BOUND * xp.tanh(xp.log(level) / BOUND))


def noise_levels(
    xp: Any, misfit: Array, variance: Array, ridge: Array, counts: Array, noise: float, prior: float
) -> tuple[Array, Array, Array, Array]:
    """A misfit is about noise · level · χ², where the level has an inverse gamma prior."""
    counts = xp.astype(counts, variance.dtype, copy=False)
    freedom = xp.maximum(counts - variance.shape[1] + variance @ ridge.T, 0.0)
    squares = xp.maximum(misfit[:, None], 0.0) / noise
    level = (prior + squares) / (prior + freedom)
    inverse = 1 / (freedom + 1)
    weight = (freedom / (freedom + _HALF_WEIGHT)) ** 2
    logarithm = xp.log((squares + 1) * inverse) + inverse
    table = [weight, weight * logarithm, weight * (logarithm**2 - 2 * inverse)]
    precision = precision_of(xp, level)
    table += [counts * level, -counts * xp.log(precision)]
    return (
        level,
        precision,
        1 / xp.sqrt(precision),
        xp.sum(xp.stack(table)[..., 0], axis=1, dtype=xp.float64),
    )
