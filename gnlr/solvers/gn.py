"""Line-search Gauss-Newton (Tran-Dinh, Algorithms 1 and 3).

It minimises Φ(U, V) = φ(A(U Vᴴ) − b). With G = A*(∇φ), an iteration is

    ∇Φ = (G V, Gᴴ U)            the gradient
    D  = −H⁻¹ ∇Φ                for a Gauss-Newton model H of the curvature
    D += β D_last               Polak-Ribière momentum, which the paper does not have
    (U, V) += α D               for the α that a line search finds
"""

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
from gnlr.solvers.problem import Capability, Factors, Problem


class _Momentum(NamedTuple):
    gradient: Factors
    slope: Array  # ⟨∇Φ, D⟩, before momentum was added to D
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
    def capabilities(self) -> set[Capability]:
        return directions.capabilities(self.settings.direction) | {Capability.NO_PROX}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        if not suits_sweep_start(problem):
            return staged_start(problem, rank, rng)
        V = sweep_start(problem, rank, rng).V
        U = solve_side(problem, problem.sides[0], V).factor
        return Factors(U, V)

    def begin(self, problem: Problem, start: Factors) -> GNState:
        return GNState(start, objective=math.inf, change=math.inf, residual=problem.residual(start))

    def advance(self, problem: Problem, state: GNState) -> GNState:
        settings = self.settings
        gradient = problem.gradient(state.factors, state.residual)
        direction = directions.direction(problem, settings.direction, state.factors, gradient)
        momentum = None
        if settings.momentum and settings.step == "exact":
            momentum = _polak_ribiere(problem, gradient, direction, state.momentum)
            direction = momentum.direction
        factors, _ = steps.take_step(
            problem, settings.step, state.factors, state.residual, direction
        )

        residual = problem.residual(factors)
        objective = problem.objective(factors, residual)
        change = relative_decrease(state.objective, objective)
        if settings.step == "full":  # after a search, only rounding can raise the objective
            change = abs(change)
        return GNState(factors, objective, change, residual, momentum)


def _polak_ribiere(
    problem: Problem, gradient: Factors, direction: Factors, last: _Momentum | None
) -> _Momentum:
    """Add β times the last direction, where β = max(0, ⟨∇Φ − ∇Φ_last, D⟩ / ⟨∇Φ_last, D_last⟩)."""
    backend = problem.backend
    slope = problem.dot(gradient, direction)
    if last is not None:
        beta = (slope - problem.dot(last.gradient, direction)) / last.slope
        beta = backend.xp.where((beta > 0) & (last.slope < 0), beta, 0.0)
        beta = backend.in_precision(beta, direction.U.dtype)
        direction = direction.plus(beta, last.direction)
    return _Momentum(gradient, slope, direction)
