"""How likely a row is to choose each column at all, which orders lists beside the ratings.

A high rating that two people gave says little of what a third will want. So the pattern of cells
gets a low-rank model of its own, as in PureSVD (Cremonesi, Koren and Turrin 2010). A row's vector
is a sum over its cells, and so only the columns' vectors are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from gnlr.backend import Array, Backend, Pattern, host_backend, on_host
from gnlr.backend.threads import blas_threads
from gnlr.completion.factorization import Factorization, Term
from gnlr.completion.likelihoods.own_units import InOwnUnits
from gnlr.completion.renumbering import Renumbering
from gnlr.data.ids import locate
from gnlr.patterns import cells_of_rows, column_counts
from gnlr.solvers.parts.dense import orthonormal
from gnlr.storage.archive import Saved

# Chosen by trial on Ciao, and the three MovieLens sets.
_RANK = 32
_PASSES = 4
_FEW_CELLS = 10  # added to each id's count, before the pattern is divided by its root
_WEIGHT = 20.0  # the deviations of a rating that the likeliest choice can be worth
_PLAIN = 3.0  # times the spread that chance would give the columns' counts
_ABOVE_CHANCE = 1.25  # likewise, for the second singular value

_MOST_CELLS = 2_000_000  # of the rows that are sampled
_FEWEST_CELLS = 500

Vectors = tuple[np.ndarray, ...]  # each (columns, rank): what a cell adds to its row, and its own


@dataclass(frozen=True)
class Choice(Term):
    """The vectors are found when a list is first wanted or the model is saved, and not by a fit.

    There are none if the cells might have been drawn at random.
    """

    name = "choice"

    find: Callable[[], Vectors]

    @classmethod
    def added_to(cls, model: Factorization, earlier: Factorization | None) -> Factorization:
        is_rating = model.average is not None and not isinstance(model.likelihood, InOwnUnits)
        if not is_rating or model.seen.size < _FEWEST_CELLS:
            return model
        choice = cls(partial(_vectors, model.seen))
        old = earlier and earlier.term(cls.name)
        if earlier and old and old.vectors and choice.vectors:
            at = locate(on_host(earlier.ids[1]), on_host(model.ids[1]))
            choice = choice._aligned(old.vectors[1][at] * (at >= 0)[:, None])
        return model.plus(choice)

    @cached_property
    def vectors(self) -> Vectors:
        return self.find()

    def of_rows(self, backend: Backend, cells: Pattern) -> Array:
        """Give each row a vector of length 1. One with no cells is like all the others together."""
        xp = backend.xp
        added, typical = self._placed_on(backend)
        if 8 * cells.size < len(added):  # the kernel copies all that it is given
            met, places = np.unique_inverse(on_host(cells.indices)[:])
            cells = Pattern(cells.offsets, places.astype(np.int32), (cells.shape[0], len(met) + 1))
            added = added[backend.asarray(np.append(met, 0))]
        sums = backend.sparse_product(backend.place(cells), None, added, False) + typical
        return sums / xp.linalg.vector_norm(sums, axis=1, keepdims=True)

    def of_columns(self, backend: Backend, at: Array, scale: float) -> Array:
        own = self.vectors[1][on_host(at)]
        return _WEIGHT * scale * backend.asarray(own, np.float64)

    def renumbered(self, moves: Renumbering) -> Self:
        return self._with(*(moves.rows(1, each, 0) for each in self.vectors))

    def with_new_columns(self, seen: Pattern, columns: np.ndarray) -> Self:
        """Place these columns by the rows that have them, as one more pass would have."""
        if not (self.vectors and len(columns)):
            return self
        host = host_backend()
        added, own = (each.copy() for each in self.vectors)
        counts = column_counts(seen)
        by_column = host.transpose(seen)[0]
        rows = self.of_rows(host, seen)
        known = np.argsort(-counts * own.any(axis=1))[: 20 * _RANK]
        sums = host.sparse_product(
            cells_of_rows(by_column, np.r_[known, columns]), None, rows, False
        )
        mapping = np.linalg.lstsq(sums[: len(known)], own[known], rcond=1e-3)[0]
        own[columns] = sums[len(known) :] @ mapping
        return self._with(added, own)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return dict(zip(("choice_of_rows", "choice_of_cols"), self.vectors, strict=False))

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "choice_of_rows" not in saved:
            return model
        added = saved("choice_of_rows", model.seen.shape[1], None)
        return model.plus(cls(partial(tuple, (added, saved("choice_of_cols", *added.shape)))))

    def _aligned(self, target: np.ndarray) -> Self:
        left, _, right = np.linalg.svd(self.vectors[1].T @ target, full_matrices=False)
        return self._with(*(each @ left @ right for each in self.vectors))

    def _with(self, *vectors: np.ndarray) -> Self:
        return replace(self, find=partial(tuple, vectors))

    def _placed_on(self, backend: Backend) -> list[Array]:
        if backend not in self._placed:
            added, own = self.vectors
            typical = np.linalg.norm(own, axis=1) @ added
            typical *= 1e-4 * abs(added).max() / (np.linalg.norm(typical) or 1.0)
            self._placed[backend] = [
                backend.asarray(x, np.float32) for x in (added, typical + 1e-15)
            ]
        return self._placed[backend]

    @cached_property
    def _placed(self) -> dict[Backend, list[Array]]:
        return {}


def _vectors(seen: Pattern) -> Vectors:
    host = host_backend()
    counts = on_host(seen.counts)
    step = seen.size // _MOST_CELLS + 1
    by_row = cells_of_rows(seen, np.flatnonzero(counts)[::step])
    by_column, _ = host.transpose(by_row)
    row_scales, column_scales = (
        (each.counts[:, None].astype(np.float32) + _FEW_CELLS) ** -0.5
        for each in (by_row, by_column)
    )

    # This is subspace iteration, from a start that leans to the popular columns.
    shape = seen.shape[1], min(_RANK, *by_row.shape)
    block = np.random.default_rng(0).standard_normal(shape, np.float32) / column_scales
    with blas_threads(1):
        for _ in range(_PASSES):
            block = orthonormal(host, block)
            rows = row_scales * host.sparse_product(by_row, None, column_scales * block, False)
            block = column_scales * host.sparse_product(by_column, None, row_scales * rows, False)
        values, axes = np.linalg.eigh(host.gram(rows, rows))
        values = np.maximum(values, 1e-6 * values[-1])
        axes = block @ (axes / values).astype(np.float32)
    if not _has_structure(by_row, by_column, values):
        return ()

    # The weakest component stands for the noise, and each counts as far as it exceeds that.
    own = axes / column_scales
    added = axes * column_scales * (1 - values[0] / values).astype(np.float32)
    return added, own / np.linalg.norm(own, axis=1).max()


def _has_structure(by_row: Pattern, by_column: Pattern, eigenvalues: np.ndarray) -> bool:
    """Say whether columns differ in popularity, or rows in taste, by more than chance allows."""
    rows, columns = by_row.shape
    counts = by_column.counts
    emptiness = 1 - by_row.size / (rows * columns)
    if np.var(counts) > _PLAIN * emptiness * np.mean(counts) > 0:
        return True
    reach = (rows**0.5 + columns**0.5) ** 2 * emptiness / by_row.size
    return len(eigenvalues) > 1 and eigenvalues[-2] > _ABOVE_CHANCE**2 * reach * eigenvalues[-1] > 0
