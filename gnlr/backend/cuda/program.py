"""Compiling and launching the kernels of kernels/cuda."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.backend.arrays import DType

KERNELS = (
    "sampled_product",
    "sampled_line",
    "multiply_segments",
    "add_segments",
    "gram_segments",
    "assemble_systems",
    "rescue_systems",
    "finish_systems",
    "inner_products",
    "hadamard_update",
    "multiplier_update",
    "walsh_sampled",
    "walsh_product",
    "best_columns",
)
OPTIONS = ("--std=c++17",)
WARP = 32
_C_TYPES = {"float32": "float", "float64": "double"}


def source() -> str:
    """All the files as one text, since CuPy's cache would not notice a changed header."""
    package = Path(__file__).parents[2]
    installed, checked_out = package / "kernels/cuda", package.parent / "kernels/cuda"
    folder = installed if installed.is_dir() else checked_out
    files = [folder / "common.cuh", *sorted(folder.glob("*.cu"))]
    text = "".join(f'#line 1 "{file.name}"\n{file.read_text("utf-8")}' for file in files)
    # Only comments go beyond ASCII, and CuPy writes the text out in the locale's encoding.
    return text.replace('#include "common.cuh"', "").encode("ascii", "replace").decode()


def instances(dtype: DType) -> list[str]:
    return [f"{kernel}<{_C_TYPES[np.dtype(dtype).name]}>" for kernel in KERNELS]


def blocks_of(size: int, total: int) -> int:
    return -(-total // size)


class Program:
    """The kernels in one precision, compiled at first use and cached on disk by CuPy."""

    def __init__(
        self, cupy: Any, dtype: DType, trace: Callable[[str], AbstractContextManager[Any]]
    ) -> None:
        names, self._trace = instances(dtype), trace
        self._module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=names)
        self._kernels = dict(zip(KERNELS, map(self._module.get_function, names), strict=True))

    def launch(
        self, kernel: str, grid: tuple[int, ...], block: int, *arguments: Any, shared: int = 0
    ) -> None:
        """CuPy checks nothing: numbers need the kernel's own types, and arrays no gaps."""
        if 0 not in grid:
            pointers = tuple(np.uintp(0) if given is None else given for given in arguments)
            with self._trace(kernel):
                self._kernels[kernel](grid, (block,), pointers, shared_mem=shared)
