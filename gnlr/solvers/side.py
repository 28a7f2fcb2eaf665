"""Sampled entries, grouped by row or by column."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from gnlr.backend import Array, Backend, Centred, DType, Pattern, Rescaled, RowSystems

BINS = 8
_FEWEST_IF_LARGE = 1 << 18
_LONG = 32  # entries for each unknown
_BIN_RATIO = 3.0  # of the greatest weighted count in a bin to the least


class Side:
    """The entries of each row of the matrix or, on the other side, of each column.

    Here both are called rows, since each has a row of its factor.
    """

    def __init__(
        self,
        backend: Backend,
        pattern: Pattern,
        measured: Rescaled,
        weights: Array | None,
        precision: DType,
    ) -> None:
        xp = backend.xp
        self.backend = backend
        self.pattern = pattern
        self.measured = measured
        self.weights = weights
        self.original_weights = weights  # which stay, however the side is reweighted
        self._bin_weights: list[Array] = []  # a cache, in a list so that copies share it
        if weights is None:
            self.weighted_counts = xp.astype(pattern.counts[:, None], precision)  # (rows, 1)
        else:
            self.weighted_counts = self._row_sums(weights)
        has_data = xp.astype(self.weighted_counts > 0, precision)
        self.count = int(backend.total(has_data))  # of the rows that have any

    def transposed(self) -> "Side":
        payloads = [each for each in (self.measured.raw, self.weights) if each is not None]
        pattern, moved = self.backend.transpose(self.pattern, *payloads)
        raw = None if self.measured.raw is None else moved[0]
        weights = None if self.weights is None else moved[-1]
        measured = replace(self.measured, raw=raw)
        return Side(self.backend, pattern, measured, weights, self.weighted_counts.dtype)

    def with_values(self, values: Array) -> "Side":
        side = copy.copy(self)
        side.measured = Rescaled(values)
        return side

    def reweighted(self, values: Array, weights: Array) -> "Side":
        side = self.with_values(values)
        side.weights = weights
        side.bins = self._bins_of(self._row_sums(weights))
        side._bin_weights = []
        return side

    @property
    def values(self) -> Array:
        return self.measured.formed

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row, as a column."""
        return self.backend.xp.astype(self.pattern.counts[:, None], self.weighted_counts.dtype)

    @cached_property
    def fewest(self) -> int:
        """The least number of entries in a row."""
        return int(self.backend.smallest(self.pattern.counts))

    @cached_property
    def is_large(self) -> bool:
        """Whether there are enough entries for short cuts, such as half precision, to gain."""
        return self.backend.count(self.pattern.size) >= _FEWEST_IF_LARGE

    def is_long(self, unknowns: int) -> bool:
        """Say whether a typical row has so many entries that its system is nearly diagonal."""
        return self._typical_count >= _LONG * unknowns

    @cached_property
    def _typical_count(self) -> float:
        """The weighted count of the row in which an average entry lies."""
        backend = self.backend
        counts = self.weighted_counts
        squares, total = backend.floats(backend.total(counts * counts), backend.total(counts))
        return squares / total

    @cached_property
    def bins(self) -> Array:
        """A column of numbers below BINS, which groups the rows by their weighted counts."""
        return self._bins_of(self.weighted_counts)

    def _bins_of(self, weighted_counts: Array) -> Array:
        xp = self.backend.xp
        edges = _BIN_RATIO ** np.arange(1, BINS) - 0.5
        edges = self.backend.asarray(edges, self.weighted_counts.dtype)
        return xp.astype(xp.searchsorted(edges, weighted_counts), xp.int32)

    def bin_weights(self, other: "Side") -> Array:
        """Find each row's share of the weight in each of the other side's bins: (rows, BINS)."""
        backend = self.backend

        def indicators(sizes: np.ndarray) -> Array:
            table = backend.asarray(np.diag(sizes), self.weighted_counts.dtype)
            return backend.xp.take(table, other.bins[:, 0], axis=0)

        if not self._bin_weights:
            (totals,) = backend.fetch(
                backend.gram(other.weighted_counts, indicators(np.ones(BINS)))
            )
            shares = indicators(1 / np.where(totals > 0, totals, 1)[0])
            sums = backend.sparse_product(self.pattern, self.weights, shares, biased=False)
            self._bin_weights.append(sums)
        return self._bin_weights[0]

    def systems(
        self,
        other: Array,
        ridge: Array,
        biased: bool,
        rhs: Array | None = None,
        other_variance: Array | None = None,
        other_weights: Array | None = None,
    ) -> RowSystems:
        """Set up the least-squares problem of each row, given the other factor."""
        return RowSystems(
            self.pattern,
            other,
            ridge,
            biased,
            values=self.measured.raw,
            weights=self.weights,
            rhs=rhs,
            other_variance=other_variance,
            shift=self.measured.shift,
            scale=self.measured.scale,
            other_weights=other_weights,
        )

    def centred(self, biases: Array, other_biases: Array) -> Centred:
        """Describe the weighted values, less the biases of this side and of the other."""
        scale = self.measured.scale
        return Centred(
            self.measured.raw,
            self.weights,
            row_biases=biases * scale + self.measured.shift,
            column_biases=other_biases * scale,
            scale=scale,
            half_precision=self.is_large,
        )

    def weigh(self, entries: Array) -> Array:
        return entries if self.weights is None else self.weights * entries

    def _row_sums(self, entries: Array) -> Array:
        ones = self.backend.xp.ones((self.pattern.shape[1], 1), dtype=entries.dtype)
        return self.backend.local.sparse_product(self.pattern, entries, ones, biased=False)
