"""Line-search Gauss-Newton (Tran-Dinh, Algorithms 1 and 3)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array
from gnlr.errors import one_of, true_or_false
from gnlr.solvers.als import solve_side
from gnlr.solvers.loop import Method, Solver, State, Traits, relative_decrease
from gnlr.solvers.parts import directions, steps
from gnlr.solvers.parts.staged_start import staged_start
from gnlr.solvers.parts.starts import suits_sweep_start, sweep_start
from gnlr.solvers.problem import Demand, Factors, Problem


class _Momentum(NamedTuple):
    gradient: Factors
    slope: Array  # of the plain direction
    direction: Factors


@dataclass(frozen=True)
class GNState(State):
    residual: Array
    momentum: _Momentum | None = None


@dataclass(frozen=True, kw_only=True)
class GN(Method):
    """Gauss-Newton on both factors at once, named "gn".

    Parameters
    ----------
    direction : {"auto", "blocks", "closed-form"}, default "auto"
        "blocks" solves a system for each row and column of real sampled entries. "closed-form"
        is the paper's, for any operator. "auto" takes blocks unless the rows are full and even,
        with no weights or penalty.
    step : {"exact", "backtracking", "full"}, default "exact"
        The last two are the paper's.
    momentum : bool, default True
        Whether the exact step has Polak-Ribière momentum.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> method = gnlr.solvers.GN(momentum=False)
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
    """

    direction: str = "auto"
    step: str = "exact"
    momentum: bool = True

    def __post_init__(self) -> None:
        one_of("direction", self.direction, directions.KINDS)
        one_of("step", self.step, steps.RULES)
        true_or_false("momentum", self.momentum)


class GNSolver(Solver[GN, GNState]):
    traits = Traits("gn", tol=1e-6, max_iter=1000)

    @property
    def abilities(self) -> set[Demand]:
        return directions.abilities(self.settings.direction) | {Demand.NO_PROX}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        if not suits_sweep_start(problem):
            return staged_start(problem, rank, rng)
        start = sweep_start(problem, rank, rng)
        return Factors(solve_side(problem, problem.sides[0], start.V)[0], start.V)

    def begin(self, problem: Problem, start: Factors) -> GNState:
        return GNState(start, math.inf, math.inf, problem.residual(start))

    def advance(self, problem: Problem, state: GNState) -> GNState:
        gradient = problem.gradient(state.factors, state.residual)
        direction = directions.direction(problem, self.settings.direction, state.factors, gradient)
        momentum = None
        if self.settings.momentum and self.settings.step == "exact":
            momentum = _polak_ribiere(problem, gradient, direction, state.momentum)
            direction = momentum.direction
        factors, _ = steps.take_step(
            problem, self.settings.step, state.factors, state.residual, direction
        )

        residual = problem.residual(factors)
        objective = problem.objective(factors, residual)
        change = relative_decrease(state.objective, objective)
        # After a search, only rounding can raise the objective, and that is as far as it goes.
        if self.settings.step == "full":
            change = abs(change)
        return GNState(factors, objective, change, residual, momentum)


def _polak_ribiere(
    problem: Problem, gradient: Factors, direction: Factors, last: _Momentum | None
) -> _Momentum:
    backend = problem.backend
    slope = problem.dot(gradient, direction)
    if last is not None:
        share = (slope - problem.dot(last.gradient, direction)) / last.slope
        share = backend.xp.where((share > 0) & (last.slope < 0), share, 0.0)
        direction = direction.plus(backend.in_precision(share, direction.U.dtype), last.direction)
    return _Momentum(gradient, slope, direction)
