"""The `Moments` of a factor on a GPU. Each block sums a share of the rows, in float64."""

from typing import Any

import numpy as np

from gnlr.backend.arrays import Array
from gnlr.backend.cuda.program import BLOCK, WARP, Program, blocks_of, tiling
from gnlr.backend.rows import RowSolutions

_MOST_GRAM_SHARES = 256
_MOST_VARIANCE_SHARES = 1024
_MOST_PARTIAL_SUMS = 1 << 22


def gram_by_share(
    cupy: Any, program: Program, solutions: RowSolutions, weighted_counts: Array, precision: Array
) -> Array:
    """The answer has a flattened Gram matrix in each row."""
    rows, width = solutions.solution.shape
    side = 2 * width + 2
    tiles = tiling(side, weighted_counts.itemsize)
    partial = _room(cupy, rows, side**2, _MOST_GRAM_SHARES)
    program.launch(
        "sum_moments",
        (len(partial), tiles.blocks),
        tiles.threads,
        *(solutions.solution, solutions.neighbours, weighted_counts, precision),
        *(np.int64(rows), np.int32(width), np.int32(tiles.stage), partial),
        shared=tiles.shared,
    )
    return partial


def variances_by_share(
    cupy: Any,
    program: Program,
    solutions: RowSolutions,
    weighted_counts: Array,
    precision: Array,
    bins: Array,
    bin_count: int,
) -> Array:
    """The answer has, in each row, all the moments that follow the Gram matrix."""
    rows, width = solutions.solution.shape
    threads = min(BLOCK, WARP * blocks_of(WARP, width))
    partial = _room(cupy, rows, (bin_count + 1) * width + 2, _MOST_VARIANCE_SHARES)
    program.launch(
        "sum_variances",
        (len(partial),),
        threads,
        *(solutions.misfit, solutions.variance, weighted_counts, bins, precision),
        *(np.int64(rows), np.int32(width), np.int32(bin_count), partial),
        shared=bin_count * threads * partial.itemsize,
    )
    return partial


def _room(cupy: Any, rows: int, sums: int, most_shares: int) -> Array:
    shares = min(most_shares, rows // WARP, _MOST_PARTIAL_SUMS // sums)
    return cupy.empty((max(shares, 1), sums), np.float64)
