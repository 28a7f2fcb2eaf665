"""Non-negative factors, by coordinate descent on each row's system (HALS).

Each factor is extrapolated before the other is fitted to it, by a step that grows while the
objective falls (Ang and Gillis 2019). That saves most of the sweeps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnlr.backend import Array
from gnlr.errors import InputError
from gnlr.solvers.als import ALS
from gnlr.solvers.loop import Solver, State, Traits
from gnlr.solvers.parts.nonnegative import (
    COUNT_PRIOR,
    Counts,
    Halves,
    SampledSquares,
    nonnegative_start,
)
from gnlr.solvers.parts.staged_start import staged_start
from gnlr.solvers.problem import Demand, Factors, Problem
from gnlr.solvers.row_rule import RowRule

# Chosen by trial on the three MovieLens sets, the digits, and synthetic spectra and counts.
NONNEGATIVE_REG = 1.5  # times the deviation of the residuals, and the root of a row's count
FIRST_NONNEGATIVE_NOISE = 0.1
CENTRE_SHARE = 0.9  # of the mean row, towards which each is pulled
NONNEGATIVE_TOL = 1e-4


_FIRST_STEP = 0.5
_GROWTH = 1.1
_CEILING_GROWTH = 1.02
_CUT = 1.5
_WINDOW = 4  # sweeps, over which the change is taken
_NEGLIGIBLE = 1e-6  # a loss, as a share of the size of the data


@dataclass(frozen=True)
class HALSState(State):
    ahead: Factors  # where the next sweep starts
    last: Factors  # the last that were accepted, before they were extrapolated
    step: float = _FIRST_STEP
    ceiling: float = 1.0
    loss: float = math.inf
    recent: tuple[float, ...] = ()  # the last few objectives
    noise: float = FIRST_NONNEGATIVE_NOISE  # the deviation of a cell, if the penalty needs it


def begin(start: Factors) -> HALSState:
    return HALSState(start, math.inf, math.inf, start, start)


def advance(halves: Halves, state: HALSState) -> HALSState:
    backend = halves.backend
    step = state.step if state.recent else 0.0

    def extrapolated(new: Array, old: Array) -> Array:
        return backend.xp.maximum(new + step * (new - old), halves.floor * new)

    U, _ = halves.improved(0, *state.ahead)
    further = extrapolated(U, state.last.U)
    V, loss = halves.improved(1, state.ahead.V, further)
    factors = Factors(further, V)
    # The penalty may have changed since the last sweep.
    penalties = (halves.penalty(each) for each in (factors, state.factors))
    loss, objective, before = backend.floats(loss, *(loss + each for each in penalties))
    before += state.loss - loss
    if objective > before:
        ahead, step, ceiling = Factors(U, V), step / _CUT, step
    else:
        ahead = Factors(further, extrapolated(V, state.last.V))
        step = min(_GROWTH * state.step, state.ceiling)
        ceiling = min(_CEILING_GROWTH * state.ceiling, 1.0)
    recent = (*state.recent[-_WINDOW:], objective)
    spread = (max(recent) - min(recent)) / _WINDOW if len(recent) > _WINDOW else math.inf
    change = spread / (abs(objective) + _NEGLIGIBLE * halves.size or 1.0)
    rest = step, ceiling, loss, recent, state.noise
    return HALSState(factors, objective, change, ahead, Factors(U, V), *rest)


class HALSSolver(Solver[ALS, HALSState]):
    """ "als", if the factors may not be negative."""

    traits = Traits(
        "non-negative als",
        tol=NONNEGATIVE_TOL,
        max_iter=2000,
        chooses_penalty=True,
        reads_raw_values=True,
        objective_has_unit=False,
        vectors_held=4,
        factors_held=16,
    )

    @property
    def abilities(self) -> set[Demand]:
        return {Demand.EXPLICIT, Demand.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        return staged_start(problem, rank, rng)

    def begin(self, problem: Problem, start: Factors) -> HALSState:
        if self.settings.beta:
            raise InputError("non-negative als has no beta; leave it out")
        backend = problem.backend
        if min(map(backend.smallest, start)) < 0:
            start = nonnegative_start(backend, start)
        if problem.count_unit:
            start = Factors(
                *(backend.xp.maximum(X, 1e-3 * _centre(problem, k, X)) for k, X in enumerate(start))
            )
        return begin(start)

    def advance(self, problem: Problem, state: HALSState) -> HALSState:
        backend = problem.backend
        sides = problem.sides
        size = problem.b_energy / 2
        centres = self._centres(problem, state)
        if problem.count_unit:
            shape = COUNT_PRIOR * problem.count_unit
            return advance(Counts(backend, size, sides, False, shape, (*centres,)), state)
        ridge = self._ridge(problem, state)
        ridges = [
            ridge * (backend.xp.maximum(side.mass, 1.0) ** 0.5 if problem.ridge is None else 1.0)
            for side in sides
        ]
        state = advance(SampledSquares(backend, size, sides, ridges, centres), state)
        return replace(state, noise=(2 * max(state.loss, 0.0) / problem.size) ** 0.5)

    def row_rule(self, problem: Problem, state: HALSState) -> RowRule:
        """A prior mean is the first of the coefficients, since the first feature is 1."""
        xp = problem.backend.xp
        width = state.factors.U.shape[1]
        zeros = xp.zeros((width + 1, width), dtype=xp.float64)
        priors = [
            xp.concat([problem.backend.doubled(x), zeros]) for x in self._centres(problem, state)
        ]
        return RowRule([self._ridge(problem, state)] * 2, problem.ridge is None, priors)

    def _ridge(self, problem: Problem, state: HALSState) -> Array:
        """Unless it is given, it is multiplied by the root of each row's count."""
        if problem.ridge is not None:
            return problem.ridge
        backend = problem.backend
        noise = max(state.noise, problem.epsilon)
        U, V = (
            _centre(problem, k, (X - _centre(problem, k, X)) ** 2)
            * (problem.size / side.count) ** 0.5
            for k, (X, side) in enumerate(zip(state.factors, problem.sides, strict=True))
        )
        # A part far above the noise is shrunk less, as its own variance says it should be.
        faintness = backend.xp.minimum(noise / (U * V) ** 0.5, 1.0)
        return NONNEGATIVE_REG * noise * faintness

    def _centres(self, problem: Problem, state: HALSState) -> list[Array]:
        share = 1.0 if problem.count_unit else CENTRE_SHARE * (problem.ridge is None)
        return [share * _centre(problem, k, X) for k, X in enumerate(state.factors)]


def _centre(problem: Problem, side: int, factor: Array) -> Array:
    """The mean of the rows that have cells, which is above 0."""
    backend = problem.backend
    own = problem.sides[side]
    sums = backend.gram(backend.xp.astype(own.mass > 0, factor.dtype), factor)
    return backend.xp.astype(sums / own.count + 1e-9, factor.dtype)
