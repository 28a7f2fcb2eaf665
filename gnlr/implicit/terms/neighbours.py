"""What the rows that are most like a row have. It keeps the detail that a low rank drops."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, Pattern, Sparse, host_backend
from gnlr.completion.factorization import Factorization, Term
from gnlr.data.history import History
from gnlr.errors import InputError
from gnlr.implicit.reranking import Adjustment, Asked, Reranker
from gnlr.patterns import column_counts, host_pattern
from gnlr.storage.archive import Saved

# Chosen by trial on Gowalla, CiteULike, Last.fm 2K, and the three MovieLens sets as clicks.
NEIGHBOURS = 300
COSINE_VOTE = 0.7
NEIGHBOUR_POPULARITY = 0.2  # the power of its count by which a column's votes are divided

_LINKS_PER_CELL = 150  # that a list may follow, on average


@dataclass(frozen=True)
class Neighbours(Term):
    """They are found when a list is asked for, so all that it keeps is a weight."""

    name = "neighbours"

    weight: float

    def reranker(self, backend: Backend, seen: Pattern, history: History | None) -> Reranker | None:
        return _Votes(backend, seen, self.weight) if self.weight else None

    def settings(self, known: Any) -> Any:
        return replace(known, neighbours=self.weight)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"neighbours": self.weight}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        weight = saved.optional("neighbours")
        if weight is None:
            return model
        if weight < 0 or "unseen_weight" not in saved:
            raise InputError("its weight of neighbours is impossible")
        return model.plus(cls(weight))


class _Votes:
    """Two rows overlap by Σ 1 / count over the columns that they share. A neighbour's vote is that
    over its own count, as in a random walk, plus a cubed cosine, which singles out near copies."""

    def __init__(self, backend: Backend, cells: Pattern, weight: float) -> None:
        seen = host_pattern(cells)
        host = host_backend()
        counts = column_counts(seen)
        self._backend = backend.serial()
        self._seen = backend.place(cells)
        self._row_counts = np.append(seen.counts, [-1])  # which no unknown row has
        self._rows_of_columns = backend.transpose(self._seen)[0]
        self._is_followed = backend.asarray(counts <= _highest_followed(counts))

        rarities = (1 / np.maximum(counts, 1)).astype(np.float32)
        lengths = np.sqrt(host.sparse_product(seen, None, rarities[:, None], False)[:, 0])
        shares = (1 / np.maximum(seen.counts, 1)).astype(np.float32)
        relative = np.maximum(counts, 1) * np.count_nonzero(counts) / max(seen.size, 1)
        self._rarities = backend.asarray(rarities)
        self._shares = backend.asarray(shares)
        self._to_cosines = backend.asarray(1 / np.maximum(shares * lengths, np.float32(1e-20)))
        self._scales = backend.asarray(weight * relative**-NEIGHBOUR_POPULARITY, np.float32)

    def __call__(self, asked: Asked) -> Adjustment:
        backend = self._backend
        xp = backend.xp
        rows = backend.asarray(asked.rows, np.int64)
        cells = self._cells(asked, rows)
        size = len(rows)

        followed = cells.where(xp, self._is_followed[cells.indices])
        links = Sparse(followed, self._rarities[followed.indices])
        neighbours, walks = backend.strongest_products(
            links, Sparse(self._rows_of_columns), self._shares, NEIGHBOURS
        )
        walks = xp.where(neighbours == rows[:, None], 0.0, walks)

        squares = backend.sparse_product(cells, None, self._rarities[:, None], biased=False)
        lengths = xp.sqrt(xp.maximum(squares, 1e-20))
        cosines = walks * self._to_cosines[neighbours] / lengths
        votes = walks + COSINE_VOTE * cosines * cosines * cosines

        offsets = xp.arange(size + 1, dtype=xp.int64) * NEIGHBOURS
        voters = Pattern(offsets, xp.reshape(neighbours, (-1,)), (size, self._seen.shape[0]))
        bonus = backend.dense_product(Sparse(voters, xp.reshape(votes, (-1,))), Sparse(self._seen))
        bonus *= self._scales
        return Adjustment(bonus)

    def _cells(self, asked: Asked, rows: Array) -> Pattern:
        """A device already has the cells of known rows, so it picks them out for itself."""
        backend = self._backend
        if not backend.is_device or (self._row_counts[asked.rows] != asked.cells.counts).any():
            return backend.place(asked.cells)
        own = replace(asked.cells, offsets=backend.asarray(asked.cells.offsets))
        moves = self._seen.offsets[rows] - own.offsets[:-1]
        places = backend.xp.arange(own.size) + moves[backend.entry_rows(own)]
        return replace(own, indices=self._seen.indices[places])


def _highest_followed(counts: np.ndarray) -> int:
    """The most popular columns would take nearly all the work, and say the least."""
    rising = np.sort(counts)
    is_cheap = np.cumsum(rising**2.0) <= _LINKS_PER_CELL * counts.sum()
    return int(rising[is_cheap].max(initial=_LINKS_PER_CELL))
