"""The step of `vb` that takes the effects of time out of the values."""

import math
from collections.abc import Sequence

from gnlr.backend import Array, stretches
from gnlr.solvers.context.periods import COLUMNS, EVERYONE, ROWS, Periods, all_periods
from gnlr.solvers.context.time_effects import Effects, Root, leaf_sums, refitted
from gnlr.solvers.parts.belief import Belief
from gnlr.solvers.problem import Factors, Problem


class Timeline:
    def __init__(self, problem: Problem) -> None:
        backend, self._problem = problem.backend, problem
        self.origin, self.periods = all_periods(backend, problem.sides[0].pattern, problem.times)
        weights = problem.weigh(backend.xp.ones(problem.times.shape, dtype=problem.map.dtype))
        self._masses = [leaf_sums(backend, each, weights) for each in self.periods]

    def due_after(self, sweeps: int) -> int:
        """How many kinds of effect to refit now.

        That costs two sweeps and changes less each time, so it is done after the sweeps 1, 3, 6,
        10 and so on. The first kind matters most, and the others take every second turn.
        """
        turn = math.isqrt(2 * sweeps)
        if turn * (turn + 1) != 2 * sweeps:
            return 0
        return len(self.periods) if turn % 2 else min(len(self.periods), 1)

    def refitted(
        self,
        kinds: int,
        old: Sequence[Effects],
        beliefs: Sequence[Belief],
        timeless: Problem,
        noise: float,
    ) -> tuple[Effects, ...]:
        """`timeless` is the problem without the old effects."""
        backend, found = self._problem.backend, []
        errors = timeless.residual(Factors(beliefs[0].mean, beliefs[1].mean))
        errors *= -1
        for k, (periods, mass) in enumerate(zip(self.periods[:kinds], self._masses, strict=False)):
            root, weighted = self._root(periods, beliefs, noise), timeless.weigh(errors)
            effects, taken = refitted(
                backend, periods, mass, old[k] if old else None, weighted, root, noise
            )
            found.append(effects)
            if k + 1 < kinds:
                errors -= backend.look_up(taken, periods.leaves)
        return (*found, *old[kinds:])

    def without(self, effects: Sequence[Effects]) -> Problem:
        problem = self._problem
        if not effects:
            return problem
        backend, measured = problem.backend, problem.measured
        values = backend.xp.empty_like(measured.raw)

        def take_out(part: slice) -> None:
            values[part] = measured.of(measured.raw[part])
            for periods, each in zip(self.periods, effects, strict=True):
                values[part] -= backend.serial().look_up(each.totals, periods.leaves[part])

        backend.for_each(take_out, stretches(values.shape[0], backend.cache_numbers // 16))
        return problem.with_values(values)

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

    def _root(self, periods: Periods, beliefs: Sequence[Belief], noise: float) -> Root:
        """An effect that lasts as long as its owner's cells do belongs in the bias.

        The bias is not moved here, since the next sweep will do that.
        """
        backend, map, kind = self._problem.backend, self._problem.map, periods.kind
        if kind == EVERYONE or not map.biased:
            owners = periods.blocks[-1].spans[-1].stop
            return Root(backend.xp.zeros(owners, dtype=map.dtype), float(map.biased))
        mean, prior = beliefs[kind != ROWS].mean, beliefs[kind != ROWS].prior
        (ridge,) = backend.floats(prior.ridge[0, -1])
        excess = mean[:, -1] if prior.pull is None else mean[:, -1] - prior.pull[:, -1] / ridge
        return Root(-(backend.allgather(excess) if kind == COLUMNS else excess), noise / ridge)
