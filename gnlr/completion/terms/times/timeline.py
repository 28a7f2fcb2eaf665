"""The step of `vb` that takes the effects of time out of the values."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gnlr.backend import Array, chunks
from gnlr.completion.terms.times.evidence import telling_kinds
from gnlr.completion.terms.times.periods import (
    COLUMNS,
    EVERYONE,
    ROWS,
    Clock,
    Periods,
    periods_of,
)
from gnlr.completion.terms.times.tree import Effects, Root, leaf_sums, refit, subtract
from gnlr.solvers.learner import Learner, Posterior
from gnlr.solvers.problem import Capability, Factors, Problem

_TURNS_IF_LARGE = {1: 1, 4: 2, 10: 3, 30: 4, 90: 5}  # chosen on MovieLens-1M


class Learned(NamedTuple):
    kinds: tuple[int, ...]  # of the periods that say anything
    effects: tuple[Effects, ...]  # for each of those


class Timeline(Learner):
    name = "times"
    capability = Capability.EFFECTS

    def __init__(self, problem: Problem, times: Array) -> None:
        self._problem = problem
        self._times = times
        self._periods: dict[int, Periods] = {}
        self._given_counts: dict[int, Array] = {}

    @cached_property
    def clock(self) -> Clock:
        return Clock(self._problem.backend, self._problem.sides[0].pattern, self._times)

    def periods(self, kind: int) -> Periods:
        if kind not in self._periods:
            given = self._problem.backend, self._problem.sides[0].pattern, self.clock
            self._periods[kind] = periods_of(*given, kind)
        return self._periods[kind]

    def _weighted_counts(self, kind: int, problem: Problem) -> Array:
        """The total weight of each leaf."""
        backend = problem.backend
        xp = problem.backend.xp
        weights = problem.weights
        if weights is not self._problem.weights:
            return leaf_sums(backend, self.periods(kind), weights)
        if kind not in self._given_counts:
            ones = xp.broadcast_to(xp.ones(1, dtype=problem.map.dtype), self._times.shape)
            self._given_counts[kind] = leaf_sums(backend, self.periods(kind), problem.weigh(ones))
        return self._given_counts[kind]

    def refit(
        self, learned: Any, left: Problem, sides: Sequence[Posterior], noise: float, sweeps: int
    ) -> Any:
        """That costs several sweeps and changes less each time, so it is done ever more seldom.

        The first kind matters most, and the others take every second turn.
        """
        turn = _turn_after(sweeps, left.sides[0].is_large)
        backend = left.backend
        found = []
        if not turn or (learned and not learned.kinds):
            return learned
        errors = _errors(left, Factors(sides[0].mean, sides[1].mean))
        kinds, olds = learned or (self._kinds(left.weigh(errors)), ())
        due = kinds[: None if turn % 2 else 1]
        for k, kind in enumerate(due):
            periods = self.periods(kind)
            weighted_counts = self._weighted_counts(kind, left)
            given = olds[k] if olds else None, left.weigh(errors), self._root(periods, sides, noise)
            effects, taken = refit(backend, periods, weighted_counts, *given, noise)
            found.append(effects)
            if k + 1 < len(due):
                subtract(backend, periods, taken, errors)
        return Learned(kinds, (*found, *olds[len(due) :]))

    def _kinds(self, errors: Array) -> tuple[int, ...]:
        backend = self._problem.backend
        pattern = self._problem.sides[0].pattern
        kinds = telling_kinds(backend, pattern, self.clock, errors)
        return tuple(kind for kind in kinds if self.periods(kind).scales)

    def left_to_factors(self, learned: Any, problem: Problem) -> Problem:
        if not learned.kinds:
            return problem
        backend = problem.backend
        measured = problem.measured
        values = backend.xp.empty(measured.raw.shape, dtype=problem.map.dtype)

        def fill(part: slice) -> None:
            values[part] = measured.of(measured.raw[part])

        backend.for_each(fill, chunks(values.shape[0], backend.cache_numbers // 16))
        for kind, effects in zip(*learned, strict=True):
            subtract(backend, self.periods(kind), effects.totals, values)
        return problem.with_values(values)

    def complexity(self, learned: Any) -> tuple[float, float]:
        effects = learned.effects
        return sum(each.parameters for each in effects), sum(each.divergence for each in effects)

    def averages(self, kind: int, totals: Array) -> Array:
        """Over each owner's cells."""
        backend = self._problem.backend
        periods = self.periods(kind)
        weighted_counts = self._weighted_counts(kind, self._problem)
        averages = []
        for spans, _, adders in periods.blocks:
            sums = [weighted_counts[spans[0]] * totals[spans[0]], weighted_counts[spans[0]]]
            for add in adders:
                sums = list(map(add, sums))
            averages.append(sums[0] / backend.xp.where(sums[1] > 0, sums[1], 1.0))
        return backend.xp.concat(averages)

    def _root(self, periods: Periods, sides: Sequence[Posterior], noise: float) -> Root:
        """An effect that lasts as long as its owner's cells do belongs in the bias.

        The bias is not moved here, since the next sweep will do that.
        """
        backend = self._problem.backend
        map = self._problem.map
        kind = periods.kind
        if kind == EVERYONE or not map.biased:
            owners = periods.blocks[-1].spans[-1].stop
            return Root(backend.xp.zeros(owners, dtype=map.dtype), float(map.biased))
        mean = sides[kind != ROWS].mean
        prior = sides[kind != ROWS].prior
        ridge = prior.ridge[0, -1]
        excess = mean[:, -1] if prior.rhs is None else mean[:, -1] - prior.rhs[:, -1] / ridge
        return Root(-(backend.allgather(excess) if kind == COLUMNS else excess), noise / ridge)


def _turn_after(sweeps: int, is_large: bool) -> int:
    """Count the refits from 1, or give 0. Small data has them after the sweeps 1, 3, 6, 10, 15…"""
    if is_large:
        return _TURNS_IF_LARGE.get(sweeps, 0)
    turn = math.isqrt(2 * sweeps)
    return turn if turn * (turn + 1) == 2 * sweeps else 0


def _errors(problem: Problem, factors: Factors) -> Array:
    """Find what the factors leave of each value, with no second vector as long as the data."""
    backend = problem.backend
    measured = problem.measured
    errors = problem.map.apply(*factors)

    def subtract_from_values(part: slice) -> None:
        errors[part] = measured.of(measured.raw[part]) - errors[part]

    backend.for_each(subtract_from_values, chunks(errors.shape[0], backend.cache_numbers // 16))
    return errors
