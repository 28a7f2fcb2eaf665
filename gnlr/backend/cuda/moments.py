"""The `Moments` of a factor on a GPU, by shares of its rows, which are then added in float64."""

from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, chunks
from gnlr.backend.cuda.program import BLOCK, ROW_LANES, WARP, Program, blocks_of
from gnlr.backend.rows import RowSolutions

_GRAM_ROWS = 1 << 16  # that cuBLAS sums in the factor's own precision
_MOST_VARIANCE_SHARES = 2048
_MOST_PARTIAL_SUMS = 1 << 22


def features(
    cupy: Any,
    program: Program,
    weighted_counts: Array,
    neighbours: Array,
    scales: Array = None,
    solution: Array = None,
    precision: Array = None,
) -> Array:
    """The rows' features times any `scales`, and beside them any solution, as `moments` has it."""
    rows, width = neighbours.shape
    columns = width + 2 if solution is None else 2 * width + 2
    table = cupy.empty((rows, columns), neighbours.dtype)
    program.launch(
        "row_features",
        (blocks_of(BLOCK, ROW_LANES * rows),),
        BLOCK,
        *(weighted_counts, neighbours, scales, solution, precision),
        *(np.int64(rows), np.int32(width), table),
    )
    return table


def gram_by_share(
    cupy: Any, program: Program, solutions: RowSolutions, weighted_counts: Array, precision: Array
) -> Array:
    """The answer has a flattened Gram matrix in each row."""
    rows, width = solutions.solution.shape
    neighbours: Array = solutions.neighbours
    side = 2 * width + 2
    shares = chunks(rows, _GRAM_ROWS) or [slice(0, 0)]
    grams = cupy.empty((len(shares), side, side), weighted_counts.dtype)
    for k, share in enumerate(shares):
        table = features(
            cupy,
            program,
            weighted_counts[share],
            neighbours[share],
            solution=solutions.solution[share],
            precision=None if precision is None else precision[share],
        )
        with program.trace("cuBLAS"):
            cupy.dot(table.T, table, out=grams[k])
    return grams.reshape(len(shares), side**2)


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
    sums = (bin_count + 1) * width + 2
    shares = max(min(_MOST_VARIANCE_SHARES, rows // WARP, _MOST_PARTIAL_SUMS // sums), 1)
    partial = cupy.empty((shares, sums), np.float64)
    threads = min(BLOCK, WARP * blocks_of(WARP, width))
    program.launch(
        "sum_variances",
        (shares,),
        threads,
        *(solutions.misfit, solutions.variance, weighted_counts, bins, precision),
        *(np.int64(rows), np.int32(width), np.int32(bin_count), partial),
        shared=bin_count * threads * partial.itemsize,
    )
    return partial
