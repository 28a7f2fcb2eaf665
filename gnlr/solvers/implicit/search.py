"""Choosing the settings of `IALS`, by tuning one running fit rather than by making many.

A probe runs three copies of the fit for a few sweeps, with one setting lower, the same and higher,
and moves that setting to the top of the parabola through their held-out scores. Probes are cheap
at a low rank, so most are made there. Then the rank is doubled for as long as that helps.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from gnlr.backend import Array
from gnlr.solvers.implicit import ials
from gnlr.solvers.implicit.events import Events, Weighting
from gnlr.solvers.implicit.ials import IALS, IALSState
from gnlr.solvers.implicit.validation import Validation
from gnlr.solvers.loop import State
from gnlr.solvers.parts.dense import eigenpairs, times
from gnlr.solvers.problem import Factors

_FIRST_RANK, _USUAL_RANK, _LAST_RANK = 96, 384, 768
_CHEAP_SWEEP = 1.5e9  # multiplications, within which the rank may pass the usual one
_MOST_NUMBERS = 1 << 28  # in both factors
_KEPT = 0.7  # of the steps by which a setting was lowered, when the rank doubles
_FEWEST_HELD_OUT = 100  # cells; with fewer, the first guess is better than what they say
_FIRST_SWEEPS, _PROBE_SWEEPS = 4, 2
_MOST_ROUNDS = 2  # through all the settings, at one rank
_EFFORT = 5  # the work of all the probes at one rank, in sweeps at rank 256
_LEAST_EFFORT = 3e9  # multiplications, which small data may as well use
_WORTH_DOUBLING = 1.01
_DOUBT = 0.002  # the share of the score that a setting must gain for each squared step
_DEAD = 1e-3  # the strength of a component that is dropped, as a share of the mean


class Position(NamedTuple):
    """Settings in steps from the first guess. They mean the same for any part of the data."""

    reg: float = 0.0
    unseen_weight: float = 0.0
    popularity: float = 0.0


def weighting_at(position: Position, events: Events, given: IALS) -> Weighting:
    """The penalty is measured against the largest singular value of random events."""
    per_row, per_column = events.mean_counts
    density, noise = per_row * per_column / events.size, per_row**0.5 + per_column**0.5
    found = Weighting(
        unseen_weight=2.0 * density**0.5 * 2.0**position.unseen_weight,
        reg=0.35 * noise * 1.4**position.reg,
        popularity=min(max(0.15 + 0.1 * position.popularity, -1.0), 1.0),
    )
    fixed = {name: getattr(given, name) for name in found._fields}
    return found._replace(**{name: float(x) for name, x in fixed.items() if x is not None})


def highest_rank(shape: tuple[int, int], size: int) -> int:
    ranks = range(_USUAL_RANK, _LAST_RANK + 1, 64)
    cheap = (rank for rank in ranks if _sweep_work(shape, size, rank) <= _CHEAP_SWEEP)
    roomy = max(_FIRST_RANK, _MOST_NUMBERS // sum(shape) // 16 * 16)
    return min(max(cheap, default=_USUAL_RANK), roomy, *shape)


def _sweep_work(shape: tuple[int, int], size: int, rank: int) -> float:
    """In multiplications on events. Dense ones take about a twelfth as long."""
    return size * rank + sum(shape) * rank**2 / 12 + rank**3 / 2


@dataclass(frozen=True)
class SearchState(State):
    """Its objective is minus the held-out score, and its change is 0 once the search is over."""

    position: Position = Position()  # noqa: RUF009
    probes: int = 0  # made at this rank
    idle: int = 0  # the last probes in a row that moved nothing
    score_before: float = 0.0  # at half this rank


class Search:
    def __init__(self, events: Events, given: IALS, seed: int) -> None:
        self._given, self._seed, self._validation = given, seed, Validation(events, seed)
        self._events = self._validation.training
        self._free = [name for name in Position._fields if getattr(given, name) is None]
        self._last_rank = given.rank or highest_rank(events.shape, events.size)

    @property
    def is_informed(self) -> bool:
        return self._validation.size >= _FEWEST_HELD_OUT and self._events.size > 0

    def begin(self) -> SearchState:
        start = ials.random_start(self._events, min(_FIRST_RANK, self._last_rank), self._seed)
        factors, score = self._trial(start, Position(), _FIRST_SWEEPS)
        return SearchState(factors, -score, math.inf)

    def advance(self, state: SearchState) -> SearchState:
        rank = state.factors.U.shape[1]
        if state.idle < len(self._free) and state.probes < self._probes_at(rank):
            return self._probed(state, self._free[state.probes % len(self._free)])
        if self._given.rank is None:
            live = self._live_part(state.factors)
            if live.U.shape[1] < rank or -state.objective < _WORTH_DOUBLING * state.score_before:
                return replace(state, factors=live, change=0.0)
        return self._doubled(state) if rank < self._last_rank else replace(state, change=0.0)

    def _probed(self, state: SearchState, name: str) -> SearchState:
        def moved(steps: float) -> Position:
            return state.position._replace(**{name: getattr(state.position, name) + steps})

        scores, best, best_score = [], state.factors, 0.0
        for steps in (0, -1, 1):
            start = state.factors
            if name == "popularity" and steps:  # so that every copy starts with the same scores
                ratio = self._column_targets(moved(steps)) / self._column_targets(state.position)
                start = Factors(start.U, start.V * ratio)
            factors, score = self._trial(start, moved(steps), _PROBE_SWEEPS)
            scores.append(score * (1 - _DOUBT * getattr(moved(steps), name) ** 2))
            if scores[-1] == max(scores):
                best, best_score = factors, score
        move = _towards_peak(*scores)
        idle = 0 if move else state.idle + 1
        return SearchState(
            best, -best_score, math.inf, moved(move), state.probes + 1, idle, state.score_before
        )

    def _doubled(self, state: SearchState) -> SearchState:
        rank = 2 * state.factors.U.shape[1]
        rank = rank if 1.25 * rank < self._last_rank else self._last_rank
        # Afresh, since components that are added to a fit take longer to grow than a whole new fit.
        start = ials.random_start(self._events, rank, self._seed)
        # A rank that is too low restrains the fit by itself, and so favours low settings.
        position = Position(*(max(steps, _KEPT * steps) for steps in state.position))
        if rank == self._last_rank and not self._probes_at(rank):  # a score would decide nothing
            return replace(state, factors=start, position=position, change=0.0)
        factors, score = self._trial(start, state.position, _FIRST_SWEEPS)
        return SearchState(factors, -score, math.inf, position, 0, 0, -state.objective)

    def _trial(self, start: Factors, position: Position, sweeps: int) -> tuple[Factors, float]:
        state: IALSState = ials.begin(start, weighting_at(position, self._events, self._given))
        for _ in range(sweeps):
            state = ials.advance(self._events, state)
        return state.factors, self._validation.score(state)

    def _column_targets(self, position: Position) -> Array:
        return self._events.targets(weighting_at(position, self._events, self._given).popularity).V

    def _probes_at(self, rank: int) -> int:
        """By counting work, since a clock would make the answer depend on the machine."""
        sweep = partial(_sweep_work, self._events.shape, self._events.size)
        probe = 3 * (_PROBE_SWEEPS + 1) * sweep(rank)
        affordable = int(max(_EFFORT * sweep(256), _LEAST_EFFORT) / probe)
        fewest = len(self._free) if rank <= _FIRST_RANK else 0
        return min(max(affordable, fewest), _MOST_ROUNDS * len(self._free))

    def _live_part(self, factors: Factors) -> Factors:
        """Without the components that the penalty has driven to zero."""
        backend, xp = self._events.backend, self._events.backend.xp
        strengths, axes = eigenpairs(backend, backend.gram(factors.V, factors.V))
        (live,) = backend.floats(xp.count_nonzero(strengths > _DEAD * xp.mean(strengths)))
        if live == len(strengths):
            return factors
        return Factors(*(times(backend, X, axes[:, : max(int(live), 1)]) for X in factors))


def _towards_peak(middle: float, low: float, high: float) -> float:
    """In whole quarters of a step, so that rounding errors in the scores seldom change it."""
    slope, bend = (high - low) / 2, 2 * middle - low - high
    peak = slope / (max(bend, 2 * _DOUBT * middle) or 1.0)
    return round(4 * min(max(peak, -1.5), 1.5)) / 4
