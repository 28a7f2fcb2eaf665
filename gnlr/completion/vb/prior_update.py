"""The end of a `vb` sweep: priors are planned on the host, and applied where the factors are."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array
from gnlr.completion.vb.posterior_update import Update
from gnlr.completion.vb.prior import PosteriorSums, regress, rotated_prior
from gnlr.solvers.learner import Levels, Posterior, Prior, scale_of
from gnlr.solvers.parts.dense import principal_axes
from gnlr.solvers.problem import Problem

# Chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
PSEUDO_COUNT = 100.0  # of rows whose variance is the next constant times the noise's deviation

# Chosen by trial on synthetic ones from 12 × 7 up, and the tables that come with scikit-learn.
PSEUDO_COUNT_CELLS = 20_000  # with which a prior has half the pseudo-count

# Chosen by trial on the MovieLens sets as likes, the digits, Last.fm 2K and synthetic ones.
PSEUDO_SHARE_IF_KNOWN = 0.1  # of the pseudo-count, since the noise is known


_MOST_LEVERAGE = 0.5
_DEAD = 0.005  # a component's mean square, over its posterior variance, in both factors


class Sweep(NamedTuple):
    """What the host knows of the sweep just made."""

    sides: list[PosteriorSums]
    shrinkages: list[float]
    noise: float
    by_cholesky: bool


class _Plan(NamedTuple):
    """The small arrays that make a posterior of an update."""

    variance_map: Array
    binned: Array
    ridge: Array
    rotation: Array = None  # these three are there if the prior is learned
    pulling: Array = None  # gives the pull from the features of the update
    coefficients: Array = None


_Plans = tuple[list[_Plan], list[float], float]  # with the next shrinkages, and the priors' energy


class Settled(NamedTuple):
    sides: list[Posterior]
    rotations: list[Array]
    energy: float  # the priors' part of the free energy
    live: int  # the components after these have died away


def settle(
    problem: Problem, updates: list[Update], sweep: Sweep, noise: float, levels: list[Levels | None]
) -> Settled:
    """The posteriors under the new noise and levels.

    The list of updates is emptied, and their arrays may be overwritten.
    """
    backend = problem.backend
    make_plans = _learned if problem.ridge is None else _kept
    plans, shrinkages, energy = backend.broadcast_object(make_plans(problem, sweep, noise))
    live = max(map(_live_components, sweep.sides, plans, [problem.map.biased] * 2))
    small = [array for plan in plans for array in plan if array is not None]
    sent = backend.send(small, problem.map.dtype)
    posteriors = []
    plans = [_Plan(*sent[: len(sent) // 2]), _Plan(*sent[len(sent) // 2 :])]
    for side, plan, shrinkage, own in zip(problem.sides, plans, shrinkages, levels, strict=True):
        mean, variance, neighbours, *_ = updates.pop(0)
        pull = None
        if plan.rotation is not None:
            pull = backend.prior_means(side.mass, neighbours, plan.pulling, scale_of(own))
            mean = backend.rotated(mean, plan.rotation)
        prior = Prior(plan.ridge, pull, plan.coefficients, shrinkage)
        posteriors.append(Posterior(mean, variance, plan.variance_map, plan.binned, prior, own))
    return Settled(posteriors, [plan.rotation for plan in plans], energy, live)


def _live_components(rows: PosteriorSums, plan: _Plan, biased: bool) -> int:
    width = len(rows.spread)
    rotation = np.eye(width) if plan.rotation is None else plan.rotation
    squares = np.sum(rotation * (rows.gram[-width:, -width:] @ rotation), axis=0) / rows.size
    (alive,) = np.nonzero((squares > _DEAD * rows.spread @ rotation**2)[: width - biased])
    return int(alive.max(initial=0)) + 1


def _learned(problem: Problem, sweep: Sweep, noise: float) -> _Plans:
    fits = [
        regress(rows, shrinkage, problem.precision)
        for rows, shrinkage in zip(sweep.sides, sweep.shrinkages, strict=True)
    ]
    rotations = principal_axes(HOST, fits[0].covariance, fits[1].covariance, problem.map.biased)
    # A rotation moves entropy. The second has the inverse of the first one's determinant.
    plans = []
    surplus = sweep.sides[1].size - sweep.sides[0].size
    energy = surplus * float(np.linalg.slogdet(rotations[0])[1])
    pseudo_count = PSEUDO_COUNT / (1 + (PSEUDO_COUNT_CELLS / problem.size) ** 2)
    pseudo_count *= PSEUDO_SHARE_IF_KNOWN if problem.noise else 1
    for rows, fit, rotation in zip(sweep.sides, fits, rotations, strict=True):
        prior = rotated_prior(rows.size, fit, rotation, sweep.noise, pseudo_count)
        squares = rotation**2
        ridge = noise / prior.variance[None, :]
        # The neighbours have rotated too, by the inverse of this rotation's transpose.
        coefficients = np.concat([prior.coefficients[:2], rotation.T @ prior.coefficients[2:]])
        variances = _variance_unit(problem, sweep, rows) * squares, rows.binned @ squares
        plans.append(_Plan(*variances, ridge, rotation, prior.coefficients * ridge, coefficients))
        energy += prior.energy
    return plans, [fit.shrinkage for fit in fits], energy


def _kept(problem: Problem, sweep: Sweep, noise: float) -> _Plans:
    """With `reg` given, the prior has mean zero and the variance noise / reg."""
    plans = []
    energy = 0.0
    for rows in sweep.sides:
        variance = sweep.noise / rows.ridge
        energy += rows.size / 2 * np.sum(np.log(variance) + rows.second_moments / variance - 1)
        variance_map = _variance_unit(problem, sweep, rows) * np.eye(variance.size)
        plans.append(_Plan(variance_map, rows.binned, rows.ridge))
    return plans, sweep.shrinkages, float(energy)


def _variance_unit(problem: Problem, sweep: Sweep, rows: PosteriorSums) -> float:
    """Steps give one over the diagonal of each system, which is less than the diagonal of its
    inverse. If entries are met at random, it falls short by their average leverage."""
    leverage = 0 if sweep.by_cholesky else min(rows.parameters / problem.size, _MOST_LEVERAGE)
    return sweep.noise / (1 - leverage)
