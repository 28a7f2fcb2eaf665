"""What tends to follow the columns that a row has just met. It fades with the time since."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import Backend, Pattern, Sparse, host_backend
from gnlr.completion.factorization import Factorization, Term
from gnlr.completion.renumbering import Renumbering
from gnlr.data.history import History
from gnlr.errors import InputError
from gnlr.implicit.reranking import LATEST, Adjustment, Asked, Reranker
from gnlr.patterns import cells_of_rows, spans
from gnlr.storage.archive import Saved

# Chosen by trial on Globo, and the three MovieLens sets, each cut by time and at each row's last.
FOLLOWERS = 100  # of each column
FOLLOWER_POPULARITY = 0.25  # the power of its count by which a follower is divided
FEW_EVENTS = 5  # added to a column's count, since a rare one's followers are mostly chance
STEP_BACK = 0.8  # the weight of an event, as a share of that of the next
PATIENCE = 2.0  # usual waits, until an event fades
FADING = 0.75  # the power of its age by which an event then fades

_LINKED_AT_ONCE = 1 << 16  # events


@dataclass(frozen=True)
class Succession(Term):
    name = "sequence"

    followers: Sparse  # the strongest of each column
    weight: float = 1.0

    @classmethod
    def of(cls, history: History) -> Self:
        host = host_backend()
        pattern = history.pattern
        times = history.times
        width = pattern.shape[1]
        rows = host.entry_rows(pattern)
        offsets, (places,) = host.group_by(pattern.indices, width, np.arange(pattern.size))
        events = Pattern(offsets, places, (width, pattern.size))
        scales = ((events.counts + FEW_EVENTS) ** -FOLLOWER_POPULARITY).astype("f4")
        same = Sparse(Pattern(np.arange(width + 1), np.arange(width, dtype="i4"), (width, width)))

        def strongest(part: slice) -> tuple[np.ndarray, ...]:
            own = cells_of_rows(events, np.r_[part])
            counts = np.minimum(pattern.offsets[rows[own.indices] + 1] - own.indices - 1, LATEST)
            starts, later = spans(own.indices + 1, counts)
            earlier = own.indices.repeat(counts)
            weights = _recency(
                later - earlier, (times[later] - times[earlier]) / history.usual_wait
            )
            pairs = Pattern(starts[own.offsets], pattern.indices[later], (own.shape[0], width))
            given = Sparse(pairs, weights), same, scales, FOLLOWERS
            columns, values = host.serial().strongest_products(*given)
            values /= own.counts[:, None] + FEW_EVENTS
            return np.count_nonzero(values, axis=1), columns[values > 0], values[values > 0]

        parts = host.for_each(strongest, _by_events(offsets))
        counts, columns, values = map(np.concat, zip(*parts, strict=True))
        links = Pattern(np.cumulative_sum(counts, include_initial=True), columns, (width, width))
        return cls(Sparse(links, values))

    def reranker(self, backend: Backend, seen: Pattern, history: History | None) -> Reranker:
        followers = backend.place_sparse(self.followers)

        def adjustment(asked: Asked) -> Adjustment:
            pattern = asked.latest
            steps = pattern.offsets[1:].repeat(pattern.counts) - np.arange(pattern.size)
            weights = self.weight * _recency(steps, asked.ages)
            latest = backend.place_sparse(Sparse(pattern, weights))
            return Adjustment(backend.serial().dense_product(latest, followers))

        return adjustment

    def renumbered(self, moves: Renumbering) -> Self:
        links, (values,) = moves.cells(*self.followers, side=1)
        return replace(self, followers=Sparse(links, values))

    def after_forgetting(self, model: Factorization) -> Self:
        assert model.history is not None
        return replace(self.of(model.history), weight=self.weight)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        links, values = self.followers
        own = {"follower_offsets": links.offsets, "follower_columns": links.indices}
        return own | {"follower_strengths": values, "sequence": self.weight}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        weight = saved.optional("sequence")
        if weight is None:
            return model
        if model.history is None or weight <= 0:
            raise InputError("its sequence is impossible")
        links = saved.pattern("follower", (model.seen.shape[1],) * 2)
        values = saved("follower_strengths", links.size).astype(np.float32, copy=False)
        return model.plus(cls(Sparse(links, values), weight))


def _recency(steps: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The weight of events that lie so many steps, and so many usual waits, in the past."""
    faded = np.float32(STEP_BACK) ** np.arange(-1, LATEST, dtype=np.float32)
    return faded[steps] * (1 + ages.astype(np.float32) / PATIENCE) ** np.float32(-FADING)


def _by_events(offsets: np.ndarray) -> list[slice]:
    """Chunks of columns that have about as many events each."""
    work = offsets + np.arange(len(offsets)) * (FOLLOWERS // LATEST)
    starts = np.unique(np.searchsorted(work, np.arange(0, work[-2] + 1, _LINKED_AT_ONCE)))
    return [*map(slice, starts, [*starts[1:], len(offsets) - 1])]
