"""The reference kernels on one device of any array library."""

import functools
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, DType
from gnlr.backend.portable.array import DeviceArray
from gnlr.backend.portable.namespace import Namespace
from gnlr.backend.reference.kernels import Reference


class Portable(Reference):
    is_device = True
    cache_numbers = 1 << 24

    def __init__(self, library: Any, device: Any) -> None:
        self.xp = Namespace(library, device)

    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        if hasattr(array, "__cuda_array_interface__"):
            array = array.get()
        return self.xp.asarray(array, dtype)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def require_memory(self, needed: int, purpose: str, advice: str) -> None:
        """The array API cannot tell how much is free, so the library itself has to refuse."""

    def is_numerical_failure(self, error: Exception) -> bool:
        return type(error).__name__.endswith("LinAlgError")


@functools.cache
def portable_backend(library: Any, device: Any) -> Portable:
    return Portable(library, device)


def backend_holding(array: DeviceArray) -> Portable:
    return portable_backend(array.xp.library, array.xp.device)
