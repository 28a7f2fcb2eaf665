"""Whom the columns of the moment appeal to. They are too new for their factors to say it well."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gnlr.backend import Backend, Pattern, host_backend
from gnlr.completion.factorization import Factorization, Term
from gnlr.data.history import History
from gnlr.errors import InputError
from gnlr.implicit.popularity import RecentCounts
from gnlr.implicit.reranking import Adjustment, Asked, Reranker
from gnlr.patterns import host_pattern
from gnlr.storage.archive import Saved

# Chosen by trial on Globo, and the three MovieLens sets, each cut by time and at each row's last.
HOT_COLUMNS = 31  # that have an audience
AUDIENCE_SHARE = 0.06  # of the events: the latest, from which that is found
FEW_MEETINGS = 3  # added to those that are found, and to those that are expected

_LARGEST_EXPONENT = 3.0


@dataclass(frozen=True)
class Audience(Term):
    """It rests on the latest events, so it serves no moment before the end of the history."""

    name = "audience"

    weight: float

    def reranker(self, backend: Backend, seen: Pattern, history: History | None) -> Reranker:
        assert history is not None
        host = host_backend(1)
        recent = RecentCounts(history, history.half_life).at(history.end)
        hot = np.argsort(-recent, kind="stable")[:HOT_COLUMNS]
        lifts = self.weight * _lifts(host_pattern(seen), history, hot)

        def adjustment(asked: Asked) -> Adjustment:
            met, places = np.unique_inverse(
                asked.cells.indices
            )  # the kernel copies all it is given
            cells = Pattern(
                asked.cells.offsets, places.astype(np.int32), (len(asked.rows), len(met))
            )
            sums = host.sparse_product(cells, None, lifts[met], False)
            sums *= ((asked.moments >= history.end) / np.maximum(asked.cells.counts, 1) ** 0.5)[
                :, None
            ]
            of_hot = np.exp(sums.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
            boost = backend.xp.ones(asked.cells.shape, dtype=np.float32)
            boost[:, backend.asarray(hot)] = backend.asarray(of_hot)
            return Adjustment(boost=boost)

        return adjustment

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"audience": self.weight}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        weight = saved.optional("audience")
        if weight is None:
            return model
        if model.history is None:
            raise InputError("it has an audience, but no history")
        return model.plus(cls(weight))


def _lifts(seen: Pattern, history: History, hot: np.ndarray) -> np.ndarray:
    """The logarithm of how much more often than others each column's rows have met each hot one."""
    host = host_backend()
    places = np.full(seen.shape[1], len(hot))
    places[hot] = np.arange(len(hot))
    latest = history.where(history.times > history.time_before_latest(AUDIENCE_SHARE)).pattern
    met = np.zeros((seen.shape[0], len(hot) + 1), np.float32)
    np.add.at(met, (host.entry_rows(latest), places[latest.indices]), np.float32(1))
    shares = met.sum(axis=0) / max(latest.size, 1)
    met /= np.maximum(seen.counts[:, None], 1) ** 0.5
    found = host.sparse_product(host.transpose(seen)[0], None, met, False)
    expected = found.sum(axis=1, keepdims=True) * shares
    lifts = np.log((found + FEW_MEETINGS) / (expected + FEW_MEETINGS))[:, :-1]
    lifts[hot, np.arange(len(hot))] = 0
    return np.ascontiguousarray(lifts, np.float32)
