"""Variational Bayes, after Lim and Teh (2007): ALS sweeps that learn their own penalties.

Each row of a factor has a normal posterior, of which the mean and the diagonal variance are
kept. After each sweep, the noise and the priors are fitted to the posteriors. A sweep takes a step
or two of conjugate gradients for each row, or else solves it by Cholesky.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnlr.backend import Array
from gnlr.backend.rows import damping
from gnlr.errors import InputError
from gnlr.solvers.context.regression import Regression
from gnlr.solvers.context.time_effects import Effects
from gnlr.solvers.context.timeline import Timeline
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts import belief
from gnlr.solvers.parts.belief import Belief, Prior, Update
from gnlr.solvers.parts.prior import LEAST_SHRINKAGE
from gnlr.solvers.parts.prior_update import Sweep, settle
from gnlr.solvers.parts.starts import sweep_start
from gnlr.solvers.problem import Demand, Factors, Problem
from gnlr.solvers.row_rule import RowRule, Uncertainty

# For data of variance 1.
_FIRST_NOISE = 0.6
_FIRST_SIZE = 0.12  # of the numbers in V
_FIRST_PRIOR_VARIANCE = 1 / 8
_DEAD = 100  # the size, in rounding errors, below which an exact fit drops a component
_WINDOW = 3  # sweeps, over which the change is taken
_LEAST_NOISE_FOR_STEPS = 0.02  # with less, the rows' systems may be ill-conditioned
_HIGHEST_CHOLESKY_RANK = 6  # up to which it is the faster


@dataclass(frozen=True)
class VBState(State):
    beliefs: tuple[Belief, Belief]
    noise: float  # the variance of an entry of weight 1
    by_cholesky: bool
    recent: tuple[float, ...] = ()  # the last few objectives, of sweeps of one kind
    sweeps: int = 0
    effects: tuple[Effects, ...] = ()  # of time
    timeless: Problem | None = None  # the problem without those, which follows from them


@dataclass(frozen=True)
class VB(Method):
    """Variational Bayes, named "vb": the default for completion, with nothing to tune.

    Its objective is the free energy, and `tol` bounds the change in that for each entry.

    Examples
    --------
    >>> method = gnlr.solvers.VB()
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
    """


class VBSolver(Solver[VB, VBState]):
    traits = Traits(
        "vb",
        tol=2e-4,
        max_iter=200,
        biased_by_default=True,
        chooses_penalty=True,
        needs_penalty=True,
        reads_raw_values=True,
        objective_has_unit=False,
        vectors_held=3,
    )

    _timeline: Timeline | None = None

    @property
    def abilities(self) -> set[Demand]:
        return super().abilities | {Demand.TIMES, Demand.FEATURES}

    def timeline(self, problem: Problem) -> Timeline:
        self._timeline = self._timeline or Timeline(problem)
        return self._timeline

    def spectral_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        passes = 2 if problem.sides[1].is_long(rank) else 3  # the directions are less plain
        return sweep_start(problem, rank, rng, _FIRST_SIZE, passes)

    def begin(self, problem: Problem, start: Factors) -> VBState:
        xp = problem.backend.xp
        if problem.ridge is not None and not xp.all(problem.ridge > 0):
            raise InputError("vb needs a penalty: leave reg unset, or use method='als' for reg=0")
        width, dtype = start.U.shape[1], start.U.dtype
        usual = problem.backend.asarray(
            np.full((1, width), _FIRST_NOISE / _FIRST_PRIOR_VARIANCE), dtype
        )
        prior = Prior(
            usual if problem.ridge is None else problem.ridge, None, None, LEAST_SHRINKAGE
        )
        certain = xp.zeros((width, width), dtype=dtype)
        rows, columns = (Belief(mean, mean, certain, None, prior) for mean in start)
        by_cholesky = width - problem.map.biased <= _HIGHEST_CHOLESKY_RANK
        return VBState(start, math.inf, math.inf, (rows, columns), _FIRST_NOISE, by_cholesky)

    def advance(self, problem: Problem, state: VBState) -> VBState:
        if problem.times is None:
            return self._swept(problem, state)
        timeline, effects = self.timeline(problem), state.effects
        timeless = self.left_to_factors(problem, state)
        state = replace(self._swept(timeless, state), sweeps=state.sweeps + 1, effects=effects)
        if (kinds := timeline.due_after(state.sweeps)) and state.change:
            effects = timeline.refitted(kinds, effects, state.beliefs, timeless, state.noise)
            timeless = timeline.without(effects)
        return replace(state, effects=effects, timeless=timeless)

    def left_to_factors(self, problem: Problem, state: VBState) -> Problem:
        if problem.times is None:
            return problem
        return state.timeless or self.timeline(problem).without(state.effects)

    def _swept(self, problem: Problem, state: VBState) -> VBState:
        backend, size = problem.backend, problem.size
        updates = _sweep(problem, state)
        rows, columns = sums = backend.broadcast_object(
            belief.fetched(problem, updates, state.noise)
        )

        misfit = columns.misfit + problem.map.biased * float(np.sum(rows.binned[:, -1]))
        if not problem.resolves(misfit):
            residual = problem.residual(Factors(updates[0].mean, updates[1].mean))
            misfit = backend.floats(problem.energy(residual))[0] + state.noise * rows.freedom
        freedom = columns.freedom + sum(each.freedom for each in state.effects)
        noise = (misfit + state.noise * freedom) / size
        rounding = (4 * damping(problem.epsilon, len(rows.spread))) ** 2
        exact = noise <= rounding
        noise = rounding if exact else noise

        shrinkages = [each.prior.shrinkage for each in state.beliefs]
        last = Sweep(sums, shrinkages, state.noise, state.by_cholesky)
        beliefs, energy = settle(problem, updates, last, noise)

        divergence = energy - rows.entropy - columns.entropy
        divergence += sum(each.divergence for each in state.effects)
        objective = size / 2 * (math.log(2 * math.pi * noise) + 1) + divergence
        recent = (*state.recent[-_WINDOW:], objective)
        by_cholesky = state.by_cholesky or noise < _LEAST_NOISE_FOR_STEPS
        recent = recent if by_cholesky == state.by_cholesky else ()
        change = 0 if exact else _mean_change(recent) / size
        if exact and state.change and problem.ridge is None:
            beliefs = _without_dead_components(problem, beliefs)
        factors = Factors(beliefs[0].mean, beliefs[1].mean)
        return VBState(factors, objective, change, beliefs, noise, by_cholesky, recent)

    def row_rule(self, problem: Problem, state: VBState) -> RowRule:
        backend, priors = problem.backend, [each.prior for each in state.beliefs]
        variances = Factors(*(backend.allgather(each.variance(backend)) for each in state.beliefs))
        rows, columns = (
            None if each.coefficients is None else backend.doubled(each.coefficients)
            for each in priors
        )
        uncertainty = Uncertainty(state.noise, variances)
        return RowRule(priors[0].ridge, False, rows, uncertainty, priors[1].ridge, columns)


def _sweep(problem: Problem, state: VBState) -> list[Update]:
    backend, (U, V), noise = problem.backend, state.beliefs, state.noise
    if state.by_cholesky:
        rows = belief.solved(problem, 0, U.prior, V.mean, V.variance(backend), noise)
        return [rows, belief.solved(problem, 1, V.prior, rows.mean, noise * rows.variance, noise)]
    rows = belief.refined(problem, 0, U, V.mean, V.binned, noise)
    return [rows, belief.refined(problem, 1, V, rows.mean, rows.binned(backend, noise), noise)]


def _mean_change(objectives: tuple[float, ...]) -> float:
    """Turning the axes can raise the objective, so one change may be small, or large, by chance."""
    steps = len(objectives) - 1
    return abs(objectives[-1] - objectives[0]) / steps if steps > 1 else math.inf


def _without_dead_components(
    problem: Problem, beliefs: tuple[Belief, Belief]
) -> tuple[Belief, Belief]:
    xp, width = problem.backend.xp, beliefs[0].mean.shape[1]
    U, V = (problem.backend.total(each.mean**2, axis=0) for each in beliefs)
    alive = (_DEAD * problem.epsilon) ** 2 * math.prod(problem.map.shape) < U * V
    alive[0] = True
    alive[-1] |= problem.map.biased
    (kept,) = xp.nonzero(alive)
    if kept.shape[0] == width:
        return beliefs

    def cut(array: Array) -> Array:
        return xp.take(array, kept, axis=-1)

    def narrowed(old: Belief) -> Belief:
        ridge, pull, coefficients, shrinkage, given = old.prior
        coefficients = xp.take(coefficients, xp.concat([xp.arange(2), kept + 2]), axis=0)
        prior = Prior(
            cut(ridge),
            cut(pull),
            cut(coefficients),
            shrinkage,
            given and Regression(*map(cut, given)),
        )
        return Belief(cut(old.mean), old.unturned, cut(old.turning), cut(old.binned), prior)

    return narrowed(beliefs[0]), narrowed(beliefs[1])
