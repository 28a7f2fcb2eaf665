"""The kernel list on CuPy."""

import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, DType, Elementwise, Pattern, Sparse
from gnlr.backend.base import Backend
from gnlr.backend.cpu.compact import NarrowColumns, is_in_bytes
from gnlr.backend.cuda import moments, products, row_stepper, transfers
from gnlr.backend.cuda.program import BLOCK, ROW_LANES, WARP, Program, blocks_of
from gnlr.backend.cuda.row_solver import RowSolver
from gnlr.backend.helpers import too_large
from gnlr.backend.kernels import HuberShape, walsh_shares
from gnlr.backend.noise_scales import BOUND, ScaleSums
from gnlr.backend.rows import Centred, Moments, RowSolutions, RowSteps, RowSystems
from gnlr.errors import DeviceError

_WALSH_BLOCKS = 512
_NOT_CONVERGED = 6, 7  # cuSOLVER's statuses for a failed execution, and an internal error
_GROUP_LANES = 8
_REDUCTION_THREADS = 1 << 15
_REDUCTION_BLOCKS = 1024  # fixed, so that every GPU adds in the same order


class Cuda(Backend):
    name = "cuda"
    is_device = True
    highest_rank = 1024
    least_side_for_algebra = 96
    cache_numbers = 1 << 26

    def __init__(self) -> None:
        self._cupy: Any = importlib.import_module("cupy")
        self.xp = importlib.import_module("array_api_compat.cupy")
        self._nvtx: Any = _working_nvtx()
        self._programs: dict[DType, Program] = {}

    def describe(self) -> str:
        runtime = self._cupy.cuda.runtime
        card = runtime.getDeviceProperties(runtime.getDevice())
        architecture = f"sm_{card['major']}{card['minor']}"
        return f"{card['name'].decode()}, {architecture}, {self.free_bytes() / 1e9:.1f} GB free"

    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        if not isinstance(array, self._cupy.ndarray):
            if not (isinstance(array, NarrowColumns) or is_in_bytes(array)):
                if not isinstance(array, np.ndarray):
                    array = np.asarray(array, dtype)
                return transfers.upload(self._cupy, np.asarray(array), dtype)
            array = self._widened(array)
        return self._cupy.asarray(array, dtype, order="C")

    def _widened(self, compact: Any) -> Array:
        """A compact vector goes up in its own few bytes, and is decoded on the card."""
        made = self._cupy.empty(len(compact), compact.dtype)
        grid = (blocks_of(BLOCK, made.size),)
        output = (np.int64(made.size), made)
        if isinstance(compact, NarrowColumns):
            runs = None if compact.runs is None else self.asarray(compact.runs)
            sizes = np.int64(0 if runs is None else runs.size - 1), np.int32(compact.spans)
            low = self.asarray(compact.low.view(np.int16))
            self._launch("widen_columns", np.dtype(np.float32), grid, low, runs, *sizes, *output)
        else:
            codes = self.asarray(compact.codes)
            step = compact.dtype.type(compact.step)
            self._launch("widen_values", made.dtype, grid, codes, step, *output)
        return made

    def on_device_of(self, array: Array) -> AbstractContextManager[Any]:
        return self._cupy.cuda.Device(array.device.id)

    def is_numerical_failure(self, error: Exception) -> bool:
        is_cusolvers = type(error).__name__ == "CUSOLVERError"
        return super().is_numerical_failure(error) or (
            is_cusolvers and getattr(error, "status", 0) in _NOT_CONVERGED
        )

    def to_host(self, array: Array) -> np.ndarray:
        return transfers.download(self._cupy, array)

    def cholesky(self, matrix: Array) -> Array:
        """CuPy either hides a failure or waits to learn of it, so the factor is checked here."""
        xp = self.xp
        lower = xp.linalg.cholesky(matrix)
        diagonal = xp.real(xp.linalg.diagonal(matrix))
        errors = xp.abs(xp.sum(xp.abs(lower) ** 2, axis=1) - diagonal)
        is_close = errors <= xp.finfo(matrix.dtype).eps ** 0.5 * diagonal
        is_factor = xp.all(is_close & (xp.real(xp.linalg.diagonal(lower)) > 0))
        return xp.where(is_factor, lower, math.nan)

    def svd(self, square: Array) -> tuple[Array, Array, Array]:
        """Jacobi's method takes a sixth of the time of the one that CuPy would choose."""
        left, values, right = importlib.import_module("cupyx.cusolver").gesvdj(square)
        return left, values, self.conj(right).T

    def trace(self, name: str) -> AbstractContextManager[Any]:
        if self._nvtx:
            return self._nvtx.annotate(name, domain="gnlr")
        return nullcontext()

    def synchronize(self) -> None:
        self._cupy.cuda.get_current_stream().synchronize()

    def free_bytes(self) -> int:
        pool = self._cupy.get_default_memory_pool()
        free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        return min(free, max(limit - pool.used_bytes(), 0)) if limit else free

    def require_memory(self, needed: int, purpose: str, advice: str) -> None:
        free = self.free_bytes()
        if needed > free:
            advice += ", or use device='cpu'"
            raise DeviceError(too_large(needed, free, "GPU memory", purpose, advice))

    def fft(self, array: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        transform = self._cupy.fft.ifftn if inverse else self._cupy.fft.fftn
        with self.trace("fft"):
            return transform(array, axes=axes, norm="ortho")

    def entry_rows(self, pattern: Pattern) -> Array:
        xp = self.xp
        entries = xp.arange(pattern.size, dtype=xp.int64)
        return xp.astype(xp.searchsorted(pattern.offsets[1:], entries, side="right"), xp.int32)

    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        xp = self.xp
        with self.trace("group_by"):
            order = xp.argsort(keys, stable=True)
            offsets = xp.searchsorted(keys[order], xp.arange(groups + 1, dtype=xp.int32))
            return xp.astype(offsets, xp.int64, copy=False), [
                payload[order] for payload in payloads
            ]

    def occurs(self, keys: Array, groups: int) -> Array:
        marks = self._cupy.zeros(groups, np.bool_)
        marks[keys] = True
        return marks

    def sort_cells(self, fields: list[Array], shape: tuple[int, int]) -> Pattern:
        """One sort of 64-bit keys takes the place of two counting sorts."""
        xp = self.xp
        with self.trace("sort_cells"):
            keys = xp.astype(fields.pop(0), xp.int64) * shape[1]
            keys += fields[0]
            order = xp.argsort(keys, stable=True)
            offsets = xp.searchsorted(keys[order], xp.arange(shape[0] + 1) * shape[1])
            fields[:] = [field[order] for field in fields]
            return Pattern(offsets, fields.pop(0), shape)

    def adder(self, keys: Array, groups: int) -> Callable[[Array], Array]:
        """CuPy's `bincount` would add atomically, and wait twice."""
        offsets, (order,) = self.group_by(keys, groups, self.xp.arange(keys.size, dtype=np.int64))

        def add(values: Array) -> Array:
            sums = self._cupy.empty(groups, values.dtype)
            grid = (blocks_of(BLOCK, _GROUP_LANES * groups),)
            self._launch(
                "sum_groups", values.dtype, grid, offsets, order, np.int64(groups), values, sums
            )
            return sums

        return add

    def group_sums(self, keys: Array, values: Array, groups: int) -> Array:
        return self.adder(keys, groups)(values)

    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        given = pattern, [self._dense(U), self._dense(V)], biased, self._dense(minus)
        return products.sampled(self._cupy, self._program(U.dtype), *given)[0]

    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        given = pattern, [*map(self._dense, (U, V, dU, dV))], biased, None
        linear, quadratic = products.sampled(self._cupy, self._program(U.dtype), *given)
        return linear, quadratic

    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        entries = Centred(self._dense(values), None, None, None, 1.0)
        given = pattern, entries, self._dense(order), self._dense(V), biased
        return products.multiplied(self._cupy, self._program(V.dtype), *given)

    def centred_product(self, pattern: Pattern, entries: Centred, V: Array) -> Array:
        given = pattern, Centred(*map(self._dense, entries)), None, self._dense(V), False
        return products.multiplied(self._cupy, self._program(V.dtype), *given)

    def dense_product(self, left: Sparse, right: Sparse) -> Array:
        rows = left.pattern.shape[0]
        columns = right.pattern.shape[1]
        product = self._cupy.zeros((rows, columns), np.float32)
        self._launch(
            "dense_product",
            product.dtype,
            (rows,),
            *(left.pattern.offsets, left.pattern.indices, left.values),
            *(right.pattern.offsets, right.pattern.indices, right.values),
            *(np.int64(columns), product),
        )
        return product

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        systems = self._with_dense_fields(systems)
        spread = neighbours = None
        if systems.other_variance is not None:
            scaled = systems.other_variance, systems.other
            if systems.other_weights is not None:
                scaled = scaled[0] * systems.other_weights, scaled[1] * systems.other_weights
            spread, neighbours = (
                self.sparse_product(systems.pattern, systems.weights, summed, biased=False)
                for summed in scaled
            )
        with self.trace("solve_rows"):
            solver = RowSolver(self._cupy, self._program(systems.other.dtype), systems)
            return solver.solve(spread, self.free_bytes)._replace(neighbours=neighbours)

    def descend_shared(self, gram: Array, targets: Array, start: Array, sweeps: int) -> Array:
        rows, width = start.shape
        found = start.T.copy("C")
        operands = gram, targets.T, np.int64(rows), np.int32(width), np.int32(sweeps), found
        self._launch("descend_shared", start.dtype, (blocks_of(BLOCK, rows),), *operands)
        return self.asarray(found.T)

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        given = map(self._with_dense_fields, (systems, steps))
        return row_stepper.refine_rows(self._cupy, self, self._program(systems.other.dtype), *given)

    def noise_scales(
        self,
        misfit: Array,
        variance: Array,
        ridge: Array,
        counts: Array,
        noise: float,
        prior: float,
    ) -> tuple[Array, Array, Array, Array]:
        rows, width = variance.shape
        real = variance.dtype.type
        made = [self._cupy.empty((rows, n), real) for n in (1, 1, 1, len(ScaleSums._fields))]
        sizes = np.int64(rows), np.int32(width), real(noise), real(prior), real(BOUND)
        operands = misfit, variance, ridge, counts, *sizes, *made
        grid = (blocks_of(BLOCK, ROW_LANES * rows),)
        self._launch("noise_scales", variance.dtype, grid, *operands)
        return made[0], made[1], made[2], self.total(made[3], axis=0)

    def moments(
        self,
        solutions: RowSolutions,
        weighted_counts: Array,
        bins: Array,
        count: int,
        precision: Array = None,
    ) -> Array:
        solutions = RowSolutions(*map(self._dense, solutions))
        weighted_counts, bins, precision = map(self._dense, (weighted_counts, bins, precision))
        cupy = self._cupy
        program = self._program(weighted_counts.dtype)
        grams = moments.gram_by_share(cupy, program, solutions, weighted_counts, precision)
        variances = moments.variances_by_share(
            cupy, program, solutions, weighted_counts, precision, bins, count
        )
        sums = cupy.empty(Moments.length(solutions.solution.shape[1], count), np.float64)
        self._strided(grams, sums[: grams.shape[1]], largest=False)
        self._added(variances, weighted_counts.dtype, out=sums[grams.shape[1] :])
        return sums

    def prior_means(
        self, weighted_counts: Array, neighbours: Array, coefficients: Array, scales: Array
    ) -> Array:
        given = map(self._dense, (weighted_counts, neighbours, scales))
        features = moments.features(self._cupy, self._program(neighbours.dtype), *given)
        return self.matmul(features, coefficients)

    def total(self, array: Array, axis: int | None = None, of: Elementwise | None = None) -> Array:
        if is_in_bytes(array):
            return self.asarray(array.total(of))
        if of:
            array = of(array)
        if array.dtype.kind != "f" or not array.size:
            return super().total(array, axis)
        shape = () if axis is None else array.shape[1:]
        return self._reduced(array, math.prod(shape), largest=False).reshape(shape)

    def largest(self, array: Array, of: Elementwise | None = None) -> Array:
        if is_in_bytes(array):
            return self.asarray(array.largest(of))
        if of:
            array = of(array)
        if array.dtype.kind != "f" or not array.size:
            return super().largest(array)
        return self._reduced(array, 1, largest=True).astype(array.dtype).reshape(())

    def _reduced(self, array: Array, width: int, largest: bool) -> Array:
        """CuPy's own reductions launch a block for each few outputs, and are slow to compile."""
        rows = min(blocks_of(16, array.size // width), max(_REDUCTION_THREADS // width, 1))
        partial = self._cupy.empty((rows, width), np.float64)
        self._strided(array, partial, largest)
        return self._added(partial, array.dtype, largest)

    def _strided(self, array: Array, out: Array, largest: bool) -> None:
        """Each number of `out` takes in those of the array that are a multiple of its size on."""
        operands = array, np.int64(array.size), np.int64(out.size), np.int32(largest), out
        self._launch("reduce_strided", array.dtype, (blocks_of(BLOCK, out.size),), *operands)

    def _added(
        self, partial: Array, dtype: DType, largest: bool = False, out: Array = None
    ) -> Array:
        """Over the axis 0. `dtype` only says which program is at hand."""
        if out is None:
            out = self._cupy.empty(partial.shape[1:], np.float64)
        operands = partial, np.int64(partial.shape[0]), np.int64(out.size), np.int32(largest), out
        self._launch("add_partials", dtype, (blocks_of(BLOCK // WARP, out.size),), *operands)
        return out

    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        count = len(vectors)
        length = vectors[0].shape[0]
        blocks = _reduction_blocks(length)
        partial = self._cupy.empty((blocks * BLOCK // WARP, 3, 3), np.float64)
        three = [*vectors, *[vectors[0]] * (3 - count)]
        operands = *three, weights, np.int64(length), partial
        self._launch("inner_products", vectors[0].dtype, (blocks,), *operands)
        return self._added(partial, vectors[0].dtype)[:count, :count]

    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        length = residual.shape[0]
        dtype = residual.dtype
        updated = self._cupy.empty(length, dtype), self._cupy.empty(length, dtype)
        operands = residual, multiplier, weights, dtype.type(mu), np.int64(length), *updated
        self._launch("hadamard_update", dtype, (blocks_of(4 * BLOCK, length),), *operands)
        return updated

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
        prediction = self._dense(prediction)
        multiplier = self._dense(multiplier)
        length = b.shape[0]
        real = b.dtype.type
        blocks = _reduction_blocks(length)
        partial = self._cupy.empty((blocks * BLOCK // WARP, 2), np.float64)
        bound = loss.finite_bound(real)
        settings = np.int32(loss.smooth), real(bound), real(rho), real(next_rho), np.int64(length)
        operands = prediction, b, multiplier, weights, *settings, partial
        self._launch("multiplier_update", b.dtype, (blocks,), *operands)
        return prediction, multiplier, self._added(partial, b.dtype)

    def walsh_sampled(self, pattern: Pattern, U: Array, V: Array) -> Array:
        sums = self._cupy.empty(pattern.size, U.dtype)
        self._each_line(
            "walsh_sampled", pattern, walsh_shares(V[:, :1], _WALSH_BLOCKS), U.T, V, sums
        )
        return sums

    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        shares = self._cupy.zeros((walsh_shares(V, _WALSH_BLOCKS), *V.T.shape), V.dtype)
        self._each_line("walsh_product", pattern, shares.shape[0], values, V, shares)
        return self.xp.sum(shares, axis=0).T

    def _each_line(
        self, kernel: str, pattern: Pattern, blocks: int, given: Array, V: Array, out: Array
    ) -> None:
        lines = self._cupy.empty((blocks, V.shape[0]), V.dtype)
        sizes = np.int64(V.shape[0]), np.int32(V.shape[1])
        operands = pattern.offsets, pattern.indices, *sizes, lines, given, V.T, out
        self._launch(kernel, V.dtype, (blocks,), *operands)

    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        size, columns = scores.shape
        dtype = scores.dtype
        best = self._cupy.empty((size, count), np.int64), self._cupy.empty((size, count), dtype)
        operands = rows, scores, np.int32(columns), dtype.type(-np.inf), np.int32(count), *best
        self._launch("best_columns", dtype, (size,), seen.offsets, seen.indices, *operands)
        return best

    def _launch(self, kernel: str, dtype: DType, grid: tuple[int, ...], *arguments: Any) -> None:
        self._program(dtype).launch(kernel, grid, BLOCK, *map(self._dense, arguments))

    def _dense(self, given: Any) -> Any:
        has_gaps = isinstance(given, self._cupy.ndarray) and not given.flags.c_contiguous
        return self.asarray(given) if has_gaps else given

    def _with_dense_fields(self, record: Any) -> Any:
        return type(record)(*map(self._dense, vars(record).values()))

    def _program(self, dtype: DType) -> Program:
        key = dtype, self._cupy.cuda.runtime.getDevice()
        if key not in self._programs:
            self._programs.setdefault(key, Program(self._cupy, dtype, self.trace))
        return self._programs[key]


def _working_nvtx() -> Any:
    try:
        nvtx = importlib.import_module("nvtx")
        with nvtx.annotate("probe", domain="gnlr"):
            return nvtx
    except Exception:  # it only names things for a profiler
        return None


def _reduction_blocks(length: int) -> int:
    return min(_REDUCTION_BLOCKS, blocks_of(16 * BLOCK, length))
