"""Finding the best columns of many rows, and judging such lists by cells that were held out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, chunks

_FEWEST_ROWS = 128  # in a block of scores, or reading the other factor would take longest
_MOST_SCORES = 1 << 24


class Ranking(NamedTuple):
    """A line for each row, best first. Scores of −∞ fill a line that ran out of columns."""

    columns: Array
    scores: Array


def best_columns(
    backend: Backend, scores_of: Callable[[slice], Array], hidden: Pattern, rows: Array, n: int
) -> Ranking:
    """`scores_of` scores every column for a chunk of `rows`, so that few scores exist at once.

    Each row leaves out the cells that it has in `hidden`. The row −1 has none.
    """
    xp = backend.xp
    width = max(hidden.shape[1], 1)

    def rank(part: slice) -> tuple[Array, Array]:
        return backend.serial().best_columns(scores_of(part), hidden, rows[part], min(n, width))

    at_once = max(backend.cache_numbers // width, min(_FEWEST_ROWS, _MOST_SCORES // width))
    with backend.trace("recommend"):
        parts = backend.for_each(rank, chunks(rows.shape[0], at_once) or [slice(0, 0)])
    if len(parts) == 1:
        return Ranking(*parts[0])
    return Ranking(*(xp.concat(pieces) for pieces in zip(*parts, strict=True)))


def hits(backend: Backend, ranking: Ranking, wanted: Pattern) -> Array:
    """Say whether each place in the ranking has one of the wanted cells of its row."""
    xp = backend.xp
    width = wanted.shape[1]
    cells = xp.astype(backend.entry_rows(wanted), xp.int64) * width + wanted.indices[:]
    cells = xp.sort(xp.concat([cells, xp.full(1, -1, dtype=xp.int64)]))
    sought = xp.arange(wanted.shape[0], dtype=xp.int64)[:, None] * width + ranking.columns
    nearest = xp.searchsorted(cells, xp.reshape(sought, (-1,)), side="right") - 1
    is_wanted = xp.reshape(xp.take(cells, nearest), sought.shape) == sought
    return is_wanted & (ranking.scores > -math.inf)


def ndcg(hits: Array, wanted: Array, n: int) -> Array:
    """Find each row's normalised discounted cumulative gain, given how many cells it wants."""
    backend = backend_of(hits)
    xp = backend.xp
    ideal_hits = xp.minimum(wanted, min(n, np.iinfo(np.int32).max))
    places = hits.shape[1]
    if n > places and len(wanted):  # a list is cut short if there are few columns
        places = max(places, int(xp.max(ideal_hits)))
    gains = 1 / np.log2(np.arange(places) + 2)
    gains, ideal_gains = backend.send([gains, np.cumsum(gains)], np.float64)
    return xp.astype(hits, xp.float64) @ gains[: hits.shape[1]] / ideal_gains[ideal_hits - 1]


def measures(hits: Array, wanted: Array, n: int) -> dict[str, Array]:
    """Judge the first `n` places of each row's list."""
    xp = backend_of(hits).xp
    hits = xp.astype(hits[:, :n], xp.float64)
    count = xp.sum(hits, axis=1)
    reciprocals = hits / xp.arange(1, hits.shape[1] + 1)
    precisions = xp.sum(reciprocals * xp.cumulative_sum(hits, axis=1), axis=1)
    most = xp.minimum(wanted, min(n, np.iinfo(np.int32).max))
    return {
        "recall": count / wanted,
        "capped_recall": count / most,
        "precision": count / n,
        "ndcg": ndcg(hits, wanted, n),
        "map": precisions / most,
        "mrr": xp.max(reciprocals, axis=1),
        "hit_rate": xp.astype(count > 0, xp.float64),
    }
