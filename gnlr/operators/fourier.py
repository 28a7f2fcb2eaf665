"""Entries of the two-dimensional Fourier transform."""

from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, DType, backend_of, takes_any_array
from gnlr.errors import InputError
from gnlr.operators.base import Operator, as_positions, matrix_shape, operand
from gnlr.operators.maps import DenseMap
from gnlr.operators.selection import Selection

_PAIRS_AS_PROOF = 4


class Fourier(Operator):
    """Measurement k is the entry `indices[k]` of the unitary two-dimensional FFT.

    Parameters
    ----------
    indices : vector of positions
        Counted row by row.
    shape : (int, int)
        That of the matrix.

    Raises
    ------
    InputError
        If a position is outside the matrix, or that has 2³¹ entries or more.

    Examples
    --------
    >>> print(gnlr.operators.Fourier([0], (2, 2)).forward(np.ones((2, 2))).real)
    [2.]
    """

    _runs_anywhere = True
    _matrices_held = 12

    @takes_any_array
    def __init__(self, indices: Any, shape: tuple[int, int]) -> None:
        rows, columns = matrix_shape(shape)
        if rows * columns >= 2**31:
            raise InputError(f"Fourier takes a matrix of fewer than 2³¹ entries, not {shape}")
        self._indices = as_positions("indices", indices, rows * columns)
        super().__init__(shape, self._indices.shape[0])

    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        return Fourier._bind(self, backend, matrix.dtype, 1).measure(matrix)

    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        dtype = np.result_type(vector.dtype, np.complex64)
        return Fourier._bind(self, backend, dtype, 1).adjoint_matrix(vector)

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> DenseMap:
        xp = backend.xp
        rows, columns = self.shape
        chosen = Selection(backend, backend.asarray(self._indices), rows * columns)
        map = DenseMap(
            backend,
            self.shape,
            dtype,
            lambda matrix: chosen.gather(backend.fft2(matrix)),
            lambda w: backend.fft2(xp.reshape(chosen.scatter(w), self.shape), inverse=True),
            squared_norm=chosen.most_repeats,
        )
        map.tight = map.is_complex and chosen.most_repeats == 1
        return map

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        """Not if opposite frequencies are conjugate to rounding, as those of a real matrix are."""
        data_backend = backend_of(b)
        rows, columns = self.shape
        xp = data_backend.xp
        indices = data_backend.asarray(self._indices)
        order = xp.argsort(indices)
        opposite = -(indices // columns) % rows * columns + -indices % columns
        partner = order[xp.searchsorted(indices[order], opposite) % self.size]
        paired = indices[partner] == opposite
        if int(xp.count_nonzero(paired)) < 2 * _PAIRS_AS_PROOF:
            return True
        mismatch = xp.max(abs(b - xp.conj(b[partner])) * paired)
        return bool(mismatch > float(xp.finfo(b.dtype).eps) ** 0.75 * xp.max(abs(b)))
