"""Buying again: how much a row's own counts say of its next event.

Rows are taken to follow a Chinese restaurant process. The next event is in a column in proportion
to the row's count there, plus α times the chance that the model gives that column. A row with n
events then has about α log(1 + n/α) columns, which tells α.
"""

from typing import NamedTuple, Self

import numpy as np

from gnlr.backend import Array, Backend, Pattern, Sparse, host_backend, on_host
from gnlr.completion.factorization import Factorization
from gnlr.patterns import bounds_of_rows, host_pattern, spans

# Chosen by trial on Online Retail, and a synthetic grocer's log.
_TOP_CHANCE = 0.04  # that the model gives to a row's best column
_CONCENTRATIONS = np.geomspace(0.1, 1e5, 61)


class Repeats(NamedTuple):
    """All is on the host."""

    events: Sparse  # in which a cell may come more than once. It has no values if each counts 1
    worth: float  # of one event, as a share of the row's best score

    @classmethod
    def of(cls, model: Factorization) -> Self | None:
        """It is None if no event was repeated."""
        if model.likelihood.feedback != "implicit" or not (model.history or model.record):
            return None
        if model.history:
            events = Sparse(model.history.pattern)
            totals = events.pattern.counts
        else:
            counts = on_host(model.record.values)[:] / model.likelihood.small_count  # type: ignore[attr-defined,union-attr]
            events = Sparse(host_pattern(model.seen), np.minimum(counts, 1e9).astype(np.float32))
            ones = np.ones((model.seen.shape[1], 1), np.float32)
            totals = host_backend().sparse_product(*events, ones, False)[:, 0]
        if totals.sum(dtype=np.float64) <= model.seen.size:
            return None
        sizes, rows = np.unique_counts(totals)
        distinct = [rows @ (x * np.log1p(sizes / x)) for x in _CONCENTRATIONS]
        concentration = np.interp(model.seen.size, distinct, _CONCENTRATIONS)
        return cls(events, 1 / (_TOP_CHANCE * float(concentration)))

    def of_rows(self, rows: np.ndarray) -> Sparse:
        pattern, counts = self.events
        offsets, places = spans(*bounds_of_rows(pattern, rows))
        own = Pattern(offsets, pattern.indices[places], (len(rows), pattern.shape[1]))
        return Sparse(own, None if counts is None else counts[places])

    def added_to(self, backend: Backend, scores: Array, events: Sparse) -> Array:
        """The scores are of all the columns."""
        xp = backend.xp
        best = xp.maximum(xp.max(scores, axis=1, keepdims=True), 1e-6)
        return scores + self.worth * best * dense_counts(backend, events)


def dense_counts(backend: Backend, events: Sparse) -> Array:
    pattern, counts = events
    width = pattern.shape[1]
    same = Pattern(np.arange(width + 1), np.arange(width, dtype=np.int32), (width, width))
    events = Sparse(pattern, np.ones(pattern.size, np.float32) if counts is None else counts)
    return backend.serial().dense_product(*map(backend.place_sparse, (events, Sparse(same))))
