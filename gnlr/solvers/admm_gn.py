"""ADMM with a Gauss-Newton step (Tran-Dinh, Algorithm 2), on the split W = A(U Vᴴ) − b."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

from gnlr.backend import Array
from gnlr.errors import InputError, one_of, real_number
from gnlr.losses import LossHooks, Squared, typical_size
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts import directions, steps
from gnlr.solvers.problem import Demand, Factors, Problem

_SAFE_RHO = 3.1  # times the loss's smoothness: above the least that is proved to converge
_FIRST_SHARE = 0.3
# A penalty that grows too soon freezes the fit. So it waits while the gap ‖Y − W‖ is below the
# first share of the fit's last move and, for a loss with no gradient, falls below the second.
_STALL = 0.5
_RETREAT = 0.1
_PATIENCE = 300  # iterations in all that it may wait: a fit that is far from exact drifts for ever


class _Split(NamedTuple):
    multiplier: Array  # Λ
    W: Array | None  # only a gradient step on W needs it again
    rho: float


@dataclass(frozen=True)
class ADMMGNState(State):
    """The step to `upcoming` is worked out at once, so that only Λ is kept of the long vectors."""

    upcoming: Factors
    split: _Split
    next_rho: float
    move: float  # about ‖A(upcoming) − A(factors)‖²
    waited: int = 0


@dataclass(frozen=True, kw_only=True)
class ADMMGN(Method):
    """ADMM with a Gauss-Newton step, named "admm-gn": the method for losses with no gradient.

    Parameters
    ----------
    rho : float, optional
        The first penalty, by default taken from the data.
    growth : float, default 1.1
        The penalty is multiplied by this in each iteration in which the fit is not outrunning
        the constraint, up to the smoothness of the loss. With 1 it is fixed, by default above
        the bound of the theory.
    option : {1, 2}, optional
        1 takes the prox of the loss, and 2 a gradient step. By default 1, if there is a prox.
    direction, step : str
        As for `GN`.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> method = gnlr.solvers.ADMMGN(growth=1.2)
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
    """

    rho: float | None = None
    growth: float = 1.1
    option: int | None = None
    direction: str = "auto"
    step: str = "exact"

    def __post_init__(self) -> None:
        if self.rho is not None:
            real_number("rho", self.rho, positive=True)
        if real_number("growth", self.growth) < 1:
            raise InputError(f"growth must be at least 1, not {self.growth!r}")
        if self.option not in (None, 1, 2):
            raise InputError(f"option must be 1, 2 or None, not {self.option!r}")
        one_of("direction", self.direction, directions.KINDS)
        one_of("step", self.step, steps.RULES)


class ADMMGNSolver(Solver[ADMMGN, ADMMGNState]):
    traits = Traits("admm-gn", tol=1e-6, max_iter=2000)

    @property
    def abilities(self) -> set[Demand]:
        losses = {1: {Demand.NO_GRADIENT}, 2: {Demand.NO_PROX}}
        own = losses[self.settings.option] if self.settings.option else losses[1] | losses[2]
        return directions.abilities(self.settings.direction) | own

    def begin(self, problem: Problem, start: Factors) -> ADMMGNState:
        residual = problem.residual(start)
        rho = self._first_rho(problem, residual)
        W = None
        if self.settings.option == 2 or Demand.NO_PROX in problem.demands:
            W = residual
        split = _Split(problem.backend.xp.zeros_like(residual), W, rho)
        # With W = Y and Λ = 0, only the penalty can move the factors.
        upcoming = start
        if problem.ridge is not None:
            upcoming, _ = self._fit(problem, start, split.multiplier, rho)
        return ADMMGNState(start, math.inf, math.inf, upcoming, split, self._grown(problem, rho), 0)

    def advance(self, problem: Problem, state: ADMMGNState) -> ADMMGNState:
        factors = state.upcoming
        target, split, sums = _update_split(problem, factors, state.split, state.next_rho)
        upcoming, move = self._fit(problem, factors, target, split.rho)
        misfit, gap, move, penalty = problem.backend.floats(*sums, move, problem.penalty(factors))
        next_rho = split.rho
        waits = gap < _STALL**2 * state.move and state.waited < _PATIENCE
        if not waits:
            next_rho = self._grown(problem, split.rho)
        elif gap < _RETREAT**2 * state.move and not problem.is_smooth:
            next_rho = split.rho / self.settings.growth
        objective = misfit + penalty
        if problem.is_smooth:  # the decrease that such a move would bring, as `gn` counts it
            change = problem.beyond_rounding(max(gap, move)) * split.rho / (2 * abs(objective) or 1)
        else:
            change = (problem.beyond_rounding(max(gap, move)) / (problem.pilot_energy or 1)) ** 0.5
        waited = state.waited + waits
        return ADMMGNState(factors, objective, change, upcoming, split, next_rho, move, waited)

    def _fit(
        self, problem: Problem, factors: Factors, residual: Array, rho: float
    ) -> tuple[Factors, Array]:
        """One step on ½‖A(U Vᴴ) − b − W + Λ/ρ‖², and about how far A(U Vᴴ) moves, squared."""
        ridge = None if problem.ridge is None else problem.ridge / rho
        inner = dataclasses.replace(problem, loss=Squared(), weights=None, ridge=ridge)
        gradient = inner.gradient(factors, residual)
        direction = directions.direction(inner, self.settings.direction, factors, gradient)
        moved, length = steps.take_step(inner, self.settings.step, factors, residual, direction)
        return moved, abs(length * inner.dot(gradient, direction))

    def _first_rho(self, problem: Problem, residual: Array) -> float:
        if self.settings.rho is not None:
            return self.settings.rho * problem.residual_penalty_unit
        if problem.is_smooth:
            return problem.curvature * (_SAFE_RHO if self.settings.growth == 1 else 0.5)
        # A share of the curvature of the parabola that meets the loss at a typical error.
        backend = problem.backend
        b = problem.sample
        size = typical_size(backend.sample(problem.weigh(residual)))
        size = max(size, problem.epsilon**0.5 * typical_size(b))
        rise = problem.loss.value(b + size, b) - problem.loss.value(b, b)
        return _FIRST_SHARE * abs(float(backend.local.total(rise))) / b.shape[0] / size**2 or 1.0

    def _grown(self, problem: Problem, rho: float) -> float:
        ceiling = problem.curvature if problem.is_smooth else 1e30
        return max(rho, min(rho * self.settings.growth, ceiling))


def _update_split(
    problem: Problem, factors: Factors, split: _Split, next_rho: float
) -> tuple[Array, _Split, tuple[Array, Array]]:
    """Steps 6 and 8. Gives Y − W + Λ/next_rho, the new split, and the misfit and ‖Y − W‖²."""
    backend = problem.backend
    loss = problem.loss
    b = problem.b
    multiplier, W, rho = split
    prediction = problem.map.apply(*factors)
    shape = LossHooks(loss).huber_shape()
    if W is None and shape is not None and not backend.is_complex(b):
        target, multiplier, sums = backend.multiplier_update(
            prediction, b, multiplier, problem.weights, shape, rho, next_rho
        )
        return target, _Split(multiplier, None, next_rho), (sums[0], sums[1])

    Y = prediction - b
    weights = 1.0 if problem.weights is None else problem.weights
    if W is None:
        gap = prediction - loss.prox(prediction + multiplier / rho, b, weights / rho)
    else:
        curvature = loss.smoothness * weights
        slopes = problem.weigh(problem.slopes(W))
        W = (curvature * W - slopes + multiplier + rho * Y) / (rho + curvature)
        gap = Y - W
    multiplier = multiplier + rho * gap
    sums = problem.misfit(Y), backend.dots(gap)[0, 0]
    return gap + multiplier / next_rho, _Split(multiplier, W, next_rho), sums
