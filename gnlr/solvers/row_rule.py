"""How a fit found each row of a factor, kept so that a new row or column can be found likewise."""

from collections.abc import Sequence
from typing import NamedTuple

from gnlr.backend import Array, Backend, RowSteps
from gnlr.backend.moments import features
from gnlr.backend.noise_levels import precision_of
from gnlr.solvers.parts.dense import eigenpairs, multiplied
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side

_LEAST_RIDGE = 1e-10  # with no penalty, this gives a row with too few entries the least norm
_LEVEL_ROUNDS = 3


class Solved(NamedTuple):
    rows: Array
    variances: Array = None  # these two, if the rule has any
    levels: Array = None


class RowRule(NamedTuple):
    """Each pair is (for rows, for columns). Like all that solvers see, it is for data of size 1."""

    ridges: Sequence[Array]  # one row each
    by_count: bool = False  # then they are multiplied by the root of a row's total weight
    priors: Sequence[Array] = (
        None,
        None,
    )  # times a row's `features`, the mean that it is pulled to
    noise: float = 0.0  # the variance of an entry of average weight
    variances: Factors | None = None  # of each number in the factors
    levels: Factors | None = None  # by which each id multiplies the noise, and its prior's variance
    level_priors: Sequence[float] = ()  # their degrees of freedom; without, new rows have 1

    def among(self, side: int, at: Array) -> "RowRule":
        """As if only these ids of this side existed."""

        def some(pair: Factors | None) -> Factors | None:
            return pair and pair._replace(**{pair._fields[side]: pair[side][at]})

        return self._replace(variances=some(self.variances), levels=some(self.levels))

    def ridge(self, side: int, rows: Side) -> Array:
        backend = rows.backend
        return backend.doubled(self.ridges[side]) * (rows.mass**0.5 if self.by_count else 1.0)

    def prior_means(self, side: int, rows: Side, V: Array) -> Array:
        """What the rows' choice of cells says of them, or 0."""
        prior = self.priors[side]
        if prior is None:
            return 0.0
        backend = rows.backend
        weights = self._weights(rows.backend, 1 - side)
        met = V if weights is None else V * weights
        neighbours = backend.sparse_product(rows.pattern, rows.given_weights, met, False)
        return features(backend.xp, rows.mass, neighbours) @ prior

    def solve(self, side: int, rows: Side, V: Array, biased: bool, means: Array) -> Solved:
        """New rows of this side. All is float64. Any `means` are added to the prior's."""
        backend = rows.backend
        xp = rows.backend.xp
        ridge = self.ridge(side, rows)
        ridge = xp.maximum(ridge, _LEAST_RIDGE * xp.mean(V**2))
        weights = self._weights(backend, 1 - side)
        if self.priors[side] is not None:
            means = self.prior_means(side, rows, V) + (0.0 if means is None else means)
        variance = self.variances and backend.doubled(self.variances[1 - side])
        scale = 1.0
        levels = None
        for _ in range(_LEVEL_ROUNDS if self.level_priors else 1):
            pull = None if means is None else ridge * means * scale
            found = backend.solve_rows(rows.systems(V, ridge, biased, pull, variance, weights))
            if self.level_priors and found.variance is not None:
                given = found.misfit, found.variance, ridge, rows.counts, self.noise
                levels, _, scale, _ = backend.noise_levels(*given, self.level_priors[side])
        if found.variance is None:
            return Solved(found.solution)
        return Solved(found.solution, self.noise * scale**2 * found.variance, levels)

    def _weights(self, backend: Backend, side: int) -> Array:
        return self.levels and precision_of(backend.xp, backend.doubled(self.levels[side]))


class HalfSweep(NamedTuple):
    own: Array
    other: Array  # the same as before, but for a rotation that both have had
    axes: Array  # that rotation
    strengths: Array  # the squared norm of each column of `other`, the highest first
    misfit: Array  # of each row, with all its unseen cells


def refined_against_all_cells(
    side: Side, factors: Factors, ridge: Array, unseen_weight: float, steps: int
) -> HalfSweep:
    """Move the first factor towards its best, if every cell is also pulled towards zero.

    Both are rotated so that the second has orthogonal columns. The sum over all cells is then a
    diagonal penalty that every row shares, and so the work is in step with the entries alone.
    """
    backend = side.backend
    xp = side.backend.xp
    dtype = factors.U.dtype
    strengths, axes = eigenpairs(backend, backend.gram(factors.V, factors.V))
    strengths = xp.maximum(strengths, 0.0)
    own, other = (multiplied(backend, factor, axes) for factor in factors)
    unseen = xp.astype(unseen_weight * strengths[None, :], dtype)
    descent = RowSteps(own, steps, xp.ones_like(side.mass), unseen, rough=side.is_large)
    solved = backend.refine_rows(side.systems(other, ridge, False), descent)
    return HalfSweep(solved.solution, other, axes, strengths, solved.misfit)
