"""Every event with its own time, on the host."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnlr.backend import Pattern, host_backend, on_host
from gnlr.data.cells import Cells
from gnlr.patterns import bounds_of_rows, gathered, spans, with_rows

_WITNESSES = 20  # rows, whose events must show that time has moved on
_ROWS_FOR_A_WITNESS = 10
_MOST_STEPS = 100_000
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class History:
    """By row, and then oldest first. A row may have a column more than once."""

    pattern: Pattern
    times: np.ndarray
    half_life: float = math.inf  # at which recent popularity best foretold what came next
    usual_wait: float = 1.0  # between two moments at which a row had events

    @classmethod
    def of(cls, cells: Cells) -> "History":
        """Those of every process."""
        host = cells.shared(host_backend())
        events = cells.events
        pattern = gathered(host, events.pattern)
        times = host.allgather(on_host(events.times)[:])
        rows = host.entry_rows(pattern)
        history = _in_order(rows, pattern.indices[:], times, pattern.shape)
        waits = np.diff(history.times)[rows[1:] == rows[:-1]]
        return replace(
            history, usual_wait=float(np.median(waits[waits > 0])) if waits.any() else 1.0
        )

    @cached_property
    def end(self) -> float:
        """This is "now". A few rows cannot move it far, since their clocks may be wrong.

        An event that claims to be later counts as happening now.
        """
        lasts = self.times[self.pattern.offsets[1:][self.pattern.counts > 0] - 1]
        count = min(_WITNESSES, len(lasts) // _ROWS_FOR_A_WITNESS)
        if count < 2:
            return float(lasts.max(initial=-math.inf))
        latest = np.sort(np.partition(lasts, -2 * count)[-2 * count :])
        horizon = latest[count] + 3 * (latest[count] - latest[0])
        return float(latest[latest <= horizon].max())

    @cached_property
    def has_steps(self) -> bool:
        """Whether the times only number each row's own steps, so that rows share no clock."""
        if self.usual_wait != 1 or not 0 <= self.end < _MOST_STEPS:
            return False
        firsts = self.times[self.pattern.offsets[:-1][self.pattern.counts > 0]]
        return bool(np.mean((firsts == 0) | (firsts == 1)) > _NEARLY_ALL)

    def now(self, rows: np.ndarray) -> np.ndarray:
        """Give the present moment of each of these rows."""
        if not self.has_steps:
            return np.full(len(rows), self.end)
        starts, counts = bounds_of_rows(self.pattern, rows)
        return np.where(counts > 0, self.times[starts + counts - 1] + 1, 1.0)

    @cached_property
    def timeline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and times of all the events, oldest first."""
        order = np.argsort(self.times, kind="stable")
        rows = host_backend().entry_rows(self.pattern)
        return rows[order], self.pattern.indices[order], self.times[order]

    def time_before_latest(self, share: float) -> float:
        """Of the events, about this share are later. If there are two moments, some always are."""
        earlier = self.times[self.times < self.end]
        place = min(int((1 - share) * len(self.times)), len(earlier) - 1)
        if len(earlier):
            return float(np.partition(earlier, place)[place])
        return self.end

    def where(self, chosen: np.ndarray) -> "History":
        return replace(self, pattern=self.pattern.where(np, chosen), times=self.times[chosen])

    def of_rows(self, rows: np.ndarray) -> "History":
        return self._runs(*bounds_of_rows(self.pattern, rows))

    def latest(self, rows: np.ndarray, moments: np.ndarray, most: int) -> "History":
        """Of each of these rows, the last few events up to its own moment."""
        starts, counts = bounds_of_rows(self.pattern, rows)
        if (moments < self.end).any():
            own = self._runs(starts, counts)
            moments = np.where(moments < self.end, moments, math.inf)
            counts = own.pattern.where(np, own.times <= moments.repeat(counts)).counts
        kept = np.minimum(counts, most)
        return self._runs(starts + counts - kept, kept)

    def has(self, rows: np.ndarray, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Say which of these events it already has."""
        touched, places = np.unique_inverse(rows)
        known, sought = (
            np.rec.fromarrays(each, dtype="i8,i4,f8")
            for each in (self.of_rows(touched)._events(), (places, columns, times))
        )
        return np.isin(sought, known)

    def joined(
        self, rows: np.ndarray, columns: np.ndarray, times: np.ndarray, replaces: bool
    ) -> "History":
        """Add these events. If it `replaces`, they are all that their rows then have."""
        touched, places = np.unique_inverse(rows)
        old = self.of_rows(np.full(len(touched), -1) if replaces else touched)
        pairs = zip(old._events(), (places, columns, times), strict=True)
        rows, columns, times = map(np.concat, pairs)
        new = _in_order(rows, columns, times, old.pattern.shape)
        pattern, (times,) = with_rows(self.pattern, touched, new.pattern, (self.times, new.times))
        return replace(self, pattern=pattern, times=times)

    def _events(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return host_backend().entry_rows(self.pattern), self.pattern.indices, self.times

    def _runs(self, starts: np.ndarray, counts: np.ndarray) -> "History":
        offsets, places = spans(starts, counts)
        shape = (len(starts), self.pattern.shape[1])
        return History(Pattern(offsets, self.pattern.indices[places], shape), self.times[places])


def _in_order(
    rows: np.ndarray, columns: np.ndarray, times: np.ndarray, shape: tuple[int, int]
) -> History:
    """Events of one moment are shuffled, or the order of their ids would pass for a sequence."""
    order = np.random.default_rng(0).permutation(len(times))
    order = order[np.argsort(times[order], kind="stable")]
    offsets, (order,) = host_backend().group_by(rows[order].astype(np.int32), shape[0], order)
    return History(Pattern(offsets, columns[order], shape), times[order])
