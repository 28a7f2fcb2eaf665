"""What `vb` knows of one factor, and how the entries and the other factor change that."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Moments, RowSolutions, RowSteps
from gnlr.solvers.parts.dense import times
from gnlr.solvers.parts.prior import Posteriors
from gnlr.solvers.problem import Problem
from gnlr.solvers.side import BINS, Side


class Prior(NamedTuple):
    ridge: Array  # one row: the noise over the variance
    pull: Array | None  # the ridge times each row's mean; None is zero
    coefficients: Array | None  # that give that mean from the row's features
    shrinkage: float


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

    def binned(self, backend: Backend, noise: float) -> Array:
        xp, width = backend.xp, self.mean.shape[1]
        return xp.astype(
            noise * Moments.of(xp, self.sums, width).variances[:-1, :], self.mean.dtype
        )


def solved(problem: Problem, own: int, prior: Prior, other: Array, variance: Array) -> Update:
    """The best posterior for the side `own`, by Cholesky."""
    side = problem.sides[own]
    systems = side.systems(other, prior.ridge, problem.map.biased, prior.pull, variance)
    return _summed_up(problem, side, problem.backend.solve_rows(systems), prior)


def refined(
    problem: Problem, own: int, belief: Belief, other: Array, binned: Array | None
) -> Update:
    """A better posterior, by conjugate gradients. On principal axes, few steps are needed."""
    side, prior = problem.sides[own], belief.prior
    systems = side.systems(other, prior.ridge, problem.map.biased, prior.pull)
    weights = None if binned is None else side.bin_weights(problem.sides[1 - own])
    steps = 1 if side.is_long(other.shape[1]) else 2
    descent = RowSteps(belief.mean, steps, weights, binned, posterior=True)
    return _summed_up(problem, side, problem.backend.refine_rows(systems, descent), prior)


def _summed_up(problem: Problem, side: Side, rows: RowSolutions, prior: Prior) -> Update:
    features, sums = problem.backend.moments(rows, side.mass, side.bins, BINS)
    return Update(rows.solution, rows.variance, features, sums, prior.ridge)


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
