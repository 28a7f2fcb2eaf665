"""Single entries of the matrix: the operator of completion."""

from typing import Any

from gnlr.backend import Array, Backend, DType, Pattern, takes_any_array
from gnlr.errors import InputError
from gnlr.operators.base import Operator, as_positions, matrix_shape, operand
from gnlr.operators.sampled_maps import SampledMap, sampled_map
from gnlr.operators.selection import Selection


class Sampling(Operator):
    """Measurement k is the entry X[rows[k], cols[k]].

    Parameters
    ----------
    rows, cols : vectors of positions
        In any order. A cell may be measured more than once.
    shape : (int, int)
        That of the matrix.

    Raises
    ------
    InputError
        If the lengths differ, or a position is outside the matrix.

    Examples
    --------
    >>> print(gnlr.operators.Sampling([1, 0], [0, 0], (2, 2)).forward([[1, 2], [3, 4]]))
    [3. 1.]
    """

    _runs_anywhere = True
    _matrices_held = 0

    @takes_any_array
    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        shape = matrix_shape(shape)
        self._rows = as_positions("rows", rows, shape[0])
        self._cols = as_positions("cols", cols, shape[1])
        if self._rows.shape != self._cols.shape:
            raise InputError(f"there are {len(rows)} rows but {len(cols)} cols")
        super().__init__(shape, self._rows.shape[0])

    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        return matrix[backend.asarray(self._rows), backend.asarray(self._cols)]

    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        xp = backend.xp
        rows, columns = self.shape
        cells = backend.asarray(self._rows, xp.int64) * columns + backend.asarray(self._cols)
        (sums,) = backend.by_parts(lambda part: (xp.bincount(cells, part, rows * columns),), vector)
        return xp.astype(sums, vector.dtype).reshape(self.shape)

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> SampledMap:
        xp = backend.xp
        rows = backend.asarray(self._rows)
        cols = backend.asarray(self._cols)
        order = xp.arange(self.size, dtype=xp.int64)
        _, (rows, cols, order) = backend.group_by(cols, self.shape[1], rows, cols, order)
        offsets, (rows, cols, order) = backend.group_by(rows, self.shape[0], rows, cols, order)
        pattern = Pattern(offsets, cols, self.shape)
        repeats = None
        fresh = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
        if not xp.all(fresh):
            counted = xp.cumulative_sum(xp.astype(fresh, xp.int32), include_initial=True)
            repeats = Selection(backend, xp.astype(counted, xp.int32), int(counted[-1]) + 1)
        return sampled_map(backend, pattern, dtype, rank, order=order, repeats=repeats)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return b.dtype.kind == "c"
