"""Sampled and sparse products on a GPU. A warp takes a segment of one row."""

from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, Pattern
from gnlr.backend.cuda.layout import Layout, gathered
from gnlr.backend.cuda.program import BLOCK, WARP, Program, blocks_of
from gnlr.backend.rows import Centred

_SEGMENT_ENTRIES = 1024


def sampled(
    cupy: Any, program: Program, pattern: Pattern, factors: list[Array], biased: bool, minus: Array
) -> list[Array]:
    """Of U and V, the product less any `minus`. With dU and dV after them, both terms of a line."""
    U, V = factors[:2]
    dU, dV = factors[2:] or (None, None)
    width = U.shape[1]
    is_line = dU is not None
    layout = Layout.of(width - biased, U.dtype, in_panels=True)
    right = [gathered(cupy, program, x, biased, layout.padded) for x in (V, dV) if x is not None]
    made = [cupy.empty(pattern.size, U.dtype) for _ in right]
    program.launch(
        "sampled_product",
        (blocks_of(BLOCK // WARP, _segments(pattern)),),
        BLOCK,
        *(*_cut(pattern), U, dU, np.int32(width - biased), np.int32(width)),
        *(right[0].rows, *right[-1], minus, made[0], made[-1]),
        variant=layout.variant(is_line),
    )
    return made


def multiplied(
    cupy: Any,
    program: Program,
    pattern: Pattern,
    entries: Centred,
    order: Array,
    V: Array,
    biased: bool,
) -> Array:
    """Without their biases, the entries are just their values, or ones."""
    rows = pattern.shape[0]
    width = V.shape[1]
    segments = _segments(pattern)
    layout = Layout.of(width - biased, V.dtype, entries.half_precision, in_panels=True)
    right = gathered(cupy, program, V, biased, layout.padded, layout.halved)
    partial, product = (cupy.empty((n, width), V.dtype) for n in (segments, rows))
    program.launch(
        "multiply_segments",
        (blocks_of(BLOCK // WARP, segments), layout.panels),
        BLOCK,
        *(*_cut(pattern), entries.values, order, *entries[1:4]),
        *(V.dtype.type(1 / entries.scale), np.int32(entries.squared), right.rows, *right[2:]),
        *(np.int32(width - biased), np.int32(width), partial),
        variant=layout.variant(),
    )
    operands = pattern.offsets, *_cut(pattern)[2:], partial, np.int32(width), product
    program.launch("add_segments", (blocks_of(BLOCK, rows * width),), BLOCK, *operands)
    return product


def _cut(pattern: Pattern) -> tuple[Array, ...]:
    return pattern.offsets, pattern.indices, np.int64(pattern.shape[0]), np.int64(_SEGMENT_ENTRIES)


def _segments(pattern: Pattern) -> int:
    return pattern.shape[0] + pattern.size // _SEGMENT_ENTRIES
