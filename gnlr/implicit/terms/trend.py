"""How much more popular a column is at the moment of asking than it has been on the whole."""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, Pattern
from gnlr.completion.factorization import Factorization, Term
from gnlr.data.history import History
from gnlr.errors import InputError
from gnlr.implicit.popularity import RecentCounts
from gnlr.implicit.reranking import Adjustment, Asked, Reranker
from gnlr.patterns import column_counts
from gnlr.storage.archive import Saved

# Chosen by trial on Globo, and the three MovieLens sets, each cut by time and at each row's last.
LONG_ABSENCE = 30.0  # usual waits, until a row's taste fades


@dataclass(frozen=True)
class Trend(Term):
    """A row that has been away may have changed, so it also leans to everyone's taste."""

    name = "trend"

    strength: float  # the share of a score that follows the trend, after a long absence; below 1
    fresh_strength: float  # the same, straight after an event
    crowd: float  # the weight of everyone's taste, after a long absence

    def adjustment(self, absences: Array, shares: Array, ratios: Array) -> Adjustment:
        """`shares` are those of the rows that have each column."""
        strengths = self.fresh_strength + (self.strength - self.fresh_strength) * absences
        boost = strengths * ratios
        boost += 1 - strengths
        return Adjustment(self.crowd * absences * shares, boost)

    def reranker(self, backend: Backend, seen: Pattern, history: History | None) -> Reranker:
        assert history is not None
        evidence = TrendEvidence(backend, seen, history)
        return lambda asked: self.adjustment(*evidence(asked))

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"trend": np.array(astuple(self), float)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        numbers = saved.optional("trend", 3)
        if numbers is None:
            return model
        if model.history is None or numbers.min() < 0 or numbers[:2].max() >= 1:
            raise InputError("its trend is impossible")
        return model.plus(cls(*numbers.tolist()))


class TrendEvidence:
    """Gives what `Trend.adjustment` takes."""

    def __init__(self, backend: Backend, seen: Pattern, history: History) -> None:
        self._backend = backend
        self._end = history.end
        counts = column_counts(seen)
        self._of_rows = backend.asarray(counts[None, :] / seen.shape[0], np.float32)
        self._of_cells = np.maximum(counts, 1) / max(seen.size, 1)
        self._is_timeless = column_counts(history.pattern) == 0
        self._recent = RecentCounts(history, history.half_life)

    def __call__(self, asked: Asked) -> tuple[Array, Array, Array]:
        ends = asked.latest.offsets[1:]
        counts = asked.latest.counts
        waits = np.append(asked.ages, [np.inf])[np.where(counts, ends - 1, -1), None]
        absences = self._backend.asarray(1 - 1 / (1 + (waits / LONG_ABSENCE) ** 2), np.float32)
        if (asked.moments >= self._end).all():
            return absences, self._of_rows, self.at_the_end
        moments, places = np.unique_inverse(np.minimum(asked.moments, self._end))
        ratios = self._backend.asarray(np.stack([self._ratios(moment) for moment in moments]))
        return absences, self._of_rows, ratios[self._backend.asarray(places)]

    @cached_property
    def at_the_end(self) -> Array:
        return self._backend.asarray(self._ratios(self._end)[None, :])

    def _ratios(self, moment: float) -> np.ndarray:
        """Each column's recent share of the events, over its share on the whole."""
        counts = self._recent.at(moment)
        ratios = (counts / (self._of_cells * (counts.sum() or 1.0))).astype(np.float32)
        ratios[self._is_timeless] = 1
        return ratios
