"""The end of a `vb` sweep: priors are planned from small sums, and applied to the factors."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Backend
from gnlr.completion.vb.posterior_update import Update
from gnlr.completion.vb.prior import (
    NO_PATTERN,
    PosteriorSums,
    planner_for,
    rotated_prior,
    with_strict_biases,
)
from gnlr.solvers.learner import NoiseScales, Posterior, Prior
from gnlr.solvers.parts.dense import principal_axes
from gnlr.solvers.problem import Problem

PSEUDO_COUNT = 100.0  # of rows in each prior; chosen on MovieLens, Jester and synthetic ratings
PSEUDO_COUNT_CELLS = 20_000  # with which it is halved; chosen on small synthetic and real tables
PSEUDO_SHARE_IF_KNOWN = 0.1  # of it, if the noise is known; chosen on likes, digits and play counts
PRIOR_MOMENTUM = 0.7  # chosen on MovieLens-1M and synthetic ratings

_MOST_LEVERAGE = 0.5
_DEAD = 0.005  # a component's mean square, over its posterior variance, in both factors


class Sweep(NamedTuple):
    """What is known of the sweep just made. Each list is (for rows, for columns)."""

    sides: list[PosteriorSums]
    shrinkages: list[float]
    noise: float
    by_cholesky: bool
    is_hurried: bool  # whether the penalties move on beyond their update


class _SidePlan(NamedTuple):
    """The small arrays that make a posterior of an update."""

    variance_map: Array  # (width, width)
    binned: Array  # (bins, width)
    ridge: Array  # (1, width)
    # These three are there if the prior is learned.
    rotation: Array = None  # (width, width)
    rhs_map: Array = None  # (width + 2, width): it gives the right-hand sides from the features
    coefficients: Array = None  # (width + 2, width): it gives the prior means after the rotation


class _PriorPlan(NamedTuple):
    sides: list[_SidePlan]
    shrinkages: list[float]  # for the next sweep
    energy: float


class UpdatedPriors(NamedTuple):
    posteriors: list[Posterior]
    rotations: list[Array]
    energy: float  # the priors' part of the free energy
    live: int | None  # the components after these have died away


def update_priors(
    problem: Problem,
    updates: list[Update],
    sweep: Sweep,
    noise: float,
    noise_scales: list[NoiseScales | None],
) -> UpdatedPriors:
    """Make the posteriors under the new noise and noise scales.

    The list of updates is emptied, and their arrays may be overwritten.
    """
    backend = problem.backend
    make_plan = _plan_learned_priors if problem.ridge is None else _plan_fixed_priors
    planner = planner_for(backend, updates[0].mean.shape[1])
    plan = backend.broadcast_object(make_plan(planner, problem, sweep, noise))
    live = _live_components(sweep, plan, problem.map.biased) if planner is HOST else None

    small = [array for side_plan in plan.sides for array in side_plan if array is not None]
    if planner is HOST:
        sent = backend.send(small, problem.map.dtype)
    else:
        sent = [backend.asarray(array, problem.map.dtype) for array in small]
    side_plans = _SidePlan(*sent[: len(sent) // 2]), _SidePlan(*sent[len(sent) // 2 :])

    posteriors = []
    for side, (side_plan, scales) in enumerate(zip(side_plans, noise_scales, strict=True)):
        mean, variance, neighbours, *_ = updates.pop(0)
        rhs = None
        if side_plan.rotation is not None:
            roots = None if scales is None or scales.has_faded else scales.root
            counts = problem.sides[side].weighted_counts
            rhs = backend.prior_means(counts, neighbours, side_plan.rhs_map, roots)
            mean = backend.rotated(mean, side_plan.rotation)
        prior = Prior(side_plan.ridge, rhs, side_plan.coefficients, plan.shrinkages[side])
        posterior = Posterior(
            mean, variance, side_plan.variance_map, side_plan.binned, prior, scales
        )
        posteriors.append(posterior)
    rotations = [side_plan.rotation for side_plan in side_plans]
    return UpdatedPriors(posteriors, rotations, plan.energy, live)


def _live_components(sweep: Sweep, plan: _PriorPlan, biased: bool) -> int:
    """Only the CPU's kernels gain from knowing."""
    width = len(sweep.sides[0].spread)
    is_alive = np.zeros(width, bool)
    for rows, side_plan in zip(sweep.sides, plan.sides, strict=True):
        rotation = np.eye(width) if side_plan.rotation is None else side_plan.rotation
        squares = np.sum(rotation * (rows.gram[-width:, -width:] @ rotation), axis=0) / rows.size
        is_alive |= squares > _DEAD * rows.spread @ rotation**2
    return int(np.flatnonzero(is_alive[: width - biased]).max(initial=0)) + 1


def _plan_learned_priors(
    planner: Backend, problem: Problem, sweep: Sweep, noise: float
) -> _PriorPlan:
    """Rotate both factors to the principal axes of what their features leave unexplained."""
    xp = planner.xp
    fits = [rows.regression for rows in sweep.sides if rows.regression]
    axes = principal_axes(planner, fits[0].covariance, fits[1].covariance, problem.map.biased)

    # A rotation moves entropy. The second has the inverse of the first one's determinant.
    surplus = sweep.sides[1].size - sweep.sides[0].size
    energy = surplus * float(axes.log_determinant)
    pseudo_count = PSEUDO_COUNT / (1 + (PSEUDO_COUNT_CELLS / problem.size) ** 2)
    if problem.noise:
        pseudo_count *= PSEUDO_SHARE_IF_KNOWN

    plans = []
    for rows, fit, rotation in zip(sweep.sides, fits, (axes.S, axes.T), strict=True):
        prior = rotated_prior(xp, rows.size, fit, rotation, sweep.noise, pseudo_count)
        if problem.map.biased and fit.shrinkage >= NO_PATTERN:
            prior = with_strict_biases(xp, prior, rows, sweep.noise)
        energy += prior.energy
        ridge = noise / prior.variance[None, :]
        if sweep.is_hurried:
            ridge *= xp.clip(ridge / rows.ridge, 0.5, 2.0) ** PRIOR_MOMENTUM
        # The neighbours have rotated too, by the inverse of this rotation's transpose.
        coefficients = xp.concat([prior.coefficients[:2], rotation.T @ prior.coefficients[2:]])
        plan = _SidePlan(
            variance_map=_variance_unit(problem, sweep, rows) * rotation**2,
            binned=rows.binned @ rotation**2,
            ridge=ridge,
            rotation=rotation,
            rhs_map=prior.coefficients * ridge,
            coefficients=coefficients,
        )
        plans.append(plan)
    return _PriorPlan(plans, [float(fit.shrinkage) for fit in fits], energy)


def _plan_fixed_priors(
    planner: Backend, problem: Problem, sweep: Sweep, noise: float
) -> _PriorPlan:
    """With `reg` given, the prior has mean zero and the variance noise / reg."""
    xp = planner.xp
    plans = []
    energy = 0.0
    for rows in sweep.sides:
        variance = sweep.noise / rows.ridge
        energy += rows.size / 2 * xp.sum(xp.log(variance) + rows.second_moments / variance - 1)
        variance_map = _variance_unit(problem, sweep, rows) * xp.eye(variance.size)
        plans.append(_SidePlan(variance_map, rows.binned, rows.ridge))
    return _PriorPlan(plans, sweep.shrinkages, float(energy))


def _variance_unit(problem: Problem, sweep: Sweep, rows: PosteriorSums) -> float:
    """Steps give one over the diagonal of each system, which is less than the diagonal of its
    inverse. If entries are met at random, it falls short by their average leverage.
    """
    leverage = 0 if sweep.by_cholesky else min(rows.parameters / problem.size, _MOST_LEVERAGE)
    return sweep.noise / (1 - leverage)
