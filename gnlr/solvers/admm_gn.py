"""ADMM with a Gauss-Newton step (Tran-Dinh, Algorithm 2).

It minimises φ(W) subject to W = Y, where Y = A(U Vᴴ) − b. An iteration is

    (U, V) ← one Gauss-Newton step on ½‖Y − W + Λ/ρ‖²
    W      ← prox of φ/ρ at Y + Λ/ρ                      option 1
    W      ← (L W − ∇φ(W) + Λ + ρ Y) / (ρ + L)           option 2
    Λ      ← Λ + ρ (Y − W)

The first line of the next iteration is worked out at the end of this one. Then Λ is the only
vector as long as b that has to be kept between them.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

from gnlr.backend import Array
from gnlr.errors import InputError, one_of, real_number
from gnlr.losses import LossHooks, Squared, typical_size
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts import directions, steps
from gnlr.solvers.problem import Capability, Factors, Problem

_SAFE_RHO = 3.1  # times the loss's smoothness: above the least that is proved to converge
_FIRST_SHARE = 0.3
# A penalty that grows too soon freezes the fit. Both are the gap ‖Y − W‖ over the fit's last move.
_STALL = 0.5  # below which the penalty waits
_RETREAT = 0.1  # below which it falls, if the loss has no gradient
_PATIENCE = 300  # iterations in all that it may wait: a fit that is far from exact drifts for ever


class _Split(NamedTuple):
    multiplier: Array  # Λ
    W: Array | None  # only a gradient step on W needs it again
    rho: float


@dataclass(frozen=True)
class ADMMGNState(State):
    upcoming: Factors  # those of the next iteration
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
    def capabilities(self) -> set[Capability]:
        capabilities = directions.capabilities(self.settings.direction)
        if self.settings.option != 2:
            capabilities.add(Capability.NO_GRADIENT)
        if self.settings.option != 1:
            capabilities.add(Capability.NO_PROX)
        return capabilities

    def begin(self, problem: Problem, start: Factors) -> ADMMGNState:
        residual = problem.residual(start)
        rho = self._first_rho(problem, residual)
        lacks_prox = Capability.NO_PROX in problem.required_capabilities
        split = _Split(
            multiplier=problem.backend.xp.zeros_like(residual),
            W=residual if self.settings.option == 2 or lacks_prox else None,
            rho=rho,
        )
        upcoming = start
        if problem.ridge is not None:  # with W = Y and Λ = 0, nothing else moves the factors
            upcoming, _ = self._step_factors(problem, start, split.multiplier, split.rho)
        return ADMMGNState(
            start,
            objective=math.inf,
            change=math.inf,
            upcoming=upcoming,
            split=split,
            next_rho=self._larger_rho(problem, split.rho),
            move=0,
        )

    def advance(self, problem: Problem, state: ADMMGNState) -> ADMMGNState:
        factors = state.upcoming
        update = _update_split(problem, factors, state.split, state.next_rho)
        rho = update.split.rho
        upcoming, move = self._step_factors(problem, factors, update.residual, rho)

        misfit, gap, move, penalty = problem.backend.floats(
            update.misfit, update.gap, move, problem.penalty(factors)
        )
        objective = misfit + penalty
        unsettled = problem.beyond_rounding(max(gap, move))
        if problem.is_smooth:  # the decrease that such a move would bring, as `gn` counts it
            change = unsettled * rho / (2 * abs(objective) or 1)
        else:
            change = (unsettled / (problem.pilot_energy or 1)) ** 0.5

        waits = gap < _STALL**2 * state.move and state.waited < _PATIENCE
        next_rho = rho
        if not waits:
            next_rho = self._larger_rho(problem, rho)
        elif gap < _RETREAT**2 * state.move and not problem.is_smooth:
            next_rho = rho / self.settings.growth
        return ADMMGNState(
            factors,
            objective,
            change,
            upcoming=upcoming,
            split=update.split,
            next_rho=next_rho,
            move=move,
            waited=state.waited + waits,
        )

    def _step_factors(
        self, problem: Problem, factors: Factors, residual: Array, rho: float
    ) -> tuple[Factors, Array]:
        """Take one step on ½‖Y − W + Λ/ρ‖². Also return about how far Y moves, squared."""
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
        # Take a share of the curvature of the parabola that meets the loss at a typical error.
        backend = problem.backend
        error = typical_size(backend.sample(problem.weigh(residual)))
        error = max(error, problem.epsilon**0.5 * typical_size(problem.sample))
        return _FIRST_SHARE * problem.slope_over(error) / error or 1.0

    def _larger_rho(self, problem: Problem, rho: float) -> float:
        ceiling = problem.curvature if problem.is_smooth else 1e30
        return max(rho, min(rho * self.settings.growth, ceiling))


class _Update(NamedTuple):
    split: _Split
    residual: Array  # Y − W + Λ/ρ, at the next ρ
    misfit: Array  # φ(Y)
    gap: Array  # ‖Y − W‖²


def _update_split(problem: Problem, factors: Factors, split: _Split, next_rho: float) -> _Update:
    """Update W and then Λ."""
    backend = problem.backend
    loss = problem.loss
    multiplier, W, rho = split
    prediction = problem.map.apply(*factors)

    shape = LossHooks(loss).huber_shape()
    if W is None and shape is not None and not backend.is_complex(problem.b):  # a kernel does both
        residual, multiplier, sums = backend.multiplier_update(
            prediction, problem.b, multiplier, problem.weights, shape, rho, next_rho
        )
        return _Update(_Split(multiplier, None, next_rho), residual, misfit=sums[0], gap=sums[1])

    Y = prediction - problem.b
    weights = 1.0 if problem.weights is None else problem.weights
    if W is None:
        gap = prediction - loss.prox(prediction + multiplier / rho, problem.b, weights / rho)
    else:
        L = loss.smoothness * weights
        loss_gradient = problem.weigh(problem.loss_gradient(W))
        W = (L * W - loss_gradient + multiplier + rho * Y) / (rho + L)
        gap = Y - W
    multiplier = multiplier + rho * gap
    return _Update(
        _Split(multiplier, W, next_rho),
        residual=gap + multiplier / next_rho,
        misfit=problem.misfit(Y),
        gap=backend.squared_norm(gap),
    )
