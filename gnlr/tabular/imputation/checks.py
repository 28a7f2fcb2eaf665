"""What the command notices of a file, for a table that is given in Python."""

import re

import numpy as np

from gnlr.errors import warn
from gnlr.io.records.non_data import SUMMARY, totals
from gnlr.io.tables.markers import markers_of_columns, suspicion, usual_marker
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
        warn(f"these columns have no values, and are filled with 0: {empty}")
    found = markers_of_columns(column[~np.isnan(column)] for column in table.numbers.T)
    usual = usual_marker(table.numbers)
    if usual is not None:
        found.setdefault(usual, [])
    for marker, columns in found.items():
        cause = suspicion("the table", marker, [names[k] for k in columns])
        warn(f"{cause}; if it marks a gap, replace it with NaN")
