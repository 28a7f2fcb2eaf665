"""Half a sweep of `vb`: one factor's new posterior, given the other's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Moments, RowSolutions, RowSteps
from gnlr.backend.noise_levels import LevelSums
from gnlr.completion.vb.prior import PosteriorSums
from gnlr.solvers.learner import FADED, Levels, Posterior
from gnlr.solvers.problem import Problem

_LEAST_ROUGH_NOISE = 1e-3  # of the heaviest entry; 16 bits add about a ten-thousandth of that
_LEAST_EXCESS = 2e-3  # in the variance of the levels' logarithms
_LEAST_EVIDENCE = 1.0
_LEAST_SHRINKAGE = 2.0


class Update(NamedTuple):
    """A factor's new posterior, with variances in units of the noise."""

    mean: Array
    variance: Array
    neighbours: Array
    sums: Array  # the `Moments`
    ridge: Array
    misfit: Array  # of each row, not yet divided by its level

    def binned(self, backend: Backend, noise: float) -> Array:
        xp = backend.xp
        width = self.mean.shape[1]
        return xp.astype(
            noise * Moments.of(xp, self.sums, width).variances[:-1, :], self.mean.dtype
        )


def solved(
    problem: Problem, own: int, sides: Sequence[Posterior], other: Array, variance: Array
) -> RowSolutions:
    """The best posterior for the side `own`, by Cholesky. A row's own level cancels out."""
    prior = sides[own].prior
    weights = sides[1 - own].precision
    given = other, prior.ridge, problem.map.biased, prior.pull, variance, weights
    return problem.backend.solve_rows(problem.sides[own].systems(*given))


def refined(
    problem: Problem,
    own: int,
    sides: Sequence[Posterior],
    other: Array,
    binned: Array,
    noise: float,
    live: int | None,
) -> RowSolutions:
    """A better posterior, by conjugate gradients. On principal axes, one step is enough, but for
    short rows in the first sweep, which start from nothing."""
    side = problem.sides[own]
    prior = sides[own].prior
    weights = sides[1 - own].precision
    systems = side.systems(other, prior.ridge, problem.map.biased, prior.pull, None, weights)
    shares = None if binned is None else side.bin_weights(problem.sides[1 - own])
    count = 2 if sides[own].binned is None and not side.is_long(other.shape[1]) else 1
    rough = side.is_large and noise > _LEAST_ROUGH_NOISE * problem.curvature
    steps = RowSteps(sides[own].mean, count, shares, binned, True, rough, live if rough else None)
    return problem.backend.refine_rows(systems, steps)


def fetched(
    problem: Problem, updates: list[Update], sides: Sequence[Posterior], noise: float
) -> list[PosteriorSums]:
    """All that the host needs of both factors, after one wait."""
    wanted = [array for new in updates for array in (new.sums, new.ridge)]
    arrays = problem.backend.fetch(*wanted, *(each.levels.sums for each in sides if each.levels))

    def sums_of(own: int) -> PosteriorSums:
        flat, ridge = arrays[2 * own :][:2]
        count = problem.sides[own].count
        gram, variances, (logarithms, misfit) = Moments.of(np, flat, ridge.shape[1])
        spread = variances[-1] / count
        entropy = (logarithms + count * len(spread) * np.log(noise)) / 2
        parameters = count * np.sum(np.abs(1 - spread * ridge))
        levels = LevelSums(
            *arrays[4 + own].tolist() if arrays[4:] else (0, 0, 0, 1.0 * problem.size, 0)
        )
        sums = float(entropy), float(parameters), float(misfit), levels
        return PosteriorSums(count, gram, noise * variances[:-1], noise * spread, ridge, *sums)

    return [sums_of(0), sums_of(1)]


def new_levels(problem: Problem, own: int, new: Update, sums: PosteriorSums) -> Levels:
    """Their prior is as wide as the last misfits varied beyond chance, so they fade if need be."""
    weight, mean, squares = sums.levels[:3]
    excess = squares / weight - (mean / weight) ** 2 if weight > _LEAST_EVIDENCE else 0.0
    shrinkage = max(2 / excess, _LEAST_SHRINKAGE) if excess > _LEAST_EXCESS else FADED
    noise = max(sums.misfit, 0) / max(problem.size - sums.parameters, 1) or 1.0
    given = new.misfit, new.variance, new.ridge, problem.sides[own].counts, noise, shrinkage
    return Levels(*problem.backend.noise_levels(*given), shrinkage)
