"""The sampled k-space of a moving scan, as several coils see it (Pruessmann and others 1999).

The matrix has a row for each pixel and a column for each frame. Coils and the Fourier transform act
on each column alike, so these measurements are sampled entries of (F S U) Vᴴ. Only the images in U
are transformed, and not every frame.
"""

from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, DType, answers_like, backend_of
from gnlr.errors import InputError
from gnlr.operators.base import Operator, operand
from gnlr.operators.maps import FactoredMap, Products
from gnlr.operators.sampled_maps import SampledMap, map_of_entries

IMAGE_AXES = -2, -1


class Sense(Operator):
    """The measurements are the sampled points of k-space, in the order (frame, coil, y, x).

    Frame t is the column t of the matrix, with its pixels row by row. k-space is centred and
    unitary, as in BART and SigPy.

    Parameters
    ----------
    mask : array of the shape (frame, y, x)
        Which points of k-space were measured in each frame.
    coils : array of the shape (coil, y, x), optional
        Each coil's sensitivity. By default there is one, which sees all pixels alike.

    Raises
    ------
    InputError
        If the shapes disagree, the mask is not of zeros and ones, or a coil is not finite.

    Examples
    --------
    >>> operator = gnlr.operators.Sense([[[0, 0], [0, 1]]])
    >>> print(operator.shape, operator.forward(np.ones((4, 1))).real)
    (4, 1) [2.]
    """

    _runs_anywhere = True
    _matrices_held = 0

    @answers_like("mask", stays=True)
    def __init__(self, mask: Any, coils: Any = None) -> None:
        self._mask = checked_mask(mask)
        frames, *image = self._mask.shape
        self._coils = (
            np.ones((1, *image), np.float32) if coils is None else checked_coils(coils, image)
        )
        count = int(backend_of(self._mask).xp.count_nonzero(self._mask))
        super().__init__((image[0] * image[1], frames), count * self._coils.shape[0])

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        return self.forward_factors(matrix, backend.xp.eye(self.shape[1], dtype=matrix.dtype))

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        dtype = np.result_type(vector.dtype, np.complex64)
        map, (identity,) = self._map_for(backend.xp.eye(self.shape[1], dtype=dtype))
        return map.adjoint(map.arrange(backend.asarray(vector, dtype))).matmat(identity)

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> "SenseMap":
        xp = backend.xp
        pixels, frames = self.shape
        count = self._coils.shape[0]
        is_measured = xp.reshape(backend.asarray(self._mask), (frames, 1, pixels))
        is_measured = xp.reshape(
            xp.broadcast_to(is_measured, (frames, count, pixels)), (frames, -1)
        )
        columns, rows = (xp.astype(each, xp.int32) for each in xp.nonzero(is_measured))
        kind = np.result_type(dtype, np.complex64)
        entries = map_of_entries(backend, rows, columns, (count * pixels, frames), kind, rank)
        return SenseMap(entries, backend.asarray(self._coils, kind), dtype)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return True


class SenseMap(FactoredMap):
    def __init__(self, entries: SampledMap, coils: Array, dtype: DType) -> None:
        shape = entries.shape[0] // coils.shape[0], entries.shape[1]
        super().__init__(entries.backend, shape, dtype)
        self._entries = entries
        self._coils = uncentred(self.backend, coils)
        self.arrange = entries.arrange  # type: ignore[method-assign]
        self.unarrange = entries.unarrange  # type: ignore[method-assign]

    @property
    def squared_norm(self) -> float:
        xp = self.backend.xp
        return float(xp.max(xp.sum(abs(self._coils) ** 2, axis=0))) or 1.0

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        backend = self.backend
        if U.shape[1] > self.shape[1]:  # then the frames are the fewer images
            U = backend.matmul(U, backend.conj(V).T)
            V = backend.xp.eye(self.shape[1], dtype=U.dtype)
        return self._entries.apply(self._to_kspace(U), self._complex(V), minus)

    def adjoint(self, w: Array) -> Products:
        kspace = self._entries.adjoint(w)
        return Products(
            lambda V: self.as_unknown(self._from_kspace(kspace.matmat(self._complex(V)))),
            lambda U: self.as_unknown(kspace.rmatmat(self._to_kspace(U))),
        )

    def round_trip(self, w: Array) -> Array:
        identity = self.backend.xp.eye(self.shape[1], dtype=self.dtype)
        return self.apply(self.adjoint(w).matmat(identity), identity)

    def _complex(self, factor: Array) -> Array:
        return self.backend.asarray(factor, self._entries.dtype)

    def _to_kspace(self, U: Array) -> Array:
        """From (pixel, rank) to (coil · point, rank)."""
        backend = self.backend
        xp = backend.xp
        images = uncentred(backend, xp.reshape(U.T, (-1, 1, *self._coils.shape[1:])))
        kspace = centred(backend, backend.fft(images * self._coils, IMAGE_AXES))
        return backend.asarray(xp.reshape(kspace, (U.shape[1], -1)).T)

    def _from_kspace(self, factor: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        kspace = uncentred(backend, xp.reshape(factor.T, (-1, *self._coils.shape)))
        seen = backend.fft(kspace, IMAGE_AXES, inverse=True) * xp.conj(self._coils)
        return xp.reshape(centred(backend, xp.sum(seen, axis=1)), (factor.shape[1], -1)).T


def centred(backend: Backend, images: Array) -> Array:
    """Move the origin of each image, or of each k-space, from the corner to the middle."""
    halves = tuple(side // 2 for side in images.shape[-2:])
    return backend.xp.roll(images, halves, axis=IMAGE_AXES)


def uncentred(backend: Backend, images: Array) -> Array:
    halves = tuple(-(side // 2) for side in images.shape[-2:])
    return backend.xp.roll(images, halves, axis=IMAGE_AXES)


def checked_mask(mask: Any) -> Array:
    backend = backend_of(mask)
    mask = backend.asarray(mask)
    if mask.ndim != 3:
        raise InputError(f"mask must have the shape (frame, y, x), not {mask.shape}")
    if mask.dtype.kind not in "biufc" or not backend.xp.all((mask == 0) | (mask == 1)):
        raise InputError("mask must have only zeros and ones, or be Boolean")
    return mask != 0


def checked_coils(coils: Any, image: Any) -> Array:
    backend = backend_of(coils)
    coils = backend.asarray(coils)
    if coils.shape[1:] != tuple(image) or not coils.shape[0]:
        raise InputError(
            f"coils must have the shape (coil, {image[0]}, {image[1]}), not {coils.shape}"
        )
    if coils.dtype.kind not in "iufc" or not backend.xp.all(backend.xp.isfinite(coils)):
        raise InputError("coils must have finite numbers")
    if not backend.xp.any(coils != 0):
        raise InputError("coils are zero everywhere")
    return coils.copy()
