"""Every entry of the matrix."""

from gnlr.backend import Array, Backend, DType, answers_like
from gnlr.operators.base import Operator, matrix_shape, operand
from gnlr.operators.maps import FactoredMap, Products, dense_products


class Identity(Operator):
    """The measurements are the entries, row by row.

    Parameters
    ----------
    shape : (int, int)
        That of the matrix.

    Raises
    ------
    InputError
        If a side is not a positive whole number.

    Examples
    --------
    >>> print(gnlr.operators.Identity((2, 2)).forward([[1, 2], [3, 4]]))
    [1. 2. 3. 4.]
    """

    _runs_anywhere = True
    _matrices_held = 0

    def __init__(self, shape: tuple[int, int]) -> None:
        rows, columns = matrix_shape(shape)
        super().__init__(shape, rows * columns)

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        return operand(matrix, self.shape)[1].reshape(-1).copy()

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        return operand(vector, (self.size,))[1].reshape(self.shape).copy()

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> FactoredMap:
        return IdentityMap(backend, self.shape, dtype)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return b.dtype.kind == "c"


class IdentityMap(FactoredMap):
    tight = isometric = True
    squared_norm = 1.0

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        backend = self.backend
        entries = backend.xp.reshape(backend.matmul(U, backend.conj(V).T), (-1,))
        if minus is not None:
            entries -= minus
        return entries

    def adjoint(self, w: Array) -> Products:
        return dense_products(self.backend, self.backend.xp.reshape(w, self.shape))

    def round_trip(self, w: Array) -> Array:
        return w

    def line_sums(
        self, w: Array, weights: Array | None, U: Array, V: Array, dU: Array, dV: Array
    ) -> list[Array]:
        """From Gram matrices, with no array of the size of the unknown."""
        if weights is not None:
            return super().line_sums(w, weights, U, V, dU, dV)
        backend = self.backend
        xp = self.backend.xp
        rank = U.shape[1]
        # P = left rightᴴ.
        left = xp.concat([dU, U], axis=1)
        right = xp.concat([V, dV], axis=1)
        pulled = self.adjoint(w).matmat(right)
        left_gram = backend.gram(left, left)
        right_gram = backend.gram(right, right)
        return [
            backend.dot(pulled, left),
            backend.dot(pulled[:, rank:], dU),
            backend.dot(left_gram, right_gram),
            backend.dot(left_gram[:, :rank], right_gram[:, rank:]),
            backend.dot(left_gram[:rank, :rank], right_gram[rank:, rank:]),
        ]
