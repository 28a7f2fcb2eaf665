"""As `RowRule`, for implicit feedback: what it takes to find a new row or column."""

from typing import NamedTuple

from gnlr.backend import Array, Backend
from gnlr.solvers.implicit.events import (
    ROW_POPULARITY,
    Confidence,
    Group,
    Weighting,
    half_sweep,
    targets,
)
from gnlr.solvers.parts.dense import adjoint
from gnlr.solvers.problem import Factors
from gnlr.solvers.row_rule import NewRows

_STEPS = 30  # of conjugate gradients, from zero


class EventRule(NamedTuple):
    weighting: Weighting
    confidence: Confidence
    counts: Factors  # of the cells that each row, and each column, was found from
    mean_counts: tuple[float, float]
    is_transposed: bool = False

    @property
    def per_id(self) -> Factors:
        return self.counts

    def with_per_id(self, counts: Factors) -> "EventRule":
        return self._replace(counts=counts)

    def transposed(self) -> "EventRule":
        counts = Factors(*self.counts[::-1])
        return self._replace(counts=counts, mean_counts=self.mean_counts[::-1], is_transposed=True)

    def solve(self, backend: Backend, new: NewRows, V: Array, biased: bool) -> tuple[Array, Array]:
        """The rows of U, and their counts. All is float64."""
        xp = backend.xp
        powers = (ROW_POPULARITY, self.weighting.popularity)[:: -1 if self.is_transposed else 1]
        counts = xp.astype(new.pattern.counts[:, None], V.dtype), backend.doubled(self.counts.V)
        s, t = (targets(xp, *each) for each in zip(counts, self.mean_counts, powers, strict=True))
        group = Group(new.pattern, self.confidence.of(xp, new.values, new.weights))
        start = Factors(xp.zeros((len(s), V.shape[1]), dtype=V.dtype), V * t)
        solved = half_sweep(backend, group, start, Factors(s, t), self.weighting, _STEPS)
        return solved.own @ adjoint(backend, solved.axes) / s, counts[0]
