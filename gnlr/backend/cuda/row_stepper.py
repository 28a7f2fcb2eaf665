"""Steps of conjugate gradients for every row, as kernels/cuda/refine_rows.cu takes them."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, Pattern
from gnlr.backend.base import Backend
from gnlr.backend.cuda.layout import Layout, gathered
from gnlr.backend.cuda.program import BLOCK, SHARED_BYTES, WARP, Program, blocks_of, strides_of
from gnlr.backend.rows import MEAN_SHARE, RowSolutions, RowSteps, RowSystems

LONG_ROW = 2048  # entries, beyond which a row is cut into segments
_MOST_SEGMENTS = 1 << 15  # full ones, which fill any card many times over
_MOST_WARPS = 2  # in a block, whose place is not free until all of them have ended


class _Schedule(NamedTuple):
    """It follows from the pattern alone, so every card adds in the same order."""

    length: int  # of a full segment
    order: Array  # the longest rows first, so that none is left running alone at the end
    firsts: Array  # the number of each long row's first segment, and then of them all
    long_rows: int
    segments: int


_schedules: weakref.WeakKeyDictionary[Pattern, _Schedule] = weakref.WeakKeyDictionary()


def refine_rows(
    cupy: Any, backend: Backend, program: Program, systems: RowSystems, steps: RowSteps
) -> RowSolutions:
    pattern = systems.pattern
    real = systems.other.dtype.type
    rows, width = steps.start.shape
    rank = width - systems.biased
    if pattern not in _schedules:
        _schedules[pattern] = _schedule(backend, pattern)
    length, order, firsts, long_rows, segments = _schedules[pattern]

    layout = Layout.of(rank, real, steps.half_precision)
    other = gathered(
        cupy,
        program,
        systems.other,
        systems.biased,
        layout.padded,
        halved=layout.halved,
        weights=systems.other_weights,
    )
    solutions = RowSolutions.room(cupy.empty, systems, steps.posterior)
    of_long_rows = cupy.empty((long_rows, _workspace_numbers(width)), real)
    of_segments = cupy.empty((segments, _workspace_numbers(width)), real)
    bins = 0 if steps.bin_weights is None else steps.bin_weights.shape[1]
    entries = (
        *(pattern.offsets, pattern.indices),
        *(systems.values, real(systems.shift), real(1 / systems.scale), systems.weights),
        *(other.rows, other.terms, other.blank),
    )
    descents = (
        *(order, firsts, np.int64(long_rows), of_long_rows, of_segments),
        *(systems.ridge, *strides_of(systems.ridge), systems.rhs),
        *(steps.bin_weights, steps.bin_variances, np.int32(bins)),
        *(np.int32(rank), np.int32(width)),
        *(steps.start, np.int32(steps.count), real(MEAN_SHARE), *solutions),
    )
    warp_bytes = _workspace_numbers(layout.padded + 1) * systems.other.itemsize
    warps = min(_MOST_WARPS, SHARED_BYTES // warp_bytes)

    for each_pass in range(steps.count + 1):
        short_rows = rows - long_rows if each_pass == 0 else 0
        program.launch(
            "refine_rows",
            (blocks_of(warps, segments + short_rows),),
            warps * WARP,
            *entries,
            *(np.int64(length), np.int64(segments), np.int64(short_rows)),
            *descents,
            np.int32(each_pass),
            shared=warps * warp_bytes,
            variant=layout.variant(systems.weights is not None),
        )
        grid = (blocks_of(BLOCK // WARP, long_rows),)
        program.launch("step_long_rows", grid, BLOCK, *descents, np.int32(each_pass))
    return solutions


def _workspace_numbers(length: int) -> int:
    """A `Workspace` of entry_pass.cuh has five vectors and five scalars."""
    return 5 * length + 5


def _schedule(backend: Backend, pattern: Pattern) -> _Schedule:
    """The card sorts the rows, and the host numbers the segments of the few long ones."""
    xp = backend.xp
    length = max(LONG_ROW, blocks_of(_MOST_SEGMENTS, pattern.size))
    negated_counts = xp.astype(pattern.offsets[:-1] - pattern.offsets[1:], xp.int32)
    order = xp.argsort(negated_counts)
    most_long_rows = pattern.size // length
    counts = -backend.to_host(negated_counts[order[:most_long_rows]])
    segments = blocks_of(length, counts[counts > length])
    firsts = np.cumulative_sum(segments, dtype=np.int64, include_initial=True)
    return _Schedule(length, order, backend.asarray(firsts), len(segments), int(firsts[-1]))
