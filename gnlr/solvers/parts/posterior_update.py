"""Half a sweep of `vb`: one factor's new posterior, given the other's."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Moments, RowSolutions, RowSteps
from gnlr.solvers.learner import Posterior, Prior
from gnlr.solvers.parts.prior import PosteriorSums
from gnlr.solvers.problem import Problem


class Update(NamedTuple):
    """A factor's new posterior, with variances in units of the noise."""

    mean: Array
    variance: Array
    features: Array
    sums: Array  # the `Moments`
    ridge: Array

    def binned(self, backend: Backend, noise: float) -> Array:
        xp, width = backend.xp, self.mean.shape[1]
        return xp.astype(
            noise * Moments.of(xp, self.sums, width).variances[:-1, :], self.mean.dtype
        )


def solved(problem: Problem, own: int, prior: Prior, other: Array, variance: Array) -> RowSolutions:
    """The best posterior for the side `own`, by Cholesky."""
    systems = problem.sides[own].systems(
        other, prior.ridge, problem.map.biased, prior.pull, variance
    )
    return problem.backend.solve_rows(systems)


def refined(
    problem: Problem, own: int, last: Posterior, other: Array, binned: Array
) -> RowSolutions:
    """A better posterior, by conjugate gradients. On principal axes, few steps are needed."""
    side = problem.sides[own]
    systems = side.systems(other, last.prior.ridge, problem.map.biased, last.prior.pull)
    weights = None if binned is None else side.bin_weights(problem.sides[1 - own])
    steps = RowSteps(last.mean, 1 if side.is_long(other.shape[1]) else 2, weights, binned, True)
    return problem.backend.refine_rows(systems, steps)


def fetched(problem: Problem, updates: list[Update], noise: float) -> list[PosteriorSums]:
    """All that the host needs of both factors, after one wait."""
    arrays = iter(problem.backend.fetch(*(a for new in updates for a in (new.sums, new.ridge))))

    def posteriors(count: int) -> PosteriorSums:
        flat, ridge = next(arrays), next(arrays)
        gram, variances, (logarithms, misfit) = Moments.of(np, flat, ridge.shape[1])
        spread = variances[-1] / count
        entropy = (logarithms + count * len(spread) * np.log(noise)) / 2
        parameters = count * np.sum(np.abs(1 - spread * ridge))
        sums = map(float, (entropy, parameters, misfit))
        return PosteriorSums(count, gram, noise * variances[:-1], noise * spread, ridge, *sums)

    return [posteriors(side.count) for side in problem.sides]
