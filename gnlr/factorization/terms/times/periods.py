"""Cells grouped by whose they are and when they were given, at several scales of time.

A period at the scale s is 2ˢ seconds long, so each lies inside one of every coarser scale. Its key
is its owner's position and then the time, in one integer, shifted right by s.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Backend, Pattern, on_host, stretches
from gnlr.errors import InputError

TIME_BITS = 34
ROWS, COLUMNS, EVERYONE = range(3)  # the kinds of owner
_ROW_SCALES = 0, 3, 6, 9, 12, 16, 21, 24  # from a second, through a sitting, to half a year
_COMMON_SCALES = 16, 21, 24
_COLUMN_PERIODS = 16  # at most, for each column
_NEW_PERIODS = 1.02  # times as many as the coarser scale has, or the two cannot be told apart
_MOST_PERIODS = 0.95  # for each cell, or their effects cannot be told from the noise


class Block(NamedTuple):
    """A stretch of owners, whose periods are few enough to be worked on in the cache."""

    spans: list[slice]  # of its periods at each scale, and last of its owners
    parents: list[Array]  # for each scale, the place in the next span that each period lies in


class Periods(NamedTuple):
    kind: int
    scales: list[int]  # the finest first
    keys: list[np.ndarray]  # for each scale
    leaves: Array  # each cell's period at the finest scale
    blocks: list[Block]


class _Tree(NamedTuple):
    """A block that is being made."""

    owners: slice
    keys: list[np.ndarray]
    parents: list[np.ndarray]  # those of the cells, and then as in a `Block`


def keys_of(owners: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """`seconds` count from the origin."""
    return owners.astype(np.int64) << TIME_BITS | seconds.astype(np.int64)


def all_periods(backend: Backend, pattern: Pattern, times: Array) -> tuple[float, list[Periods]]:
    """The origin of time, and the periods of each kind that the data can tell anything about.

    Those of rows are this process's own. The others are the same for all the processes.
    """
    origin = float(np.floor(backend.smallest(times)))
    span = float(backend.largest(times)) - origin
    ids = backend.count(pattern.shape[0]) + pattern.shape[1]
    if span >= 2**TIME_BITS or ids >= 2 ** (63 - TIME_BITS):
        raise InputError("the times span over 500 years, or are of over 500 million ids")
    times, columns = on_host(times), pattern.shape[1]
    found = [_of_rows(backend, HOST.place(pattern), times, origin)]
    if common := [scale for scale in _COMMON_SCALES if span >= 2**scale]:
        days = np.empty(len(times), np.int32)
        for part in stretches(len(times), HOST.cache_numbers // 32):
            days[part] = (times[part] - origin) / 2 ** common[0]
        scale = max(int(span / _COLUMN_PERIODS).bit_length(), common[0])
        each = np.int32((int(span) >> scale) + 1)
        own = (days >> scale - common[0]) + on_host(pattern.indices) * each
        found.append(_in_full(backend, EVERYONE, days, 1, common, int(span)))
        found.append(_in_full(backend, COLUMNS, own, columns, [scale], int(span)))
    return origin, [each for each in found if each.scales]


def _of_rows(backend: Backend, pattern: Pattern, times: np.ndarray, origin: float) -> Periods:
    """Only the periods that have cells."""
    offsets = pattern.offsets

    def sort(rows: slice) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The keys in order, that order, and the number of periods at each scale."""
        owners = np.repeat(np.r_[rows], np.diff(offsets[rows.start : rows.stop + 1]))
        keys = keys_of(owners, times[offsets[rows.start] : offsets[rows.stop]] - origin)
        keys = keys[order := np.argsort(keys)]
        changes = keys[1:] ^ keys[:-1]
        counts = [int(np.count_nonzero(changes >= 1 << s)) + bool(len(keys)) for s in _ROW_SCALES]
        return keys, order.astype(np.int32), counts

    firsts = np.searchsorted(offsets, range(0, pattern.size, backend.cache_numbers // 16))
    cuts = np.unique([0, *firsts, pattern.shape[0]]).tolist()
    parts = [slice(*pair) for pair in itertools.pairwise(cuts)] or [slice(0, 0)]
    ordered = dict(zip((part.start for part in parts), backend.for_each(sort, parts), strict=True))

    # The counts are of all the processes, so that all keep the same scales.
    cells, coarser = backend.count(pattern.size), backend.count(np.count_nonzero(pattern.counts))
    scales: list[int] = []
    for k, scale in reversed(list(enumerate(_ROW_SCALES))):
        count = backend.count(sum(counts[k] for *_, counts in ordered.values()))
        if _NEW_PERIODS * coarser < count < _MOST_PERIODS * cells:
            scales, coarser = [scale, *scales], count
    if not scales:
        return Periods(ROWS, [], [], None, [])

    def tree(rows: slice) -> _Tree:
        keys, order, _ = ordered.pop(rows.start)
        leaves = np.empty(len(keys), np.int32)
        keys, leaves[order] = _runs(keys >> scales[0])
        return _nested(rows, leaves, keys, scales)

    return _joined(backend, ROWS, scales, backend.for_each(tree, parts))


def _in_full(
    backend: Backend, kind: int, leaves: np.ndarray, owners: int, scales: list[int], span: int
) -> Periods:
    """Every period of every owner, whether or not it has cells."""
    keys = keys_of(np.arange(owners)[:, None], np.arange(0, span + 1, 2 ** scales[0])).ravel()
    return _joined(
        backend, kind, scales, [_nested(slice(0, owners), leaves, keys >> scales[0], scales)]
    )


def _nested(owners: slice, leaves: np.ndarray, finest: np.ndarray, scales: list[int]) -> _Tree:
    """From the sorted keys of the finest scale."""
    keys, parents = [finest], [leaves]
    for scale, coarser in itertools.pairwise(scales):
        above, places = _runs(keys[-1] >> coarser - scale)
        keys.append(above)
        parents.append(places)
    parents.append(((keys[-1] >> TIME_BITS - scales[-1]) - owners.start).astype(np.int32))
    return _Tree(owners, keys, parents)


def _joined(backend: Backend, kind: int, scales: list[int], trees: list[_Tree]) -> Periods:
    blocks, ends = [], [0] * len(scales)
    for owners, keys, (leaves, *parents) in trees:
        leaves += sum(ends[:1])
        spans = [slice(end, end + len(each)) for end, each in zip(ends, keys, strict=True)]
        blocks.append(Block([*spans, owners], list(map(backend.asarray, parents))))
        ends = [span.stop for span in spans]
    keys = [np.concat([tree.keys.pop(0) for tree in trees]) for _ in scales]
    return Periods(
        kind, scales, keys, backend.asarray(np.concat([t.parents[0] for t in trees])), blocks
    )


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones of sorted keys, and the place of each key among them."""
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    places = np.cumsum(is_first, dtype=np.int32)
    places -= 1
    return keys[np.flatnonzero(is_first)], places
