"""Entries of the two-dimensional Fourier transform.

With F the unitary transform of each column, FFT₂(U Vᴴ) = (F U)(Fᴴ V)ᴴ. So these measurements are
sampled entries of transformed factors, and a fit never forms the matrix.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, DType, answers_like, backend_of, takes_any_array
from gnlr.operators.base import Operator, as_positions, matrix_shape, operand
from gnlr.operators.maps import FactoredMap, Products
from gnlr.operators.sampled_maps import SampledMap, map_of_entries
from gnlr.operators.sampling import Sampling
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
        If a position is outside the matrix.

    Examples
    --------
    >>> print(gnlr.operators.Fourier([0], (2, 2)).forward(np.ones((2, 2))).real)
    [2.]
    """

    _runs_anywhere = True
    _matrices_held = 0

    @takes_any_array
    def __init__(self, indices: Any, shape: tuple[int, int]) -> None:
        rows, columns = matrix_shape(shape)
        self._indices = as_positions("indices", indices, rows * columns)
        super().__init__(shape, self._indices.shape[0])

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        return backend.fft(matrix, axes=(0, 1)).reshape(-1)[backend.asarray(self._indices)]

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        spectrum = Sampling(*self._frequencies(), self.shape).adjoint(vector)
        return backend.fft(spectrum, axes=(0, 1), inverse=True)

    def _frequencies(self) -> tuple[Array, Array]:
        xp = backend_of(self._indices).xp
        rows = xp.astype(self._indices // self.shape[1], xp.int32)
        return rows, xp.astype(self._indices % self.shape[1], xp.int32)

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> "FourierMap":
        rows, cols = (backend.asarray(each) for each in self._frequencies())
        kind = np.result_type(dtype, np.complex64)
        return FourierMap(map_of_entries(backend, rows, cols, self.shape, kind, rank), dtype)

    def _subset(self, positions: Array) -> "Fourier":
        return Fourier(self._indices[backend_of(self._indices).asarray(positions)], self.shape)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        """It is real if opposite frequencies are conjugate to rounding."""
        xp = backend_of(b).xp
        partners, is_paired = self._opposites(backend_of(b))
        if int(xp.count_nonzero(is_paired)) < 2 * _PAIRS_AS_PROOF:
            return True
        mismatch = xp.max(abs(b - xp.conj(b[partners])) * is_paired)
        return bool(mismatch > float(xp.finfo(b.dtype).eps) ** 0.75 * xp.max(abs(b)))

    def _opposites(self, backend: Backend) -> tuple[Array, Array]:
        """Find a measurement of the opposite frequency to each, and say whether there is one."""
        xp = backend.xp
        rows, columns = self.shape
        indices = backend.asarray(self._indices)
        opposite = -(indices // columns) % rows * columns + -indices % columns
        order = xp.argsort(indices)
        partners = order[xp.searchsorted(indices[order], opposite) % self.size]
        return partners, indices[partners] == opposite


class FourierMap(FactoredMap):
    def __init__(self, entries: SampledMap, dtype: DType) -> None:
        super().__init__(entries.backend, entries.shape, dtype)
        self._entries = entries
        self.tight = self.is_complex and entries.tight
        self.arrange = entries.arrange  # type: ignore[method-assign]
        self.unarrange = entries.unarrange  # type: ignore[method-assign]

    @property
    def squared_norm(self) -> float:
        return self._entries.squared_norm

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        return self._entries.apply(self._forward(U), self._inverse(V), minus)

    def adjoint(self, w: Array) -> Products:
        spectrum = self._entries.adjoint(w)
        return Products(
            lambda V: self.as_unknown(self._inverse(spectrum.matmat(self._inverse(V)))),
            lambda U: self.as_unknown(self._forward(spectrum.rmatmat(self._forward(U)))),
        )

    def round_trip(self, w: Array) -> Array:
        if self.is_complex:
            return self._entries.round_trip(w)
        # The real part of a matrix has the mean of each frequency and its opposite's conjugate.
        return (self._entries.round_trip(w) + self._from_opposites(self.backend.conj(w))) / 2

    def _from_opposites(self, w: Array) -> Array:
        """Sum, for each measurement, those of the opposite frequency."""
        cells, opposites = self._cells_and_opposites
        return opposites.gather(cells.scatter(w))

    @cached_property
    def _cells_and_opposites(self) -> tuple[Selection, Selection]:
        backend = self.backend
        rows, columns = self.shape
        i = backend.to_host(backend.entry_rows(self._entries.pattern)).astype(np.int64)
        j = backend.to_host(self._entries.pattern.indices)
        both = np.stack([i * columns + j, -i % rows * columns + -j % columns])
        distinct, places = np.unique_inverse(both)
        cells, opposites = (backend.asarray(each, np.int32) for each in places.reshape(2, -1))
        return Selection(backend, cells, len(distinct)), Selection(
            backend, opposites, len(distinct)
        )

    def _forward(self, factor: Array) -> Array:
        return self.backend.asarray(self.backend.fft(factor, axes=(0,)))

    def _inverse(self, factor: Array) -> Array:
        return self.backend.asarray(self.backend.fft(factor, axes=(0,), inverse=True))
