"""The end of a `vb` sweep: priors are planned on the host, and applied where the factors are."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array
from gnlr.solvers.parts.belief import Belief, Prior, Update
from gnlr.solvers.parts.dense import principal_axes
from gnlr.solvers.parts.prior import Posteriors, regress, turned_prior
from gnlr.solvers.problem import Problem

_MOST_LEVERAGE = 0.5


class Sweep(NamedTuple):
    """What the host knows of the sweep just made."""

    sides: list[Posteriors]
    shrinkages: list[float]
    noise: float
    by_cholesky: bool


class _Plan(NamedTuple):
    """The small arrays that make a belief of an update."""

    turning: Array
    binned: Array
    ridge: Array
    turn: Array = None  # these three are there if the prior is learned
    pulling: Array = None  # gives the pull from the features of the update
    coefficients: Array = None


_Plans = tuple[list[_Plan], list[float], float]  # with the next shrinkages, and the priors' energy


def settle(
    problem: Problem, updates: list[Update], sweep: Sweep, noise: float
) -> tuple[tuple[Belief, Belief], float]:
    """The beliefs under the new noise, and their priors' part of the free energy.

    The list of updates is emptied, so that each large array goes as soon as it has served.
    """
    backend, make_plans = problem.backend, _learned if problem.ridge is None else _kept
    plans, shrinkages, energy = backend.broadcast_object(make_plans(problem, sweep, noise))
    small = [array for plan in plans for array in plan if array is not None]
    sent, beliefs = backend.send(small, problem.map.dtype), []
    halves = sent[: len(sent) // 2], sent[len(sent) // 2 :]
    for arrays, shrinkage, design in zip(halves, shrinkages, problem.designs, strict=True):
        plan, pull = _Plan(*arrays), None
        mean, variance, features, *_, regression = updates.pop(0)
        if plan.turn is not None:
            pull = backend.matmul(features, plan.pulling)
            del features
            mean = backend.matmul(mean, plan.turn)
        if design is not None and regression is not None:
            if plan.turn is not None:
                regression = regression._replace(coefficients=regression.coefficients @ plan.turn)
            given = design.times(regression.coefficients * plan.ridge)
            pull = given if pull is None else pull + given
        prior = Prior(plan.ridge, pull, plan.coefficients, shrinkage, regression)
        beliefs.append(Belief(mean, variance, plan.turning, plan.binned, prior))
    return (beliefs[0], beliefs[1]), energy


def _learned(problem: Problem, sweep: Sweep, noise: float) -> _Plans:
    fits = [
        regress(rows, shrinkage, problem.precision)
        for rows, shrinkage in zip(sweep.sides, sweep.shrinkages, strict=True)
    ]
    turns = principal_axes(HOST, fits[0].covariance, fits[1].covariance, problem.map.biased)
    # A turn moves entropy. The second has the inverse of the first one's determinant.
    plans, surplus = [], sweep.sides[1].size - sweep.sides[0].size
    energy = surplus * float(np.linalg.slogdet(turns[0])[1])
    for rows, fit, turn in zip(sweep.sides, fits, turns, strict=True):
        prior, squares = turned_prior(rows.size, fit, turn, sweep.noise), turn**2
        ridge = noise / prior.variance[None, :]
        # The neighbours have turned too, by the inverse of this turn's transpose.
        coefficients = np.concat([prior.coefficients[:2], turn.T @ prior.coefficients[2:]])
        variances = _variance_unit(problem, sweep, rows) * squares, rows.binned @ squares
        plans.append(_Plan(*variances, ridge, turn, prior.coefficients * ridge, coefficients))
        energy += prior.energy
    return plans, [fit.shrinkage for fit in fits], energy


def _kept(problem: Problem, sweep: Sweep, noise: float) -> _Plans:
    """With `reg` given, the prior has mean zero and the variance noise / reg."""
    plans, energy = [], 0.0
    for rows in sweep.sides:
        variance = sweep.noise / rows.ridge
        energy += rows.size / 2 * np.sum(np.log(variance) + rows.second_moments / variance - 1)
        turning = _variance_unit(problem, sweep, rows) * np.eye(variance.size)
        plans.append(_Plan(turning, rows.binned, rows.ridge))
    return plans, sweep.shrinkages, float(energy)


def _variance_unit(problem: Problem, sweep: Sweep, rows: Posteriors) -> float:
    """Steps give one over the diagonal of each system, which is less than the diagonal of its
    inverse. If entries are met at random, it falls short by their average leverage."""
    leverage = 0 if sweep.by_cholesky else min(rows.freedom / problem.size, _MOST_LEVERAGE)
    return sweep.noise / (1 - leverage)
