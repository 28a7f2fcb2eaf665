"""Sampled entries, grouped by row or by column."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from gnlr.backend import Array, Backend, Centred, DType, Pattern, Rescaled, RowSystems

BINS = 8
_FEWEST_ROUGH = 1 << 18
_LONG = 32  # entries for each unknown
_BIN_RATIO = 3.0  # of the greatest mass in a bin to the least


class Side:
    def __init__(
        self,
        backend: Backend,
        pattern: Pattern,
        measured: Rescaled,
        weights: Array | None,
        precision: DType,
    ) -> None:
        self.backend = backend
        self.pattern = pattern
        xp = backend.xp
        self.measured = measured
        self.weights = weights
        self.given_weights = weights  # which `mass` sums, however the side is reweighted
        self._bin_weights: list[Array] = []  # a list, which copies share
        # The total weight of each group, as a column.
        if weights is None:
            self.mass = xp.astype(pattern.counts[:, None], precision)
        else:
            ones = xp.ones((pattern.shape[1], 1), dtype=weights.dtype)
            self.mass = backend.local.sparse_product(pattern, weights, ones, biased=False)
        self.count = int(backend.total(xp.astype(self.mass > 0, precision)))  # of groups with data

    def transposed(self) -> "Side":
        backend = self.backend
        raw = self.measured.raw
        given = raw, self.weights
        pattern, moved = backend.transpose(self.pattern, *(x for x in given if x is not None))
        raw, weights = (None if x is None else moved.pop(0) for x in given)
        return Side(backend, pattern, replace(self.measured, raw=raw), weights, self.mass.dtype)

    def with_values(self, values: Array) -> "Side":
        other = copy.copy(self)
        other.measured = Rescaled(values)
        return other

    def reweighted(self, values: Array, weights: Array) -> "Side":
        other = self.with_values(values)
        other.weights = weights
        other._bin_weights = []
        ones = self.backend.xp.ones((self.pattern.shape[1], 1), dtype=weights.dtype)
        other.bins = self._bins_of(
            self.backend.local.sparse_product(self.pattern, weights, ones, False)
        )
        return other

    @property
    def values(self) -> Array:
        return self.measured.formed

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each group, as a column."""
        return self.backend.xp.astype(self.pattern.counts[:, None], self.mass.dtype)

    @cached_property
    def fewest(self) -> int:
        """The least number of entries in a group."""
        return int(self.backend.smallest(self.pattern.counts))

    @cached_property
    def is_large(self) -> bool:
        """Whether there are enough entries for `rough` kernels to gain anything."""
        return self.backend.count(self.pattern.size) >= _FEWEST_ROUGH

    def is_long(self, unknowns: int) -> bool:
        """Whether a typical group has so many entries that its system is nearly diagonal."""
        return self._typical_mass >= _LONG * unknowns

    @cached_property
    def _typical_mass(self) -> float:
        """That of the group in which an average entry lies."""
        backend = self.backend
        squares, total = backend.floats(
            backend.total(self.mass * self.mass), backend.total(self.mass)
        )
        return squares / total

    @cached_property
    def bins(self) -> Array:
        """A column of numbers below BINS, which sorts the groups by the logarithm of their mass."""
        return self._bins_of(self.mass)

    def _bins_of(self, mass: Array) -> Array:
        backend = self.backend
        xp = self.backend.xp
        edges = backend.asarray(_BIN_RATIO ** np.arange(1, BINS) - 0.5, self.mass.dtype)
        return xp.astype(xp.searchsorted(edges, mass), xp.int32)

    def bin_weights(self, other: "Side") -> Array:
        """Each group's share of the mass of each of the other side's bins."""
        backend = self.backend

        def members(sizes: np.ndarray) -> Array:
            table = backend.asarray(np.diag(sizes), self.mass.dtype)
            return backend.xp.take(table, other.bins[:, 0], axis=0)

        if not self._bin_weights:
            (masses,) = backend.fetch(backend.gram(other.mass, members(np.ones(BINS))))
            shares = members(1 / np.where(masses > 0, masses, 1)[0])
            self._bin_weights.append(
                backend.sparse_product(self.pattern, self.weights, shares, False)
            )
        return self._bin_weights[0]

    def systems(
        self,
        other: Array,
        ridge: Array,
        biased: bool,
        pull: Array | None = None,
        other_variance: Array | None = None,
        other_weights: Array | None = None,
    ) -> RowSystems:
        measured = self.measured
        given = measured.raw, self.weights, pull, other_variance, measured.shift, measured.scale
        return RowSystems(self.pattern, other, ridge, biased, *given, other_weights)

    def centred(self, own: Array, other: Array) -> Centred:
        """The weighted values, less these biases of their own group and of the other side's."""
        raw = self.measured.raw
        shift = self.measured.shift
        scale = self.measured.scale
        return Centred(
            raw, self.weights, own * scale + shift, other * scale, scale, rough=self.is_large
        )

    def weigh(self, entries: Array) -> Array:
        return entries if self.weights is None else self.weights * entries
