"""Rows that are no records: units, totals, notes and stray separators."""

from __future__ import annotations

import numpy as np

from gnlr.io.deferred import pl
from gnlr.io.tables.table import NOTE, Table

_SUMMARY = r"(?i)^\W*((grand|sub)\W?)?(totals?|sum|mean|average|avg|median|min|max|std)\W*$"
_LAST_ROWS = 6  # in which a summary needs only its name
_FEWEST_SUMMED = 5


def asides_of(
    table: Table, numbers: dict[int, np.ndarray], wrong: list[np.ndarray]
) -> dict[int, str]:
    """What each such row is. `wrong` marks the words in each column of `numbers`."""
    length = len(table.lines)
    counts = sum((np.isfinite(each) for each in numbers.values()), np.zeros(length, int))
    words = sum(wrong, np.zeros(length, int))
    texts = [table.text(k) for k in range(len(table.layout.names)) if k not in numbers]
    found = dict.fromkeys(_stray(table, np.flatnonzero(counts == 0)), "stray separators")
    is_first = np.arange(length) < 2
    for row in np.flatnonzero((words > counts) & ((counts == 0) | is_first)).tolist():
        found.setdefault(row, "units" if is_first[row] else "words in place of numbers")
    for row in np.flatnonzero(table.text(0).str.contains(NOTE).to_numpy() & (counts == 0)).tolist():
        found.setdefault(row, "a note")
    kept = np.delete(np.arange(length), list(found))
    return dict(sorted((found | dict.fromkeys(_totals(texts, numbers, kept), "a total")).items()))


def _stray(table: Table, rows: np.ndarray) -> list[int]:
    """A row of empty cells is a record with no values, unless nothing follows it."""
    joined = pl.select(
        pl.concat_str([table.text(k).gather(rows) for k in range(len(table.columns))])
    )
    text = joined.to_series().str.strip_chars()
    is_blank = text.str.contains(r"^[\s,;|]*$|^[-=_*+:|\s]*([-=_*])[-=_*+:|\s]*$").to_numpy()
    is_rule = text.str.contains(r"[,;|=_*]").to_numpy()
    is_rule = is_rule | table.text(0).gather(rows).str.contains("--").to_numpy()
    ends = rows[is_blank] + np.arange(is_blank.sum(), 0, -1) == len(table.lines)
    return rows[is_blank][ends | is_rule[is_blank]].tolist()


def _totals(texts: list[pl.Series], numbers: dict[int, np.ndarray], rows: np.ndarray) -> list[int]:
    """Named so at the end, or the sum of the rows above. "Average" may also be a category."""
    found: list[int] = []
    for text in texts:
        for row in rows[text.str.contains(_SUMMARY).to_numpy()[rows]].tolist():
            if row in rows[-_LAST_ROWS:] and (text == text[row]).sum() == 1 and row != rows[0]:
                found.append(row)
            elif "total" in text[row].lower():
                above = rows[(rows < row) & (rows > max(found, default=-1))]
                everything = np.setdiff1d(rows[rows < row], found)
                found += [row] * any(any(_sums(numbers, row, x)) for x in (above, everything))
    if not found and len(rows) > _FEWEST_SUMMED:
        sums = _sums(numbers, int(rows[-1]), rows[:-1])
        found += [int(rows[-1])] * (sum(sums) >= 2 and 2 * sum(sums) > len(sums))
    return found


def _sums(numbers: dict[int, np.ndarray], row: int, above: np.ndarray) -> list[bool]:
    """For each column in which the row has a value, whether it is the sum of those above."""
    return [
        bool(np.count_nonzero(np.nan_to_num(each[above])) > 1)
        and bool(np.isclose(each[row], np.nansum(each[above]), rtol=1e-3, atol=0))
        for each in numbers.values()
        if np.isfinite(each[row])
    ]
