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

from gnlr.backend import Array, Backend, Compact, Pattern, backend_of, host_backend, on_host
from gnlr.backend.threads import blas_threads
from gnlr.completion.factorization import Factorization, Term
from gnlr.completion.likelihoods.own_units import InOwnUnits
from gnlr.completion.renumbering import Renumbering
from gnlr.data.ids import locate
from gnlr.patterns import cells_of_rows
from gnlr.solvers.parts.dense import orthonormal
from gnlr.storage.archive import Saved

# Chosen by trial on Ciao, and the three MovieLens sets.
_RANK = 32
_PASSES = 4
_FEW_CELLS = 10  # added to each id's count, before the pattern is divided by its root
_WEIGHT = 20.0  # the deviations of a rating that the likeliest choice can be worth
_PLAIN = 3.0  # times the spread that chance would give the columns' counts
_ABOVE_CHANCE = 1.25  # likewise, for the second singular value

_MOST_CELLS = 2_000_000  # of the rows that are sampled, on a CPU
_FEWEST_CELLS = 500
_POPULAR = 20 * _RANK  # columns

# Each is (columns, rank). They are what a cell adds to its row's vector, and the column's own.
Vectors = tuple[Array, ...]


@dataclass(frozen=True)
class Choice(Term):
    """The vectors are found when a list is first wanted or the model is saved, and not by a fit.

    There are none if the cells might have been drawn at random.
    """

    name = "choice"

    find: Callable[[], Vectors]

    @classmethod
    def added_to(
        cls, backend: Backend, model: Factorization, earlier: Factorization | None
    ) -> Factorization:
        is_rating = model.average is not None and not isinstance(model.likelihood, InOwnUnits)
        if not is_rating or model.seen.size < _FEWEST_CELLS:
            return model
        choice = cls(partial(_vectors, backend, model.seen))
        old = earlier and earlier.term(cls.name)
        if earlier and old and old.vectors and choice.vectors:
            at = locate(on_host(earlier.ids[1]), on_host(model.ids[1]))
            choice = choice._aligned(backend, on_host(old.vectors[1])[at] * (at >= 0)[:, None])
        return model.plus(choice)

    @cached_property
    def vectors(self) -> Vectors:
        return self.find()

    def of_rows(self, backend: Backend, cells: Pattern) -> Array:
        """Give each row a vector of length 1. One with no cells is like all the others together."""
        added = self.vectors[0]
        if _FEW_CELLS * cells.size < len(added):  # the kernel copies all that it is given
            met, places = np.unique_inverse(on_host(cells.indices)[:])
            cells = Pattern(cells.offsets, places.astype(np.int32), (cells.shape[0], len(met) + 1))
            added = added[backend.asarray(np.append(met, [0]))]
        sums = backend.sparse_product(backend.place(cells), None, added, False) + self._typical
        return sums / backend.xp.linalg.vector_norm(sums, axis=1, keepdims=True)

    def of_columns(self, backend: Backend, at: Array, scale: float) -> Array:
        return _WEIGHT * scale * backend.to_float64(self.vectors[1][at])

    def renumbered(self, moves: Renumbering) -> Self:
        return self._with(*(moves.rows(1, each, 0) for each in self.vectors))

    def placed(self, backend: Backend) -> Self:
        return self._with(*map(backend.asarray, self.vectors))

    def with_new_columns(self, seen: Pattern, columns: np.ndarray) -> Self:
        """A column's vector is about linear in the sum of its rows', as the popular ones show."""
        if not (self.vectors and len(columns)):
            return self
        host = host_backend()
        here = self.placed(host)
        own = here.vectors[1].copy()
        by_column, _ = host.transpose(seen)
        known = np.argsort(-by_column.counts * own.any(axis=1))[:_POPULAR]
        cells = cells_of_rows(by_column, np.concat([known, columns]))
        sums = host.sparse_product(cells, None, here.of_rows(host, seen), False)
        mapping = np.linalg.lstsq(sums[: len(known)], own[known], rcond=1e-3)[0]
        own[columns] = sums[len(known) :] @ mapping
        return self._with(self.vectors[0], backend_of(self.vectors[0]).asarray(own))

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return dict(zip(("choice_of_rows", "choice_of_cols"), self.vectors, strict=False))

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "choice_of_rows" not in saved:
            return model
        added = saved("choice_of_rows", model.seen.shape[1], None)
        vectors = (added, saved("choice_of_cols", *added.shape))
        return model.plus(cls(tuple)._with(*(x.astype(np.float32, copy=False) for x in vectors)))

    def _aligned(self, backend: Backend, target: np.ndarray) -> Self:
        left, _, right = np.linalg.svd(on_host(self.vectors[1]).T @ target, full_matrices=False)
        return self._with(*(each @ backend.asarray(left @ right) for each in self.vectors))

    def _with(self, *vectors: Array) -> Self:
        return replace(self, find=partial(tuple, vectors))

    @cached_property
    def _typical(self) -> Array:
        """This points as the sum of the popular columns does, but is far too short to matter."""
        added, own = self.vectors
        xp = backend_of(added).xp
        typical = xp.sum(xp.linalg.vector_norm(own, axis=1, keepdims=True) * added, axis=0)
        return 1e-4 * xp.max(abs(added)) * typical / (xp.max(abs(typical)) + 1e-30) + 1e-15


def _vectors(backend: Backend, seen: Pattern) -> Vectors:
    xp = backend.xp
    is_on_a_card = backend.is_device and isinstance(seen.indices, xp.ndarray | np.ndarray | Compact)
    if not is_on_a_card:
        step = seen.size // _MOST_CELLS + 1
        seen = cells_of_rows(seen, np.flatnonzero(on_host(seen.counts))[::step])
    by_row = backend.place(seen)
    by_column, _ = backend.transpose(by_row)
    row_scales, column_scales = (
        (xp.astype(each.counts[:, None], xp.float32) + _FEW_CELLS) ** -0.5
        for each in (by_row, by_column)
    )

    # This is subspace iteration, from a start that leans to the popular columns.
    shape = seen.shape[1], min(_RANK, *seen.shape)
    start = np.random.default_rng(0).standard_normal(shape, np.float32)
    block = backend.asarray(start) / column_scales
    with blas_threads(1):
        for _ in range(_PASSES):
            block = column_scales * orthonormal(backend, block)
            rows = row_scales * backend.sparse_product(by_row, None, block, False)
            block = backend.sparse_product(by_column, None, row_scales * rows, False)
            block *= column_scales
        values, axes = np.linalg.eigh(on_host(backend.gram(rows, rows)))
        values = np.maximum(values, 1e-6 * values[-1])
        if not _has_structure(backend, by_column, values):
            return ()
        axes = block @ backend.asarray(axes / values, np.float32)

    # The weakest component stands for the noise, and each counts as far as it exceeds that.
    own = axes / column_scales
    added = axes * column_scales * backend.asarray(1 - values[0] / values, np.float32)
    return added, own / xp.max(xp.linalg.vector_norm(own, axis=1))


def _has_structure(backend: Backend, by_column: Pattern, eigenvalues: np.ndarray) -> bool:
    """Say whether columns differ in popularity, or rows in taste, by more than chance allows."""
    columns, rows = by_column.shape
    size = by_column.size
    emptiness = 1 - size / (rows * columns)
    spread = float(backend.xp.var(backend.xp.astype(by_column.counts, backend.xp.float32)))
    if spread > _PLAIN * emptiness * size / columns > 0:
        return True
    reach = (rows**0.5 + columns**0.5) ** 2 * emptiness / size
    return len(eigenvalues) > 1 and eigenvalues[-2] > _ABOVE_CHANCE**2 * reach * eigenvalues[-1] > 0
