"""Each row's noise level, from its misfit, in any array library."""

from typing import Any, NamedTuple

from gnlr.backend.arrays import Array

_HALF_WEIGHT = 20  # degrees of freedom, below which a row says little of how levels vary


class LevelSums(NamedTuple):
    """Over the rows. The first three give the mean and variance of the levels' true logarithms."""

    weight: float
    logarithms: float
    squares: float  # less what sampling alone would give
    levels: float  # these two count a row once for each of its entries
    log_levels: float


def noise_levels(
    xp: Any, misfit: Array, variance: Array, ridge: Array, counts: Array, noise: float, prior: float
) -> tuple[Array, Array, Array]:
    """A misfit is about noise · level · χ², where the level has an inverse gamma prior."""
    freedom = xp.maximum(counts - variance.shape[1] + variance @ ridge.T, 0.0)
    squares = xp.maximum(misfit[:, None], 0.0) / noise
    level = (prior + squares) / (prior + freedom)
    inverse, weight = 1 / (freedom + 1), (freedom / (freedom + _HALF_WEIGHT)) ** 2
    logarithm = xp.log((squares + 1) * inverse) + inverse
    table = [weight, weight * logarithm, weight * (logarithm**2 - 2 * inverse)]
    table += [counts * level, counts * xp.log(level)]
    return 1 / level, xp.sqrt(level), xp.stack([xp.sum(x, dtype=xp.float64) for x in table])
