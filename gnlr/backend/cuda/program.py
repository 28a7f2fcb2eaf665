"""Compiling and launching the kernels of kernels/cuda."""

import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, DType

KERNELS = (
    "sampled_product",
    "sampled_line",
    "multiply_segments",
    "add_segments",
    "refine_rows",
    "sum_moments",
    "scaled_features",
    "noise_levels",
    "solve_rows",
    "gram_segments",
    "assemble_systems",
    "rescue_systems",
    "finish_systems",
    "reduce_strided",
    "add_partials",
    "inner_products",
    "hadamard_update",
    "multiplier_update",
    "walsh_sampled",
    "walsh_product",
    "best_columns",
)
OPTIONS = ("--std=c++17",)
WARP = 32
SHARED_BYTES = 48 << 10  # what every GPU gives a block without being asked
_TILE = 4
_QUIET_SECONDS = 1.0  # loading from CuPy's cache should take less, and compiling takes more
_C_TYPES = {"float32": "float", "float64": "double"}


def source() -> str:
    """All the files as one text, since CuPy's cache would not notice a changed header."""
    package = Path(__file__).parents[2]
    installed, checked_out = package / "kernels/cuda", package.parent / "kernels/cuda"
    folder = installed if installed.is_dir() else checked_out
    files = [*sorted(folder.glob("include/*.cuh")), *sorted(folder.glob("*.cu"))]
    text = "".join(f'#line 1 "{file.name}"\n{file.read_text("utf-8")}' for file in files)
    # Only comments go beyond ASCII, and CuPy writes the text out in the locale's encoding.
    return re.sub(r'#include ".*"', "", text).encode("ascii", "replace").decode()


def instances(dtype: DType) -> list[str]:
    return [f"{kernel}<{_C_TYPES[np.dtype(dtype).name]}>" for kernel in KERNELS]


def blocks_of(size: int, total: int) -> int:
    return -(-total // size)


def strides_of(ridge: Array) -> tuple[np.int64, np.int32]:
    """Of a matrix that may be one row or one column, to be repeated."""
    tall, wide = (side > 1 for side in ridge.shape)
    return np.int64(tall * ridge.shape[1]), np.int32(wide)


class Tiling(NamedTuple):
    """How blocks share a triangle of tiles.cuh, and how many vectors each stages at once."""

    threads: int
    blocks: int
    stage: int
    shared: int  # bytes


def tiling(side: int, itemsize: int) -> Tiling:
    quads = blocks_of(_TILE, side)
    tiles, entry_bytes = quads * (quads + 1) // 2, (quads * _TILE + 2) * itemsize + 4
    threads, stage = min(256, WARP * blocks_of(WARP, tiles)), min(WARP, SHARED_BYTES // entry_bytes)
    return Tiling(threads, blocks_of(threads, tiles), stage, stage * entry_bytes)


_said = threading.Event()


@contextmanager
def compiling() -> Iterator[None]:
    """Explains a long wait, once. CuPy does not tell whether its cache has a kernel."""

    def explain() -> None:
        if not _said.is_set():
            _said.set()
            print("gnlr: compiling for the GPU; later runs will reuse this", file=sys.stderr)

    timer = threading.Timer(_QUIET_SECONDS, explain)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


class Program:
    """The kernels in one precision, compiled at first use and cached on disk by CuPy."""

    def __init__(
        self, cupy: Any, dtype: DType, trace: Callable[[str], AbstractContextManager[Any]]
    ) -> None:
        names, self._trace = instances(dtype), trace
        self._module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=names)
        with compiling():
            self._kernels = dict(zip(KERNELS, map(self._module.get_function, names), strict=True))

    def launch(
        self, kernel: str, grid: tuple[int, ...], block: int, *arguments: Any, shared: int = 0
    ) -> None:
        """CuPy checks nothing: numbers need the kernel's own types, and arrays no gaps."""
        if 0 not in grid:
            pointers = tuple(np.uintp(0) if given is None else given for given in arguments)
            with self._trace(kernel):
                self._kernels[kernel](grid, (block,), pointers, shared_mem=shared)
