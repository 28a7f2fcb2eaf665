"""What a backend adds to the array API: moving arrays, complex numbers, and threads."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import numpy as np

from gnlr.backend.arrays import Array, DType, T

_LOOK_EVERY = 4  # steps


def too_large(needed: int, free: int, memory: str, purpose: str, advice: str) -> str:
    sizes = f"about {needed / 1e9:,.2f} GB of {memory}, and {free / 1e9:,.2f} GB is free"
    return f"{purpose} needs {sizes}; {advice}"


class ArrayHelpers(ABC):
    xp: Any
    is_device: ClassVar[bool] = False  # whether its arrays lie where NumPy cannot read them
    cache_numbers: ClassVar[int] = 1 << 25  # a block of work should write about so many

    @abstractmethod
    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        """Bring an array here from anywhere, in row-major order, copying only if need be."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray: ...

    def move(self, array: Array, to: "ArrayHelpers") -> Array:
        """One of this backend's arrays, where `to` keeps its own."""
        return array if to.xp is self.xp else to.asarray(self.to_host(array))

    @abstractmethod
    def require_memory(self, needed: int, purpose: str, advice: str) -> None:
        """Refuse, with both figures, if fewer than `needed` bytes are free."""

    def trace(self, name: str) -> AbstractContextManager[Any]:
        """Name a span of work for a profiler."""
        return nullcontext()

    def on_device_of(self, array: Array) -> AbstractContextManager[Any]:
        """Within it, work goes to the card that holds this array."""
        return nullcontext()

    def is_numerical_failure(self, error: Exception) -> bool:
        """Whether it is how a factorisation meets a number that is not finite."""
        return isinstance(error, np.linalg.LinAlgError)

    def synchronize(self) -> None:  # noqa: B027
        """Wait for all queued work."""

    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        """Small real arrays, in float64 and all at once: on a GPU each fetch waits for all work."""
        xp = self.xp
        flat = xp.concat([xp.reshape(array, (-1,)) for array in arrays])
        return _cut_like(arrays, self.to_host(flat).astype(np.float64, copy=False))

    def send(self, arrays: Sequence[np.ndarray], dtype: DType) -> list[Array]:
        """Small arrays from the host, in one transfer."""
        return _cut_like(arrays, self.asarray(np.concat(arrays, axis=None), dtype))

    def known(self, flag: Array, step: int) -> bool:
        """Whether a flag is known to be set, for leaving a loop whose further steps do nothing.

        A GPU has to wait for the answer, so it looks only after some numbers of steps.
        """
        if self.is_device and not (0 < step <= 2 or (step and step % _LOOK_EVERY == 0)):
            return False
        return bool(flag)

    def cholesky(self, matrix: Array) -> Array:
        """The lower factor. If there is none, a CPU raises `LinAlgError`, and a GPU gives NaN."""
        return self.xp.linalg.cholesky(matrix)

    def svd(self, square: Array) -> tuple[Array, Array, Array]:
        """As NumPy has it, of a regular matrix."""
        return self.xp.linalg.svd(square)

    def is_complex(self, array: Array) -> bool:
        if isinstance(array.dtype, np.dtype):  # isdtype is slow enough to show in a small fit
            return array.dtype.kind == "c"
        return self.xp.isdtype(array.dtype, "complex floating")

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex(array) else array

    def in_precision(self, array: Array, dtype: DType) -> Array:
        """The array, real or complex as it is, with the precision of `dtype`."""
        if array.dtype == dtype:
            return array
        xp = self.xp
        real = xp.finfo(dtype).dtype
        kind = xp.result_type(real, xp.complex64) if self.is_complex(array) else real
        return xp.astype(array, kind, copy=False)

    def to_float64(self, array: Array) -> Array:
        return self.in_precision(array, self.xp.float64)

    def joined(self, real: Array, imaginary: Array) -> Array:
        return real + 1j * self.xp.astype(imaginary, self.xp.result_type(real, self.xp.complex64))

    def by_parts(self, linear: Callable[..., Sequence[Array]], *arrays: Array) -> Sequence[Array]:
        """A real kernel that is linear in these arrays, which may be complex."""
        if not self.is_complex(arrays[0]):
            return linear(*arrays)
        parts = (linear(*map(part, arrays)) for part in (self.xp.real, self.xp.imag))
        return [self.joined(*pair) for pair in zip(*parts, strict=True)]

    def for_each(self, work: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
        """Do independent parts of a job, on threads if there are any. Each should use `serial`."""
        return [work(part) for part in parts]

    def matmul(self, A: Array, B: Array) -> Array:
        """A B, for products large enough to share among threads."""
        return A @ B

    def row_dots(self, A: Array, B: Array) -> Array:
        """Multiply each row of A by the same row of B, with no conjugate."""
        return self.xp.sum(A * B, axis=1)

    def rotated(self, A: Array, B: Array) -> Array:
        """Multiply A by a square B. The product may be written over A."""
        return self.matmul(A, B)


def _cut_like(arrays: Sequence[Array], flat: Array) -> list[Array]:
    ends = itertools.accumulate(math.prod(array.shape) for array in arrays)
    spans = itertools.pairwise([0, *ends])
    return [flat[a:b].reshape(like.shape) for (a, b), like in zip(spans, arrays, strict=True)]
