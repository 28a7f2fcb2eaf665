"""The kernel list on CuPy."""

import dataclasses
import importlib
import importlib.util
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, DType, Pattern
from gnlr.backend.base import Backend, HuberShape, too_large, walsh_shares
from gnlr.backend.cuda.program import WARP, Program, blocks_of
from gnlr.backend.cuda.row_solver import SEGMENT_ENTRIES, RowSolver
from gnlr.backend.reference_steps import refine_rows
from gnlr.backend.rows import RowSolutions, RowSteps, RowSystems
from gnlr.errors import DeviceError

_BLOCK = 128
_WALSH_BLOCKS = 512
_REDUCTION_BLOCKS = 1024  # fixed, so that every GPU adds in the same order


class Cuda(Backend):
    name = "cuda"
    highest_rank = 1024

    def __init__(self) -> None:
        self._cupy: Any = importlib.import_module("cupy")
        self.xp = importlib.import_module("array_api_compat.cupy")
        self._nvtx: Any = importlib.util.find_spec("nvtx") and importlib.import_module("nvtx")
        self._programs: dict[DType, Program] = {}

    def describe(self) -> str:
        runtime = self._cupy.cuda.runtime
        card = runtime.getDeviceProperties(runtime.getDevice())
        architecture = f"sm_{card['major']}{card['minor']}"
        return f"{card['name'].decode()}, {architecture}, {self.free_bytes() / 1e9:.1f} GB free"

    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        if not isinstance(array, self._cupy.ndarray):
            array = np.asarray(array, dtype)
        return self._cupy.asarray(array, dtype, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def trace(self, name: str) -> AbstractContextManager[Any]:
        return self._nvtx.annotate(name, domain="gnlr") if self._nvtx else nullcontext()

    def synchronize(self) -> None:
        self._cupy.cuda.get_current_stream().synchronize()

    def known(self, flag: Array) -> bool:
        return False

    def free_bytes(self) -> int:
        cached = self._cupy.get_default_memory_pool().free_bytes()
        return self._cupy.cuda.runtime.memGetInfo()[0] + cached

    def require_memory(self, needed: int, purpose: str, advice: str) -> None:
        if needed > (free := self.free_bytes()):
            advice += ", or use device='cpu'"
            raise DeviceError(too_large(needed, free, "GPU memory", purpose, advice))

    def fft2(self, matrix: Array, inverse: bool = False) -> Array:
        with self.trace("fft2"):
            return (self._cupy.fft.ifft2 if inverse else self._cupy.fft.fft2)(matrix, norm="ortho")

    def entry_rows(self, pattern: Pattern) -> Array:
        xp = self.xp
        entries = xp.arange(pattern.size, dtype=xp.int64)
        return xp.astype(xp.searchsorted(pattern.offsets[1:], entries, side="right"), xp.int32)

    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        xp = self.xp
        with self.trace("group_by"):
            order = xp.argsort(keys, stable=True)
            offsets = xp.searchsorted(keys[order], xp.arange(groups + 1, dtype=xp.int32))
            return xp.astype(offsets, xp.int64), [payload[order] for payload in payloads]

    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        product = self._cupy.empty(pattern.size, U.dtype)
        self._each_entry("sampled_product", pattern, (U, V), biased, minus, product)
        return product

    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        terms = self._cupy.empty(pattern.size, U.dtype), self._cupy.empty(pattern.size, U.dtype)
        self._each_entry("sampled_line", pattern, (U, V, dU, dV), biased, *terms)
        return terms

    def _each_entry(
        self, kernel: str, pattern: Pattern, factors: Sequence[Array], biased: bool, *rest: Array
    ) -> None:
        width = factors[0].shape[1]
        self._launch(
            kernel,
            factors[0].dtype,
            (blocks_of(_BLOCK, pattern.size),),
            *(pattern.offsets, pattern.indices, np.int64(pattern.shape[0]), np.int64(pattern.size)),
            *factors,
            *(np.int32(width - biased), np.int32(width)),
            *rest,
        )

    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        rows, width = pattern.shape[0], V.shape[1]
        segments = rows + pattern.size // SEGMENT_ENTRIES
        partial, product = (self._cupy.empty((n, width), V.dtype) for n in (segments, rows))
        cuts = np.int64(rows), np.int64(SEGMENT_ENTRIES)
        self._launch(
            "multiply_segments",
            V.dtype,
            (blocks_of(_BLOCK // WARP, segments), blocks_of(WARP, width)),
            *(pattern.offsets, pattern.indices, *cuts, values, order, V),
            *(np.int32(width - biased), np.int32(width), partial),
        )
        grid, operands = (blocks_of(_BLOCK, rows * width),), (partial, np.int32(width), product)
        self._launch("add_segments", V.dtype, grid, pattern.offsets, *cuts, *operands)
        return product

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        fields = {name: self._dense(given) for name, given in vars(systems).items()}
        systems = dataclasses.replace(systems, **fields)
        spread = neighbours = None
        if systems.other_variance is not None:
            spread, neighbours = (
                self.sparse_product(systems.pattern, systems.weights, summed, biased=False)
                for summed in (systems.other_variance, systems.other)
            )
        with self.trace("solve_rows"):
            solver = RowSolver(self._cupy, self._program(systems.other.dtype), systems)
            return solver.solve(spread, self.free_bytes())._replace(neighbours=neighbours)

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        with np.errstate(all="ignore"):
            return refine_rows(self, systems, steps)

    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        count, length = len(vectors), vectors[0].shape[0]
        blocks = _reduction_blocks(length)
        partial = self._cupy.empty((blocks * _BLOCK // WARP, 3, 3), np.float64)
        three = [*vectors, *[vectors[0]] * (3 - count)]
        operands = *three, weights, np.int64(length), partial
        self._launch("inner_products", vectors[0].dtype, (blocks,), *operands)
        return self.xp.sum(partial, axis=0)[:count, :count]

    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        length, dtype = residual.shape[0], residual.dtype
        updated = self._cupy.empty(length, dtype), self._cupy.empty(length, dtype)
        operands = residual, multiplier, weights, dtype.type(mu), np.int64(length), *updated
        self._launch("hadamard_update", dtype, (blocks_of(_BLOCK, length),), *operands)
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
        prediction, multiplier = self._dense(prediction), self._dense(multiplier)
        length, real = b.shape[0], b.dtype.type
        blocks = _reduction_blocks(length)
        partial = self._cupy.empty((blocks * _BLOCK // WARP, 2), np.float64)
        bound = loss.finite_bound(real)
        settings = np.int32(loss.smooth), real(bound), real(rho), real(next_rho), np.int64(length)
        operands = prediction, b, multiplier, weights, *settings, partial
        self._launch("multiplier_update", b.dtype, (blocks,), *operands)
        return prediction, multiplier, self.xp.sum(partial, axis=0)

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
        (size, columns), dtype = scores.shape, scores.dtype
        best = self._cupy.empty((size, count), np.int64), self._cupy.empty((size, count), dtype)
        operands = rows, scores, np.int32(columns), dtype.type(-np.inf), np.int32(count), *best
        self._launch("best_columns", dtype, (size,), seen.offsets, seen.indices, *operands)
        return best

    def _launch(self, kernel: str, dtype: DType, grid: tuple[int, ...], *arguments: Any) -> None:
        self._program(dtype).launch(kernel, grid, _BLOCK, *map(self._dense, arguments))

    def _dense(self, given: Any) -> Any:
        return self.asarray(given) if isinstance(given, self._cupy.ndarray) else given

    def _program(self, dtype: DType) -> Program:
        key = dtype, self._cupy.cuda.runtime.getDevice()
        if key not in self._programs:
            self._programs[key] = Program(self._cupy, dtype, self.trace)
        return self._programs[key]


def _reduction_blocks(length: int) -> int:
    return min(_REDUCTION_BLOCKS, blocks_of(16 * _BLOCK, length))
