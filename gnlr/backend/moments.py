"""The sums over rows that `vb` fits its priors to, in any array library."""

from typing import Any

from gnlr.backend.arrays import Array
from gnlr.backend.rows import RowSolutions


def features(xp: Any, mass: Array, neighbours: Array) -> Array:
    """What is known of a row before its values: (1, log mass, neighbours / √mass)."""
    mass = xp.where(mass > 0, mass, 1.0)
    return xp.concat([xp.ones_like(mass), xp.log(mass), neighbours * mass**-0.5], axis=1)


def moments(
    xp: Any, solved: RowSolutions, mass: Array, bins: Array, count: int, precision: Array
) -> Array:
    if precision is not None:
        solved = solved._replace(
            solution=solved.solution * xp.sqrt(precision), misfit=solved.misfit * precision[:, 0]
        )
    inputs = features(xp, mass, solved.neighbours)
    dtype = mass.dtype
    observed = mass > 0
    both = xp.concat([inputs, solved.solution], axis=1)
    both *= xp.astype(observed, dtype)
    members = xp.astype(bins == xp.arange(count, dtype=bins.dtype), dtype)
    shares = xp.concat([members * mass, both[:, :1]], axis=1)
    logarithms = xp.log(xp.where(observed, solved.variance, 1.0))
    scalars = [xp.sum(each, dtype=xp.float64) for each in (logarithms, solved.misfit)]
    sums = both.T @ both, shares.T @ solved.variance, xp.stack(scalars)
    return xp.concat([xp.reshape(xp.astype(each, xp.float64), (-1,)) for each in sums])
