"""Cells grouped by whose they are and when they were given, at several scales of time.

A period at the scale s is 2ˢ seconds long, so each lies inside one of every coarser scale. Its key
is its owner's position and then the time, in one integer, shifted right by s.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Backend, Pattern, on_host
from gnlr.errors import InputError

TIME_BITS = 34
ROWS, COLUMNS, EVERYONE = range(3)  # the kinds of owner
_ROW_SCALES = 0, 3, 6, 9, 12, 16, 21, 24  # from a second, through a sitting, to half a year
_COMMON_SCALES = 16, 21, 24
_COLUMN_PERIODS = 16  # at most, for each column
_NEW_PERIODS = 1.02  # times as many as the coarser scale has, or the two cannot be told apart
_MOST_PERIODS = 0.95  # for each cell, or their effects cannot be told from the noise
_SORTED_AT_ONCE = 1 << 15


class Level(NamedTuple):
    scale: int
    keys: np.ndarray
    parents: Array  # the period of the next scale that each lies in or, at the last, its owner


class Periods(NamedTuple):
    kind: int
    owners: int
    leaves: Array  # each cell's period at the finest scale
    levels: list[Level]  # the finest first

    @property
    def sizes_above(self) -> list[int]:
        """For each level, the number of parents."""
        return [*(len(level.keys) for level in self.levels[1:]), self.owners]


def keys_of(owners: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """`seconds` count from the origin."""
    return owners.astype(np.int64) << TIME_BITS | seconds.astype(np.int64)


def all_periods(backend: Backend, pattern: Pattern, times: Array) -> tuple[float, list[Periods]]:
    """The origin of time, and the periods of each kind that the data can tell anything about.

    Those of rows are this process's own. The others are the same for all the processes.
    """
    xp = backend.xp
    origin = float(np.floor(-float(backend.largest(times, of=xp.negative))))
    span = float(backend.largest(times)) - origin
    if span >= 2**TIME_BITS or backend.count(pattern.shape[0]) + pattern.shape[1] >= 2 ** (
        63 - TIME_BITS
    ):
        raise InputError("the times span over 500 years, or are of over 500 million ids")
    seconds, columns = (on_host(times) - origin).astype(np.int64), pattern.shape[1]
    found = [_of_rows(backend, HOST.place(pattern), seconds)]
    if common := [scale for scale in _COMMON_SCALES if span >= 2**scale]:
        found.append(_in_full(backend, EVERYONE, 0, 1, seconds, common, int(span)))
        scale = max(int(span / _COLUMN_PERIODS).bit_length(), common[0])
        owners = on_host(pattern.indices)
        found.append(_in_full(backend, COLUMNS, owners, columns, seconds, [scale], int(span)))
    return origin, [each for each in found if each.levels]


def _of_rows(backend: Backend, pattern: Pattern, seconds: np.ndarray) -> Periods:
    """Only the periods that have cells."""
    offsets, leaves = pattern.offsets, np.empty(pattern.size, np.int32)

    def distinct(rows: slice) -> np.ndarray:
        part = slice(offsets[rows.start], offsets[rows.stop])
        owners = np.repeat(np.r_[rows], np.diff(offsets[rows.start : rows.stop + 1]))
        keys = keys_of(owners, seconds[part])
        order = np.argsort(keys)
        keys, leaves[part][order] = _runs(keys[order])
        return keys

    cuts = np.unique(
        [0, *np.searchsorted(offsets, range(0, pattern.size, _SORTED_AT_ONCE)), pattern.shape[0]]
    )
    blocks = [slice(*pair) for pair in itertools.pairwise(cuts.tolist())]
    pieces = backend.for_each(distinct, blocks)
    for rows, first in zip(blocks, itertools.accumulate(map(len, pieces), initial=0), strict=False):
        leaves[offsets[rows.start] : offsets[rows.stop]] += first
    levels = _nested(np.concat([np.zeros(0, np.int64), *pieces]), _ROW_SCALES)
    del pieces

    # The counts are of all the processes, so that all keep the same scales.
    cells, coarser = backend.count(pattern.size), backend.count(np.count_nonzero(pattern.counts))
    for k in reversed(range(len(levels))):
        count = backend.count(len(levels[k].keys))
        if _NEW_PERIODS * coarser < count < _MOST_PERIODS * cells:
            coarser = count
        elif k:
            levels[k - 1] = levels[k - 1]._replace(
                parents=levels.pop(k).parents[levels[k - 1].parents]
            )
        else:
            leaves = levels.pop(0).parents[leaves]
    return _placed(backend, Periods(ROWS, pattern.shape[0], leaves, levels))


def _in_full(
    backend: Backend,
    kind: int,
    owners: Array,
    count: int,
    seconds: np.ndarray,
    scales: list[int],
    span: int,
) -> Periods:
    """Every period of every owner, whether or not it has cells."""
    each = (span >> scales[0]) + 1
    keys = keys_of(np.arange(count)[:, None], np.arange(each) << scales[0]).ravel()
    leaves = (seconds >> scales[0]).astype(np.int32)
    leaves += owners * np.int32(each)
    return _placed(backend, Periods(kind, count, leaves, _nested(keys, scales)))


def _nested(keys: np.ndarray, scales: Sequence[int]) -> list[Level]:
    """From sorted keys, which differ at the first scale."""
    levels, keys = [], keys >> scales[0]
    for scale, coarser in itertools.pairwise(scales):
        above, parents = _runs(keys >> coarser - scale)
        levels.append(Level(scale, keys, parents))
        keys = above
    return [*levels, Level(scales[-1], keys, (keys >> TIME_BITS - scales[-1]).astype(np.int32))]


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones of sorted keys, and the place of each key among them."""
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    places = np.cumsum(is_first, dtype=np.int32)
    places -= 1
    return keys[np.flatnonzero(is_first)], places


def _placed(backend: Backend, periods: Periods) -> Periods:
    levels = [level._replace(parents=backend.asarray(level.parents)) for level in periods.levels]
    return periods._replace(leaves=backend.asarray(periods.leaves), levels=levels)
