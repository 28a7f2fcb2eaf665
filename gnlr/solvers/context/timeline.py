"""The step of `vb` that takes the effects of time out of the values."""

from collections.abc import Sequence

from gnlr.backend import Array
from gnlr.solvers.context.periods import COLUMNS, EVERYONE, ROWS, all_periods
from gnlr.solvers.context.time_effects import Effects, Root, leaf_sums, refitted
from gnlr.solvers.parts.belief import Belief
from gnlr.solvers.problem import Factors, Problem


class Timeline:
    def __init__(self, problem: Problem) -> None:
        backend, self._problem = problem.backend, problem
        self.origin, self.periods = all_periods(backend, problem.sides[0].pattern, problem.times)
        weights = problem.weigh(backend.xp.ones(problem.times.shape, dtype=problem.map.dtype))
        self._masses = [leaf_sums(backend, each, weights) for each in self.periods]

    def refitted(
        self, old: Sequence[Effects], beliefs: Sequence[Belief], timeless: Problem, noise: float
    ) -> tuple[Effects, ...]:
        """`timeless` is the problem without the old effects."""
        backend, found = self._problem.backend, []
        errors = timeless.residual(Factors(beliefs[0].mean, beliefs[1].mean))
        errors *= -1
        for k, (periods, mass) in enumerate(zip(self.periods, self._masses, strict=True)):
            root, weighted = self._root(periods.kind, beliefs, noise), timeless.weigh(errors)
            effects, taken = refitted(
                backend, periods, mass, old[k] if old else None, weighted, root, noise
            )
            found.append(effects)
            if k + 1 < len(self.periods):
                errors -= backend.look_up(taken, periods.leaves)
        return tuple(found)

    def without(self, effects: Sequence[Effects]) -> Problem:
        problem = self._problem
        if not effects:
            return problem
        raw, shift, scale = problem.measured.raw, problem.measured.shift, problem.measured.scale
        values: Array = raw - shift
        values /= scale
        for periods, each in zip(self.periods, effects, strict=True):
            values -= problem.backend.look_up(each.totals, periods.leaves)
        return problem.with_values(values)

    def _root(self, kind: int, beliefs: Sequence[Belief], noise: float) -> Root:
        """An effect that lasts as long as its owner's cells do belongs in the bias.

        The bias is not moved here, since the next sweep will do that.
        """
        backend = self._problem.backend
        if kind == EVERYONE or not self._problem.map.biased:
            return Root(0.0, float(self._problem.map.biased))
        mean, prior = beliefs[kind != ROWS].mean, beliefs[kind != ROWS].prior
        (ridge,) = backend.floats(prior.ridge[0, -1])
        excess = mean[:, -1] if prior.pull is None else mean[:, -1] - prior.pull[:, -1] / ridge
        return Root(-(backend.allgather(excess) if kind == COLUMNS else excess), noise / ridge)
