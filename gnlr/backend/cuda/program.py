"""Compiling and launching the kernels of kernels/cuda."""

import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, DType

GATHERING = "sampled_product", "multiply_segments", "refine_rows"  # compiled for each `Layout`
KERNELS = (
    "pack_factor",
    "widen_values",
    "widen_columns",
    "add_segments",
    "sum_groups",
    "step_long_rows",
    "sum_variances",
    "row_features",
    "noise_scales",
    "solve_rows",
    "gram_segments",
    "assemble_systems",
    "rescue_systems",
    "finish_systems",
    "descend_systems",
    "descend_shared",
    "reduce_strided",
    "add_partials",
    "inner_products",
    "hadamard_update",
    "multiplier_update",
    "walsh_sampled",
    "walsh_product",
    "best_columns",
    "dense_product",
)
OPTIONS = ("--std=c++17",)
WARP = 32
BLOCK = 128
ROW_LANES = 16  # in a team that runs along a row of a factor
SHARED_BYTES = 48 << 10  # what every GPU gives a block without being asked
# Each of these needs those before it.
_HEADERS = "common", "gathered", "entry_pass", "descent", "tiles", "row_system"
_TILE = 4
_QUIET_SECONDS = 1.0  # loading from CuPy's cache should take less, and compiling takes more
_C_TYPES = {"float32": "float", "float64": "double"}


def source() -> str:
    """All the files as one text, since CuPy's cache would not notice a changed header."""
    package = Path(__file__).parents[2]
    installed = package / "kernels/cuda"
    checked_out = package.parent / "kernels/cuda"
    folder = installed if installed.is_dir() else checked_out
    files = [*(folder / f"include/{name}.cuh" for name in _HEADERS), *sorted(folder.glob("*.cu"))]
    text = "".join(f'#line 1 "{file.name}"\n{file.read_text("utf-8")}' for file in files)
    # Only comments go beyond ASCII, and CuPy writes the text out in the locale's encoding.
    return re.sub(r'#include ".*"', "", text).encode("ascii", "replace").decode()


def instance(kernel: str, dtype: DType, variant: Sequence[int] = ()) -> str:
    constants = "".join(f", {each}".lower() for each in variant)
    return f"{kernel}<{_C_TYPES[np.dtype(dtype).name]}{constants}>"


def blocks_of(size: int, total: Any) -> Any:
    """How many blocks of this size it takes to hold a total, or each of an array of them."""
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
    padded: int  # the numbers of each


def tiling(side: int, itemsize: int) -> Tiling:
    quads = blocks_of(_TILE, side)
    tiles = quads * (quads + 1) // 2
    entry_bytes = quads * _TILE * itemsize
    threads = min(256, WARP * blocks_of(WARP, tiles))
    stage = min(WARP, SHARED_BYTES // entry_bytes)
    return Tiling(threads, blocks_of(threads, tiles), stage, stage * entry_bytes, quads * _TILE)


_said = threading.Event()
_locks: dict[str, threading.Lock] = {}  # for each instance, held while it is compiled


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
    """The kernels in one precision. Each is compiled at first use, and cached on disk by CuPy."""

    def __init__(
        self, cupy: Any, dtype: DType, trace: Callable[[str], AbstractContextManager[Any]]
    ) -> None:
        self._cupy = cupy
        self._dtype = dtype
        self.trace = trace
        self._source = source()
        self._functions: dict[tuple[str, tuple[int, ...]], Any] = {}

    def compiled(self, kernel: str, variant: tuple[int, ...] = ()) -> Any:
        """A thread that wants what another is compiling waits for that."""
        key = (kernel, variant)
        if key not in self._functions:
            name = instance(kernel, self._dtype, variant)
            with _locks.setdefault(name, threading.Lock()), compiling():
                if key not in self._functions:
                    given = {"code": self._source, "options": OPTIONS, "name_expressions": [name]}
                    self._functions[key] = self._cupy.RawModule(**given).get_function(name)
        return self._functions[key]

    def launch(
        self,
        kernel: str,
        grid: tuple[int, ...],
        block: int,
        *arguments: Any,
        shared: int = 0,
        variant: tuple[int, ...] = (),
    ) -> None:
        """CuPy checks nothing: numbers need the kernel's own types, and arrays no gaps."""
        if 0 not in grid:
            pointers = tuple(np.uintp(0) if given is None else given for given in arguments)
            with self.trace(kernel):
                self.compiled(kernel, variant)(grid, (block,), pointers, shared_mem=shared)
