"""Exact per-row solves on a GPU: fused if they are narrow, or by cuSOLVER's batched Cholesky."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, chunks
from gnlr.backend.cuda.layout import gathered
from gnlr.backend.cuda.program import SHARED_BYTES, WARP, Program, blocks_of, strides_of, tiling
from gnlr.backend.rows import DAMPING_GROWTH, FACTORING_ATTEMPTS, RowSolutions, RowSystems, damping

SEGMENT_ENTRIES = 1024
_SEGMENT_BYTES = 1 << 28  # the most that the segments of long rows may add to a batch
_MOST_BATCH_ROWS = 65_535  # batched libraries may spend a short grid dimension on the batch
_WIDEST_FUSED = 65
_FILL_MODE_UPPER = 1  # cuSOLVER is column-major, so this is our lower triangle


class RowSolver:
    """Solves one set of systems, a batch of rows at a time, and never waits for the device."""

    def __init__(self, cupy: Any, program: Program, systems: RowSystems) -> None:
        self._cupy = cupy
        self._launch = program.launch
        self._systems = systems
        self._width = systems.other.shape[1]
        self._dtype = systems.other.dtype
        self._rank = self._width - systems.biased
        self._gram_bytes = (self._width + 1) ** 2 * self._dtype.itemsize
        # This follows from the problem alone, so free memory cannot change the rounding.
        entries = systems.pattern.size
        self._length = max(SEGMENT_ENTRIES, entries * self._gram_bytes // _SEGMENT_BYTES)
        self._spare_segments = entries // self._length
        self._tiles = tiling(self._width + 1, self._dtype.itemsize)
        given = systems.other, systems.biased, self._tiles.padded
        self._other = gathered(cupy, program, *given, weights=systems.other_weights)
        real = self._dtype.type
        self._damping = real(damping(float(np.finfo(real).eps), self._width))
        self._retries = (
            self._damping,
            real(DAMPING_GROWTH),
            np.int32(FACTORING_ATTEMPTS),
            real(np.nan),
        )
        self._ridge = systems.ridge, *strides_of(systems.ridge)

    def solve(self, spread: Array | None, free_bytes: Callable[[], int]) -> RowSolutions:
        """`spread` is Σ w var f for each row, if variances are wanted."""
        cupy = self._cupy
        rows = self._systems.pattern.shape[0]
        width = self._width
        solution = cupy.empty((rows, width), self._dtype)
        variance = None if spread is None else cupy.empty_like(solution)
        solutions = RowSolutions(solution, cupy.empty(rows, self._dtype), variance)

        shared = self._gram_bytes + (width + 2) * width * self._dtype.itemsize
        # Systems with no values are the blocks of gn's normal equations.
        is_plain = self._systems.values is not None and self._systems.start is None
        if width <= _WIDEST_FUSED and shared <= SHARED_BYTES and is_plain:
            self._solve_fused(spread, solutions, max(shared, self._tiles.shared))
            return solutions

        batch = self._rows_in_batch(free_bytes)
        shapes = (batch + self._spare_segments, (width + 1) ** 2), (batch, width**2), (batch, width)
        work = [cupy.empty(shape, self._dtype) for shape in shapes]
        for part in chunks(rows, batch):
            self._solve_batch(part.start, part.stop - part.start, work, spread, solutions)
        return solutions

    def _rows_in_batch(self, free_bytes: Callable[[], int]) -> int:
        """Asking the driver is slow, and needless if an earlier solve has left room in the pool."""
        wanted = max(1, min(self._systems.pattern.shape[0], _MOST_BATCH_ROWS))
        needed = (2 * wanted + self._spare_segments) * self._gram_bytes
        if needed <= self._cupy.get_default_memory_pool().free_bytes():
            return wanted
        matrices = free_bytes() // 2 // self._gram_bytes
        return max(1, min((matrices - self._spare_segments) // 2, wanted))

    def _solve_fused(self, spread: Array | None, solutions: RowSolutions, shared: int) -> None:
        pattern = self._systems.pattern
        count = self._spare_segments
        partial = self._cupy.empty((count, (self._width + 1) ** 2), self._dtype)
        self._gram(0, pattern.shape[0], count, partial, whole_only=True)
        self._launch(
            "solve_rows",
            (pattern.shape[0],),
            max(self._tiles.threads, WARP * blocks_of(WARP, self._width)),
            *(pattern.offsets, np.int64(self._length), partial, *self._entries()),
            *(spread, *self._ridge, self._systems.rhs, *self._retries, *solutions[:3]),
            shared=shared,
        )

    def _solve_batch(
        self,
        first: int,
        count: int,
        work: list[Array],
        spread: Array | None,
        solutions: RowSolutions,
    ) -> None:
        systems = self._systems
        width = self._width
        real = self._dtype.type
        partial, matrices, _ = work
        batch = systems.pattern.offsets, np.int64(first), np.int64(self._length), np.int32(width)

        def each_row(kernel: str, *arguments: Any, shared: int = 0) -> None:
            threads = min(256, WARP * blocks_of(WARP, width))
            self._launch(kernel, (count,), threads, *batch, *work, *arguments, shared=shared)

        self._gram(first, count, count + self._spare_segments, partial, whole_only=False)
        rank = np.int32(self._rank)
        solution = solutions.solution
        added = self._damping if systems.start is None else real(0)
        each_row("assemble_systems", rank, spread, *self._ridge, systems.rhs, added, solution)
        if systems.start is not None:
            given = systems.rhs, systems.start, np.int32(systems.sweeps), solution, solutions.misfit
            each_row("descend_systems", *given, shared=2 * width * self._dtype.itemsize)
            return

        # CuPy's own wrappers copy the matrices, and either hide a failure or wait for it.
        # Only when it is reached as an attribute does CuPy look for the library among the wheels.
        cusolver = importlib.import_module("cupy_backends.cuda.libs").cusolver
        letter = "s" if real is np.float32 else "d"
        factor, solve = (getattr(cusolver, f"{letter}potr{step}Batched") for step in "fs")
        handle = self._cupy.cuda.device.get_cusolver_handle()
        failed = self._cupy.zeros(count, "i")
        lowers = self._addresses(matrices[:count])
        targets = self._addresses(solution[first:][:count])
        factor(handle, _FILL_MODE_UPPER, width, lowers.data.ptr, width, failed.data.ptr, count)
        each_row("rescue_systems", failed, *self._retries, solution)
        operands = lowers.data.ptr, width, targets.data.ptr, width
        solve(handle, _FILL_MODE_UPPER, width, 1, *operands, failed.data.ptr, count)
        each_row("finish_systems", systems.rhs, solution, solutions.misfit, solutions.variance)

    def _gram(
        self, first: int, count: int, segments: int, partial: Array, whole_only: bool
    ) -> None:
        self._launch(
            "gram_segments",
            (segments, self._tiles.blocks),
            self._tiles.threads,
            self._systems.pattern.offsets,
            *map(np.int64, (first, first + count, self._length)),
            *(np.int32(whole_only), *self._entries(), partial),
            shared=self._tiles.shared,
        )

    def _entries(self) -> tuple[Any, ...]:
        """The fields of an EntryStage."""
        systems = self._systems
        real = self._dtype.type
        values = systems.values, real(systems.shift), real(systems.scale), systems.weights
        sizes = map(np.int32, (self._rank, self._width, self._tiles.stage))
        return systems.pattern.indices, *values, *self._other, *sizes

    def _addresses(self, rows: Array) -> Array:
        first = rows.data.ptr
        step = rows.shape[1] * self._dtype.itemsize
        return self._cupy.arange(first, first + step * rows.shape[0], step, dtype=np.int64)
