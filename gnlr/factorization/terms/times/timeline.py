"""The step of `vb` that takes the effects of time out of the values."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from gnlr.backend import Array, stretches
from gnlr.factorization.terms.times.periods import COLUMNS, EVERYONE, ROWS, Periods, all_periods
from gnlr.factorization.terms.times.tree import Root, leaf_sums, refitted
from gnlr.solvers.learner import Learner, Posterior
from gnlr.solvers.problem import Demand, Factors, Problem


class Timeline(Learner):
    """What it has learned is the `Effects` of each kind of period."""

    name, demand = "times", Demand.EFFECTS

    def __init__(self, problem: Problem, times: Array) -> None:
        self._problem, self._times = problem, times

    @cached_property
    def periods(self) -> list[Periods]:
        pattern = self._problem.sides[0].pattern
        self.origin, periods = all_periods(self._problem.backend, pattern, self._times)
        return periods

    def _masses_of(self, problem: Problem) -> list[Array]:
        ones = problem.backend.xp.ones(self._times.shape, dtype=problem.map.dtype)
        return [leaf_sums(problem.backend, each, problem.weigh(ones)) for each in self.periods]

    @cached_property
    def _masses(self) -> list[Array]:
        return self._masses_of(self._problem)

    def refitted(
        self, learned: Any, left: Problem, sides: Sequence[Posterior], noise: float, sweeps: int
    ) -> Any:
        """That costs two sweeps and changes less each time, so it is done after the sweeps 1, 3, 6,
        10 and so on. The first kind matters most, and the others take every second turn."""
        turn, backend, found = math.isqrt(2 * sweeps), left.backend, []
        due = self.periods[: None if turn % 2 else 1]
        if turn * (turn + 1) != 2 * sweeps or not due:
            return learned
        masses = self._masses if left.weights is self._problem.weights else self._masses_of(left)
        errors = left.residual(Factors(sides[0].mean, sides[1].mean))
        errors *= -1
        for k, periods in enumerate(due):
            old, root = learned and learned[k], self._root(periods, sides, noise)
            given = masses[k], old, left.weigh(errors), root, noise
            effects, taken = refitted(backend, periods, *given)
            found.append(effects)
            if k + 1 < len(due):
                errors -= backend.look_up(taken, periods.leaves)
        return (*found, *(learned or ())[len(due) :])

    def left_to_factors(self, learned: Any, problem: Problem) -> Problem:
        backend, measured, every = problem.backend, problem.measured, self.periods
        values = backend.xp.empty_like(measured.raw)

        def take_out(part: slice) -> None:
            values[part] = measured.of(measured.raw[part])
            for periods, each in zip(every, learned, strict=True):
                values[part] -= backend.serial().look_up(each.totals, periods.leaves[part])

        backend.for_each(take_out, stretches(values.shape[0], backend.cache_numbers // 16))
        return problem.with_values(values)

    def complexity(self, learned: Any) -> tuple[float, float]:
        return sum(each.parameters for each in learned), sum(each.divergence for each in learned)

    def averages(self, place: int, totals: Array) -> Array:
        """Over each owner's cells, for `self.periods[place]`."""
        backend, periods, mass = self._problem.backend, self.periods[place], self._masses[place]
        averages = []
        for spans, every_parents in periods.blocks:
            sums = [mass[spans[0]] * totals[spans[0]], mass[spans[0]]]
            for parents, above in zip(every_parents, spans[1:], strict=True):
                sums = [backend.group_sums(parents, x, above.stop - above.start) for x in sums]
            averages.append(sums[0] / backend.xp.where(sums[1] > 0, sums[1], 1.0))
        return backend.xp.concat(averages)

    def _root(self, periods: Periods, sides: Sequence[Posterior], noise: float) -> Root:
        """An effect that lasts as long as its owner's cells do belongs in the bias.

        The bias is not moved here, since the next sweep will do that.
        """
        backend, map, kind = self._problem.backend, self._problem.map, periods.kind
        if kind == EVERYONE or not map.biased:
            owners = periods.blocks[-1].spans[-1].stop
            return Root(backend.xp.zeros(owners, dtype=map.dtype), float(map.biased))
        mean, prior = sides[kind != ROWS].mean, sides[kind != ROWS].prior
        (ridge,) = backend.floats(prior.ridge[0, -1])
        excess = mean[:, -1] if prior.pull is None else mean[:, -1] - prior.pull[:, -1] / ridge
        return Root(-(backend.allgather(excess) if kind == COLUMNS else excess), noise / ridge)
