"""Linear operators, as solvers use them: placed on a backend, and applied to factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, DType, Pattern

_POWER_STEPS = 100
_POWER_TOLERANCE = 1e-3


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
        means = backend.xp.mean(block, axis=0, dtype=backend.to_float64(block[:0, :]).dtype)
        return block - backend.in_precision(means, block.dtype)

    return Products(lambda V: less_means(matrix.matmat(V)), lambda U: matrix.rmatmat(less_means(U)))


class FactoredMap(ABC):
    """An operator A, applied to matrices that are given as U Vᴴ."""

    biased = False
    tight = False  # A A* = ‖A‖² I
    isometric = False  # A* A = I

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

    def hermitian_matmat(self, matrix: Products, X: Array) -> Array:
        """(M + Mᴴ) X / 2, for an M from `adjoint`."""
        return (matrix.matmat(X) + matrix.rmatmat(X)) / 2

    def design(self, factor: Array) -> Array:
        if not self.biased:
            return factor
        xp = self.backend.xp
        return xp.concat([factor[:, :-1], xp.ones_like(factor[:, -1:])], axis=1)


def line_sums(backend: Backend, w: Array, weights: Array | None, p: Array, q: Array) -> list[Array]:
    dots = backend.dots(w, p, q, weights=weights)
    return [dots[0, 1], dots[0, 2], dots[1, 1], dots[1, 2], dots[2, 2]]


class DenseMap(FactoredMap):
    """An operator that needs the whole matrix."""

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: DType,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        squared_norm: float | None = None,
    ) -> None:
        super().__init__(backend, shape, dtype)
        self._forward = forward
        self._adjoint = adjoint
        self._known_norm = squared_norm

    def measure(self, matrix: Array) -> Array:
        return self.backend.in_precision(self._forward(matrix), self.dtype)

    def adjoint_matrix(self, w: Array) -> Array:
        """Among real matrices, the adjoint of a complex measurement is its real part."""
        xp = self.backend.xp
        matrix = self._adjoint(w)
        if self.backend.is_complex(matrix) and not self.is_complex:
            matrix = xp.real(matrix)
        return self.backend.asarray(matrix, self.dtype)

    @cached_property
    def squared_norm(self) -> float:
        """By the power method, unless it is known."""
        if self._known_norm is not None:
            return self._known_norm
        backend = self.backend
        estimate = 0.0
        X = backend.asarray(np.random.default_rng(0).standard_normal(self.shape), self.dtype)
        X /= float(backend.dots(X)[0, 0]) ** 0.5
        for _ in range(_POWER_STEPS):
            X = self.adjoint_matrix(self.measure(X))
            peak = float(backend.xp.max(abs(X))) or 1.0  # so that no square overflows
            last = estimate
            estimate = peak * float(backend.dots(X / peak)[0, 0]) ** 0.5
            if not estimate - last > _POWER_TOLERANCE * estimate:
                break
            X = X / estimate
        return estimate or 1.0

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        measured = self.measure(self.backend.matmul(U, self.backend.conj(V).T))
        if minus is None:  # a user's operator may reuse one array for its answers
            return self.backend.xp.asarray(measured, copy=True)
        return measured - minus

    def adjoint(self, w: Array) -> Products:
        return dense_products(self.backend, self.adjoint_matrix(w))

    def round_trip(self, w: Array) -> Array:
        return self.measure(self.adjoint_matrix(w))
