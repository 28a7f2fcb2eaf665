"""The sums over rows that `vb` fits its priors to, in any array library."""

from typing import Any

from gnlr.backend.arrays import Array
from gnlr.backend.rows import Moments, RowSolutions


def features(xp: Any, weighted_counts: Array, neighbours: Array) -> Array:
    """A row with the count n is known, before its values, by (1, log n, neighbours / √n)."""
    counts = xp.where(weighted_counts > 0, weighted_counts, 1.0)
    return xp.concat([xp.ones_like(counts), xp.log(counts), neighbours * counts**-0.5], axis=1)


def moments(
    xp: Any, rows: RowSolutions, weighted_counts: Array, bins: Array, count: int, precision: Array
) -> Array:
    """Lay the fields of `Moments` end to end."""
    solution = rows.solution
    misfit = rows.misfit
    if precision is not None:
        solution = solution * xp.sqrt(precision)
        misfit = misfit * precision[:, 0]
    dtype = weighted_counts.dtype
    has_data = weighted_counts > 0

    both = xp.concat([features(xp, weighted_counts, rows.neighbours), solution], axis=1)
    both *= xp.astype(has_data, dtype)
    in_bin = xp.astype(bins == xp.arange(count, dtype=bins.dtype), dtype)
    shares = xp.concat([in_bin * weighted_counts, both[:, :1]], axis=1)
    log_variances = xp.log(xp.where(has_data, rows.variance, 1.0))
    scalars = [xp.sum(each, dtype=xp.float64) for each in (log_variances, misfit)]

    sums = Moments(both.T @ both, shares.T @ rows.variance, xp.stack(scalars))
    return xp.concat([xp.reshape(xp.astype(each, xp.float64), (-1,)) for each in sums])
