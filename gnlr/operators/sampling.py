"""Single entries of the matrix: the operator of completion."""

from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import (
    Array,
    Backend,
    DType,
    Pattern,
    RowSystems,
    answers_like,
    backend_of,
    takes_any_array,
)
from gnlr.errors import InputError, real_number
from gnlr.operators.base import Operator, as_positions, matrix_shape, operand
from gnlr.operators.sampled_maps import SampledMap, map_of_entries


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

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        return matrix[backend.asarray(self._rows), backend.asarray(self._cols)]

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        rows, columns = self.shape
        cells = backend.asarray(self._rows, np.int64) * columns + backend.asarray(self._cols)
        cells = as_positions("cells", cells, rows * columns)
        (sums,) = backend.by_parts(
            lambda x: (backend.group_sums(cells, x, rows * columns),), vector
        )
        return sums.reshape(self.shape)

    @cached_property
    def T(self) -> "Sampling":
        """The same measurements, of the transposed matrix."""
        return Sampling(self._cols, self._rows, self.shape[::-1])

    @answers_like("V", stays=True)
    def solve_rows(self, b: Array, V: Array, reg: float) -> Array:
        """The U that minimises ‖A(U Vᴴ) − b‖² + reg ‖U‖², by Cholesky for each row.

        The best V for a given U is `operator.T.solve_rows(b.conj(), U, reg)`.

        Parameters
        ----------
        b : array
            The measurements.
        V : array
            Of the shape (columns, rank).
        reg : float
            The penalty. A row with no measurements gets zeros.

        Returns
        -------
        array
            Of the shape (rows, rank).

        Raises
        ------
        InputError
            If an array has another shape, or `reg` is negative.

        Examples
        --------
        >>> operator = gnlr.operators.Sampling([0, 1], [0, 1], (2, 2))
        >>> print(operator.solve_rows([3.0, 8.0], [[1.0], [2.0]], reg=0).T.round(3))
        [[3. 4.]]
        """
        backend = backend_of(V)
        xp = backend.xp
        b = backend.asarray(operand(b, (self.size,))[1])
        if backend.is_complex(b):
            V = backend.asarray(V) + 0j
        map, (V,) = self._map_for(V)
        assert isinstance(map, SampledMap)
        b = map.arrange(backend.asarray(b, map.dtype))
        ridge = xp.full((1, 1), real_number("reg", reg), dtype=xp.finfo(map.dtype).dtype)
        if not map.is_complex:
            return backend.solve_rows(RowSystems(map.pattern, V, ridge, values=b)).solution

        # A complex measurement is two real ones, of the row's real and imaginary parts together.
        rank = V.shape[1]
        of_real = xp.concat([xp.real(V), xp.imag(V)], axis=1)
        of_imaginary = xp.concat([-xp.imag(V), xp.real(V)], axis=1)
        columns = 2 * backend.asarray(map.pattern.indices)
        columns = xp.reshape(xp.stack([columns, columns + 1], axis=1), (-1,))
        systems = RowSystems(
            Pattern(2 * map.pattern.offsets, columns, (self.shape[0], 2 * self.shape[1])),
            xp.reshape(xp.stack([of_real, of_imaginary], axis=1), (-1, 2 * rank)),
            ridge,
            values=xp.reshape(xp.stack([xp.real(b), xp.imag(b)], axis=1), (-1,)),
        )
        parts = backend.solve_rows(systems).solution
        return backend.joined(parts[:, :rank], parts[:, rank:])

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> SampledMap:
        rows = backend.asarray(self._rows)
        cols = backend.asarray(self._cols)
        return map_of_entries(backend, rows, cols, self.shape, dtype, rank)

    def _subset(self, positions: Array) -> "Sampling":
        positions = backend_of(self._rows).asarray(positions)
        return Sampling(self._rows[positions], self._cols[positions], self.shape)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return b.dtype.kind == "c"
