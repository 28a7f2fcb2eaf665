"""Choosing the settings of `IALS`, by tuning one running fit rather than by making many.

A probe runs three copies of the fit for a few sweeps, with one setting lower, the same and higher,
and moves that setting to the top of the parabola through their held-out scores. Probes are cheap
at a low rank, so most are made there. Then the rank is doubled for as long as that helps,
unless the model does no better than popularity. The budget is counted in arithmetic, so that the
answer does not depend on the machine's speed.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, on_host
from gnlr.completion.factorization import RANK
from gnlr.errors import warn
from gnlr.holdout import cells_of_some_rows
from gnlr.implicit.ials import IALSSolver, IALSState, Weighting
from gnlr.operators.sampled_maps import SampledMap
from gnlr.patterns import cells_of_rows
from gnlr.ranking import best_columns, hits, ndcg
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.driver.run import Controls
from gnlr.solvers.driver.supervisor import Interrupted, supervise
from gnlr.solvers.loop import Limits, State
from gnlr.solvers.parts.dense import eigenpairs, matmul_small
from gnlr.solvers.problem import Factors, Problem

# Chosen by trial on nine sets made from Gowalla, CiteULike, Last.fm, MovieLens and Jester.
# Each of the first three is a first guess, and the step in which the search moves it.
UNSEEN_WEIGHT = 2.0, 2.0  # times the root of the density; a factor
EVENT_REG = 0.35, 1.4  # times the largest singular value of random events; a factor
POPULARITY = 0.15, 0.1
EVENT_RANKS = 96, 384, 768  # the first, the usual last, and the last for small data
WORTH_DOUBLING = 1.01  # the gain in the held-out score for which the rank doubles again
STEPS_KEPT = 0.7  # of those by which a setting was lowered, when the rank doubles
STEP_COST = 0.002  # the share of the score that a setting must gain for each squared step

_LIMITS = Limits(tol=1.0, max_iter=64)
_CHEAP_SWEEP = 1.5e9  # multiplications, within which the rank may pass the usual one
_MOST_NUMBERS = 1 << 28  # in both factors
_JUDGED = 1000, 6000  # the fewest and the most rows
_SCORES_PER_EVENT = 100  # at which judging costs about as much as a sweep
_SCORES_PER_LIST = 5000  # that take as long as picking a list, however few the columns
_DEPTH = 100  # of the judged lists; shorter ones give a noisier figure
_FEWEST_HELD_OUT = 100  # cells; with fewer, the first guess is better than what they say
_FIRST_SWEEPS = 4
_PROBE_SWEEPS = 2
_MOST_ROUNDS = 2  # through all the settings, at the first rank; a second gains nothing at others
_EFFORT = 5  # the work of all the probes at one rank, in sweeps at rank 256
_LEAST_EFFORT = 3e9  # multiplications for small data; a third of it loses 1% on Last.fm
_LUCK = 1.02  # by which the best of many trials may beat a rival that is as good
_DEAD = 1e-3  # the strength of a component that is dropped, as a share of the mean


class Position(NamedTuple):
    """Settings in steps from the first guess. They mean the same for any part of the data."""

    reg: float = 0.0
    unseen_weight: float = 0.0
    popularity: float = 0.0


def first_guess(solver: IALSSolver, problem: Problem, seed: int) -> IALSState:
    rank = solver.settings.rank or min(RANK, *problem.map.shape)
    return _state_at(Position(), _start(solver, problem, rank, seed), solver, problem)


def _start(solver: IALSSolver, problem: Problem, rank: int, seed: int) -> Factors:
    return solver.default_start(problem, rank, np.random.default_rng([seed, rank]))


def _state_at(at: Position, factors: Factors, solver: IALSSolver, problem: Problem) -> IALSState:
    per_row, per_column = (problem.size / side.count for side in problem.sides)
    density = per_row * per_column / problem.size
    noise = per_row**0.5 + per_column**0.5
    found = Weighting(
        UNSEEN_WEIGHT[0] * density**0.5 * UNSEEN_WEIGHT[1] ** at.unseen_weight,
        EVENT_REG[0] * noise * EVENT_REG[1] ** at.reg,
        min(max(POPULARITY[0] + POPULARITY[1] * at.popularity, -1.0), 1.0),
    )
    given = {name: getattr(solver.settings, name) for name in found._fields}
    found = found._replace(**{name: float(x) for name, x in given.items() if x is not None})
    return IALSState(factors, math.inf, math.inf, found)


def highest_rank(shape: tuple[int, int], size: int) -> int:
    first, usual, last = EVENT_RANKS
    cheap = (r for r in range(usual, last + 1, 64) if _sweep_work(shape, size, r) <= _CHEAP_SWEEP)
    roomy = max(first, _MOST_NUMBERS // sum(shape) // 16 * 16)
    return min(max(cheap, default=usual), roomy, *shape)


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
    last_rank: int = 0  # if the fit proper is to start afresh, at this higher one


class Search:
    def __init__(self, solver: IALSSolver, whole: Problem, seed: int, hidden: Array = None) -> None:
        """It neither fits nor judges by any mask of `hidden` cells."""
        backend = whole.backend
        pattern = whole.sides[0].pattern
        given = solver.settings
        scores_per_row = max(pattern.shape[1], _SCORES_PER_LIST)
        judged = np.clip(_SCORES_PER_EVENT * whole.size / scores_per_row, *_JUDGED)
        chosen = cells_of_some_rows(backend, pattern, judged, seed)
        kept = ~chosen
        if hidden is not None:
            chosen = chosen & ~hidden
            kept = kept & ~hidden
        self.parts = rest, held_out = [pattern.where(backend.xp, mask) for mask in (kept, chosen)]
        weights = None if whole.weights is None else whole.weights[kept]
        map = SampledMap(backend, rest, whole.precision)
        self._problem = replace(whole, map=map, weights=weights)
        self._whole = whole
        rows = np.flatnonzero(on_host((held_out.counts > 0) & (rest.counts > 0)))
        self._rows = backend.asarray(rows)
        self._wanted = backend.place(cells_of_rows(held_out, rows))
        self._solver = solver
        self._seed = seed
        self._free = [name for name in Position._fields if getattr(given, name) is None]
        self._last_rank = given.rank or highest_rank(whole.map.shape, whole.size)

    @property
    def is_informed(self) -> bool:
        kept, held_out = (self._problem.backend.count(part.size) for part in self.parts)
        return kept > 0 and held_out >= _FEWEST_HELD_OUT

    def run(self, controls: Controls, checkpoint: Checkpoint | None) -> SearchState | None:
        if not self.is_informed:
            return None
        steps = self.begin, self.advance, _LIMITS, lambda run: run.state
        backend = self._problem.backend
        saver = checkpoint and checkpoint.for_stage("search")
        try:
            found = supervise("search", backend, *steps, None, controls.progress, saver)
        except Interrupted:
            raise KeyboardInterrupt from None  # there is no model yet
        if not self.beats_popularity(found):
            warn(
                "on events that were held out of its own data, the low-rank model ranks no better "
                "than popularity; the data may be too sparse, or its rows may all have one taste"
            )
        return found

    def first_state(self, found: SearchState) -> IALSState:
        """That of the fit proper, to all the cells."""
        if not found.last_rank:
            return _state_at(found.position, found.factors, self._solver, self._whole)
        start = _start(self._solver, self._problem, found.last_rank, self._seed)
        return _state_at(_at_twice_the_rank(found.position), start, self._solver, self._whole)

    def judged_factors(self, found: SearchState | None) -> Factors:
        """The last that it fitted, whose product is the score."""
        found = found or self.begin()
        state = self._swept(found.factors, found.position, _PROBE_SWEEPS)
        return self._solver.factors_of(self._problem, state)

    def begin(self) -> SearchState:
        rank = min(EVENT_RANKS[0], self._last_rank)
        start = _start(self._solver, self._problem, rank, self._seed)
        factors, score = self._trial(start, Position(), _FIRST_SWEEPS)
        return SearchState(factors, -score, math.inf)

    def advance(self, state: SearchState) -> SearchState:
        rank = state.factors.U.shape[1]
        is_promising = self.beats_popularity(state)
        if state.idle < len(self._free) and state.probes < self._probes_at(rank, is_promising):
            return self._probed(state, self._free[state.probes % len(self._free)])
        if self._solver.settings.rank is None:
            live = self._live_part(state.factors)
            is_stalled = -state.objective < WORTH_DOUBLING * state.score_before
            if live.U.shape[1] < rank or is_stalled or not is_promising:
                return replace(state, factors=live, change=0.0)
        if rank < self._last_rank:
            return self._doubled(state)
        return replace(state, change=0.0)

    def _probed(self, state: SearchState, name: str) -> SearchState:
        def moved(steps: float) -> Position:
            return state.position._replace(**{name: getattr(state.position, name) + steps})

        scores = []
        best = state.factors
        best_score = 0.0
        for steps in (0, -1, 1):
            start = state.factors
            if name == "popularity" and steps:  # so that every copy starts with the same scores
                ratio = self._column_targets(moved(steps)) / self._column_targets(state.position)
                start = Factors(start.U, start.V * ratio)
            factors, score = self._trial(start, moved(steps), _PROBE_SWEEPS)
            scores.append(score * (1 - STEP_COST * getattr(moved(steps), name) ** 2))
            if scores[-1] == max(scores):
                best = factors
                best_score = score
        move = _towards_peak(*scores)
        idle = 0 if move else state.idle + 1
        return SearchState(
            best, -best_score, math.inf, moved(move), state.probes + 1, idle, state.score_before
        )

    def _doubled(self, state: SearchState) -> SearchState:
        rank = 2 * state.factors.U.shape[1]
        if not (1.25 * rank < self._last_rank):
            rank = self._last_rank
        if rank == self._last_rank and not self._probes_at(rank):  # a score would decide nothing
            return replace(state, last_rank=rank, change=0.0)
        # Afresh, since components that are added to a fit take longer to grow than a whole new fit.
        start = _start(self._solver, self._problem, rank, self._seed)
        factors, score = self._trial(start, state.position, _FIRST_SWEEPS)
        position = _at_twice_the_rank(state.position)
        return SearchState(factors, -score, math.inf, position, 0, 0, -state.objective)

    def _trial(self, start: Factors, position: Position, sweeps: int) -> tuple[Factors, float]:
        """The factors after so many sweeps, and their score."""
        backend = self._problem.backend
        state = self._swept(start, position, sweeps)
        U = state.factors.U
        V = backend.allgather(state.factors.V / self._column_targets(position))
        return state.factors, self._score(U, V)

    def _swept(self, start: Factors, position: Position, sweeps: int) -> IALSState:
        state = _state_at(position, start, self._solver, self._problem)
        for _ in range(sweeps):
            state = self._solver.advance(self._problem, state)
        return state

    def beats_popularity(self, state: SearchState) -> bool:
        return -state.objective > _LUCK * self._popularity_score

    @cached_property
    def _popularity_score(self) -> float:
        backend = self._problem.backend
        rows, columns = self._problem.sides
        return self._score(backend.xp.ones_like(rows.counts), backend.allgather(columns.counts))

    def _score(self, U: Array, V: Array) -> float:
        """The sum of the judged rows' NDCG."""
        backend = self._problem.backend
        rows = self._rows
        seen = self._problem.sides[0].pattern
        ranking = best_columns(
            backend.local, lambda part: U[rows[part], :] @ V.T, seen, rows, _DEPTH
        )
        gains = ndcg(hits(backend.local, ranking, self._wanted), self._wanted.counts, _DEPTH)
        return backend.floats(backend.total(gains))[0]

    def _column_targets(self, position: Position) -> Array:
        state = _state_at(position, Factors(None, None), self._solver, self._problem)
        return state.weighting.all_targets(self._problem).V

    def _probes_at(self, rank: int, is_promising: bool = True) -> int:
        """By counting work, since a clock would make the answer depend on the machine."""
        sweep = partial(_sweep_work, self._problem.map.shape, self._problem.size)
        probe = 3 * (_PROBE_SWEEPS + 1) * sweep(rank)
        affordable = int(max(_EFFORT * sweep(256), _LEAST_EFFORT) / probe)
        is_first = rank <= EVENT_RANKS[0]
        fewest = len(self._free) if is_first else 0
        rounds = _MOST_ROUNDS if is_first and is_promising else 1
        return min(max(affordable, fewest), rounds * len(self._free))

    def _live_part(self, factors: Factors) -> Factors:
        """Without the components that the penalty has driven to zero."""
        backend = self._problem.backend
        xp = self._problem.backend.xp
        strengths, axes = eigenpairs(backend, backend.gram(factors.V, factors.V))
        (live,) = backend.floats(xp.sum(strengths > _DEAD * xp.mean(strengths)))
        if live == len(strengths):
            return factors
        return Factors(*(matmul_small(backend, X, axes[:, : max(int(live), 1)]) for X in factors))


def _at_twice_the_rank(position: Position) -> Position:
    """A rank that is too low restrains the fit by itself, and so favours low settings."""
    return Position(*(max(steps, STEPS_KEPT * steps) for steps in position))


def _towards_peak(middle: float, low: float, high: float) -> float:
    """In whole quarters of a step, so that rounding errors in the scores seldom change it."""
    slope = (high - low) / 2
    bend = 2 * middle - low - high
    peak = slope / (max(bend, 2 * STEP_COST * middle) or 1.0)
    return round(4 * min(max(peak, -1.5), 1.5)) / 4
