"""Each row's noise scale, from its misfit, in any array library.

An erratic row also has larger factors, so its scale multiplies its prior variance too, and cancels
from its own system. The scales' prior is learned, so they fade to 1 where rows do not differ.
"""

from typing import Any, NamedTuple

from gnlr.backend.arrays import Array

BOUND = 1.0  # on the logarithm of a weight
_HALF_WEIGHT = 20  # degrees of freedom, below which a row says little of how the scales vary


class ScaleSums(NamedTuple):
    """These are sums over the rows. The first three give the moments of the true log scales."""

    weight: float
    logarithms: float
    squares: float  # less what sampling alone would give
    # These two count a row once for each of its entries.
    scales: float
    log_scales: float  # of one over the precisions


def precision_of(xp: Any, scale: Array) -> Array:
    """A row's weight in a fit is one over its scale, but bounded.

    Otherwise a row that is fitted well would gain weight until it had a component to itself.
    """
    return xp.exp(-BOUND * xp.tanh(xp.log(scale) / BOUND))


def noise_scales(
    xp: Any, misfit: Array, variance: Array, ridge: Array, counts: Array, noise: float, prior: float
) -> tuple[Array, Array, Array, Array]:
    """A misfit is about noise · scale · χ², and the scale has an inverse gamma prior. So

        scale = (prior + misfit / noise) / (prior + d)

    where d is the row's count, less the parameters that its cells determine.
    """
    counts = xp.astype(counts, variance.dtype, copy=False)
    freedom = xp.maximum(counts - variance.shape[1] + variance @ ridge.T, 0.0)
    squares = xp.maximum(misfit[:, None], 0.0) / noise
    scale = (prior + squares) / (prior + freedom)
    precision = precision_of(xp, scale)

    inverse = 1 / (freedom + 1)
    weight = (freedom / (freedom + _HALF_WEIGHT)) ** 2
    logarithm = xp.log((squares + 1) * inverse) + inverse
    terms = ScaleSums(
        weight=weight,
        logarithms=weight * logarithm,
        squares=weight * (logarithm**2 - 2 * inverse),
        scales=counts * scale,
        log_scales=-counts * xp.log(precision),
    )
    sums = xp.sum(xp.stack(list(terms))[..., 0], axis=1, dtype=xp.float64)
    return scale, precision, 1 / xp.sqrt(precision), sums
