"""Finding the best columns of many rows, and judging such lists by cells that were held out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, chunks, on_host
from gnlr.patterns import has_cells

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


def hits(ranking: Ranking, wanted: Pattern) -> np.ndarray:
    """Whether each place in the ranking has one of the wanted cells of its row."""
    found = has_cells(wanted, np.arange(wanted.shape[0])[:, None], on_host(ranking.columns))
    return found & (on_host(ranking.scores) > -math.inf)


def ndcg(hits: np.ndarray, wanted: np.ndarray, n: int) -> np.ndarray:
    """Each row's normalised discounted cumulative gain, given how many cells it has to find."""
    ideal_hits = np.minimum(wanted, n)
    places = max(hits.shape[1], int(ideal_hits.max(initial=0)))
    gains = 1 / np.log2(np.arange(places) + 2)
    return hits @ gains[: hits.shape[1]] / np.cumsum(gains)[ideal_hits - 1]


def measures(hits: np.ndarray, wanted: np.ndarray, n: int) -> dict[str, np.ndarray]:
    """Of the first `n` places of each row's list."""
    hits = hits[:, :n]
    count = hits.sum(axis=1)
    reciprocals = hits / np.arange(1, hits.shape[1] + 1)
    return {
        "recall": count / wanted,
        "precision": count / n,
        "ndcg": ndcg(hits, wanted, n),
        "map": (reciprocals * hits.cumsum(axis=1)).sum(axis=1) / np.minimum(wanted, n),
        "mrr": reciprocals.max(axis=1),
        "hit_rate": 1.0 * (count > 0),
    }
