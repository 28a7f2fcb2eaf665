"""From an opened table or matrix to its observed cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend import Compact
from gnlr.data.cells import (
    Cells,
    Headings,
    Labels,
    Triplets,
    cells_from,
    ones_for,
    rule_for_repeats,
)
from gnlr.data.ids import encode
from gnlr.data.matrices import from_matrix, stored_cells
from gnlr.data.text import is_text
from gnlr.errors import InputError, NoData, warn
from gnlr.io.formats.hdf5 import Labelled
from gnlr.io.options import ReadOptions
from gnlr.io.records.non_data import named_summaries, totals
from gnlr.io.tables import arrow
from gnlr.io.tables.column import as_words
from gnlr.io.tables.table import Table, without_markers

_MOST_IDLESS = 1.0  # for each record that has its ids, in a table with no header


def has_triplets(found: Any) -> bool:
    return hasattr(found, "layout") and not found.layout.wide


def cells_of(found: Any, options: ReadOptions) -> Cells:
    """`found` is a `TextFile`, a `Table` or a matrix."""
    if has_triplets(found):
        return from_triplets(found.source, triplets_of(found), options, found.layout.headings)
    if options.needs_times or options.event_weights:
        lacking = "times" if options.needs_times else "kinds of event"
        raise InputError(f"the data is a matrix, which has no column of {lacking}")
    if hasattr(found, "layout"):
        return _from_wide(found.whole() if hasattr(found, "whole") else found)
    if isinstance(found, Labelled):
        cells = cells_of(found.matrix, options)
        return labelled([cells.rows(), cells.cols(), cells.values[:]], found[1:], "sum")
    if options.column_markers:
        raise InputError("the data is a matrix, so a marker of gaps must hold for all its columns")
    if not hasattr(found, "tocoo"):
        return from_matrix(without_markers(found, options))
    found = stored_cells(found)
    triplets = [found.row, found.col, without_markers(found.data, options)]
    return from_triplets("the matrix", triplets, options, shape=found.shape)


def triplets_of(found: Any, roles: int = 3) -> Triplets:
    """Pairs with no values get ones, if values are wanted."""
    fields: Triplets = list(map(as_words, found.triplets()))
    lines = getattr(found, "idless", None)
    if lines:
        place = "line" if getattr(found, "is_text", True) else "row"
        count = sum(map(len, lines))
        first = f"{place} {lines[0][0]}"
        if count > _MOST_IDLESS * len(fields[0]) and not any(found.layout.names):
            advice = "if the table is a matrix, pass layout='wide'"
            raise InputError(f"{found.source}, {first}: '' is no id; {advice}")
        warn(f"{count:,} records of {found.source} lack an id, as {first} does, and are left out")
    if len(found.layout.fields) < roles:
        fields.insert(2, ones_for("rows", fields[0]))
    return fields


def repeats_rule(options: ReadOptions, headings: Headings | None = None) -> str:
    return rule_for_repeats(options.duplicates, headings is None or headings.value is not None)


def from_triplets(
    source: str,
    triplets: Triplets,
    options: ReadOptions,
    headings: Headings | None = None,
    shape: Any = None,
) -> Cells:
    triplets = with_values(source, triplets)
    if not len(triplets[2]):
        raise NoData(f"{source} is empty: it has no observed values")
    rule = repeats_rule(options, headings)
    timed = options.reads_times(headings)
    return replace(cells_from(triplets, shape, rule, timed), headings=headings)


def with_values(source: str, triplets: Triplets) -> Triplets:
    if isinstance(triplets[2], Compact) or not (missing := np.isnan(triplets[2])).any():
        return triplets
    kept = np.flatnonzero(~missing)
    if len(kept):
        warn(f"{missing.sum():,} records of {source} have no value, and are left out")
    for k, field in enumerate(triplets):
        triplets[k] = field[kept]
    return triplets


def _from_wide(table: Table) -> Cells:
    layout = table.layout
    if not layout.fields or not len(table.lines):
        raise NoData(f"{table.source} is empty: it has no observed values")
    matrix = table.numbers(layout.fields)
    names = arrow.text_of([layout.names[field] for field in layout.fields])
    labels = (
        np.arange(len(matrix)) if layout.label_field is None else table.ids(layout.label_field),
        np.asarray(arrow.integers_or_text(names)) if any(layout.names) else np.arange(len(names)),
    )
    is_named = layout.label_field is not None and is_text(labels[0])
    named = named_summaries(table.text(layout.label_field or 0)) if is_named else []
    found = totals(named, matrix, np.arange(len(matrix))) if named else []
    if found:
        warn(f"{len(found):,} rows of {table.source} sum up the others, and are left out")
        matrix = np.delete(matrix, found, axis=0)
        labels = np.delete(labels[0], found), labels[1]
    rows, cols = np.nonzero(~np.isnan(matrix))
    return labelled([rows, cols, matrix[rows, cols]], labels, repeats_rule(table.options))


def labelled(cells: Triplets, labels: Sequence[Any], rule: str) -> Cells:
    """From positions in a matrix, and the labels of all its rows and columns."""
    (row_ids, row_of), (col_ids, col_of) = (encode("the labels", each) for each in labels)
    found = cells_from(
        [row_of[cells[0]], col_of[cells[1]], cells[2]], (len(row_ids), len(col_ids)), rule
    )
    order = Labels(row_ids[row_of]), Labels(col_ids[col_of])
    # With all the ids, so that rows with no values are kept.
    return replace(found, row_ids=row_ids, col_ids=col_ids, labels=order)
