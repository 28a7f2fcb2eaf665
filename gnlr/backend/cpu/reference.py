"""The kernels in plain NumPy and SciPy: the twins that the others are tested against."""

import contextvars
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # whose parts load on first use

from gnlr.backend.arrays import Array, DType, Elementwise, Pattern, Sparse, T, chunks
from gnlr.backend.base import Backend
from gnlr.backend.cpu.memory import free_bytes
from gnlr.backend.cpu.reference_steps import refine_rows
from gnlr.backend.helpers import too_large
from gnlr.backend.kernels import HuberShape
from gnlr.backend.moments import features
from gnlr.backend.rows import (
    DAMPING_GROWTH,
    FACTORING_ATTEMPTS,
    RowSolutions,
    RowSteps,
    RowSystems,
    damping,
)
from gnlr.backend.threads import blas_threads
from gnlr.errors import InputError

_CHUNK_NUMBERS = 1 << 20  # bounds every temporary array
_THREADED_WORK = 1 << 26  # multiplications, counting at least 4 for each number read or written
_BLOCK_WORK = 1 << 24
_CACHED_NUMBERS = 1 << 16
_SCALES_AT_ONCE = 1 << 15  # rows, whose arrays all stay in the cache
_SURELY_FREE = 1 << 20  # bytes; to find out how many are free takes as long as a small fit's step
_SUM_WORK = 32  # for each number of a sum, which NumPy converts to double precision


class Reference(Backend):
    name = "reference"
    xp: Any = np
    cache_numbers = 1 << 21
    _threads = 1

    def serial(self) -> "Reference":
        return self

    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        on_gpu = hasattr(array, "__cuda_array_interface__") and hasattr(array, "get")
        return np.asarray(array.get() if on_gpu else array, dtype=dtype, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def require_memory(self, needed: int, purpose: str, advice: str) -> None:
        if needed > _SURELY_FREE and needed > (free := free_bytes()):
            raise InputError(too_large(needed, free, "memory", purpose, advice))

    def for_each(self, work: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
        if len(parts) < 2:
            return super().for_each(work, parts)
        context = contextvars.copy_context()  # which holds NumPy's errstate
        with blas_threads(1), ThreadPoolExecutor(self._threads) as pool:
            return list(pool.map(lambda part: context.copy().run(work, part), parts))

    def matmul(self, A: Array, B: Array) -> Array:
        rows, inner = A.shape
        columns = B.shape[1]
        product = np.empty((rows, columns), np.result_type(A, B))

        def multiply(block: slice) -> None:
            if columns <= 3 and A.size > _CACHED_NUMBERS:  # BLAS would mostly be packing A
                for k in range(columns):
                    product[block, k] = A[block] @ np.ascontiguousarray(B[:, k])
            else:
                (np.multiply if inner == 1 else np.matmul)(A[block], B, out=product[block])

        self._by_blocks(multiply, rows, max(inner * columns, 4 * inner, 4 * columns))
        return product

    def rotated(self, A: Array, B: Array) -> Array:
        return self._overwritten(A, lambda rows: A[rows].copy(), B)

    def prior_means(
        self, weighted_counts: Array, neighbours: Array, coefficients: Array, scales: Array
    ) -> Array:
        first, roots = np.hsplit(
            features(np, weighted_counts, np.ones_like(weighted_counts))
            * (1 if scales is None else scales),
            [2],
        )

        def scaled_features(rows: slice) -> Array:
            found = np.empty((rows.stop - rows.start, len(coefficients)), neighbours.dtype)
            found[:, :2] = first[rows]
            np.multiply(neighbours[rows], roots[rows], out=found[:, 2:])
            return found

        return self._overwritten(neighbours, scaled_features, coefficients)

    def _overwritten(self, A: Array, left: Callable[[slice], Array], B: Array) -> Array:
        """Each chunk of A's rows by left(those) @ B, while they are in the cache."""

        def multiply(block: slice) -> None:
            first, end, _ = block.indices(len(A))
            step = max(_CACHED_NUMBERS // len(B), 512)
            for start in range(first, end, step):
                rows = slice(start, min(start + step, end))
                np.matmul(left(rows), B, out=A[rows])

        self._by_blocks(multiply, len(A), max(B.size, 4 * len(B)))
        return A

    def noise_scales(
        self,
        misfit: Array,
        variance: Array,
        ridge: Array,
        counts: Array,
        noise: float,
        prior: float,
    ) -> tuple[Array, Array, Array, Array]:
        def share(rows: slice) -> tuple[Array, ...]:
            given = misfit[rows], variance[rows], ridge, counts[rows], noise, prior
            return Backend.noise_scales(self, *given)

        blocks = chunks(len(misfit), _SCALES_AT_ONCE) or [slice(None)]
        noise_scales, precisions, scales, sums = zip(*self.for_each(share, blocks), strict=True)
        return np.concat(noise_scales), np.concat(precisions), np.concat(scales), sum(sums)

    def misfit(self, systems: RowSystems, solution: Array) -> Array:
        """It takes some rows at a time, so that no vector is as long as the data."""
        pattern = systems.pattern
        total = np.float64(0)
        cuts = np.searchsorted(pattern.offsets, np.arange(0, pattern.size, _CHUNK_NUMBERS))
        for first, end in itertools.pairwise([*cuts.tolist(), pattern.shape[0]]):
            offsets = pattern.offsets[first : end + 1]
            entries = slice(offsets[0], offsets[-1])
            shape = end - first, pattern.shape[1]
            own = replace(
                systems,
                pattern=Pattern(offsets - offsets[0], pattern.indices[entries], shape),
                values=None if systems.values is None else systems.values[entries],
                weights=None if systems.weights is None else systems.weights[entries],
            )
            total += Backend.misfit(self, own, solution[first:end])
        return total

    def gram(self, A: Array, B: Array) -> Array:
        def share(block: slice) -> Array:
            return Backend.gram(self, A[block], B[block])

        return sum(self._by_blocks(share, A.shape[0], A.shape[1] * B.shape[1]))

    def total(self, array: Array, axis: int | None = None, of: Elementwise | None = None) -> Array:
        def share(block: slice) -> Array:
            return Backend.total(self, array[block], axis, of)

        return sum(self._by_blocks(share, array.shape[0], _SUM_WORK * math.prod(array.shape[1:])))

    def largest(self, array: Array, of: Elementwise | None = None) -> Array:
        def share(block: slice) -> Array:
            return Backend.largest(self, array[block], of)

        return np.max(
            self._by_blocks(share, array.shape[0], _SUM_WORK * math.prod(array.shape[1:]))
        )

    def _by_blocks(self, work: Callable[[slice], T], rows: int, work_per_row: int) -> list[T]:
        """On threads of our own and not BLAS's, so that their number cannot change the rounding."""
        if rows * work_per_row < _THREADED_WORK or blas_threads.limit != 1:
            return [work(slice(None))]
        count = min(max(rows * work_per_row // _BLOCK_WORK, 8), 64)
        return self.for_each(work, chunks(rows, max(-(-rows // count), 128)))

    def fft2(self, matrix: Array, inverse: bool = False) -> Array:
        transform = scipy.fft.ifft2 if inverse else scipy.fft.fft2
        workers = self._threads if matrix.size > _CACHED_NUMBERS else 1
        return transform(matrix, norm="ortho", workers=workers)

    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        order = np.argsort(keys, kind="stable")
        offsets = np.cumulative_sum(np.bincount(keys, minlength=groups), include_initial=True)
        return offsets, [payload[order] for payload in payloads]

    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        rows = self.entry_rows(pattern)
        cols = pattern.indices
        rank = U.shape[1] - biased
        product = np.empty(pattern.size, U.dtype)
        for part in _small_chunks(pattern.size, rank):
            product[part] = np.einsum("ek,ek->e", U[rows[part], :rank], V[cols[part], :rank])
        if biased:
            product += U[rows, -1] + V[cols, -1]
        return product if minus is None else product - minus

    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        rank = U.shape[1] - biased
        left = np.hstack([U[:, :rank], dU])
        right = np.hstack([dV[:, :rank], V[:, :rank], dV[:, rank:]])
        return (
            self.sampled_product(pattern, left, right, biased),
            self.sampled_product(pattern, dU[:, :rank], dV[:, :rank], False),
        )

    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        entries = values if order is None else values[order]
        if values is None:
            entries = np.ones(pattern.size, V.dtype)
        matrix = scipy.sparse.csr_array((entries, pattern.indices, pattern.offsets), pattern.shape)
        return matrix @ _design(V, biased)

    def condition_rows(
        self, precision: Array, rows: Array, with_variances: bool = False
    ) -> tuple[Array, Array]:
        """Normal rows of mean 0, with their NaN replaced by their means given the rest.

        Then each cell's variance, given the other known cells of its row. All is in float64.
        """
        gaps = np.isnan(rows)
        completed = np.where(gaps, 0, rows)
        variances = np.empty(rows.shape)
        counts = gaps.sum(1)
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            for part in chunks(len(alike), _CHUNK_NUMBERS // (max(count, 1) * len(precision))):
                these = alike[part, None]
                columns = np.nonzero(gaps[alike[part]])[1].reshape(len(these), count)
                inner = precision[columns[..., None], columns[:, None]]
                root = np.linalg.inv(np.linalg.cholesky(inner))
                whitened = root @ precision[columns]
                rhs = -np.matvec(whitened, completed[alike[part]])
                completed[these, columns] = np.vecmat(rhs, root)
                left = np.diag(precision) - np.sum(whitened**2, axis=1)
                variances[alike[part]] = 1 / np.where(gaps[alike[part]], 1, left)
                variances[these, columns] = np.sum(root**2, axis=1)
        return completed, variances if with_variances else None

    def dense_product(self, left: Sparse, right: Sparse) -> np.ndarray:
        return (_as_scipy(left) @ _as_scipy(right)).toarray()

    def strongest_products(
        self, left: Sparse, right: Sparse, scales: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns and values of the `count` largest in each row of left · right · diag(scales).

        None is negative. They come in any order, and zeros fill a row that has too few.
        """
        product = _as_scipy(left) @ _as_scipy(right)
        shape = (left.pattern.shape[0], count)
        rows = np.repeat(np.arange(shape[0]), np.diff(product.indptr))
        scaled = product.data * scales[product.indices]
        order = np.lexsort((product.indices, -scaled, rows))
        places = np.arange(len(rows)) - product.indptr[rows]
        kept = places < count
        columns = np.zeros(shape, np.int32)
        values = np.zeros(shape, np.float32)
        for table, entries in ((columns, product.indices), (values, scaled)):
            table[rows[kept], places[kept]] = entries[order[kept]]
        return columns, values

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        shape = (systems.pattern.shape[0], systems.other.shape[1])
        dtype = systems.other.dtype
        solution, variance, neighbours = (np.empty(shape, dtype) for _ in range(3))
        misfit = np.empty(shape[0], dtype)
        ridge = np.broadcast_to(systems.ridge, shape)
        uncertain = systems.other_variance is not None
        systems = replace(systems, weights=systems.entry_weights(), other_weights=None)
        with np.errstate(all="ignore"):  # like the other backends, which pass on what they get
            for row in range(shape[0]):
                gram, target, constant, neighbours[row] = _normal_equations(systems, row)
                pulled = target if systems.rhs is None else target + systems.rhs[row]
                if systems.start is None:
                    lower = _damped_cholesky(gram, ridge[row])
                    x = scipy.linalg.cho_solve((lower, True), pulled, check_finite=False)
                else:
                    added = np.where(gram.diagonal() + ridge[row] == 0, 1, ridge[row])
                    given = gram + np.diag(added), pulled[None], systems.start[row, None]
                    (x,) = self.descend_shared(*given, systems.sweeps)
                solution[row] = x
                misfit[row] = constant - 2 * x @ target + x @ gram @ x
                if uncertain:
                    invert = scipy.linalg.get_lapack_funcs("trtri", (lower,))
                    variance[row] = np.square(invert(lower, lower=True)[0]).sum(axis=0)
        if uncertain:
            return RowSolutions(solution, misfit, variance, neighbours)
        return RowSolutions(solution, misfit)

    def descend_shared(self, gram: Array, targets: Array, start: Array, sweeps: int) -> Array:
        x = start.copy()
        for k in np.flatnonzero(gram.diagonal()).tolist() * sweeps:
            x[:, k] = np.maximum(x[:, k] + (targets[:, k] - x @ gram[k]) / gram[k, k], 0)
        return x

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        with np.errstate(all="ignore"):
            return refine_rows(self, systems, steps)

    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        products = np.zeros((len(vectors), len(vectors)))
        with np.errstate(all="ignore"):
            for part in _small_chunks(vectors[0].shape[0], len(vectors)):
                block = np.stack([vector[part] for vector in vectors], dtype=np.float64)
                products += block @ (block if weights is None else block * weights[part]).T
        return products

    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        twice = 2.0 if weights is None else 2 * weights
        gap = -(twice * residual + multiplier) / (twice + mu)
        return gap, multiplier + mu * gap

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
        sums = np.zeros(2)
        bound = loss.finite_bound(b.dtype)
        for part in _small_chunks(b.shape[0], 16):
            residual = prediction[part] - b[part]
            w = 1.0 if weights is None else weights[part]
            slope = (multiplier[part] + rho * residual) * (w / (w + rho) if loss.smooth else 1)
            with np.errstate(over="ignore"):
                slope = np.clip(slope, -w * bound, w * bound)
            gap = (slope - multiplier[part]) / rho
            size = abs(residual)
            inner = np.minimum(size, bound)
            value = inner * (size - inner / 2) if loss.smooth else size
            sums += self.total(w * value), self.total(gap**2)
            prediction[part] = gap + slope / next_rho
            multiplier[part] = slope
        return prediction, multiplier, sums

    def walsh_sampled(self, pattern: Pattern, U: Array, V: Array) -> Array:
        sums = np.empty(pattern.size, U.dtype)
        for crossed, entries, cells in _walsh_batches(pattern, V.shape[1]):
            sums[entries] = walsh_hadamard(np.einsum("kc,xkc->xk", U, V[crossed]))[cells]
        return sums

    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        product = np.zeros_like(V)
        for crossed, entries, cells in _walsh_batches(pattern, V.shape[1]):
            lines = np.zeros(crossed.shape, V.dtype)
            lines[cells] = values[entries]
            product += np.einsum("xk,xkc->kc", walsh_hadamard(lines), V[crossed])
        return product

    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        for row_scores, row in zip(scores, rows, strict=True):
            if row >= 0:
                row_scores[seen.indices[seen.offsets[row] : seen.offsets[row + 1]]] = -np.inf
        columns = np.argsort(-scores, axis=1, kind="stable")[:, :count].copy()
        return columns, np.take_along_axis(scores, columns, axis=1)


HOST = Reference()  # for algebra too small for any device


def _as_scipy(matrix: Sparse) -> Any:
    pattern, values = matrix
    if values is None:
        values = np.ones(pattern.size, np.float32)
    return scipy.sparse.csr_array((values, pattern.indices[:], pattern.offsets), pattern.shape)


def walsh_hadamard(lines: np.ndarray) -> np.ndarray:
    """Σₖ (−1)^(z·k) line[k], for each z and each row."""
    count, length = lines.shape
    for stage in range(length.bit_length() - 1):
        low, high = np.moveaxis(lines.reshape(count, -1, 2, 1 << stage), 2, 0)
        lines = np.stack([low + high, low - high], axis=2)
    return lines.reshape(count, length)


def _walsh_batches(pattern: Pattern, width: int) -> Iterator[tuple[Array, slice, Any]]:
    """For some rows x at a time: k ⊕ x, their entries, and where those lie in the batch."""
    filled = np.flatnonzero(pattern.counts)
    k = np.arange(pattern.shape[0])
    for part in _small_chunks(len(filled), len(k) * width):
        x = filled[part]
        entries = slice(pattern.offsets[x[0]], pattern.offsets[x[-1] + 1])
        rows = np.repeat(np.arange(len(x)), pattern.counts[x])
        yield x[:, None] ^ k, entries, (rows, pattern.indices[entries])


def _small_chunks(length: int, width: int) -> list[slice]:
    return chunks(length, _CHUNK_NUMBERS // width)


def _design(factor: Array, biased: bool) -> Array:
    if biased:
        return np.hstack([factor[:, :-1], np.ones_like(factor[:, -1:])])
    return factor


def _normal_equations(systems: RowSystems, row: int) -> tuple[Array, Array, Array, Array]:
    """Σ w E(f fᵀ), Σ w t f, Σ w t² and Σ w other, over one row's entries."""
    entries = slice(*systems.pattern.offsets[row : row + 2])
    columns = systems.pattern.indices[entries]
    other = systems.other[columns]
    design = _design(other, systems.biased)
    weights = np.ones_like(other[:, 0]) if systems.weights is None else systems.weights[entries]
    targets = np.zeros_like(weights)
    if systems.values is not None:
        values = (systems.values[entries] - systems.shift) / systems.scale
        targets = values - (other[:, -1] if systems.biased else 0)
    weighted = design.T * weights
    gram = weighted @ design
    constant = weights @ targets**2
    if systems.other_variance is not None:
        spread = weights @ systems.other_variance[columns]
        if systems.biased:
            spread[-1] = 0
        gram += np.diag(spread)
    return gram, weighted @ targets, constant, weights @ other


def _damped_cholesky(gram: Array, ridge: Array) -> Array:
    factor = scipy.linalg.get_lapack_funcs("potrf", (gram,))
    share = damping(float(np.finfo(gram.dtype).eps), len(gram))
    for _ in range(FACTORING_ATTEMPTS):
        added = ridge + share * gram.diagonal()
        added[gram.diagonal() + added == 0] = 1  # nothing bears on this unknown; it stays zero
        lower, failed = factor(gram + np.diag(added), lower=True)
        if not failed:
            return lower
        share *= DAMPING_GROWTH
    return np.full_like(gram, np.nan)
