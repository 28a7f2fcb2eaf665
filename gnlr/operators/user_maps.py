"""Operators that are known only by functions: of whole matrices, or of factors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gnlr.backend import Array, Backend, DType
from gnlr.operators.maps import FactoredMap, Products, dense_products

_POWER_STEPS = 100
_POWER_RANK = 4
_POWER_TOLERANCE = 1e-3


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
        return self.backend.in_precision(self.backend.asarray(self._forward(matrix)), self.dtype)

    def adjoint_matrix(self, w: Array) -> Array:
        return self.as_unknown(self.backend.asarray(self._adjoint(w)))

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


class PairMap(FactoredMap):
    """A user's operator that is known only by its products with factors."""

    has_round_trip = False

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: DType,
        forward: Callable[[Array, Array], Array],
        adjoint: Callable[[Array, Array, Array], tuple[Array, Array]],
    ) -> None:
        super().__init__(backend, shape, dtype)
        self._forward = forward
        self._adjoint = adjoint

    @cached_property
    def squared_norm(self) -> float:
        """Run the power method among matrices of low rank, which are all that a fit meets."""
        backend = self.backend
        xp = backend.xp
        rng = np.random.default_rng(0)
        rank = min(_POWER_RANK, *self.shape)
        U, V = (backend.asarray(rng.standard_normal((n, rank)), self.dtype) for n in self.shape)
        estimate = 0.0
        for _ in range(_POWER_STEPS):
            V = xp.linalg.qr(V)[0]
            U = U / (float(xp.max(abs(U))) or 1.0)  # so that no square overflows
            w = self.apply(U, V)
            last = estimate
            estimate = float(backend.squared_norm(w)) / (float(backend.squared_norm(U)) or 1.0)
            if not estimate - last > _POWER_TOLERANCE * estimate:
                break
            matrix = self.adjoint(w / (float(xp.max(abs(w))) or 1.0))
            V = xp.linalg.qr(matrix.rmatmat(U))[0]
            U = matrix.matmat(V)
        return max(estimate, last) or 1.0

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        backend = self.backend
        measured = backend.in_precision(backend.asarray(self._forward(U, V)), self.dtype)
        if minus is None:  # a user's operator may reuse one array for its answers
            return backend.xp.asarray(measured, copy=True)
        return measured - minus

    def adjoint_factors(self, w: Array, U: Array, V: Array) -> tuple[Array, Array]:
        left, right = (self.as_unknown(self.backend.asarray(x)) for x in self._adjoint(w, U, V))
        return self.backend.xp.asarray(left, copy=True), self.backend.xp.asarray(right, copy=True)

    def adjoint(self, w: Array) -> Products:
        def zeros(side: int, like: Array) -> Array:
            return self.backend.xp.zeros((self.shape[side], like.shape[1]), dtype=like.dtype)

        return Products(
            lambda V: self.adjoint_factors(w, zeros(0, V), V)[0],
            lambda U: self.adjoint_factors(w, U, zeros(1, U))[1],
        )

    def hermitian_adjoint(self, w: Array) -> Callable[[Array], Array]:
        def product(X: Array) -> Array:
            left, right = self.adjoint_factors(w, X, X)
            return (left + right) / 2

        return product

    def round_trip(self, w: Array) -> Array:
        raise NotImplementedError
