"""The rows of a pattern in padded batches, since the array API has no sums over ragged rows."""

import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend.arrays import Array, Pattern, chunks
from gnlr.backend.base import Backend


class Batch(NamedTuple):
    """Some rows of about one length. A short one is padded with copies of its first entry."""

    rows: Array  # (count,)
    entries: Array  # (count, length): their places in the pattern
    is_real: Array  # (count, length): False for the padding


class _Schedule(NamedTuple):
    order: Array  # of the rows, by their padded lengths
    places: Array  # of each row in that order
    groups: list[tuple[int, int]]  # each padded length, and how many rows have it


_schedules: weakref.WeakKeyDictionary[Pattern, dict[Backend, _Schedule]] = (
    weakref.WeakKeyDictionary()
)


def map_rows(
    backend: Backend,
    pattern: Pattern,
    work: Callable[[Batch], Sequence[Array]],
    per_entry: int,
    per_row: int = 0,
) -> list[Array]:
    """Call `work` on batches of rows, and put the rows of its answers in the pattern's order.

    It writes `per_entry` numbers for each entry, and `per_row` for each row.
    """
    xp = backend.xp
    schedule = _schedule(backend, pattern)
    counts = pattern.counts
    answers = []
    first = 0
    for length, size in schedule.groups:
        steps = xp.arange(length, dtype=xp.int64)[None, :]
        at_once = backend.cache_numbers // max(length * per_entry + per_row, 1)
        for part in chunks(size, at_once) or [slice(0, 0)]:
            rows = schedule.order[first + part.start : first + part.stop]
            is_real = steps < xp.take(counts, rows)[:, None]
            entries = xp.take(pattern.offsets, rows)[:, None] + xp.where(is_real, steps, 0)
            answers.append(work(Batch(rows, entries, is_real)))
        first += size
    return [
        xp.take(xp.concat(pieces), schedule.places, axis=0) for pieces in zip(*answers, strict=True)
    ]


def gather(backend: Backend, table: Array, places: Array) -> Array:
    """Look up rows of a table, for places of any shape."""
    xp = backend.xp
    rows = xp.take(table, xp.reshape(places, (-1,)), axis=0)
    return xp.reshape(rows, (*places.shape, *table.shape[1:]))


def _schedule(backend: Backend, pattern: Pattern) -> _Schedule:
    """Each row is padded to a power of two. The host works that out, once for each pattern."""
    known = _schedules.setdefault(pattern, {})
    if backend not in known:
        counts = backend.to_host(pattern.counts)
        lengths = np.where(counts > 0, 2 ** np.frexp(counts - 1)[1].astype(np.int64), 0)
        order = np.argsort(lengths, kind="stable")
        groups = list(zip(*(each.tolist() for each in np.unique_counts(lengths)), strict=True))
        places = np.argsort(order)
        known[backend] = _Schedule(
            backend.asarray(order), backend.asarray(places), groups or [(0, 0)]
        )
    return known[backend]
