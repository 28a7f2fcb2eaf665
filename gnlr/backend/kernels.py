"""The contract of each kernel.

A *factor* is a matrix with one row for each row, or column, of the unknown. If it is *biased*,
its last column holds biases, and the modelled entry is uᵢ·vⱼ + bᵢ + cⱼ. Its *design* is the
factor with ones in place of those biases.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, DType, Pattern, Sparse, chunks
from gnlr.backend.helpers import ArrayHelpers
from gnlr.backend.moments import features, moments
from gnlr.backend.noise_scales import noise_scales
from gnlr.backend.rows import Centred, RowSolutions, RowSteps, RowSystems

_PRODUCTS_AT_ONCE = 8  # blocks of work


def walsh_shares(V: Array, most: int) -> int:
    """How many copies of a product to sum in parallel, within a fixed amount of memory."""
    return max(1, min(most, V.shape[0], (1 << 24) // (V.shape[0] * (V.shape[1] + 1))))


class HuberShape(NamedTuple):
    """A loss of the residual y whose slope is at most `bound`: ½y² up to there, or else |y|."""

    smooth: bool
    bound: float

    def finite_bound(self, dtype: DType) -> float:
        return min(self.bound, float(np.finfo(dtype).max))


class Kernels(ArrayHelpers):
    def moments(
        self,
        solutions: RowSolutions,
        weighted_counts: Array,
        bins: Array,
        count: int,
        precision: Array = None,
    ) -> Array:
        """The `Moments` that a prior is fitted to.

        `weighted_counts` is a column, and so is `bins`, of int32 numbers below `count`. With a
        column of `precision`, each solution is first multiplied by its root, and each misfit by it.
        """
        return moments(self.xp, solutions, weighted_counts, bins, count, precision)

    def prior_means(
        self, weighted_counts: Array, neighbours: Array, coefficients: Array, scales: Array
    ) -> Array:
        """The rows' `features` times the coefficients, and times any column of `scales`.

        It may be written over `neighbours`.
        """
        means = features(self.xp, weighted_counts, neighbours) @ coefficients
        return means if scales is None else means * scales

    def noise_scales(
        self,
        misfit: Array,
        variance: Array,
        ridge: Array,
        counts: Array,
        noise: float,
        prior: float,
    ) -> tuple[Array, Array, Array, Array]:
        """Find each row's scale, its `precision_of`, one over that one's root, and the `ScaleSums`.

        The first three are columns, as is `counts`. `prior` is in degrees of freedom.
        """
        return noise_scales(self.xp, misfit, variance, ridge, counts, noise, prior)

    def transpose(self, pattern: Pattern, *payloads: Array) -> tuple[Pattern, list[Array]]:
        """The pattern of the transpose, and each payload in its order."""
        rows, columns = pattern.shape
        offsets, (indices, *moved) = self.group_by(
            pattern.indices, columns, self.entry_rows(pattern), *payloads
        )
        return Pattern(offsets, indices, (columns, rows)), moved

    def sort_cells(self, fields: list[Array], shape: tuple[int, int]) -> Pattern:
        """Sorts rows, columns and any payloads stably, by row and then by column.

        The list is left with the payloads alone. It holds the only reference to each array, so
        that one which has been moved is freed at once.
        """
        columns = fields.pop(1)
        for k in range(len(fields)):
            offsets, (fields[k],) = self.group_by(columns, shape[1], fields[k])
        del columns
        by_column = Pattern(offsets, fields.pop(0), (shape[1], shape[0]))
        by_row, fields[:] = self.transpose(by_column, *fields)
        return by_row

    def occurs(self, keys: Array, groups: int) -> Array:
        """Whether each number below `groups` is among the int32 keys."""
        offsets, _ = self.group_by(keys, groups)
        return offsets[1:] > offsets[:-1]

    def sort_rows(
        self, pattern: Pattern, sources: Array, *payloads: Array
    ) -> tuple[Pattern, list[Array]]:
        """Sort each row stably by column. The entries of row i are taken from sources[i] on."""
        moves = self.xp.take(sources - pattern.offsets[:-1], self.entry_rows(pattern))
        places = self.xp.arange(pattern.size, dtype=self.xp.int64) + moves
        indices, *moved = (each[places] for each in (pattern.indices, *payloads))
        by_column, moved = self.transpose(Pattern(pattern.offsets, indices, pattern.shape), *moved)
        return self.transpose(by_column, *moved)

    def centred_product(self, pattern: Pattern, entries: Centred, V: Array) -> Array:
        """`sparse_product` with these entries, which a backend need not store."""
        xp = self.xp
        biases = (entries.row_biases, entries.column_biases)
        left, right = (xp.concat([xp.zeros_like(bias), bias], axis=1) for bias in biases)
        values = self.sampled_product(pattern, left, right, True, entries.values) / -entries.scale
        if entries.weights is not None:
            values = entries.weights * values
        return self.sparse_product(pattern, values**2 if entries.squared else values, V, False)

    def place(self, pattern: Pattern) -> Pattern:
        return Pattern(self.asarray(pattern.offsets), self.kept(pattern.indices), pattern.shape)

    def place_sparse(self, matrix: Sparse) -> Sparse:
        values = None if matrix.values is None else self.asarray(matrix.values)
        return Sparse(self.place(matrix.pattern), values)

    def entry_rows(self, pattern: Pattern) -> Array:
        """The row of each entry."""
        rows = self.xp.arange(pattern.shape[0], dtype=self.xp.int32)
        return self.xp.repeat(rows, pattern.counts)

    def kept(self, vector: Array) -> Array:
        """Like `asarray`, but it stays `Compact` if this backend's kernels can read that."""
        return self.asarray(vector)

    def narrowed(self, values: Array) -> Array:
        """Make the values `Compact`, if they and this backend allow it."""
        return values

    def narrowed_pattern(self, pattern: Pattern) -> Pattern:
        """Make the indices `Compact`, if this backend can read that and they rise in every row."""
        return self.place(pattern)

    def misfit(self, systems: RowSystems, solution: Array) -> Array:
        """Σ w (t − f·x)² over all the entries, in float64, where x is a row of the solution."""
        errors = self.sampled_product(systems.pattern, solution, systems.other, systems.biased)
        if systems.values is not None:
            errors -= (systems.values - systems.shift) / systems.scale
        return self.inner_products([errors], systems.entry_weights(self.xp))[0, 0]

    def look_up(self, table: Array, keys: Array) -> Array:
        """table[keys], for a vector and int32 keys."""
        return self.xp.take(table, keys)

    @abstractmethod
    def group_sums(self, keys: Array, values: Array, groups: int) -> Array:
        """The sum of the values that have each int32 key, made in double precision."""

    def adder(self, keys: Array, groups: int) -> Callable[[Array], Array]:
        """`group_sums` for keys that serve many times."""
        return lambda values: self.group_sums(keys, values, groups)

    def projected_out(self, basis: Array, block: Array) -> tuple[Array, Array]:
        """The block less its part along some orthonormal vectors, and the coefficients of that.

        `basis` has the conjugate of one in each row.
        """
        coefficients = self.matmul(basis, block)
        return block - self.conj(self.matmul(basis.T, self.conj(coefficients))), coefficients

    def strongest_products(
        self, left: Sparse, right: Sparse, scales: Array, count: int
    ) -> tuple[Array, Array]:
        """The columns and values of the `count` largest in each row of left · right · diag(scales).

        None is negative. They come in any order, and zeros fill a row that has too few.
        """
        xp = self.xp
        rows = left.pattern.shape[0]
        width = right.pattern.shape[1]
        nothing = Pattern(xp.zeros(1, dtype=xp.int64), xp.zeros(0, dtype=xp.int32), (0, width))
        columns = xp.zeros((rows, count), dtype=xp.int32)
        values = xp.zeros((rows, count), dtype=xp.float32)
        for part in chunks(rows, _PRODUCTS_AT_ONCE * self.cache_numbers // width):
            product = self.dense_product(self._rows_of(left, part), right)
            product *= scales
            no_rows = xp.full(len(product), -1, dtype=xp.int64)
            best = self.best_columns(product, nothing, no_rows, min(count, width))
            columns[part, : min(count, width)] = xp.astype(best[0], xp.int32)
            values[part, : min(count, width)] = best[1]
        return columns, values

    def _rows_of(self, matrix: Sparse, part: slice) -> Sparse:
        pattern, values = matrix
        if part.stop - part.start == pattern.shape[0]:
            return matrix
        offsets = pattern.offsets[part.start : part.stop + 1]
        entries = slice(int(offsets[0]), int(offsets[-1]))
        shape = part.stop - part.start, pattern.shape[1]
        rows = Pattern(offsets - offsets[0], pattern.indices[entries], shape)
        return Sparse(rows, None if values is None else values[entries])

    def byte_product(self, matrix: Array, vector: Array) -> Array:
        """matrix @ vector, for a matrix of int8."""
        return self.xp.astype(matrix, vector.dtype) @ vector

    @abstractmethod
    def fft(self, array: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        """The unitary Fourier transform over these axes."""

    @abstractmethod
    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        """Sort each payload stably by the int32 keys. Also give the offsets of the groups."""

    @abstractmethod
    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        """(U Vᵀ)_Ω − minus."""

    @abstractmethod
    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        """The coefficients of α and of α² in ((U + α dU)(V + α dV)ᵀ)_Ω."""

    @abstractmethod
    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        """The sparse matrix with the entries values[order], or ones, times the design of V."""

    @abstractmethod
    def dense_product(self, left: Sparse, right: Sparse) -> Array:
        """left · right, as a dense matrix of float32. No cell of `right` may repeat."""

    @abstractmethod
    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        """Gram matrices and Cholesky. With `other_variance`, fills every field of the result."""

    @abstractmethod
    def descend_shared(self, gram: Array, targets: Array, start: Array, sweeps: int) -> Array:
        """Sweeps of coordinate descent on ½ xᵀ gram x − target·x with x ≥ 0, for each row."""

    @abstractmethod
    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        """Move each row towards its solution, at a cost that is linear in the width.

        The variance is one over the diagonal, and the misfit is accurate to rounding in its value
        at the start. An unknown on which nothing bears stays as it is.
        """

    @abstractmethod
    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        """The float64 matrix of Σₑ wₑ aₑ bₑ, for each two of up to three real vectors."""

    @abstractmethod
    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        """On the sampled cells, X = (2wM + μY − Λ) ⊘ (2w + μ). From Y − M and Λ, gives X − Y and
        the next multiplier, Λ + μ(X − Y)."""

    @abstractmethod
    def multiplier_update(
        self,
        prediction: Array,
        b: Array,
        multiplier: Array,
        weights: Array | None,
        loss: HuberShape,
        rho: float,
        next_rho: float,
    ) -> tuple[Array, Array, Array]:
        """ADMM's W = prox(Y + Λ/ρ) and Λ += ρ(Y − W), for Y = prediction − b, with no W stored.

        Gives Y − W + Λ/next_rho over `prediction`; Λ over `multiplier`; and two float64 sums,
        the weighted loss of Y and ‖Y − W‖².
        """

    @abstractmethod
    def walsh_sampled(self, pattern: Pattern, U: Array, V: Array) -> Array:
        """Σₖ (−1)^(z·k) (U Vᵀ)[k, k ⊕ x] for each cell (x, z) of a pattern, of side 2^q."""

    @abstractmethod
    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        """T V, where T is the adjoint of `walsh_sampled` at these values. No cell may repeat."""

    @abstractmethod
    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        """The columns and values of the `count` highest scores of each row, best first.

        Row i has −∞ in the cells of seen[rows[i]], unless rows[i] is −1. That may change `scores`.
        Of equal scores, the lowest column comes first.
        """
