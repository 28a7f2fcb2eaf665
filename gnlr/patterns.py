"""Picking, counting and joining the cells of patterns, on the host."""

from collections.abc import Sequence

import numpy as np

from gnlr.backend import Backend, Compact, Pattern, backend_of, chunks, on_host

_COUNTED_AT_ONCE = 1 << 22
_WORTH_A_FETCH = 1 << 13  # cells that another process sends in the time that it takes to ask it


def spans(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs of so many places from each start, end to end: their offsets, and those places."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets, (starts - offsets[:-1]).repeat(counts) + np.arange(offsets[-1])


def bounds_of_rows(pattern: Pattern, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each starts, and how many cells it has. The row −1 is empty."""
    offsets = on_host(pattern.offsets)
    starts = offsets[rows]
    return starts, (offsets[rows + 1] - starts) * (rows >= 0)


def cells_of_rows(pattern: Pattern, rows: np.ndarray) -> Pattern:
    """A pattern of these rows alone."""
    starts, counts = bounds_of_rows(pattern, rows)
    offsets, places = spans(starts, counts)
    if isinstance(pattern.indices, np.ndarray | Compact):
        indices = pattern.indices[places]
    elif backend_of(pattern.indices).is_device:
        indices = on_host(pattern.indices[backend_of(pattern.indices).asarray(places)])
    elif len(rows) * _WORTH_A_FETCH > pattern.size:  # many rows, that lie with other processes
        indices = pattern.indices[:][places]
    else:  # a few, which are fetched a run at a time
        runs = [(0, 0), *zip(starts.tolist(), counts.tolist(), strict=True)]
        indices = np.concat([pattern.indices[at : at + count] for at, count in runs])
    return Pattern(offsets, indices, (len(rows), pattern.shape[1]))


def host_pattern(pattern: Pattern) -> Pattern:
    """All of it, wherever it lies."""
    indices = on_host(pattern.indices)
    if not isinstance(indices, Compact):
        indices = indices[:]
    return Pattern(on_host(pattern.offsets), indices, pattern.shape)


def gathered(host: Backend, own: Pattern) -> Pattern:
    """The rows of every process."""
    if host.local is host:
        return host_pattern(own)
    counts, indices = (host.allgather(on_host(x)[:]) for x in (own.counts, own.indices))
    offsets = np.cumulative_sum(counts, include_initial=True)
    return Pattern(offsets, indices, (len(counts), own.shape[1]))


def column_counts(pattern: Pattern) -> np.ndarray:
    counts = np.zeros(pattern.shape[1], np.int64)
    for part in chunks(pattern.size, max(_COUNTED_AT_ONCE, len(counts))):
        counts += np.bincount(on_host(pattern.indices[part]), minlength=len(counts))
    return counts


def has_cells(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Whether each (row, column) is one of its cells."""
    starts = np.arange(pattern.shape[0]) * pattern.shape[1]
    cells = np.sort(np.append(np.repeat(starts, pattern.counts) + pattern.indices, [-2]))
    sought = starts[rows] + columns
    return cells[np.searchsorted(cells, sought, side="right") - 1] == sought


def distinct_cells(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    """From the positions of cells in any order, which may repeat."""
    keys = np.sort(rows.astype(np.int64) * shape[1] + columns)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    offsets = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
    return Pattern(offsets, (keys % shape[1]).astype(np.int32), shape)


def with_rows(
    pattern: Pattern, rows: np.ndarray, new: Pattern, *payloads: Sequence[np.ndarray]
) -> tuple[Pattern, list[np.ndarray]]:
    """With `new` cells for these rising rows. Each payload is a pair: the old, and the new."""
    offsets = pattern.offsets
    counts = pattern.counts
    counts[rows] = new.counts
    borders = offsets[np.c_[rows, rows + 1].ravel()]

    def spliced(old: np.ndarray, added: np.ndarray) -> np.ndarray:
        pairs = zip(np.split(old[:], borders)[::2], np.split(added, new.offsets[1:]), strict=True)
        return np.concat([piece for pair in pairs for piece in pair], dtype=old.dtype)

    indices, *moved = (spliced(*pair) for pair in ((pattern.indices, new.indices), *payloads))
    return Pattern(np.cumulative_sum(counts, include_initial=True), indices, pattern.shape), moved
