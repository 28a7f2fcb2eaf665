"""Damped variable projection (after Hong and Fitzgibbon 2015), with a fading ridge and restarts.

The longer factor U is eliminated exactly, and Levenberg-Marquardt steps move the shorter one:

    U(V) = argmin Φ(U, V)                   a small system for each row
    ΔV   = −(S + damping)⁻¹ ∇_V Φ           S is the Schur complement of `ReducedSystem`

A step is kept if Φ(U(V + ΔV), V + ΔV) is lower. The ridges are annealed: they are those that
variational Bayes would give if the noise had the variance `temperature`. They keep sparse rows from
running wild, and let weak components in only as it falls below them, so the rank grows by itself.
The last steps have none.
"""

import math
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
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.side import Side

_FIRST_TEMPERATURE = 0.3
# These three are multiples of the mean squared residual.
_HOT = 8.0  # the highest temperature
_WARM = 2.0  # down to which it falls slowly, since that is where the rank is decided
_COLD = 0.01  # at which it drops to zero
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
    """

    restarts: int = 8

    def __post_init__(self) -> None:
        whole_number("restarts", self.restarts, 0)


class VarProSolver(Solver[VarPro, VarProState]):
    traits = Traits(
        "varpro",
        seeks_least_misfit=True,
        tol=1e-9,
        max_iter=3000,
        exact_residual=1e-13,
        needs_double=True,
        vectors_held=10,
        factors_held=24,
        blocks_held=2,
    )

    @property
    def capabilities(self) -> set[Capability]:
        return {Capability.EXPLICIT}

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
        if best is None or attempt.objective < best.objective:
            best = attempt
        minima = (*state.minima, attempt.objective)
        finds = sum(math.isclose(each, best.objective, rel_tol=_SAME_MINIMUM) for each in minima)
        misses = len(minima) - finds
        if finds >= 2 + min(misses, 2) or len(minima) > self.settings.restarts:
            return replace(state, attempt=best, searching=False)

        xp = tall.backend.xp
        V = xp.sin(1e3 * len(minima) * state.noise)  # new random numbers, with no generator to keep
        start = _eliminate_u(
            tall, Factors(xp.zeros_like(best.factors.U), V), xp.ones_like(V[:1, :])
        )
        attempt = _Attempt(start, _FIRST_TEMPERATURE, hasty=len(minima) % 2 == 1)
        return replace(state, attempt=attempt, best=best, minima=minima)


def _step(problem: Problem, attempt: _Attempt, noise: Array) -> _Attempt:
    """Try one step. If it does not descend, the damping rises and the factors stay."""
    backend = problem.backend
    rows, columns = problem.map.shape
    factors, sizes = _balanced(problem, attempt, noise)
    ridges = _ridges(problem, factors, sizes, attempt)

    here = _eliminate_u(problem, factors, ridges.U)
    residual = problem.residual(here)
    gradient = problem.map.adjoint(problem.weigh(residual)).rmatmat(here.U) + ridges.V * here.V
    shift = attempt.damping * problem.size / (rows * columns) ** 0.5 * sizes
    system = ReducedSystem(problem, here, ridges.U, ridges.V + shift)
    dV, cg_steps = system.solve(-gradient, attempt.cg_steps, _CG_TOLERANCE)
    there = _eliminate_u(problem, Factors(here.U, here.V + dV), ridges.U)

    def terms(factors: Factors, residual: Array) -> list[Array]:
        ridged = Factors(ridges.U * factors.U, ridges.V * factors.V)
        return [
            problem.misfit(residual),
            problem.dot(factors, ridged) / 2,
            problem.penalty(factors),
        ]

    promise, cg_steps, *sums = backend.floats(
        -backend.dot(gradient, dV) / 2,
        cg_steps,
        *terms(here, residual),
        *terms(there, problem.residual(there)),
    )
    before = _Terms(*sums[:3])
    after = _Terms(*sums[3:])

    descends = after.annealed < before.annealed
    if descends:
        decrease = before.annealed - after.annealed
        damping = max(attempt.damping / 10, _LEAST_DAMPING)
    else:
        decrease = 0.0 if attempt.damping >= _MOST_DAMPING else abs(promise)
        damping = min(max(attempt.damping * 10, _RETRY_DAMPING), _MOST_DAMPING)
    decrease /= before.annealed or 1.0
    kept = after if descends else before
    temperature = attempt.temperature
    if descends or decrease <= _SETTLED:
        temperature = _cooled(attempt, 2 * kept.misfit / problem.size)
    return _Attempt(
        there if descends else here,
        temperature,
        hasty=attempt.hasty,
        objective=kept.misfit + kept.penalty,
        decrease=math.inf if attempt.temperature else decrease,
        damping=damping,
        cg_steps=min(max(2 * round(cg_steps), _FEWEST_CG_STEPS), _MOST_CG_STEPS),
        age=attempt.age + 1,
    )


class _Terms(NamedTuple):
    misfit: float
    annealed_penalty: float
    penalty: float  # the problem's own

    @property
    def annealed(self) -> float:
        return self.misfit + self.annealed_penalty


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
    S, T, _ = principal_axes(backend, grams[0], grams[1], biased=False)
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

    sums = map.adjoint(problem.weigh(xp.ones_like(problem.b)))
    for_V = ridge + sums.rmatmat(variances(map.pattern, problem.weights, factors.V, ridge))
    by_column = map.by_column, problem.weights_by_column
    return Factors(ridge + sums.matmat(variances(*by_column, factors.U, for_V)), for_V)


def _eliminate_u(problem: Problem, factors: Factors, ridge: Array) -> Factors:
    """Find the best U for this V. Solving for the change keeps every digit of a near-exact fit."""
    assert isinstance(problem.map, SampledMap)
    U, V = factors
    residual = problem.residual(factors)
    pattern = problem.map.pattern
    systems = RowSystems(pattern, V, ridge, values=residual, weights=problem.weights, rhs=ridge * U)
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
    for side in (1, 0) if _is_wide(problem) else (0, 1):
        rows = problem.sides[side]
        if problem.ridge is None and rows.fewest < rank:
            basis = orthonormal(backend, factors[1 - side])
            coordinates = factors[side] @ backend.gram(factors[1 - side], basis)
            is_short = rows.pattern.counts[:, None] < rank
            factor = backend.xp.where(is_short, _least_norm(problem, rows, basis), coordinates)
            factors = factors.with_side(side, factor).with_side(1 - side, basis)
    return factors


def _least_norm(problem: Problem, side: Side, basis: Array) -> Array:
    """A small ridge picks the answer, and further rounds take away its bias."""
    backend = problem.backend
    ridge = _NEAREST_RIDGE * side.weighted_counts / basis.shape[0]
    factor = backend.xp.zeros((side.pattern.shape[0], basis.shape[1]), dtype=basis.dtype)
    for _ in range(3):
        residual = backend.sampled_product(side.pattern, factor, basis, False, minus=side.values)
        systems = RowSystems(side.pattern, basis, ridge, values=residual, weights=side.weights)
        factor -= backend.solve_rows(systems).solution
    return factor
