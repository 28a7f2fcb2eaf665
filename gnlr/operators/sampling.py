"""Single entries of the matrix: the operator of completion."""

from functools import cached_property
from typing import Any

from gnlr.backend import Array, Backend, DType, Pattern, backend_of
from gnlr.errors import InputError
from gnlr.operators.base import FactoredMap, Operator, Products, matrix_shape


class Sampling(Operator):
    """Measurement k is the entry X[rows[k], cols[k]]. A cell may be measured more than once."""

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        shape = matrix_shape(shape)
        self._rows = as_positions("rows", rows, shape[0])
        self._cols = as_positions("cols", cols, shape[1])
        if self._rows.shape != self._cols.shape:
            raise InputError(f"there are {len(rows)} rows but {len(cols)} cols")
        super().__init__(shape, self._rows.shape[0])

    def forward(self, matrix: Array) -> Array:
        backend = backend_of(matrix)
        return matrix[backend.asarray(self._rows), backend.asarray(self._cols)]

    def adjoint(self, vector: Array) -> Array:
        backend = backend_of(vector)
        xp = backend.xp
        cells = backend.asarray(self._rows, xp.int64) * self.shape[1] + backend.asarray(self._cols)

        def scatter(part: Array) -> Array:
            return xp.bincount(cells, part, self.shape[0] * self.shape[1]).reshape(self.shape)

        if xp.isdtype(vector.dtype, "complex floating"):
            return xp.astype(scatter(vector.real) + 1j * scatter(vector.imag), vector.dtype)
        return xp.astype(scatter(vector), xp.result_type(vector.dtype, xp.float32))


class SampledMap(FactoredMap):
    """Sampling on the kernels. Its measurements are in the order of the pattern."""

    def __init__(self, backend: Backend, pattern: Pattern, dtype: DType, biased: bool) -> None:
        super().__init__(backend, pattern.shape, dtype)
        self.pattern, self.biased = pattern, biased

    @property
    def squared_norm(self) -> float:
        return 1.0

    def by_column(self, *payloads: Array) -> tuple[Pattern, list[Array]]:
        """The pattern of the transpose, and each payload in its order."""
        backend, (rows, columns) = self.backend, self.shape
        offsets, (indices, *moved) = backend.group_by(
            self.pattern.indices, columns, backend.entry_rows(self.pattern), *payloads
        )
        return Pattern(offsets, indices, (columns, rows)), moved

    @cached_property
    def transposed(self) -> tuple[Pattern, Array]:
        """The pattern of the transpose, and which measurement each of its entries is."""
        xp = self.backend.xp
        pattern, (order,) = self.by_column(xp.arange(self.pattern.size, dtype=xp.int64))
        return pattern, order

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        return self.backend.sampled_product(self.pattern, U, V, self.biased, minus)

    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        return self.backend.sampled_line(self.pattern, U, V, dU, dV, self.biased)

    def pull_back(self, w: Array) -> Products:
        by_column, order = self.transposed
        return Products(
            lambda V: self.backend.sparse_product(self.pattern, w, V, self.biased),
            lambda U: self.backend.sparse_product(by_column, w, U, self.biased, order),
        )


def as_positions(name: str, positions: Any, limit: int) -> Array:
    """An int32 vector whose numbers are known to lie in [0, limit): kernels do not check."""
    backend = backend_of(positions)
    xp, array = backend.xp, backend.asarray(positions)
    if array.ndim != 1 or (array.shape[0] and not xp.isdtype(array.dtype, "integral")):
        raise InputError(f"{name} must be a vector of integer positions")
    if array.shape[0]:
        for extreme in (int(xp.min(array)), int(xp.max(array))):
            if not 0 <= extreme < limit:
                raise InputError(f"{name} holds the position {extreme}, outside 0 to {limit - 1}")
    return xp.astype(array, xp.int32)
