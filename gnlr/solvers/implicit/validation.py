"""Judging factors by how they rank some events that they were not fitted to."""

import numpy as np

from gnlr.backend import Array, Pattern, on_host
from gnlr.ranking import best_columns, cells_of_rows, hits, ndcg
from gnlr.solvers.implicit.events import Events, Group
from gnlr.solvers.implicit.ials import IALSState

_HELD_OUT = 0.15  # of the cells of a judged row
_JUDGED = 1000, 6000  # the fewest and the most rows
_SCORES_PER_EVENT = 100  # at which judging costs about as much as a sweep
_DEPTH = 100  # of the lists; shorter ones give a noisier figure


class Validation:
    """The same cells are held out however many processes share the rows."""

    def __init__(self, events: Events, seed: int) -> None:
        backend, (pattern, confidence) = events.backend, events.rows
        chosen = _drawn(events, np.random.default_rng(seed))
        held_out, rest = (_where(backend.xp, pattern, mask) for mask in (chosen, ~chosen))
        rest_confidence = None if confidence is None else confidence[~chosen]
        self.training = Events(backend, Group(rest, rest_confidence), events.shape, events.dtype)
        self.size = events.size - self.training.size
        rows = np.flatnonzero(on_host((held_out.counts > 0) & (rest.counts > 0)))
        self._rows, self._wanted = backend.asarray(rows), cells_of_rows(held_out, rows)

    def score(self, state: IALSState) -> float:
        """The sum of the judged rows' NDCG."""
        events, (U, V) = self.training, state.factors
        backend, rows, wanted = events.backend, self._rows, self._wanted
        V = backend.allgather(V / events.targets(state.weighting.popularity).V)
        ranking = best_columns(
            backend.local, lambda part: U[rows[part], :] @ V.T, events.rows.pattern, rows, _DEPTH
        )
        gains = backend.asarray(ndcg(hits(ranking, wanted), wanted.counts, _DEPTH))
        return backend.floats(backend.total(gains))[0]


def _drawn(events: Events, rng: np.random.Generator) -> Array:
    """A random mask of the cells, from one random number for each row and one for each column."""
    backend, (rows, columns) = events.backend, events.shape
    judged = np.clip(_SCORES_PER_EVENT * events.size / columns, *_JUDGED)
    judged *= rows / backend.count(
        backend.xp.count_nonzero(events.rows.pattern.counts)
    )  # some rows may be empty
    left = rng.uniform(1, 1000, (rows, 1)) * (rng.random((rows, 1)) < judged / rows)
    right = rng.uniform(1, 1000, (columns, 1))
    left, right = backend.asarray(left[backend.own(0)]), backend.asarray(right)
    products = backend.local.sampled_product(events.rows.pattern, left, right, False)
    products %= 1
    return products > 1 - _HELD_OUT


def _where(xp: Array, pattern: Pattern, mask: Array) -> Pattern:
    offsets = xp.searchsorted(xp.nonzero(mask)[0], pattern.offsets)
    return Pattern(offsets, pattern.indices[mask], pattern.shape)
