"""Variational Bayes, after Lim and Teh (2007): ALS sweeps that learn their own penalties.

Each row of a factor has a normal posterior, of which the mean and the diagonal variance are
kept. After each sweep, the noise and the priors are fitted to the posteriors.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, RowSystems
from gnlr.backend.base import damping
from gnlr.errors import InputError
from gnlr.solvers.dense import principal_axes, times
from gnlr.solvers.loop import Method, State
from gnlr.solvers.prior import Prior, regress, turned_prior
from gnlr.solvers.problem import Factors, Problem, Side
from gnlr.solvers.row_rule import RowRule, Uncertainty
from gnlr.solvers.starts import sweep_start

# For data of variance 1.
_FIRST_NOISE = 0.6
_FIRST_PRIOR_VARIANCE = 1 / 8
_DEAD = 100  # the size, in rounding errors, below which an exact fit drops a component


class Belief(NamedTuple):
    """What is known of one factor."""

    mean: Array
    variance: Array
    prior: Prior


class _Update(NamedTuple):
    """A factor's new posterior, and sums over those of its rows that have data."""

    belief: Belief
    neighbours: Array
    spread: Array  # the average variance of each column
    entropy: Array
    freedom: Array  # how many of its numbers the data determine
    misfit: Array  # expected over the other factor's posterior


@dataclass(frozen=True)
class VBState(State):
    beliefs: tuple[Belief, Belief]
    noise: float  # the variance of an entry of weight 1
    step: float = 0.0  # the last change in the objective, for each entry


@dataclass(frozen=True)
class VB(Method[VBState]):
    """Variational Bayes: the default for completion, with nothing to tune.

    Its objective is the free energy, and `tol` bounds the change in that for each entry.
    """

    _name = "vb"
    _default_tol = 2e-4
    _default_max_iter = 200
    _biased_by_default = _chooses_penalty = _needs_penalty = True
    _objective_has_unit = False
    _vectors_held = 3

    def _spectral_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        return sweep_start(problem, rank, rng)

    def _begin(self, problem: Problem, start: Factors) -> VBState:
        xp = problem.backend.xp
        if problem.ridge is not None and not xp.all(problem.ridge > 0):
            raise InputError("vb needs a penalty: leave reg unset, or use method='als' for reg=0")
        prior = Prior(None, xp.full(start.U.shape[1], _FIRST_PRIOR_VARIANCE, dtype=xp.float64))
        rows, columns = (Belief(mean, xp.zeros_like(mean), prior) for mean in start)
        return VBState(start, math.inf, math.inf, (rows, columns), _FIRST_NOISE)

    def _advance(self, problem: Problem, state: VBState) -> VBState:
        backend, noise = problem.backend, state.noise
        rows = _update(problem, problem.sides[0], *state.beliefs, noise)
        columns = _update(problem, problem.sides[1], state.beliefs[1], rows.belief, noise)
        settle = _learn_priors if problem.ridge is None else _keep_priors
        beliefs, prior_energy = settle(problem, (rows, columns), noise)
        factors = Factors(beliefs[0].mean, beliefs[1].mean)

        misfit = columns.misfit
        if problem.map.biased:
            misfit = misfit + backend.total(problem.sides[0].mass * rows.belief.variance[:, -1:])
        misfit, row_freedom, column_freedom, divergence = backend.floats(
            misfit, rows.freedom, columns.freedom, prior_energy - rows.entropy - columns.entropy
        )
        if not problem.resolves(misfit):
            (misfit,) = backend.floats(problem.energy(problem.residual(factors)))
            misfit += noise * row_freedom
        noise = (misfit + noise * column_freedom) / problem.size
        rounding = (3 * damping(problem.epsilon, factors.U.shape[1])) ** 2
        exact = noise <= rounding
        noise = rounding if exact else noise

        objective = problem.size / 2 * (math.log(2 * math.pi * noise) + 1) + divergence
        step = abs(state.objective - objective) / problem.size
        # Turning the axes can raise the objective, so one step may be small by chance.
        change = 0 if exact else max(step, state.step / 2)
        if exact and state.change and problem.ridge is None:
            beliefs = _without_dead_components(problem, beliefs)
            factors = Factors(beliefs[0].mean, beliefs[1].mean)
        return VBState(factors, objective, change, beliefs, noise, step)

    def _row_rule(self, problem: Problem, state: VBState) -> RowRule:
        rows, columns = state.beliefs
        uncertainty = Uncertainty(
            state.noise, Factors(*map(problem.backend.whole, (rows.variance, columns.variance)))
        )
        return RowRule(
            _ridge(problem, rows, state.noise), False, rows.prior.coefficients, uncertainty
        )


def _ridge(problem: Problem, belief: Belief, noise: float) -> Array:
    if problem.ridge is not None:
        return problem.ridge
    return problem.backend.xp.astype(noise / belief.prior.variance[None, :], belief.mean.dtype)


def _update(problem: Problem, side: Side, own: Belief, other: Belief, noise: float) -> _Update:
    backend, xp, prior = problem.backend, problem.backend.xp, own.prior
    ridge = _ridge(problem, own, noise)
    pull = None if prior.mean is None else ridge * prior.mean
    mean, misfit, variance, neighbours = backend.solve_rows(
        RowSystems(
            side.pattern,
            other.mean,
            ridge,
            problem.map.biased,
            side.values,
            side.weights,
            pull,
            other.variance,
        )
    )
    assert variance is not None
    variance *= noise
    spread = backend.total(side.observed(variance), axis=0) / side.count
    return _Update(
        Belief(mean, variance, prior),
        neighbours,
        spread,
        entropy=backend.total(side.observed(variance, otherwise=1), of=xp.log) / 2,
        freedom=side.count * xp.sum(xp.abs(1 - spread * ridge / noise)),
        misfit=backend.total(misfit),
    )


def _learn_priors(
    problem: Problem, updates: tuple[_Update, _Update], noise: float
) -> tuple[tuple[Belief, Belief], Array]:
    backend, xp = problem.backend, problem.backend.xp
    fits = [
        regress(backend, side, new.belief.mean, new.spread, new.neighbours, new.belief.prior)
        for side, new in zip(problem.sides, updates, strict=True)
    ]
    turns = principal_axes(backend, fits[0].covariance, fits[1].covariance, problem.map.biased)
    beliefs, energy = [], 0.0
    for side, new, fit, turn in zip(problem.sides, updates, fits, turns, strict=True):
        prior, prior_energy = turned_prior(backend, side, fit, turn, noise)
        mean, variance, _ = new.belief
        beliefs.append(Belief(times(backend, mean, turn), times(backend, variance, turn**2), prior))
        energy += prior_energy - side.count * xp.linalg.slogdet(turn)[1]  # a turn moves entropy
    return (beliefs[0], beliefs[1]), energy


def _without_dead_components(
    problem: Problem, beliefs: tuple[Belief, Belief]
) -> tuple[Belief, Belief]:
    xp, width = problem.backend.xp, beliefs[0].mean.shape[1]
    U, V = (problem.backend.total(belief.mean**2, axis=0) for belief in beliefs)
    alive = (_DEAD * problem.epsilon) ** 2 * math.prod(problem.map.shape) < U * V
    alive[0] = True
    alive[-1] |= problem.map.biased
    (kept,) = xp.nonzero(alive)
    if kept.shape[0] == width:
        return beliefs

    def cut(array: Array) -> Array:
        return xp.take(array, kept, axis=-1)

    def narrowed(belief: Belief) -> Belief:
        mean, variance, shrinkage, coefficients = belief.prior
        inputs = xp.concat([xp.arange(2), kept + 2])
        prior = Prior(
            cut(mean), cut(variance), shrinkage, cut(xp.take(coefficients, inputs, axis=0))
        )
        return Belief(cut(belief.mean), cut(belief.variance), prior)

    return narrowed(beliefs[0]), narrowed(beliefs[1])


def _keep_priors(
    problem: Problem, updates: tuple[_Update, _Update], noise: float
) -> tuple[tuple[Belief, Belief], Array]:
    """With `reg` given, the prior has mean zero and the variance noise / reg."""
    backend, xp = problem.backend, problem.backend.xp
    assert problem.ridge is not None
    variance, energy = noise / xp.astype(problem.ridge, xp.float64), 0.0
    for side, new in zip(problem.sides, updates, strict=True):
        squares = backend.total(new.belief.mean**2, axis=0) / side.count + new.spread
        energy += side.count / 2 * xp.sum(xp.log(variance) + squares / variance - 1)
    return (updates[0].belief, updates[1].belief), energy
