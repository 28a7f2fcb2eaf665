"""How popular each column has lately been, at any moment of a history."""

from functools import cached_property

import numpy as np

from gnlr.backend import chunks
from gnlr.data.history import History

_LEAST_STRIDE = 1 << 12  # events between snapshots


class RecentCounts:
    """An event counts half as much for each half-life by which it precedes the latest one."""

    def __init__(self, history: History, half_life: float) -> None:
        self._history = history
        self._half_life = half_life
        self._width = history.pattern.shape[1]
        self._stride = max(self._width, _LEAST_STRIDE)  # so that snapshots grow as events do

    def at(self, moment: float) -> np.ndarray:
        """Of the events up to this moment, and no later ones."""
        if moment >= self._history.end:
            return self._at_the_end
        length = int(np.searchsorted(self._history.timeline[2], moment, "right"))
        if not length:
            return np.zeros(self._width)
        snapshot = (length - 1) // self._stride
        return self._advanced(self._snapshots[snapshot], slice(snapshot * self._stride, length))

    @cached_property
    def _at_the_end(self) -> np.ndarray:
        history = self._history
        return self._counted(history.pattern.indices, history.times, history.end)

    @cached_property
    def _snapshots(self) -> list[np.ndarray]:
        found = [np.zeros(self._width, np.float32)]
        for part in chunks(self._history.pattern.size, self._stride)[:-1]:
            found.append(self._advanced(found[-1], part).astype(np.float32))
        return found

    def _advanced(self, counts: np.ndarray, part: slice) -> np.ndarray:
        """From the counts before a chunk of the timeline, those after it."""
        _, columns, times = self._history.timeline
        before = times[max(part.start - 1, 0)]
        now = times[part.stop - 1]
        faded = counts * float(np.exp2((before - now) / self._half_life))
        return faded + self._counted(columns[part], times[part], now)

    def _counted(self, columns: np.ndarray, times: np.ndarray, now: float) -> np.ndarray:
        half_lives = np.clip((now - times) / self._half_life, 0, 100).astype(np.float32)
        return np.bincount(columns, np.exp2(-half_lives), self._width)
