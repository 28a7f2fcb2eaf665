"""Sampled entries of U Vᴴ: on the sparse kernels, in complex numbers, or by dense products."""

from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, DType, Pattern
from gnlr.operators.maps import FactoredMap, Products, dense_products
from gnlr.operators.selection import Selection

# Dense products win from about here, on the processors measured.
_DENSE_SHARE = 0.4
_DENSE_RANK_TIMES_SHARE = 40


class SampledMap(FactoredMap):
    """Its measurements are in the order of the pattern, and `order` says which each one is.

    If a cell is measured more than once, `repeats` selects each measurement's cell.
    """

    def __init__(
        self,
        backend: Backend,
        pattern: Pattern,
        dtype: DType,
        biased: bool = False,
        order: Array | None = None,
        repeats: Selection | None = None,
    ) -> None:
        super().__init__(backend, (backend.count(pattern.shape[0]), pattern.shape[1]), dtype)
        self.pattern = pattern
        self.biased = biased
        self.tight = repeats is None
        self._order = order
        self._repeats = repeats

    @property
    def squared_norm(self) -> float:
        return 1.0 if self._repeats is None else self._repeats.most_repeats

    def arrange(self, b: Array) -> Array:
        return b if self._order is None else self.backend.look_up(b, self._order)

    def unarrange(self, measurements: Array) -> Array:
        if self._order is None:
            return measurements
        return self.backend.look_up(measurements, self._places)

    @cached_property
    def _places(self) -> Array:
        xp = self.backend.xp
        entries = xp.arange(self.pattern.size, dtype=xp.int32)
        return self.backend.group_by(self._order, self.pattern.size, entries)[1][0]

    @cached_property
    def by_column(self) -> Pattern:
        """The pattern of the transpose."""
        if self.backend.local is self.backend:
            return self._transposed[0]
        return self.backend.transpose(self.pattern)[0]

    @cached_property
    def _transposed(self) -> tuple[Pattern, Array]:
        """The transpose of this process's rows, and which measurement each of its entries is."""
        entries = self.backend.xp.arange(self.pattern.size, dtype=self.backend.xp.int64)
        pattern, (order,) = self.backend.local.transpose(self.pattern, entries)
        return pattern, order

    @cached_property
    def count_range(self) -> tuple[float, float]:
        """The fewest entries in a row or column, and the most that one is short of another's."""
        backend = self.backend
        counts = (self.pattern.counts, self.by_column.counts)
        least = backend.floats(*(-backend.largest(-each) for each in counts))
        most = backend.floats(*map(backend.largest, counts))
        return min(least), min(low / high for low, high in zip(least, most, strict=True))

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        return self.backend.sampled_product(self.pattern, U, V, self.biased, minus)

    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        return self.backend.sampled_line(self.pattern, U, V, dU, dV, self.biased)

    def adjoint(self, w: Array) -> Products:
        backend = self.backend
        transpose, order = self._transposed
        return Products(
            lambda V: backend.sparse_product(self.pattern, w, V, self.biased),
            lambda U: backend.reduce_scatter(
                backend.local.sparse_product(transpose, w, U, self.biased, order)
            ),
        )

    def round_trip(self, w: Array) -> Array:
        if self._repeats is None:
            return w
        return self._repeats.gather(self._repeats.scatter(w))


class ComplexSampledMap(SampledMap):
    """The real kernels, on real and imaginary parts laid side by side."""

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        product = super().apply
        right = self._split(V)
        entries = self.backend.joined(*(product(self._split(X), right) for X in (U, U * -1j)))
        return entries if minus is None else entries - minus

    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        return FactoredMap.along(self, U, V, dU, dV)

    def adjoint(self, w: Array) -> Products:
        backend = self.backend
        xp = self.backend.xp
        real, imaginary = map(super().adjoint, (xp.real(w), xp.imag(w)))

        def product(side: int, unit: complex, factor: Array) -> Array:
            rank = factor.shape[1]
            parts = self._split(factor)
            a, b = (
                backend.joined(both[:, :rank], both[:, rank:])
                for both in (real[side](parts), imaginary[side](parts))
            )
            return a + unit * b

        return Products(lambda V: product(0, 1j, V), lambda U: product(1, -1j, U))

    def _split(self, factor: Array) -> Array:
        xp = self.backend.xp
        return xp.concat([xp.real(factor), xp.imag(factor)], axis=1)


class DenseSampledMap(SampledMap):
    """For data so full, and a rank so high, that multiplying whole matrices is faster."""

    @cached_property
    def _cells(self) -> Selection:
        backend = self.backend
        rows, columns = self.shape
        places = backend.entry_rows(self.pattern) * columns + self.pattern.indices
        return Selection(backend, places, rows * columns)

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        entries = self._cells.gather(self.backend.matmul(U, V.T))
        return entries if minus is None else entries - minus

    def adjoint(self, w: Array) -> Products:
        matrix = self.backend.xp.reshape(self._cells.scatter(w), self.shape)
        return dense_products(self.backend, matrix)

    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        return FactoredMap.along(self, U, V, dU, dV)


def sampled_map(
    backend: Backend, pattern: Pattern, dtype: DType, rank: int, biased: bool = False, **rest: Any
) -> SampledMap:
    kind = SampledMap
    cells = pattern.shape[0] * pattern.shape[1]
    if np.dtype(dtype).kind == "c":
        kind = ComplexSampledMap
    elif (
        backend.local is backend
        and pattern.size >= _DENSE_SHARE * cells
        and rank * pattern.size >= _DENSE_RANK_TIMES_SHARE * cells
    ):
        kind = SampledMap if biased or cells >= 2**31 else DenseSampledMap
    return kind(backend, pattern, dtype, biased, **rest)


def map_of_entries(
    backend: Backend, rows: Array, cols: Array, shape: tuple[int, int], dtype: DType, rank: int
) -> SampledMap:
    """Sort entries that come in any order, and may repeat, into a pattern."""
    xp = backend.xp
    entries = xp.arange(rows.shape[0], dtype=xp.int32)
    _, (rows, cols, order) = backend.group_by(cols, shape[1], rows, cols, entries)
    offsets, (rows, cols, order) = backend.group_by(rows, shape[0], rows, cols, order)
    if xp.all(order == entries):
        order = None

    repeats = None
    is_new_cell = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
    if not xp.all(is_new_cell):
        cells = xp.cumulative_sum(xp.astype(is_new_cell, xp.int32), include_initial=True)
        repeats = Selection(backend, xp.astype(cells, xp.int32), int(cells[-1]) + 1)
    pattern = Pattern(offsets, cols, shape)
    return sampled_map(backend, pattern, dtype, rank, order=order, repeats=repeats)
