"""What `vb` knows of one factor, and how the entries and the other factor change that."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Moments, RowSolutions, RowSteps
from gnlr.solvers.context.regression import Regression, blank, improved
from gnlr.solvers.parts.dense import times
from gnlr.solvers.parts.prior import Posteriors
from gnlr.solvers.problem import Problem
from gnlr.solvers.side import BINS

_REGRESSION_STEPS = 3


class Prior(NamedTuple):
    ridge: Array  # one row: the noise over the variance
    pull: Array | None  # the ridge times each row's mean; None is zero
    coefficients: Array | None  # that give that mean from the row's features
    shrinkage: float
    regression: Regression | None = None  # on the features that the user gave, if any


class Belief(NamedTuple):
    """Most sweeps need only `binned`, so the variances are turned only when they are asked for."""

    mean: Array
    unturned: Array
    turning: Array
    binned: Array | None  # Σ mass · variance in each bin; None is zero
    prior: Prior

    def variance(self, backend: Backend) -> Array:
        return times(backend, self.unturned, self.turning)


class Update(NamedTuple):
    """A factor's new posterior, with variances in units of the noise."""

    mean: Array
    variance: Array
    features: Array
    sums: Array  # the `Moments`
    ridge: Array
    regression: Regression | None

    def binned(self, backend: Backend, noise: float) -> Array:
        xp, width = backend.xp, self.mean.shape[1]
        return xp.astype(
            noise * Moments.of(xp, self.sums, width).variances[:-1, :], self.mean.dtype
        )


def solved(
    problem: Problem, own: int, prior: Prior, other: Array, variance: Array, noise: float
) -> Update:
    """The best posterior for the side `own`, by Cholesky."""
    side = problem.sides[own]
    systems = side.systems(other, prior.ridge, problem.map.biased, prior.pull, variance)
    return _summed_up(problem, own, problem.backend.solve_rows(systems), prior, noise)


def refined(
    problem: Problem, own: int, belief: Belief, other: Array, binned: Array | None, noise: float
) -> Update:
    """A better posterior, by conjugate gradients. On principal axes, few steps are needed."""
    side, prior = problem.sides[own], belief.prior
    systems = side.systems(other, prior.ridge, problem.map.biased, prior.pull)
    weights = None if binned is None else side.bin_weights(problem.sides[1 - own])
    steps = 1 if side.is_long(other.shape[1]) else 2
    descent = RowSteps(belief.mean, steps, weights, binned, posterior=True)
    return _summed_up(problem, own, problem.backend.refine_rows(systems, descent), prior, noise)


def _summed_up(
    problem: Problem, own: int, rows: RowSolutions, prior: Prior, noise: float
) -> Update:
    """The rest of the prior is fitted to what the user's features leave unexplained."""
    side, design, mean, regression = problem.sides[own], problem.designs[own], rows.solution, None
    if design is not None:
        # A row with few entries only echoes its prior, so it is trusted as far as they decide it.
        echo = problem.backend.xp.minimum(prior.ridge * rows.variance, 1.0)
        excess = mean if prior.pull is None else mean - prior.pull / prior.ridge
        old, how = (
            prior.regression or blank(design, mean.shape[1]),
            (problem.map.biased, _REGRESSION_STEPS),
        )
        regression = improved(design, old, 1 - echo, excess, noise / prior.ridge, *how)
        mean = mean + echo * design.times(regression.coefficients - old.coefficients)
        rows = rows._replace(solution=mean - design.times(regression.coefficients))
    features, sums = problem.backend.moments(rows, side.mass, side.bins, BINS)
    return Update(mean, rows.variance, features, sums, prior.ridge, regression)


def fetched(problem: Problem, updates: list[Update], noise: float) -> list[Posteriors]:
    """All that the host needs of both factors, after one wait."""
    arrays = iter(problem.backend.fetch(*(a for new in updates for a in (new.sums, new.ridge))))

    def posteriors(count: int) -> Posteriors:
        flat, ridge = next(arrays), next(arrays)
        gram, variances, (logarithms, misfit) = Moments.of(np, flat, ridge.shape[1])
        spread = variances[-1] / count
        entropy = (logarithms + count * len(spread) * np.log(noise)) / 2
        freedom = count * np.sum(np.abs(1 - spread * ridge))
        sums = map(float, (entropy, freedom, misfit))
        return Posteriors(count, gram, noise * variances[:-1], noise * spread, ridge, *sums)

    return [posteriors(side.count) for side in problem.sides]
