"""The leading singular triplets of a matrix that is known only by its products."""

from typing import NamedTuple

from gnlr.backend import Array, Backend
from gnlr.operators.maps import Products
from gnlr.solvers.parts.conjugate_gradients import Linear
from gnlr.solvers.parts.dense import conjugate_transpose, eigenpairs, matmul_small, orthonormal
from gnlr.solvers.problem import Factors

SPARE_VECTORS = 5


class Triplets(NamedTuple):
    """left · diag(values) · rightᴴ, the largest first."""

    left: Array
    values: Array  # float64
    right: Array

    def factors(self, backend: Backend, rank: int, shrinkage: float | Array = 0.0) -> Factors:
        """Make balanced factors of the first `rank`, with each value lowered by `shrinkage`."""
        xp = backend.xp
        roots = xp.sqrt(xp.maximum(self.values[:rank] - shrinkage, 0.0))
        roots = backend.in_precision(roots, self.left.dtype)
        return Factors(self.left[:, :rank] * roots, self.right[:, :rank] * roots)


def subspace_iteration(backend: Backend, matrix: Products, right: Array, passes: int) -> Triplets:
    """Improve on the columns of `right`, and finish with Rayleigh-Ritz. Waits for a device once."""
    for count in range(passes):
        left = orthonormal(backend, matrix.matmat(orthonormal(backend, right) if count else right))
        right = matrix.rmatmat(left)
    xp = backend.xp
    precise = backend.to_float64(right)
    _, axes = eigenpairs(backend, backend.gram(precise, precise))
    precise = precise @ axes
    values = backend.total(abs(precise) ** 2, axis=0) ** 0.5  # closer than roots of eigenvalues
    right = xp.astype(precise / xp.where(values > 0, values, 1.0), right.dtype)
    return Triplets(matmul_small(backend, left, axes), values, right)


def highest_eigenpairs(backend: Backend, matrix: Linear, block: Array, passes: int) -> Triplets:
    """Run subspace iteration on a Hermitian matrix, whose negative eigenvalues come last."""
    for _ in range(passes):
        block = orthonormal(backend, matrix(block))
    small = backend.gram(block, matrix(block))
    values, axes = eigenpairs(backend, (small + conjugate_transpose(backend, small)) / 2)
    vectors = matmul_small(backend, block, axes)
    return Triplets(vectors, values, vectors)
