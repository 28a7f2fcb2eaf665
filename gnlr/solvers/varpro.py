"""Damped variable projection (after Hong and Fitzgibbon 2015), with a fading ridge and restarts.

The longer factor is eliminated exactly, and Levenberg-Marquardt steps move the shorter one. The
ridges are annealed: they are those that variational Bayes would give if the noise had the variance
`temperature`. They keep sparse rows from running wild, and let weak components in only as it falls
below them, so the rank grows by itself. The last steps have none.
"""

import math
import operator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from gnlr.backend import Array, Pattern, RowSystems
from gnlr.errors import whole_number
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts.dense import damped, orthonormal, principal_axes
from gnlr.solvers.parts.reduced_system import ReducedSystem
from gnlr.solvers.parts.starts import random_factor
from gnlr.solvers.problem import Demand, Factors, Problem
from gnlr.solvers.side import Side

_FIRST_TEMPERATURE = 0.3
# The temperature is at most the first multiple of the mean squared residual,
# falls slowly down to the second, where the rank is decided, then fast, and ends at the third.
_HOT = 8.0
_WARM = 2.0
_COLD = 0.01
_SLOW_COOLING = 0.95
_FAST_COOLING = 0.7
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-12
_RETRY_DAMPING = 1e-4
_MOST_DAMPING = 1e8
_SETTLED = 1e-7  # the relative decrease at which an attempt ends
_SAME_MINIMUM = 1e-4
_MOST_ATTEMPT_STEPS = 400
_FEWEST_CG_STEPS = 30
_MOST_CG_STEPS = 500
_CG_TOLERANCE = 0.1
_NEAREST_RIDGE = 1e-8


class _Attempt(NamedTuple):
    """One descent, in the orientation that has the longer factor as U."""

    factors: Factors
    temperature: float
    hasty: bool = False  # cools fast, with the prior alone; it tends to other minima
    objective: float = math.inf  # with no temperature
    decrease: float = math.inf
    damping: float = _FIRST_DAMPING
    cg_steps: int = _FEWEST_CG_STEPS
    age: int = 0


@dataclass(frozen=True)
class VarProState(State):
    tall: Problem | None  # which a checkpoint leaves out
    noise: Array  # in the shape of the shorter factor
    attempt: _Attempt
    best: _Attempt | None = None  # of those that have ended
    minima: tuple[float, ...] = ()
    searching: bool = True


@dataclass(frozen=True, kw_only=True)
class VarPro(Method):
    """Variable projection, named "varpro". It always works in float64.

    It is for barely enough entries, ill-conditioned matrices, and gaps with a structure.

    Parameters
    ----------
    restarts : int, default 8
        The most restarts at random. It stops once it fits exactly, or has found its lowest
        minimum twice, or up to four times if it has met other minima.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> method = gnlr.solvers.VarPro(restarts=2)
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
    """

    restarts: int = 8

    def __post_init__(self) -> None:
        whole_number("restarts", self.restarts, 0)


class VarProSolver(Solver[VarPro, VarProState]):
    traits = Traits(
        "varpro",
        tol=1e-9,
        max_iter=3000,
        exact_residual=1e-13,
        needs_double=True,
        vectors_held=10,
        factors_held=24,
        blocks_held=2,
    )

    @property
    def abilities(self) -> set[Demand]:
        return {Demand.EXPLICIT}

    def begin(self, problem: Problem, start: Factors) -> VarProState:
        tall = _tall_problem(problem, start.U.shape[1])
        factors = _oriented(problem, start)
        noise = random_factor(tall, 1, start.V.shape[1], np.random.default_rng(0)) + factors.V
        error = float(problem.energy(problem.residual(start))) / problem.size
        attempt = _Attempt(factors, min(_FIRST_TEMPERATURE, _HOT * error))
        return VarProState(start, math.inf, math.inf, tall, noise, attempt)

    def advance(self, problem: Problem, state: VarProState) -> VarProState:
        tall = state.tall or _tall_problem(problem, state.noise.shape[1])
        attempt = _step(tall, state.attempt, state.noise)
        change = math.inf if state.searching else attempt.decrease
        state = replace(state, tall=tall, attempt=attempt, change=change)
        if attempt.objective <= state.objective or not math.isfinite(attempt.objective):
            factors = _oriented(problem, attempt.factors)
            state = replace(state, factors=_nearest(problem, factors), objective=attempt.objective)
        if state.searching and (attempt.decrease <= _SETTLED or attempt.age >= _MOST_ATTEMPT_STEPS):
            return self._next_attempt(tall, state)
        return state

    def _next_attempt(self, tall: Problem, state: VarProState) -> VarProState:
        attempt = state.attempt
        best = state.best
        minima = (*state.minima, state.attempt.objective)
        if best is None or attempt.objective < best.objective:
            best = attempt
        ended = len(minima)
        finds = sum(math.isclose(each, best.objective, rel_tol=_SAME_MINIMUM) for each in minima)
        if finds >= 2 + min(ended - finds, 2) or ended > self.settings.restarts:
            return replace(state, attempt=best, searching=False)
        xp = tall.backend.xp
        fresh = Factors(xp.zeros_like(best.factors.U), xp.sin(1e3 * ended * state.noise))
        fresh = _eliminated(tall, fresh, xp.ones_like(fresh.V[:1, :]))
        return replace(
            state,
            attempt=_Attempt(fresh, _FIRST_TEMPERATURE, hasty=ended % 2 == 1),
            best=best,
            minima=minima,
        )


def _step(problem: Problem, attempt: _Attempt, noise: Array) -> _Attempt:
    """One trial step. If it does not descend, the damping rises and the factors stay."""
    backend = problem.backend
    rows, columns = problem.map.shape
    factors, sizes = _balanced(problem, attempt, noise)
    ridges = _ridges(problem, factors, sizes, attempt)
    here = _eliminated(problem, factors, ridges.U)
    residual = problem.residual(here)
    slope = problem.map.pull_back(problem.weigh(residual)).rmatmat(here.U) + ridges.V * here.V
    damping = attempt.damping * problem.size / (rows * columns) ** 0.5 * sizes
    system = ReducedSystem(problem, here, ridges.U, ridges.V + damping)
    dV, cg_steps = system.solve(-slope, attempt.cg_steps, _CG_TOLERANCE)
    there = _eliminated(problem, Factors(here.U, here.V + dV), ridges.U)

    *sums, promise, cg_steps = backend.floats(
        *map(problem.misfit, (residual, problem.residual(there))),
        *(problem.dot(X, Factors(ridges.U * X.U, ridges.V * X.V)) / 2 for X in (here, there)),
        *map(problem.penalty, (here, there)),
        -backend.dot(slope, dV) / 2,
        cg_steps,
    )
    misfits = sums[:2]
    warm_penalties = sums[2:4]
    penalties = sums[4:]
    before, after = map(operator.add, misfits, warm_penalties)
    taken = after < before
    decrease = (before - after if taken else abs(promise)) / (before or 1.0)
    if not taken and attempt.damping >= _MOST_DAMPING:
        decrease = 0.0
    cools = taken or decrease <= _SETTLED
    return _Attempt(
        there if taken else here,
        _cooled(attempt, 2 * misfits[taken] / problem.size) if cools else attempt.temperature,
        attempt.hasty,
        misfits[taken] + penalties[taken],
        math.inf if attempt.temperature else decrease,
        max(attempt.damping / 10, _LEAST_DAMPING)
        if taken
        else min(max(attempt.damping * 10, _RETRY_DAMPING), _MOST_DAMPING),
        min(max(2 * round(cg_steps), _FEWEST_CG_STEPS), _MOST_CG_STEPS),
        attempt.age + 1,
    )


def _cooled(attempt: _Attempt, error: float) -> float:
    slowly = attempt.temperature > _WARM * error and not attempt.hasty
    cooler = min(attempt.temperature * (_SLOW_COOLING if slowly else _FAST_COOLING), _HOT * error)
    return cooler if cooler > max(_COLD * error, 1e-24) else 0.0


def _balanced(problem: Problem, attempt: _Attempt, noise: Array) -> tuple[Factors, Array]:
    """The factors on their principal axes, and the typical size of an entry of each component."""
    backend = problem.backend
    xp = problem.backend.xp
    rows, columns = problem.map.shape
    grams = [damped(backend, backend.gram(X, X), X.dtype, 100) for X in attempt.factors]
    S, T = principal_axes(backend, grams[0], grams[1], biased=False)
    U = attempt.factors.U @ S
    V = attempt.factors.V @ T
    sizes = xp.sum(V**2, axis=0)[None, :] / (rows * columns) ** 0.5
    least = 1e-3 * attempt.temperature**0.5 + 1e-15  # a dead component needs a seed to grow from
    seeds = xp.sin(1e3 * noise) * (least**2 * rows / columns) ** 0.25
    return Factors(U, xp.where(sizes < least, V + seeds, V)), xp.maximum(sizes, least)


def _ridges(problem: Problem, factors: Factors, sizes: Array, attempt: _Attempt) -> Factors:
    """A prior as wide as each component, plus the variances of the rows that each row meets.

    The variances matter most: without them, a spare component settles on a few rows and stays.
    """
    backend = problem.backend
    xp = problem.backend.xp
    map = problem.map
    assert isinstance(map, SampledMap)
    temperature = attempt.temperature
    ridge = temperature / (sizes + temperature**0.5 / 2)
    if problem.ridge is not None:
        ridge = ridge + problem.ridge
    if not temperature or attempt.hasty:
        return Factors(ridge, ridge)

    def variances(pattern: Pattern, weights: Array | None, other: Array, ridge: Array) -> Array:
        certain = xp.zeros_like(other)
        systems = RowSystems(pattern, other, ridge, weights=weights, other_variance=certain)
        return temperature * cast(Array, backend.solve_rows(systems).variance)

    sums = map.pull_back(problem.weigh(xp.ones_like(problem.b)))
    for_V = ridge + sums.rmatmat(variances(map.pattern, problem.weights, factors.V, ridge))
    by_column = map.by_column, problem.weights_by_column
    return Factors(ridge + sums.matmat(variances(*by_column, factors.U, for_V)), for_V)


def _eliminated(problem: Problem, factors: Factors, ridge: Array) -> Factors:
    """The best U for this V. Solving for the change keeps every digit of a near-exact fit."""
    assert isinstance(problem.map, SampledMap)
    U, V = factors
    residual = problem.residual(factors)
    pattern = problem.map.pattern
    systems = RowSystems(pattern, V, ridge, False, residual, problem.weights, pull=ridge * U)
    return Factors(U - problem.backend.solve_rows(systems).solution, V)


def _is_wide(problem: Problem) -> bool:
    return problem.map.shape[0] < problem.map.shape[1]


def _oriented(problem: Problem, factors: Factors) -> Factors:
    return Factors(factors.V, factors.U) if _is_wide(problem) else factors


def _tall_problem(problem: Problem, rank: int) -> Problem:
    """With no penalty, a row with fewer entries than the rank fits any V, so it gets no weight."""
    backend = problem.backend
    xp = problem.backend.xp
    side = problem.sides[_is_wide(problem)]
    weights = side.weights
    enough = side.pattern.counts >= rank
    if problem.ridge is None and side.fewest < rank and xp.any(enough):
        weights = side.weigh(
            xp.astype(xp.take(enough, backend.entry_rows(side.pattern)), xp.float64)
        )
    map = SampledMap(backend, side.pattern, np.float64)
    return replace(problem, map=map, measured=side.measured, weights=weights)


def _nearest(problem: Problem, factors: Factors) -> Factors:
    """Of the ways to complete a row or column with too few entries, take that of least norm."""
    backend = problem.backend
    rank = factors.U.shape[1]
    pair = list(factors)
    for own in (1, 0) if _is_wide(problem) else (0, 1):
        side = problem.sides[own]
        if problem.ridge is None and side.fewest < rank:
            basis = orthonormal(backend, pair[1 - own])
            coordinates = pair[own] @ backend.gram(pair[1 - own], basis)
            short = side.pattern.counts[:, None] < rank
            pair[own] = backend.xp.where(short, _least_norm(problem, side, basis), coordinates)
            pair[1 - own] = basis
    return Factors(*pair)


def _least_norm(problem: Problem, side: Side, basis: Array) -> Array:
    """A small ridge picks the answer, and further rounds take away its bias."""
    backend = problem.backend
    xp = problem.backend.xp
    ridge = _NEAREST_RIDGE * side.mass / basis.shape[0]
    factor = xp.zeros((side.pattern.shape[0], basis.shape[1]), dtype=basis.dtype)
    for _ in range(3):
        residual = backend.sampled_product(side.pattern, factor, basis, False, side.values)
        factor -= backend.solve_rows(
            RowSystems(side.pattern, basis, ridge, False, residual, side.weights)
        ).solution
    return factor
