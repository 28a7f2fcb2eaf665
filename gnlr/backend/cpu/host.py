"""The reference kernels on NumPy's arrays, with dense work shared among threads."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # whose parts load on first use

from gnlr.backend.arrays import Array, DType, Elementwise, Pattern, T, chunks
from gnlr.backend.base import Backend
from gnlr.backend.cpu.memory import free_bytes
from gnlr.backend.helpers import too_large
from gnlr.backend.moments import features
from gnlr.backend.reference.kernels import Reference
from gnlr.backend.rows import (
    RowSystems,
)
from gnlr.backend.threads import blas_threads, on_threads
from gnlr.errors import InputError

_CHUNK_NUMBERS = 1 << 20  # bounds every temporary array
_THREADED_WORK = 1 << 26  # multiplications, counting at least 4 for each number read or written
_BLOCK_WORK = 1 << 24
_CACHED_NUMBERS = 1 << 16
_MISFITS_AT_ONCE = 1 << 19
_SCALES_AT_ONCE = 1 << 15  # rows, whose arrays all stay in the cache
_SURELY_FREE = 1 << 20  # bytes; to find out how many are free takes as long as a small fit's step
_SUM_WORK = 32  # for each number of a sum, which NumPy converts to double precision


class Host(Reference):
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
        with blas_threads(1):
            return on_threads(work, parts, self._threads)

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

    def row_dots(self, A: Array, B: Array) -> Array:
        return np.einsum("ek,ek->e", A, B)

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
        """Replace each chunk of A's rows by left(those) @ B, while they are in the cache."""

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
        serial = self.serial()

        def share(rows: slice) -> Array:
            offsets = pattern.offsets[rows.start : rows.stop + 1]
            entries = slice(offsets[0], offsets[-1])
            shape = len(offsets) - 1, pattern.shape[1]
            own = replace(
                systems,
                pattern=Pattern(offsets - offsets[0], pattern.indices[entries], shape),
                values=None if systems.values is None else systems.values[entries],
                weights=None if systems.weights is None else systems.weights[entries],
            )
            return Backend.misfit(serial, own, solution[rows])

        cuts = np.searchsorted(pattern.offsets, np.arange(0, pattern.size, _MISFITS_AT_ONCE))
        ends = [*cuts.tolist(), pattern.shape[0]]
        parts = [slice(first, end) for first, end in itertools.pairwise(ends)]
        return sum(self.for_each(share, parts), np.float64(0))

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

    def fft(self, array: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
        workers = self._threads if array.size > _CACHED_NUMBERS else 1
        return transform(array, axes=axes, norm="ortho", workers=workers)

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
                rhs = -np.vecdot(whitened, completed[these])
                completed[these, columns] = np.einsum("ij,ijk->ik", rhs, root)
                left = np.diag(precision) - np.sum(whitened**2, axis=1)
                variances[alike[part]] = 1 / np.where(gaps[alike[part]], 1, left)
                variances[these, columns] = np.sum(root**2, axis=1)
        return completed, variances if with_variances else None


HOST = Host()  # for algebra too small for any device
