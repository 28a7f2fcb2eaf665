"""Linear operators: as users write them, and as solvers use them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, DType
from gnlr.errors import InputError, whole_number


class Operator(ABC):
    """A linear map from matrices of `shape` to vectors of `size` measurements."""

    def __init__(self, shape: tuple[int, int], size: int) -> None:
        self.shape = matrix_shape(shape)
        self.size = whole_number("the number of measurements", size, 1)

    @abstractmethod
    def forward(self, matrix: Array) -> Array:
        """A(X)."""

    @abstractmethod
    def adjoint(self, vector: Array) -> Array:
        """A*(w), the matrix with Re⟨A*(w), X⟩ = Re⟨w, A(X)⟩ for every X."""


class Products(NamedTuple):
    """A matrix M, known only by its products."""

    times: Callable[[Array], Array]  # V ↦ M V
    adjoint_times: Callable[[Array], Array]  # U ↦ Mᴴ U


class FactoredMap(ABC):
    """An operator placed on a backend, and applied to matrices that are given as U Vᴴ."""

    biased = False

    def __init__(self, backend: Backend, shape: tuple[int, int], dtype: DType) -> None:
        self.backend, self.shape = backend, shape
        self.dtype = getattr(backend.xp, np.dtype(dtype).name)

    @property
    @abstractmethod
    def squared_norm(self) -> float:
        """‖A‖², or a bound on it."""

    @abstractmethod
    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        """A(U Vᴴ) − minus."""

    @abstractmethod
    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        """The coefficients of α and of α² in A((U + α dU)(V + α dV)ᴴ)."""

    @abstractmethod
    def pull_back(self, w: Array) -> Products:
        """A*(w). Its products with V and U are the gradients of Re⟨w, A(U Vᴴ)⟩."""

    def design(self, factor: Array) -> Array:
        if not self.biased:
            return factor
        xp = self.backend.xp
        return xp.concat([factor[:, :-1], xp.ones_like(factor[:, -1:])], axis=1)


def matrix_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be (rows, columns), not {shape!r}")
    rows, columns = (whole_number("each side of shape", side, 1) for side in shape)
    if max(rows, columns) >= 2**31:
        raise InputError(f"a matrix may have at most {2**31 - 1:,} rows or columns, not {shape}")
    return rows, columns
