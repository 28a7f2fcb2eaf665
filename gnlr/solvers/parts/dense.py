"""Small dense steps on tall factors. None of them waits for a device."""

from typing import NamedTuple

from gnlr.backend import Array, Backend, DType
from gnlr.backend.rows import damping

_CHOLESKY_MARGIN = 30.0


def conjugate_transpose(backend: Backend, matrix: Array) -> Array:
    return backend.conj(matrix).T


def matmul_small(backend: Backend, factor: Array, small: Array) -> Array:
    """Multiply in the factor's precision, though `small` was worked out in double."""
    return backend.matmul(factor, backend.xp.astype(small, factor.dtype, copy=False))


def zero_row(backend: Backend, factor: Array) -> Array:
    return backend.xp.zeros((1, factor.shape[1]), dtype=factor.dtype)


def eigenpairs(backend: Backend, hermitian: Array) -> tuple[Array, Array]:
    """Find the eigenvalues and the eigenvectors, the highest first.

    The largest entry of each vector is positive. Libraries differ in their signs, and a step that
    adds random numbers to the vectors would turn that into another result on each device.
    """
    xp = backend.xp
    values, vectors = xp.linalg.eigh(hermitian)
    largest = vectors[xp.argmax(abs(vectors), axis=0), xp.arange(vectors.shape[1])]
    vectors = vectors * (abs(largest) / largest)
    return xp.flip(values), backend.broadcast(xp.flip(vectors, axis=1))


def plus_diagonal(backend: Backend, matrix: Array, diagonal: Array | float) -> Array:
    return matrix + backend.xp.eye(matrix.shape[0], dtype=matrix.dtype) * diagonal


def damped(backend: Backend, gram: Array, dtype: DType, margin: float = 1.0) -> Array:
    """Raise a Gram matrix that was summed in `dtype` by its rounding error, so it is definite."""
    xp = backend.xp
    diagonal = xp.abs(xp.linalg.diagonal(gram))
    share = margin * damping(float(xp.finfo(dtype).eps), gram.shape[0])
    return plus_diagonal(backend, gram, xp.where(diagonal > 0, share * diagonal, 1.0))


def orthonormal(backend: Backend, factor: Array) -> Array:
    """Orthonormalise by two rounds of damped Cholesky. Dependent columns become zero."""
    xp = backend.xp
    columns = backend.to_float64(factor)
    for _ in range(2):
        gram = damped(backend, backend.gram(columns, columns), xp.float64, _CHOLESKY_MARGIN)
        columns = columns @ conjugate_transpose(backend, xp.linalg.inv(backend.cholesky(gram)))
    return xp.astype(columns, factor.dtype, copy=False)


def svd_by_gram(backend: Backend, tall: Array) -> tuple[Array, Array, Array]:
    """tall = left · diag(values) · axesᴴ, with the largest value first.

    It is far faster than QR, but directions weaker than √ε of the strongest come out short,
    where ε is that of the precision in which the Gram matrix is summed.
    """
    summed = backend.to_float64(tall)
    inverse, values, axes = axes_of_gram(backend, backend.gram(summed, summed), summed.dtype)
    return matmul_small(backend, tall, inverse), values, axes


def axes_of_gram(backend: Backend, gram: Array, dtype: DType) -> tuple[Array, Array, Array]:
    """Find axes / values, values and axes, from a Gram matrix that was summed in `dtype`."""
    xp = backend.xp
    squares, axes = eigenpairs(backend, gram)
    values = xp.sqrt(xp.maximum(squares, float(xp.finfo(dtype).eps) * squares[0]))
    return axes / xp.where(values > 0, values, 1.0), values, axes


class PrincipalAxes(NamedTuple):
    S: Array
    T: Array
    log_determinant: Array  # of S


def principal_axes(backend: Backend, A: Array, B: Array, biased: bool) -> PrincipalAxes:
    """Find S and T with S Tᵀ = I that make SᵀA S and TᵀB T one diagonal matrix. Biases stay put.

    Rotating U by S and V by T changes no prediction. It lets diagonal variances be nearly exact,
    and moves in one step along directions in which the sweeps would creep.
    """
    xp = backend.xp
    rank = A.shape[0] - biased
    root_A, root_B = (backend.cholesky(matrix[:rank, :rank]) for matrix in (A, B))
    left, strengths, right = backend.svd(root_A.T @ root_B)
    S, T = (xp.eye(A.shape[0], dtype=A.dtype) for _ in range(2))
    S[:rank, :rank] = root_B @ right.T / xp.sqrt(strengths)
    T[:rank, :rank] = root_A @ left / xp.sqrt(strengths)
    log_determinant = xp.sum(xp.log(xp.linalg.diagonal(root_B) / xp.sqrt(strengths)))
    return PrincipalAxes(backend.broadcast(S), backend.broadcast(T), log_determinant)
