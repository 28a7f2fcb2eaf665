"""The rows, or the columns, that are most like a given one."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import Array, Pattern, on_host
from gnlr.completion.factorization import SIDES
from gnlr.completion.queries.choices import Choices, ranked
from gnlr.completion.queries.entries import Entries
from gnlr.errors import warn
from gnlr.ranking import Ranking
from gnlr.solvers.parts.dense import damped, matmul_small, principal_axes

_HALF_WEIGHT = 5  # cells, with which a neighbour's cosine counts half
_MARGIN = 1e3  # rounding errors, by which dependent components are kept apart


class Neighbours:
    """The cosine of two rows of a factor, discounted if the neighbour has few cells.

    An id with a cell or two points wherever those do, so by the plain cosine such ids would
    fill every list.
    """

    def __init__(self, entries: Entries, side: int) -> None:
        self._entries = entries
        self._backend = entries.backend
        self._side = side

    def nearest(self, positions: Array, n: int, among: Pattern | None) -> Ranking:
        backend = self._backend
        xp = self._backend.xp
        directions = self._directions
        unknown = (positions < 0) | (self._discounts[positions] == 0)
        count = int(xp.count_nonzero(unknown))
        if count:
            warn(f"{count:,} of {len(positions):,} ids are not in the model, and get empty lists")

        def scores_of(part: slice, others: Array, chosen: Any) -> Array:
            discounts = self._discounts[chosen]
            scores = directions[positions[part]] @ others.T
            scores *= discounts
            scores[:, discounts == 0] = -math.inf
            scores[unknown[part]] = -math.inf
            return scores

        return ranked(backend, scores_of, directions, self._diagonal, positions, n, Choices(among))

    @cached_property
    def _directions(self) -> Array:
        """Balancing the factors first makes the angles the same whichever method found them."""
        backend = self._backend
        xp = self._backend.xp
        model = self._entries.model
        factors = [backend.to_float64(factor[:, : model.rank]) for factor in model.factors]
        A, B = (damped(backend, backend.gram(X, X), xp.float64, _MARGIN) for X in factors)
        rotation = principal_axes(backend, A, B, biased=False)[self._side]
        balanced = matmul_small(backend, factors[self._side], rotation)
        lengths = xp.linalg.vector_norm(balanced, axis=1, keepdims=True)
        return xp.astype(balanced / xp.where(lengths > 0, lengths, 1), model.factors.U.dtype)

    @cached_property
    def _discounts(self) -> Array:
        squares = self._entries.counts[self._side] ** 2.0
        if self._entries.model.term(f"{SIDES[self._side]}_features"):  # which stand in for cells
            has_factor = on_host(self._backend.xp.any(self._directions != 0, axis=1))
            squares = np.where(has_factor & (squares == 0), _HALF_WEIGHT**2, squares)
        return self._backend.asarray(squares / (squares + _HALF_WEIGHT**2), self._directions.dtype)

    @cached_property
    def _diagonal(self) -> Pattern:
        size = len(self._discounts)
        cells = np.arange(size + 1), np.arange(size, dtype=np.int32)
        return self._backend.place(Pattern(*cells, (size, size)))
