"""The Gauss-Newton system for V alone, once U has been eliminated (Kaufman's approximation).

With J_U and J_V the Jacobians of the sampled product, it is the Schur complement
J_Vᵀ (I − J_U (J_UᵀJ_U + ridge)⁻¹ J_Uᵀ) J_V + shift. The inverse is one small block for each row.
"""

from gnlr.backend import Array, Pattern, RowSystems, chunks
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.parts.conjugate_gradients import conjugate_gradients
from gnlr.solvers.parts.dense import plus_diagonal
from gnlr.solvers.problem import Factors, Problem

_MOST_DENSE_WORK = 1e8  # multiplications; beyond that, conjugate gradients measured faster
_MOST_DENSE_UNKNOWNS = 2000
_CHUNK_NUMBERS = 1 << 20


class ReducedSystem:
    """`ridge` is that of U, and `shift` that of V plus the damping. Both broadcast."""

    def __init__(self, problem: Problem, factors: Factors, ridge: Array, shift: Array) -> None:
        assert isinstance(problem.map, SampledMap)
        self._problem = problem
        self._map = problem.map
        self._factors = factors
        self._shift = shift
        self._inverses = self._inverse_blocks(
            problem.map.pattern, problem.weights, factors.V, ridge
        )

    def solve(self, rhs: Array, steps: int, tolerance: float) -> tuple[Array, Array]:
        """The solution, and how many of the allowed conjugate-gradient steps it took."""
        backend = self._problem.backend
        rows, columns = self._map.shape
        unknowns = columns * rhs.shape[1]
        if unknowns <= _MOST_DENSE_UNKNOWNS and rows * unknowns**2 <= _MOST_DENSE_WORK:
            xp = backend.xp
            solution = xp.linalg.solve(self._matrix(), xp.reshape(rhs, (-1,)))
            return xp.reshape(solution, rhs.shape), xp.zeros(())
        by_column = self._map.by_column
        weights = self._problem.weights_by_column
        blocks = self._inverse_blocks(by_column, weights, self._factors.U, self._shift)
        return conjugate_gradients(
            backend,
            self._times,
            rhs,
            lambda X: _batched_product(blocks, X),
            steps=steps,
            tolerance=tolerance,
        )

    def _inverse_blocks(
        self, pattern: Pattern, weights: Array | None, other: Array, ridge: Array
    ) -> Array:
        backend = self._problem.backend
        xp = self._problem.backend.xp
        rank = other.shape[1]
        units = xp.eye(rank, dtype=other.dtype)
        right_sides = (xp.tile(units[k : k + 1, :], (pattern.shape[0], 1)) for k in range(rank))
        systems = (
            RowSystems(pattern, other, ridge, weights=weights, rhs=rhs) for rhs in right_sides
        )
        return xp.stack([backend.solve_rows(each).solution for each in systems], axis=1)

    def _times(self, dV: Array) -> Array:
        problem = self._problem
        map = self._map
        U, V = self._factors
        change = map.apply(U, dV)
        absorbed = _batched_product(self._inverses, map.adjoint(problem.weigh(change)).matmat(V))
        unabsorbed = problem.weigh(map.apply(absorbed, V, minus=change))
        return self._shift * dV - map.adjoint(unabsorbed).rmatmat(U)

    def _matrix(self) -> Array:
        """Entry (j, a), (k, b) is Σᵢ uᵢₐ uᵢᵦ (δⱼₖ wᵢⱼ − wᵢⱼ wᵢₖ vⱼᵀ Gᵢ⁻¹ vₖ)."""
        problem = self._problem
        U, V = self._factors
        backend = problem.backend
        xp = problem.backend.xp
        rows = U.shape[0]
        columns, rank = V.shape
        identity = xp.eye(columns, dtype=V.dtype)
        weights = self._map.adjoint(problem.weigh(xp.ones_like(problem.b))).matmat(identity)
        outer = xp.reshape(U[:, :, None] * U[:, None, :], (rows, -1))
        sums = xp.reshape(identity[:, :, None] * (weights.T @ outer), (columns**2, rank**2))
        for part in chunks(rows, max(_CHUNK_NUMBERS // columns**2, 16)):
            seen = weights[part, :, None] * V
            coupling = seen @ self._inverses[part, ...] @ xp.matrix_transpose(seen)
            sums -= xp.reshape(coupling, (-1, columns**2)).T @ outer[part, :]
        blocks = xp.permute_dims(xp.reshape(sums, (columns, columns, rank, rank)), (0, 2, 1, 3))
        matrix = xp.reshape(blocks, (columns * rank, columns * rank))
        return plus_diagonal(backend, matrix, xp.reshape(self._shift + xp.zeros_like(V), (-1,)))


def _batched_product(blocks: Array, vectors: Array) -> Array:
    return (blocks @ vectors[:, :, None])[:, :, 0]
