"""What terms know of the rows whose lists are asked for, and what they may do to the scores."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Pattern
from gnlr.data.history import History


class Asked(NamedTuple):
    """All is on the host."""

    rows: np.ndarray  # their positions, or −1
    cells: Pattern
    moments: Any = None  # these three, if the model has a history
    latest: Any = None  # a pattern of each row's last few events before its moment, oldest first
    ages: Any = None  # of those, in the history's usual waits


class Adjustment(NamedTuple):
    """Scores become (scores + bonus) × boost.

    Each is a number or, where the scores lie, one row or a row for each.
    """

    bonus: Any = 0
    boost: Any = 1  # above 0

    def of(self, scores: Array, columns: Any = slice(None)) -> Array:
        """In place, for the scores of these columns."""
        if np.ndim(self.bonus):
            scores += self.bonus[:, columns]
        if np.ndim(self.boost):
            scores *= self.boost[:, columns]
        return scores


Reranker = Callable[[Asked], Adjustment]
LATEST = 12  # events of a row that may bear on its next


def asked_of(
    rows: np.ndarray, cells: Pattern, history: History | None, moments: np.ndarray | None
) -> Asked:
    """A moment that is missing is the present one."""
    if history is None:
        return Asked(rows, cells)
    now = history.now(rows)
    moments = now if moments is None else np.where(np.isnan(moments), now, moments)
    latest = history.latest(rows, moments, LATEST)
    waits = np.maximum(moments.repeat(latest.pattern.counts) - latest.times, 0)
    ages = waits / history.usual_wait
    return Asked(rows, cells, moments, latest.pattern, ages)


def asked_by_visitor(oldest_first: Pattern, cells: Pattern, history: History | None) -> Asked:
    """Its last event is taken to be now, and the others to have come at the usual pace."""
    rows = np.full(1, -1)
    last = oldest_first.indices[-LATEST:]
    if history is None:
        return Asked(rows, cells)
    latest = Pattern(np.array([0, len(last)]), last, cells.shape)
    now = oldest_first.size + 1.0 if history.has_steps else history.end
    return Asked(rows, cells, np.full(1, now), latest, np.arange(1.0 * len(last))[::-1])


def combined(rerankers: Sequence[Reranker], asked: Asked) -> Adjustment:
    whole, *others = [each(asked) for each in rerankers] or [Adjustment()]
    for each in others:
        boost = whole.boost * each.boost if np.ndim(whole.boost) else each.boost
        bonus = whole.bonus + each.bonus if np.ndim(each.bonus) else whole.bonus
        whole = Adjustment(bonus, boost)
    return whole
