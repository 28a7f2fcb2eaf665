"""How a warp shares out the rows that it gathers. kernels/cuda/include/gathered.cuh has more."""

from typing import Any, NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, DType
from gnlr.backend.cuda.program import BLOCK, WARP, Program, blocks_of

_WORD_BYTES = 16
_HELD_BYTES = 32  # of a row in each lane of a sweep, which also has three sums of as many
_PANEL_HELD_BYTES = 64
_FEWEST_LANES = 4  # which then read two whole sectors of memory
_PANEL_LANES = 8


class Layout(NamedTuple):
    halved: bool
    lanes: int  # that take one entry
    held: int  # numbers in each of those
    panels: int = 1  # each of lanes · held numbers

    @classmethod
    def of(
        cls, rank: int, dtype: DType, half_precision: bool = False, in_panels: bool = False
    ) -> "Layout":
        """The fewest lanes that can hold a row, since they must add up their parts by shuffles."""
        size = np.dtype(dtype).itemsize
        halved = half_precision and size == 4 and rank > _WORD_BYTES // size
        in_word = _WORD_BYTES // (2 if halved else size)
        most_held = (_PANEL_HELD_BYTES if in_panels else _HELD_BYTES) // size
        words = blocks_of(in_word, max(rank, 1))
        needed = max(min(words, _FEWEST_LANES), blocks_of(most_held, rank))
        lanes = min(1 << (needed - 1).bit_length(), _PANEL_LANES if in_panels else WARP)
        panels = blocks_of(lanes * most_held, max(rank, 1)) if in_panels else 1
        return cls(halved, lanes, in_word * blocks_of(lanes * panels, words), panels)

    @property
    def padded(self) -> int:
        return self.lanes * self.held * self.panels

    def variant(self, *flags: bool) -> tuple[int, ...]:
        """The arguments of a kernel's template, after its precision."""
        return *self[:3], *flags


class Gathered(NamedTuple):
    """In the order in which kernels take them."""

    rows: Array
    terms: Array
    row_bytes: np.int32
    blank: np.int32


def gathered(
    cupy: Any,
    program: Program,
    factor: Array,
    biased: bool,
    padded: int,
    halved: bool = False,
    weights: Array = None,
) -> Gathered:
    """A copy whose rows have `padded` numbers, times the roots of any `weights`."""
    rows, width = factor.shape
    row_bytes = padded * (2 if halved else factor.itemsize)
    made = cupy.empty((rows + 1, row_bytes), np.int8), cupy.empty((rows + 1, 2), factor.dtype)
    sizes = np.int64(rows), *map(np.int32, (width - biased, width, padded, halved))
    grid = (blocks_of(BLOCK, (rows + 1) * padded // 2),)
    program.launch("pack_factor", grid, BLOCK, factor, weights, *sizes, *made)
    return Gathered(*made, np.int32(row_bytes), np.int32(rows))
