"""How fast popularity changes. The history is cut at several moments, and popular lists are judged
by what its rows did next. One cut would not do, since a few columns decide each."""

from typing import Any

import numpy as np

from gnlr.backend import host_backend, sorted_set
from gnlr.data.history import History
from gnlr.implicit.popularity import RecentCounts
from gnlr.ranking import ndcg

_CUTS = np.linspace(0.6, 0.97, 16)  # as shares of the events
_HORIZON = 0.03  # likewise
_ROWS = 300
_CANDIDATES = 300
_DEPTH = 20
_FEWEST_EVENTS = 30  # in a half-life
_SEEN = 1
_WANTED = 2


def chosen_half_life(history: History) -> float:
    times = history.timeline[2]
    moments = np.unique(times[(_CUTS * len(times)).astype(int)])
    cuts = [_Cut(history, moment) for moment in moments if moment < history.end]
    longest = 2.0 ** np.ceil(np.log2(8 * max(history.end - times[0], 1.0)))
    if not cuts:
        return float(longest)
    shortest = np.median([cut.moment - times[max(cut.length - _FEWEST_EVENTS, 0)] for cut in cuts])
    steps = np.diff(times[cuts[0].length - 1 :])
    shortest = max(shortest, steps[steps > 0].min() / 2)
    half_lives = longest / 2.0 ** np.arange(max(np.log2(longest / shortest), 1))
    gains = []
    for half_life in half_lives:
        recent = RecentCounts(history, half_life)
        gains.append(sum(cut.gain(recent.at(cut.moment)) for cut in cuts))
    smoothed = np.convolve(np.pad(gains, 1, "edge"), [1, 2, 1], "valid")
    return float(half_lives[np.argmax(smoothed)])


class _Cut:
    """Some of the rows that were active just after a moment, and what they met before and then."""

    def __init__(self, history: History, moment: float) -> None:
        rows, _, times = history.timeline
        self.moment = moment
        self.length = int(np.searchsorted(times, moment, "right"))
        end = times[min(self.length + int(_HORIZON * len(times)), len(times) - 1)]
        active = sorted_set(rows[self.length : np.searchsorted(times, end, "right")])
        own = history.of_rows(active[:: len(active) // _ROWS + 1])
        own = own.where(own.times <= end)
        met, columns = np.unique_inverse(own.pattern.indices)
        self._places = np.full(own.pattern.shape[1], -1, np.int32)
        self._places[met] = np.arange(len(met))
        self._states: Any = np.zeros((len(met) + 1, own.pattern.shape[0]), np.int8)
        cells = (columns, host_backend().entry_rows(own.pattern))
        is_past = own.times <= moment
        self._states[cells] = _WANTED
        self._states[tuple(each[is_past] for each in cells)] = _SEEN
        self._wanted = np.maximum(np.count_nonzero(self._states == _WANTED, axis=0), 1)

    def gain(self, forecast: np.ndarray) -> float:
        """The mean NDCG, if every row is shown the top of this that it has not seen."""
        top = np.argpartition(-forecast, min(_CANDIDATES, len(forecast) - 1))[:_CANDIDATES]
        states = self._states[self._places[top[np.lexsort((top, -forecast[top]))]]]
        places = np.cumsum(states != _SEEN, axis=0, dtype=np.int16)
        is_hit = (states == _WANTED) & (places <= _DEPTH)
        hits = np.zeros((states.shape[1], _DEPTH))
        hits[np.nonzero(is_hit)[1], places[is_hit] - 1] = 1
        return float(ndcg(hits, self._wanted, _DEPTH).mean())
