"""What the command notices of a file, for a table that is given in Python."""

import re

import numpy as np

from gnlr.data.markers import FOR_AN_ARRAY, refuse_markers
from gnlr.errors import warn
from gnlr.io.records.non_data import SUMMARY, totals
from gnlr.tabular.imputation.table import MixedTable


def without_totals(table: MixedTable) -> MixedTable:
    named = [
        (row, level, len(rows) == 1)
        for levels, codes in table.texts
        for code, level in enumerate(levels)
        if isinstance(level, str) and re.match(SUMMARY, level)
        for rows in [np.flatnonzero(codes == code).tolist()]
        for row in rows[-100:]
    ]
    rows = np.arange(len(table.numbers))
    found = totals(named, table.numbers, rows)
    if not found:
        return table
    more = f", like {len(found) - 1:,} more" * (len(found) > 1)
    warn(f"the row at position {found[0]} sums up the others{more}, and is left out of the fit")
    return table.rows(np.delete(rows, found))


def warn_of_odd_columns(table: MixedTable) -> None:
    names = table.names
    is_empty = np.isnan(table.numbers).all(axis=0)
    if is_empty.any():
        empty = ", ".join(names[k] for k in np.flatnonzero(is_empty).tolist())
        warn(f"these columns have no values, and stay empty: {empty}")
    refuse_markers(
        "the table", table.numbers, list(map(repr, names[: len(is_empty)])), FOR_AN_ARRAY
    )
