"""Linear operators, as solvers use them: placed on a backend, and applied to factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, DType, Pattern
from gnlr.operators.selection import Selection


class Products(NamedTuple):
    """A matrix M, known only by its products."""

    matmat: Callable[[Array], Array]  # V ↦ M V
    rmatmat: Callable[[Array], Array]  # U ↦ Mᴴ U


def dense_products(backend: Backend, matrix: Array) -> Products:
    conj = backend.conj  # of the thin operand: that of the matrix would be a copy
    return Products(
        lambda V: backend.matmul(matrix, V), lambda U: conj(backend.matmul(matrix.T, conj(U)))
    )


def sparse_products(backend: Backend, pattern: Pattern, values: Array) -> Products:
    """Of a real matrix that serves many times, in the precision of each operand."""

    @cache
    def transposed() -> tuple[Pattern, Array]:
        cells, (moved,) = backend.transpose(pattern, values)
        return replace(cells, indices=backend.asarray(cells.indices)), moved

    @cache
    def entries(side: int, dtype: DType) -> tuple[Pattern, Array]:
        cells, own = transposed() if side else (pattern, values)
        return cells, backend.xp.astype(own, dtype, copy=False)

    def product(side: int, X: Array) -> Array:
        return backend.sparse_product(*entries(side, X.dtype), X, False)

    return Products(partial(product, 0), partial(product, 1))


def centred(backend: Backend, matrix: Products) -> Products:
    """Of the matrix less the mean of each column, which is a projection of its left side."""

    def less_means(block: Array) -> Array:
        sums = backend.xp.sum(block, axis=0, dtype=backend.to_float64(block[:0, :]).dtype)
        return block - backend.in_precision(sums / block.shape[0], block.dtype)

    return Products(lambda V: less_means(matrix.matmat(V)), lambda U: matrix.rmatmat(less_means(U)))


class FactoredMap(ABC):
    """An operator A, applied to matrices that are given as U Vᴴ."""

    biased = False
    tight = False  # A A* = ‖A‖² I
    isometric = False  # A* A = I
    has_round_trip = True
    measures_complex: bool | None = None  # once that has been found out

    def __init__(self, backend: Backend, shape: tuple[int, int], dtype: DType) -> None:
        self.backend = backend
        self.shape = shape
        self.dtype = getattr(backend.xp, np.dtype(dtype).name)
        self.is_complex = np.dtype(dtype).kind == "c"

    @property
    @abstractmethod
    def squared_norm(self) -> float:
        """‖A‖². For a real unknown, that over complex ones will do."""

    @abstractmethod
    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        """A(U Vᴴ) − minus, in a new array."""

    @abstractmethod
    def adjoint(self, w: Array) -> Products:
        """A*(w). Its products with V and U are the gradients of Re⟨w, A(U Vᴴ)⟩."""

    @abstractmethod
    def round_trip(self, w: Array) -> Array:
        """A(A*(w))."""

    @property
    def spectrum(self) -> tuple[Array, Array] | None:
        """Orthonormal Q and values s with A A* = Q diag(s) Qᴴ, if those are worth having."""
        return None

    def arrange(self, b: Array) -> Array:
        """The operator's measurements, in the order in which this map has them."""
        return b

    def unarrange(self, measurements: Array) -> Array:
        """Put this map's measurements back in the operator's order."""
        return measurements

    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        """The coefficients of α and of α² in A((U + α dU)(V + α dV)ᴴ)."""
        xp = self.backend.xp
        linear = self.apply(xp.concat([dU, U], axis=1), xp.concat([V, dV], axis=1))
        return linear, self.apply(dU, dV)

    def line_sums(
        self, w: Array, weights: Array | None, U: Array, V: Array, dU: Array, dV: Array
    ) -> list[Array]:
        """With p and q from `along`: ⟨w, p⟩, ⟨w, q⟩, ⟨p, p⟩, ⟨p, q⟩ and ⟨q, q⟩."""
        return line_sums(self.backend, w, weights, *self.along(U, V, dU, dV))

    def adjoint_factors(self, w: Array, U: Array, V: Array) -> tuple[Array, Array]:
        """A*(w) V and A*(w)ᴴ U."""
        matrix = self.adjoint(w)
        return matrix.matmat(V), matrix.rmatmat(U)

    def hermitian_adjoint(self, w: Array) -> Callable[[Array], Array]:
        """The product with (A*(w) + A*(w)ᴴ) / 2."""
        matrix = self.adjoint(w)
        return lambda X: (matrix.matmat(X) + matrix.rmatmat(X)) / 2

    def as_unknown(self, array: Array) -> Array:
        """Among real matrices, the adjoint of a complex measurement is its real part."""
        if self.backend.is_complex(array) and not self.is_complex:
            array = self.backend.xp.real(array)
        return self.backend.asarray(array, self.dtype)

    def design(self, factor: Array) -> Array:
        if not self.biased:
            return factor
        xp = self.backend.xp
        return xp.concat([factor[:, :-1], xp.ones_like(factor[:, -1:])], axis=1)


def line_sums(backend: Backend, w: Array, weights: Array | None, p: Array, q: Array) -> list[Array]:
    dots = backend.dots(w, p, q, weights=weights)
    return [dots[0, 1], dots[0, 2], dots[1, 1], dots[1, 2], dots[2, 2]]


class SubsetMap(FactoredMap):
    """Some of the measurements of another map. It costs as much as all of them do."""

    def __init__(self, whole: FactoredMap, positions: Array, size: int) -> None:
        """`positions` are among the `size` measurements, in the order of the operator."""
        backend = whole.backend
        super().__init__(backend, whole.shape, np.dtype(whole.dtype))
        places = whole.unarrange(backend.xp.arange(size, dtype=backend.xp.int32))
        self._whole = whole
        self._chosen = Selection(backend, backend.xp.take(places, positions), size)
        self.tight = whole.tight and self._chosen.most_repeats == 1
        self.has_round_trip = whole.has_round_trip

    @property
    def squared_norm(self) -> float:
        return self._whole.squared_norm * self._chosen.most_repeats

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        measured = self._chosen.gather(self._whole.apply(U, V))
        return measured if minus is None else measured - minus

    def adjoint(self, w: Array) -> Products:
        return self._whole.adjoint(self._chosen.scatter(w))

    def adjoint_factors(self, w: Array, U: Array, V: Array) -> tuple[Array, Array]:
        return self._whole.adjoint_factors(self._chosen.scatter(w), U, V)

    def round_trip(self, w: Array) -> Array:
        return self._chosen.gather(self._whole.round_trip(self._chosen.scatter(w)))
