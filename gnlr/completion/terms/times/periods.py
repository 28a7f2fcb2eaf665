"""Cells grouped by whose they are and when they were given, at several scales of time.

A period at the scale s is 2ˢ seconds long, so each lies inside one of every coarser scale. Its key
is its owner's position and then the time, in one integer, shifted right by s.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Compact, Pattern, chunks, on_host
from gnlr.errors import InputError

TIME_BITS = 34
ROUND_TIME = 2**24  # seconds, of which the origin is a multiple, so that it is nobody's own time
ROWS, COLUMNS, EVERYONE = range(3)  # the kinds of owner
_ROW_SCALES = 0, 3, 6, 9, 12, 16, 21, 24  # from a second, through a sitting, to half a year
_COMMON_SCALES = 16, 21, 24
_COLUMN_PERIODS = 16  # at most, for each column
_NEW_PERIODS = 1.02  # times as many as the coarser scale has, or the two cannot be told apart
_MOST_PERIODS = 0.95  # for each cell, or their effects cannot be told from the noise


class Block(NamedTuple):
    """A chunk of owners, whose periods are few enough to be worked on in the cache."""

    spans: list[slice]  # of its periods at each scale, and last of its owners
    parents: list[Array]  # for each scale, the place in the next span that each period lies in
    adders: list[Callable[[Array], Array]]  # which sum into those places


class Leaves(NamedTuple):
    """For a chunk of cells, their periods at the finest scale."""

    cells: slice
    span: slice  # of the periods that they may have
    places: Array  # in that span
    add: Callable[[Array], Array]  # sums a number for each cell into those


class Periods(NamedTuple):
    kind: int
    scales: list[int]  # the finest first
    keys: list[np.ndarray]  # for each scale
    leaves: list[Leaves]
    blocks: list[Block]


class _Tree(NamedTuple):
    """A block that is being made."""

    owners: slice
    keys: list[np.ndarray]
    parents: list[np.ndarray]


def keys_of(owners: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """`seconds` count from the origin."""
    return owners.astype(np.int64) << TIME_BITS | seconds.astype(np.int64)


class Clock:
    """The cells' times, on the host, and the scales of each kind of period."""

    def __init__(self, backend: Backend, pattern: Pattern, times: Array) -> None:
        self._times = on_host(times)
        first = float(np.floor(backend.smallest(times)))
        last = float(backend.largest(times))
        self.origin = first - first % ROUND_TIME
        self.span = int(last - self.origin)
        span = int(last - first)
        ids = backend.count(pattern.shape[0]) + pattern.shape[1]
        if self.span >= 2**TIME_BITS or ids >= 2 ** (63 - TIME_BITS):
            raise InputError("the times span over 500 years, or are of over 500 million ids")
        self.scales = {ROWS: list(_ROW_SCALES)}
        common = [scale for scale in _COMMON_SCALES if span >= 2**scale]
        if common:
            by_column = max((span // _COLUMN_PERIODS).bit_length(), common[0])
            self.scales |= {EVERYONE: common, COLUMNS: [by_column]}

    def seconds(self, cells: Any) -> np.ndarray:
        """Whole ones, from the origin."""
        return (self._times[cells] - self.origin).astype(np.int64)


class _Leaves(Compact):
    """Each cell's period, among all those of all the owners. It is quicker to find than to keep."""

    dtype = np.dtype(np.int32)

    def __init__(self, clock: Clock, scale: int, owners: Array, cells: slice) -> None:
        self._clock = clock
        self._scale = scale
        self._owners = owners
        self._cells = cells

    def __len__(self) -> int:
        return self._cells.stop - self._cells.start

    def __getitem__(self, places: Any) -> np.ndarray:
        leaves = (self._clock.seconds(self._cells) >> self._scale).astype(np.int32)
        if self._owners is not None:
            leaves += self._owners[self._cells] * np.int32((self._clock.span >> self._scale) + 1)
        return leaves[places]


def periods_of(backend: Backend, pattern: Pattern, clock: Clock, kind: int) -> Periods:
    """It has no scales if the data can tell nothing about any.

    Those of rows are this process's own. The others are the same for all the processes.
    """
    if kind == ROWS:
        return _of_rows(backend, on_host(pattern.offsets), clock)
    scales = clock.scales[kind]
    is_own = kind == COLUMNS
    owners, whose = (pattern.shape[1], on_host(pattern.indices)) if is_own else (1, None)
    keys = keys_of(np.arange(owners)[:, None], np.arange(0, clock.span + 1, 2 ** scales[0])).ravel()
    tree = _nested(slice(0, owners), keys >> scales[0], scales)
    periods = _joined(backend, kind, scales, [tree])
    for cells in chunks(pattern.size, max(backend.cache_numbers // 16, 4 * len(keys))):
        places = _Leaves(clock, scales[0], whose, cells)
        periods.leaves.append(_leaves(backend, cells, slice(0, len(keys)), places))
    return periods


def _of_rows(backend: Backend, offsets: np.ndarray, clock: Clock) -> Periods:
    """Only the periods that have cells."""
    size = int(offsets[-1])
    height = len(offsets) - 1
    leaves = np.empty(size, np.int32)

    def cells_of(rows: slice) -> slice:
        return slice(*offsets[[rows.start, rows.stop]].tolist())

    def unsorted_keys(rows: slice) -> np.ndarray:
        owners = np.repeat(np.r_[rows], np.diff(offsets[rows.start : rows.stop + 1]))
        return keys_of(owners, clock.seconds(cells_of(rows)))

    def sort(rows: slice) -> list[int]:
        """Leaves the order of the cells in `leaves`. Gives the number of periods at each scale."""
        keys = unsorted_keys(rows)
        leaves[cells_of(rows)] = order = np.argsort(keys)
        keys = keys[order]
        changes = keys[1:] ^ keys[:-1]
        return [int(np.count_nonzero(changes >= 1 << s)) + bool(len(keys)) for s in _ROW_SCALES]

    firsts = np.searchsorted(offsets, range(0, size, backend.cache_numbers // 16))
    cuts = np.unique([0, *firsts, height]).tolist()
    parts = [slice(*pair) for pair in itertools.pairwise(cuts)] or [slice(0, 0)]
    counts = np.sum(backend.for_each(sort, parts), axis=0)

    # The counts are of all the processes, so that all keep the same scales.
    cells = backend.count(size)
    coarser = backend.count(np.count_nonzero(np.diff(offsets)))
    scales: list[int] = []
    for k, scale in reversed(list(enumerate(_ROW_SCALES))):
        count = backend.count(counts[k])
        if _NEW_PERIODS * coarser < count < _MOST_PERIODS * cells:
            scales = [scale, *scales]
            coarser = count
    if not scales:
        return Periods(ROWS, [], [], [], [])

    def tree(rows: slice) -> _Tree:
        own = leaves[cells_of(rows)]
        order = own.astype(np.intp)
        keys, own[order] = _runs(unsorted_keys(rows)[order] >> scales[0])
        return _nested(rows, keys, scales)

    periods = _joined(backend, ROWS, scales, backend.for_each(tree, parts))
    for own, block in zip(map(cells_of, parts), periods.blocks, strict=True):
        periods.leaves.append(_leaves(backend, own, block.spans[0], leaves[own]))
    return periods


def _leaves(backend: Backend, cells: slice, span: slice, places: Any) -> Leaves:
    places = backend.kept(places)
    return Leaves(cells, span, places, backend.adder(places, span.stop - span.start))


def _nested(owners: slice, finest: np.ndarray, scales: list[int]) -> _Tree:
    """From the sorted keys of the finest scale."""
    keys = [finest]
    parents = []
    for scale, coarser in itertools.pairwise(scales):
        above, places = _runs(keys[-1] >> coarser - scale)
        keys.append(above)
        parents.append(places)
    parents.append(((keys[-1] >> TIME_BITS - scales[-1]) - owners.start).astype(np.int32))
    return _Tree(owners, keys, parents)


def _joined(backend: Backend, kind: int, scales: list[int], trees: list[_Tree]) -> Periods:
    """They have no leaves yet."""
    blocks = []
    ends = [0] * len(scales)
    for owners, keys, parents in trees:
        spans = [slice(end, end + len(each)) for end, each in zip(ends, keys, strict=True)]
        ends = [span.stop for span in spans]
        parents = list(map(backend.asarray, parents))
        sizes = [above.stop - above.start for above in (*spans[1:], owners)]
        blocks.append(Block([*spans, owners], parents, list(map(backend.adder, parents, sizes))))
    keys = [np.concat([tree.keys.pop(0) for tree in trees]) for _ in scales]
    return Periods(kind, scales, keys, [], blocks)


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones of sorted keys, and the place of each key among them."""
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    places = np.cumsum(is_first, dtype=np.int32)
    places -= 1
    return keys[np.flatnonzero(is_first)], places
