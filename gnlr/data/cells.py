"""The observed cells of a matrix, as the inside of gnlr holds them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, on_host, sorted_set
from gnlr.backend.cpu.compact import Runs, codes_of, with_codes
from gnlr.data.ids import encode_compactly, id_at, locate
from gnlr.data.indexing import (
    fetched_pattern,
    fetched_values,
    gpu_for_indexing,
    in_runs,
    out_of_order,
    send,
    sorted_cells,
)
from gnlr.data.numbers import as_numbers, as_weights
from gnlr.data.times import as_compact_seconds
from gnlr.errors import InputError, NoData, one_of, warn
from gnlr.operators.base import as_positions, matrix_shape

_BYTES_PER_ROW = 64  # or column, for the ids and offsets, and the smallest of fits

DUPLICATES = "last", "mean", "sum", "error"
UNSTATED = "unstated"  # the last value stands, unless the values later prove to count events

Triplets = list[Any]  # row ids, column ids, values, any weights and any times. Use empties it


class Headings(NamedTuple):
    """The names, or else positions, of the columns of a table that cells were read from."""

    row: str | int
    col: str | int
    value: str | int | None  # None if it had only pairs
    time: str | int | None = None  # of a column of times, whether or not it was read
    others: tuple[str | int, ...] = ()  # all but the first three
    numbers_its_rows: bool = False  # whether the row ids are only the numbers of lines


class Labels(NamedTuple):
    """The rows, or the columns, of a wide table."""

    ids: np.ndarray  # in the table's order
    kind: str = ""  # these two are those of its index, if it was a pandas frame
    name: str = ""


def table_order(ids: Array, labels: Labels) -> np.ndarray | None:
    """Find the positions of sorted ids in their table's order. It is None if that is the same.

    Any that the table lacks come last.
    """
    places = np.append(locate(on_host(ids), labels.ids), np.arange(len(ids)))
    places = places[places >= 0]
    order = places[np.sort(np.unique(places, return_index=True)[1])]
    return None if (np.diff(order) > 0).all() else order


class Repeats(NamedTuple):
    """Entries as they were before those of one cell were merged, if that may have to be undone."""

    rule: str
    pattern: Pattern
    values: Array
    weights: Array | None
    times: Array | None


@dataclass(frozen=True, eq=False)
class Cells:
    """Sorted by row and column. The pattern has positions in the lists of ids."""

    row_ids: Array
    col_ids: Array
    pattern: Pattern
    values: Array
    weights: Array | None
    dtype: np.dtype  # that a fit to them has by default
    headings: Headings | None = None
    times: Array | None = None  # in Unix seconds
    given_as_pairs: bool = False
    are_events: bool = False  # whether repeats add up
    labels: tuple[Labels, ...] = ()
    shard: Any = None  # if these are one process's rows, what it knows of the others'
    repeats: Repeats | None = None

    @property
    def ids(self) -> tuple[Array, Array]:
        """Those of the whole matrix, as is the `shape`."""
        return (self.shard or self).row_ids, self.col_ids

    @property
    def shape(self) -> tuple[int, int]:
        return self.ids[0].shape[0], self.col_ids.shape[0]

    @property
    def backend(self) -> Backend:
        return self.shared(backend_of(self.values))

    def shared(self, local: Backend) -> Backend:
        """The backend whose sums run over every process's cells."""
        return local if self.shard is None else self.shard.backend(local)

    @property
    def are_pairs(self) -> bool:
        return self.given_as_pairs or not self.has_values

    @property
    def has_repeats(self) -> bool:
        return self.repeats is not None

    @property
    def has_values(self) -> bool:
        """Whether they were read, rather than being ones that stand for events."""
        return self.headings is None or self.headings.value is not None

    def positions(self, side: int) -> Array:
        """Of each cell, among the rows or the columns of the whole matrix."""
        if side:
            return self.pattern.indices
        return self.backend.entry_rows(self.pattern) + self.backend.own_rows(0).start

    def rows(self) -> Array:
        """The row id of each cell."""
        return self.row_ids[backend_of(self.row_ids).asarray(self.backend.entry_rows(self.pattern))]

    def cols(self) -> Array:
        return self.col_ids[backend_of(self.col_ids).asarray(self.pattern.indices)]

    @property
    def events(self) -> "Cells":
        """Each entry with its own time, so that a cell may come more than once."""
        if self.repeats is None:
            return self
        _, pattern, values, weights, times = self.repeats
        return replace(
            self, pattern=pattern, values=values, weights=weights, times=times, repeats=None
        )

    def cell_of_each_event(self) -> Array:
        xp = self.backend.xp
        events = self.events.pattern
        is_first = xp.ones(events.size, dtype=xp.bool)
        is_first[out_of_order(self.backend.local, events)] = False
        return xp.cumulative_sum(is_first, dtype=xp.int64) - 1

    def where(self, chosen: Array, offsets: Array | None = None) -> "Cells":
        """Those of a mask. `offsets` are theirs, if they are known."""
        if self.repeats is not None:
            return self.of_events(chosen[self.cell_of_each_event()])
        data_backend = self.backend
        pattern = data_backend.narrowed_pattern(
            self.pattern.where(data_backend.xp, chosen, offsets)
        )
        values, weights, times = (
            x if x is None else with_codes(x, codes_of(x)[chosen])
            for x in (self.values, self.weights, self.times)
        )
        return replace(self, pattern=pattern, values=values, weights=weights, times=times)

    def of_events(self, chosen: Array) -> "Cells":
        """The cells that a mask of the `events` makes."""
        kept = self.events.where(chosen)
        if self.repeats is None:
            return kept
        return merged(kept, out_of_order(self.backend.local, kept.pattern), self.repeats.rule)

    def as_events(self) -> "Cells":
        """Add up any repeats for which no rule was stated."""
        if self.repeats is None or self.repeats.rule != UNSTATED:
            return replace(self, are_events=True)
        events = self.events
        return merged(events, out_of_order(self.backend.local, events.pattern), "sum")

    def without_times(self) -> "Cells":
        repeats = self.repeats
        if repeats is not None and repeats.rule == UNSTATED:
            return replace(self, times=None, repeats=repeats._replace(times=None))
        return replace(self, times=None, repeats=None)

    def with_weight(self) -> "Cells":
        """Without those of weight zero."""
        if self.weights is None or self.backend.xp.all(kept := self.weights > 0):
            return self
        return self.where(kept)


def cells_from(
    fields: Triplets, shape: Any = None, duplicates: str = "last", timed: bool = False
) -> Cells:
    """The arguments are those of `Observations`."""
    if duplicates != UNSTATED:
        one_of("duplicates", duplicates, DUPLICATES)
    names = ["rows", "cols", "values", "weights"][: len(fields) - timed] + ["times"] * timed
    _check_lengths(**dict(zip(names, fields, strict=True)))
    shape = None if shape is None else matrix_shape(shape)
    gpu = None if timed else gpu_for_indexing(fields, shape)
    if gpu is None:
        cells, repeats = _checked_and_indexed(fields, names, shape)
    else:
        send(gpu, fields)
        cells, repeats = _checked_and_indexed(fields, names, shape)
        cells = _on_the_host(cells)
        repeats = on_host(repeats)
    report_repeats(repeats.shape[0], first_repeat(cells, repeats), duplicates)
    return merged(cells, repeats, duplicates)


def _checked_and_indexed(
    fields: Triplets, names: list[str], shape: tuple[int, int] | None
) -> tuple[Cells, Array]:
    """The work is done where the values lie."""
    backend = backend_of(fields[2])
    fields[2], dtype = as_numbers("values", fields[2], backend, compact=True)
    for k, name in enumerate(names[3:], 3):
        fields[k] = (as_weights if name == "weights" else _as_times)(fields[k], backend)
    fields[0] = in_runs(fields[0])

    if shape is None:
        row_ids, fields[0] = encode_compactly("rows", fields[0])
        col_ids, fields[1] = encode_compactly("cols", fields[1])
    else:
        backend.require_memory(
            _BYTES_PER_ROW * sum(shape),
            f"a {shape[0]:,} × {shape[1]:,} matrix",
            "leave out shape, so that only rows and columns with data are kept",
        )
        runs = fields[0]
        if isinstance(runs, Runs):
            fields[0] = Runs(as_positions("rows", runs.heads, shape[0]), runs.starts)
        else:
            fields[0] = as_positions("rows", fields[0], shape[0])
        fields[1] = as_positions("cols", fields[1], shape[1])
        row_ids, col_ids = (backend.xp.arange(side, dtype=np.int64) for side in shape)

    runs = fields[0]
    if isinstance(runs, Runs):
        fields[0] = Runs(backend.asarray(runs.heads), backend.asarray(runs.starts))
    fields[:2] = (x if isinstance(x, Runs) else backend.kept(x) for x in fields[:2])
    return indexed(backend, row_ids, col_ids, fields, dtype, timed="times" in names)


def _on_the_host(cells: Cells) -> Cells:
    """Cells with no times, in the forms that the host would have given them."""
    return replace(
        cells,
        row_ids=on_host(cells.row_ids),
        col_ids=on_host(cells.col_ids),
        pattern=fetched_pattern(cells.pattern),
        values=fetched_values(cells.values),
        weights=on_host(cells.weights),
    )


def indexed(
    backend: Backend, row_ids: Array, col_ids: Array, fields: Triplets, dtype: np.dtype, timed: bool
) -> tuple[Cells, Array]:
    """From positions among these ids. Also gives the entries that repeat the one before."""
    shape = row_ids.shape[0], col_ids.shape[0]
    pattern, (values, *more), repeats = sorted_cells(backend, fields, shape)
    fields.clear()
    times = more.pop() if timed else None
    weights = more.pop() if more else None
    return Cells(
        row_ids, col_ids, pattern, backend.narrowed(values), weights, dtype, times=times
    ), repeats


def first_repeat(cells: Cells, repeats: Array) -> tuple[Any, Any] | None:
    if not repeats.shape[0]:
        return None
    row = int(cells.backend.xp.searchsorted(cells.pattern.offsets, repeats[:1])[0]) - 1
    column = int(cells.pattern.indices[int(repeats[0])])
    return id_at(cells.row_ids, row), id_at(cells.col_ids, column)


def report_repeats(count: int, example: tuple[Any, Any] | None, rule: str) -> None:
    if count and rule != "sum":
        found = f"{count:,} entries repeat an earlier cell, such as {example}"
        if rule == "error":
            raise InputError(f"{found}; pass duplicates='last', 'mean' or 'sum' to accept them")
        if rule == "mean":
            warn(f"{found}; each such cell gets the mean of its values")
        else:
            advice = "to add up events, pass duplicates='sum'"
            warn(f"{found}; each such cell gets the last of its values ({advice})")


def merged(cells: Cells, repeats: Array, rule: str) -> Cells:
    """`repeats` are the entries that are in the same cell as the one before."""
    cells = replace(cells, are_events=cells.are_events or rule == "sum")
    if not repeats.shape[0]:
        return cells
    backend = cells.backend.local
    xp = backend.xp
    if cells.times is not None:
        cells = _oldest_first(cells, on_host(repeats))
    offsets = cells.pattern.offsets
    last = xp.ones(cells.pattern.size, dtype=xp.bool)
    last[repeats - 1] = False
    kept = cells.where(last, offsets - xp.searchsorted(repeats, offsets))
    weights = cells.weights
    if cells.times is not None or rule == UNSTATED:
        kept = replace(
            kept, repeats=Repeats(rule, cells.pattern, cells.values, weights, cells.times)
        )
    if rule in ("last", UNSTATED):
        return kept
    if rule == "sum":  # such a cell has the weight of its last entry
        return replace(kept, values=backend.narrowed(_run_sums(backend, last, cells.values[:])))
    if weights is None:
        weights = xp.ones(cells.values.shape, dtype=xp.finfo(cells.values.dtype).dtype)
    weights = xp.astype(weights, xp.finfo(cells.values.dtype).dtype)
    sums, mass = (_run_sums(backend, last, each) for each in (weights * cells.values, weights))
    means = sums / xp.where(mass > 0, mass, 1)
    return replace(kept, values=means, weights=None if cells.weights is None else mass)


def _oldest_first(cells: Cells, repeats: np.ndarray) -> Cells:
    """Sort the entries of each cell by their times. Those of one moment keep their order."""
    places = sorted_set(np.concat([repeats - 1, repeats]))
    runs = np.cumsum(~np.isin(places, repeats, kind="table"))
    order = np.arange(cells.pattern.size)
    order[places] = places[np.lexsort((on_host(cells.times)[places], runs))]
    order = cells.backend.asarray(order)
    values, weights, times = (
        x if x is None else with_codes(x, codes_of(x)[order])
        for x in (cells.values, cells.weights, cells.times)
    )
    return replace(cells, values=values, weights=weights, times=times)


def _run_sums(backend: Backend, last: Array, values: Array) -> Array:
    """The sum of each run of entries that ends at a `last`."""
    xp = backend.xp
    offsets = xp.concat([xp.zeros(1, dtype=xp.int64), xp.nonzero(last)[0] + 1])
    runs = Pattern(offsets, xp.zeros(values.shape[0], dtype=xp.int32), (offsets.shape[0] - 1, 1))

    def added(entries: Array) -> tuple[Array]:
        one = xp.ones((1, 1), dtype=entries.dtype)
        return (backend.sparse_product(runs, entries, one, False)[:, 0],)

    return backend.by_parts(added, values)[0]


def ones_for(name: str, ids: Any) -> Array:
    """The values of pairs that have none."""
    return backend_of(ids).xp.ones(_length(name, ids), dtype=np.float32)


def rule_for_repeats(given: str | None, has_values: bool) -> str:
    """Pairs with no values are events, which add up."""
    if given is not None:
        return given
    return UNSTATED if has_values else "sum"


def _as_times(given: Any, backend: Backend) -> Array:
    times = as_compact_seconds("the times", given)
    if times.ndim != 1:
        raise InputError(f"times must be one-dimensional, but has the shape {times.shape}")
    return backend.kept(times)


def _length(name: str, sequence: Any) -> int:
    try:
        return len(sequence)
    except TypeError:
        raise InputError(f"{name} must be a sequence, not {sequence!r}") from None


def _check_lengths(**sequences: Any) -> None:
    lengths = {name: _length(name, sequence) for name, sequence in sequences.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"the lengths differ: {found}")
    if 0 in lengths.values():
        raise NoData("the data is empty: there are no observed values")
