"""The linear sweep on a GPU: one launch steps all the rows, and two more sum up the result."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, Pattern
from gnlr.backend.base import Backend
from gnlr.backend.cuda.layout import Layout, gathered
from gnlr.backend.cuda.program import SHARED_BYTES, WARP, Program, blocks_of, strides_of, tiling
from gnlr.backend.rows import MEAN_SHARE, Moments, RowSolutions, RowSteps, RowSystems

LONG_ROW = 1024  # entries, from which a row gets a block and not a warp
_MOST_WARPS = 8
_MOST_SHARES = 256
_MOST_PARTIAL_SUMS = 1 << 22


class _Schedule(NamedTuple):
    order: Array  # the longest rows first, so that none is left running alone at the end
    long_rows: int


_schedules: weakref.WeakKeyDictionary[Pattern, _Schedule] = weakref.WeakKeyDictionary()


def refine_rows(
    cupy: Any, backend: Backend, program: Program, systems: RowSystems, steps: RowSteps
) -> RowSolutions:
    pattern, other, real = systems.pattern, systems.other, systems.other.dtype.type
    rows, width = steps.start.shape
    solved = RowSolutions.room(cupy.empty, systems, steps.posterior)
    order, long_rows = _schedule(backend, pattern)
    layout = Layout.of(width - systems.biased, other.dtype, steps.rough)
    given = other, systems.biased, layout.padded, layout.halved, systems.other_weights
    packed = gathered(cupy, program, *given)
    warp_bytes = (5 * (layout.padded + 1) + 2) * other.itemsize  # of a Workspace
    warps = min(_MOST_WARPS, SHARED_BYTES // warp_bytes)
    bins = 0 if steps.bin_weights is None else steps.bin_weights.shape[1]
    program.launch(
        "refine_rows",
        (long_rows + blocks_of(warps, rows - long_rows),),
        warps * WARP,
        *(pattern.offsets, pattern.indices, order, np.int64(rows), np.int64(long_rows)),
        *(systems.values, real(systems.shift), real(1 / systems.scale), systems.weights),
        *(
            packed.rows,
            packed.terms,
            packed.blank,
            np.int32(width - systems.biased),
            np.int32(width),
        ),
        *(systems.ridge, *strides_of(systems.ridge), systems.pull),
        *(steps.bin_weights, steps.bin_variances, np.int32(bins)),
        *(steps.start, np.int32(steps.count), real(MEAN_SHARE), *solved),
        shared=warps * warp_bytes,
        variant=layout.variant(systems.weights is not None),
    )
    return solved


def _schedule(backend: Backend, pattern: Pattern) -> _Schedule:
    if pattern not in _schedules:
        xp = backend.xp
        negated = xp.astype(pattern.offsets[:-1] - pattern.offsets[1:], xp.int32)
        order, bound = xp.argsort(negated), backend.asarray([1 - LONG_ROW], np.int32)
        long_rows = backend.to_host(xp.searchsorted(negated[order], bound))
        _schedules[pattern] = _Schedule(order, int(long_rows[0]))
    return _schedules[pattern]


def moments_by_share(
    cupy: Any,
    program: Program,
    solved: RowSolutions,
    mass: Array,
    bins: Array,
    precision: Array,
    count: int,
) -> Array:
    """The sums of each of some shares of the rows."""
    rows, width = solved.solution.shape
    length, tiles = Moments.length(width, count), tiling(2 * width + 2, mass.itemsize)
    shares = max(min(_MOST_SHARES, rows // WARP, _MOST_PARTIAL_SUMS // length), 1)
    made = cupy.empty((shares, length), np.float64)
    sizes = np.int64(rows), np.int32(width), np.int32(count), np.int32(tiles.stage)
    grid, operands = (shares, tiles.blocks + 1), (*solved, mass, bins, precision, *sizes, made)
    program.launch("sum_moments", grid, tiles.threads, *operands, shared=tiles.shared)
    return made
