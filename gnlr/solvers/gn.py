"""Line-search Gauss-Newton (Tran-Dinh, Algorithm 1)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array
from gnlr.errors import one_of
from gnlr.operators.sampling import SampledMap
from gnlr.solvers import directions, steps
from gnlr.solvers.als import solve_side
from gnlr.solvers.loop import Method, State, relative_decrease
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.starts import sweep_start


class _Momentum(NamedTuple):
    gradient: Factors
    slope: Array  # of the plain direction
    direction: Factors


@dataclass(frozen=True)
class GNState(State):
    residual: Array
    momentum: _Momentum | None = None


@dataclass(frozen=True, kw_only=True)
class GN(Method[GNState]):
    """Gauss-Newton on both factors at once.

    `direction` is "blocks" (a system for each row and column, for sampled entries),
    "closed-form" (the paper's, for any operator) or "auto". `step` is "exact", with
    Polak-Ribière momentum unless that is turned off, or the paper's "backtracking" or "full".
    """

    direction: str = "auto"
    step: str = "exact"
    momentum: bool = True

    name = "gn"
    default_tol = 1e-6
    default_max_iter = 1000

    def __post_init__(self) -> None:
        one_of("direction", self.direction, ("auto", "blocks", "closed-form"))
        one_of("step", self.step, ("exact", "backtracking", "full"))

    def spectral_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        start = sweep_start(problem, rank, rng)
        return Factors(solve_side(problem, problem.sides[0], start.V)[0], start.V)

    def begin(self, problem: Problem, start: Factors) -> GNState:
        return GNState(start, math.inf, math.inf, problem.residual(start))

    def advance(self, problem: Problem, state: GNState) -> GNState:
        gradient = problem.gradient(state.factors, state.residual)
        direction, momentum = self._direction(problem, state.factors, gradient), None
        if self.momentum and self.step == "exact":
            momentum = _polak_ribiere(problem, gradient, direction, state.momentum)
            direction = momentum.direction
        factors = state.factors.plus(self._step(problem, state, direction), direction)

        residual = problem.residual(factors)
        misfit, penalty = problem.backend.floats(problem.misfit(residual), problem.penalty(factors))
        objective = misfit + penalty
        change = abs(relative_decrease(state.objective, objective))
        if problem.is_least_squares:  # an exact fit has no decrease to be small against
            change = min(change, math.sqrt(2 * objective / (problem.b_energy or 1.0)))
        return GNState(factors, objective, change, residual, momentum)

    def _direction(self, problem: Problem, factors: Factors, gradient: Factors) -> Factors:
        if self.direction != "closed-form" and isinstance(problem.map, SampledMap):
            return directions.row_blocks(problem, factors, gradient)
        return directions.closed_form(problem, factors, gradient)

    def _step(self, problem: Problem, state: GNState, direction: Factors) -> float:
        if self.step == "full":
            return 1.0
        line = steps.Line(problem, state.factors, state.residual, direction)
        return steps.exact(line) if self.step == "exact" else steps.backtracking(line)


def _polak_ribiere(
    problem: Problem, gradient: Factors, direction: Factors, last: _Momentum | None
) -> _Momentum:
    xp, slope = problem.backend.xp, problem.dot(gradient, direction)
    if last is not None:
        share = (slope - problem.dot(last.gradient, direction)) / last.slope
        share = xp.where((share > 0) & (last.slope < 0), share, 0.0)
        direction = direction.plus(xp.astype(share, direction.U.dtype), last.direction)
    return _Momentum(gradient, slope, direction)
