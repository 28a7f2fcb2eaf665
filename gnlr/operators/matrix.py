"""Measurements by an explicit matrix, and the products of any kind of matrix."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, DType, Pattern, answers_like, backend_of
from gnlr.errors import InputError
from gnlr.operators.base import Operator, matrix_shape, operand
from gnlr.operators.maps import Products, dense_products, sparse_products
from gnlr.operators.sampled_maps import sampled_map
from gnlr.operators.user_maps import DenseMap


class Matrix(Operator):
    """The measurements are `a @ X.ravel()`.

    Parameters
    ----------
    a : array, sparse matrix or SciPy LinearOperator
        With a column for each entry of X. A LinearOperator always runs on the host.
    shape : (int, int)
        That of the matrix.

    Raises
    ------
    InputError
        If `a` has the wrong width, or is not finite.

    Examples
    --------
    >>> print(gnlr.operators.Matrix([[1, 0, 0, 1]], (2, 2)).forward([[1, 2], [3, 4]]))
    [5.]
    """

    _runs_anywhere = True

    @answers_like("a", stays=True)
    def __init__(self, a: Any, shape: tuple[int, int]) -> None:
        rows, columns = matrix_shape(shape)
        self._a = AnyMatrix("a", a)
        if self._a.shape[1] != rows * columns:
            raise InputError(
                f"a has {self._a.shape[1]:,} columns, but a {rows} × {columns} matrix has "
                f"{rows * columns:,} entries"
            )
        super().__init__(shape, self._a.shape[0])
        self._runs_anywhere &= self._a.runs_anywhere

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        return self._on(backend) @ matrix.ravel()

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        return (self._on(backend).T @ vector.conj()).conj().reshape(self.shape)

    def _on(self, backend: Backend) -> Any:
        return backend.asarray(self._a.given) if self._a.is_dense else self._a.given

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> DenseMap:
        return _MatrixMap(backend, self.shape, dtype, self._a)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return "c" in (b.dtype.kind, self._a.dtype.kind)


class AnyMatrix:
    """A dense matrix, a sparse one or a `LinearOperator`, checked."""

    def __init__(self, name: str, given: Any, check_finite: bool = True) -> None:
        self.runs_anywhere = not hasattr(given, "matvec")
        self.is_sparse = hasattr(given, "tocoo")
        self.is_dense = self.runs_anywhere and not self.is_sparse
        if not self.runs_anywhere:
            given = _as_linear_operator(name, given)
        if np.ma.is_masked(given):
            raise InputError(f"{name} has masked entries; for missing data, use complete")
        try:
            self.given = backend_of(given).asarray(given) if self.is_dense else given
        except ValueError:
            raise InputError(f"the rows of {name} differ in length") from None
        self._cells = given.tocsr() if self.is_sparse and len(given.shape) == 2 else None
        numbers = self.given if self._cells is None else self._cells.data
        self.shape = tuple(self.given.shape)
        self.dtype = np.dtype(numbers.dtype)
        if len(self.shape) != 2 or 0 in self.shape or self.dtype.kind not in "biufc":
            raise InputError(
                f"{name} must be a two-dimensional matrix of numbers that is not empty, not "
                f"{type(given).__name__} of {self.dtype} with the shape {self.shape}"
            )
        self.backend = backend_of(numbers)
        xp = self.backend.xp
        columns = () if self._cells is None else self._cells.indices
        if len(columns) and not 0 <= int(xp.min(columns)) <= int(xp.max(columns)) < self.shape[1]:
            raise InputError(f"{name} has entries that lie outside its shape {self.shape}")
        if check_finite and self.runs_anywhere and not xp.all(xp.isfinite(numbers)):
            raise InputError(f"{name} must be finite, but has entries that are infinite or NaN")

    def working_dtype(self, dtype: DType) -> np.dtype:
        """`dtype`, made complex if the matrix is."""
        return np.result_type(dtype, np.complex64 if self.dtype.kind == "c" else np.float32)

    def products(self, backend: Backend, dtype: DType) -> Products:
        """Products with operands of `dtype`, which must be complex if the matrix is."""
        if self.is_dense:
            return dense_products(backend, backend.asarray(self.given, dtype))
        cells = self._cells
        if cells is not None:
            if cells.data.shape[0] == 0:
                return Products(*(partial(_zeros, backend, side) for side in self.shape))
            offsets = backend.asarray(cells.indptr, backend.xp.int64)
            columns = backend.asarray(cells.indices, backend.xp.int32)
            pattern = Pattern(offsets, columns, cells.shape)
            values = backend.asarray(cells.data, dtype)
            if backend.is_complex(values):
                return sampled_map(backend, pattern, dtype, 1).adjoint(values)
            return sparse_products(backend, pattern, values)

        def through(product: str, block: Array) -> Array:
            try:
                output = getattr(self.given, product)(backend.to_host(block))
            except (NotImplementedError, TypeError) as error:
                raise InputError(
                    f"the LinearOperator's {product} failed; it needs matvec and rmatvec"
                ) from error
            return backend.asarray(output, dtype)

        return Products(lambda V: through("matmat", V), lambda U: through("rmatmat", U))


def _as_linear_operator(name: str, operator: Any) -> Any:
    """SciPy takes any object that has a `shape` and a `matvec`, and so does gnlr."""
    from scipy.sparse.linalg import aslinearoperator

    try:
        return aslinearoperator(operator)
    except (TypeError, ValueError):
        raise InputError(f"{name} has a matvec, so it also needs a shape of two sides") from None


def _zeros(backend: Backend, rows: int, like: Array) -> Array:
    return backend.xp.zeros((rows, like.shape[1]), dtype=like.dtype)


class _MatrixMap(DenseMap):
    def __init__(
        self, backend: Backend, shape: tuple[int, int], dtype: DType, a: AnyMatrix
    ) -> None:
        xp = backend.xp
        kind = a.working_dtype(dtype)
        self._dense = backend.asarray(a.given, kind) if a.is_dense else None
        if self._dense is None:
            products = a.products(backend, kind)
        else:
            products = dense_products(backend, self._dense)

        def column(array: Array) -> Array:
            return xp.astype(xp.reshape(array, (-1, 1)), getattr(xp, kind.name), copy=False)

        super().__init__(
            backend,
            shape,
            dtype,
            lambda matrix: products.matmat(column(matrix))[:, 0],
            lambda w: xp.reshape(products.rmatmat(column(w)), shape),
        )

    @cached_property
    def spectrum(self) -> tuple[Array, Array] | None:
        """From the Gram matrix of the smaller side. Unlike a Cholesky factor, it serves any μ."""
        backend = self.backend
        xp = self.backend.xp
        a = self._dense
        if a is None or backend.is_complex(a) != self.is_complex:  # then A A* is only real-linear
            return None
        wide = a.shape[0] <= a.shape[1]
        tall = backend.to_float64(backend.conj(a).T if wide else a)
        squares, axes = xp.linalg.eigh(backend.gram(tall, tall))
        squares = xp.where(squares > 1e-14 * squares[-1], squares, 0.0)
        if not wide:
            axes = tall @ axes / xp.sqrt(xp.where(squares > 0, squares, 1.0))
        return xp.astype(axes, a.dtype), backend.in_precision(squares, a.dtype)
