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
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.row_rule import RowRule

# These were chosen by trial on MovieLens, the digits, and synthetic spectra and counts.
NONNEGATIVE_REG = 1.5  # times the deviation of the residuals, and the root of a row's count
FIRST_NONNEGATIVE_NOISE = 0.1
CENTRE_SHARE = 0.9  # of the mean row, which is the mean of each row's prior
NONNEGATIVE_TOL = 1e-4

_FIRST_STEP = 0.5  # of extrapolation
_GROWTH = 1.1  # of that step, after a sweep that descends
_CEILING_GROWTH = 1.02
_CUT = 1.5  # of that step, after a sweep that does not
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
    return HALSState(start, objective=math.inf, change=math.inf, ahead=start, last=start)


def advance(halves: Halves, state: HALSState) -> HALSState:
    backend = halves.backend
    step = state.step if state.recent else 0.0

    def extrapolate(new: Array, old: Array) -> Array:
        return backend.xp.maximum(new + step * (new - old), halves.floor * new)

    U, _ = halves.improve(0, start=state.ahead.U, other=state.ahead.V)
    U_ahead = extrapolate(U, state.last.U)
    V, loss = halves.improve(1, start=state.ahead.V, other=U_ahead)
    factors = Factors(U_ahead, V)

    # The penalty may have changed since the last sweep, so the last objective is found again.
    loss, objective, last_objective = backend.floats(
        loss, loss + halves.penalty(factors), loss + halves.penalty(state.factors)
    )
    last_objective += state.loss - loss
    if objective > last_objective:
        ahead = Factors(U, V)
        next_step = step / _CUT
        ceiling = step
    else:
        ahead = Factors(U_ahead, extrapolate(V, state.last.V))
        next_step = min(_GROWTH * state.step, state.ceiling)
        ceiling = min(_CEILING_GROWTH * state.ceiling, 1.0)

    recent = (*state.recent[-_WINDOW:], objective)
    spread = (max(recent) - min(recent)) / _WINDOW if len(recent) > _WINDOW else math.inf
    return HALSState(
        factors,
        objective,
        change=spread / (abs(objective) + _NEGLIGIBLE * halves.size or 1.0),
        ahead=ahead,
        last=Factors(U, V),
        step=next_step,
        ceiling=ceiling,
        loss=loss,
        recent=recent,
        noise=state.noise,
    )


class HALSSolver(Solver[ALS, HALSState]):
    """This solver takes the place of "als" if the factors may not be negative."""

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
    def capabilities(self) -> set[Capability]:
        return {Capability.EXPLICIT, Capability.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        return staged_start(problem, rank, rng)

    def begin(self, problem: Problem, start: Factors) -> HALSState:
        if self.settings.beta:
            raise InputError("non-negative als has no beta; leave it out")
        backend = problem.backend
        if min(map(backend.smallest, start)) < 0:
            start = nonnegative_start(backend, start)
        if problem.count_unit:  # then no rate may be zero
            for side, factor in enumerate(start):
                floor = 1e-3 * _mean_row(problem, side, factor)
                start = start.with_side(side, backend.xp.maximum(factor, floor))
        return begin(start)

    def advance(self, problem: Problem, state: HALSState) -> HALSState:
        backend = problem.backend
        size = problem.b_energy / 2
        centres = self._centres(problem, state)
        if problem.count_unit:
            shape = COUNT_PRIOR * problem.count_unit
            counts = Counts(
                backend, size, problem.sides, is_whole=False, shape=shape, centres=tuple(centres)
            )
            return advance(counts, state)

        ridge = self._ridge(problem, state)
        ridges = [ridge, ridge]
        if problem.ridge is None:
            counts_by_side = [side.weighted_counts for side in problem.sides]
            ridges = [ridge * backend.xp.maximum(each, 1.0) ** 0.5 for each in counts_by_side]
        state = advance(SampledSquares(backend, size, problem.sides, ridges, centres), state)
        return replace(state, noise=(2 * max(state.loss, 0.0) / problem.size) ** 0.5)

    def row_rule(self, problem: Problem, state: HALSState) -> RowRule:
        """A prior mean is the first of the coefficients, since the first feature is 1."""
        backend = problem.backend
        xp = backend.xp
        width = state.factors.U.shape[1]
        zeros = xp.zeros((width + 1, width), dtype=xp.float64)
        centres = self._centres(problem, state)
        priors = [xp.concat([backend.to_float64(centre), zeros]) for centre in centres]
        ridge = self._ridge(problem, state)
        return RowRule([ridge, ridge], by_count=problem.ridge is None, priors=priors)

    def _ridge(self, problem: Problem, state: HALSState) -> Array:
        """Unless the ridge is given, it is later multiplied by the root of each row's count."""
        if problem.ridge is not None:
            return problem.ridge
        noise = max(state.noise, problem.epsilon)

        def spread(side: int) -> Array:
            factor = state.factors[side]
            variance = _mean_row(problem, side, (factor - _mean_row(problem, side, factor)) ** 2)
            return variance * (problem.size / problem.sides[side].count) ** 0.5

        # A part far above the noise is shrunk less, as its own variance says it should be.
        faintness = problem.backend.xp.minimum(noise / (spread(0) * spread(1)) ** 0.5, 1.0)
        return NONNEGATIVE_REG * noise * faintness

    def _centres(self, problem: Problem, state: HALSState) -> list[Array]:
        if problem.count_unit:
            share = 1.0
        else:
            share = CENTRE_SHARE if problem.ridge is None else 0.0
        return [share * _mean_row(problem, side, state.factors[side]) for side in (0, 1)]


def _mean_row(problem: Problem, side: int, factor: Array) -> Array:
    """Average the rows that have cells. The mean is kept above 0."""
    backend = problem.backend
    rows = problem.sides[side]
    has_cells = backend.xp.astype(rows.weighted_counts > 0, factor.dtype)
    sums = backend.gram(has_cells, factor)
    return backend.xp.astype(sums / rows.count + 1e-9, factor.dtype)
