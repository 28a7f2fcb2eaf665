"""Rows that are no records: units, totals, notes and stray separators."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.io.tables import arrow
from gnlr.io.tables.table import NOTE, Table

SUMMARY = r"(?i)^\W*((grand|sub)\W?)?(totals?|sum|mean|average|avg|median|min|max|std)\W*$"
_EXTREMES = {"max": np.fmax.reduce, "min": np.fmin.reduce}
_LAST_ROWS = 6  # in which a summary needs only its name
_FEWEST_SUMMED = 5
_MOST_NAMED = 2000  # rows that are tried as totals, in one column


def non_data_rows(
    table: Table, fields: list[int], numbers: np.ndarray, wrong: np.ndarray
) -> dict[int, str]:
    """What each such row is. `numbers` has those fields, and `wrong` marks the words in them."""
    length = len(numbers)
    counts = np.isfinite(numbers).sum(axis=1)
    words = wrong.sum(axis=1)
    texts = [table.text(k) for k in sorted(set(range(len(table.layout.names))) - set(fields))]
    found = dict.fromkeys(_stray(table, np.flatnonzero(counts == 0)), "stray separators")
    is_first = np.arange(length) < 2
    for row in np.flatnonzero((words > counts) & ((counts == 0) | is_first)).tolist():
        found.setdefault(row, "units" if is_first[row] else "words in place of numbers")
    for row in np.flatnonzero(arrow.matches(table.text(0), NOTE) & (counts == 0)).tolist():
        found.setdefault(row, "a note")
    named = [each for text in texts for each in named_summaries(text)]
    kept = np.delete(np.arange(length), list(found))
    return dict(sorted((found | dict.fromkeys(totals(named, numbers, kept), "a total")).items()))


def named_summaries(text: pa.Array) -> list[tuple[int, str, bool]]:
    """Arrow takes any letter beyond ASCII for punctuation, so Python checks what it finds."""
    rows = np.flatnonzero(arrow.matches(text, SUMMARY))
    words = text.take(rows).to_pylist()
    counts = Counter(words)
    first = zip(rows[:_MOST_NAMED].tolist(), words, strict=False)
    return [(row, word, counts[word] == 1) for row, word in first if re.match(SUMMARY, word)]


def _stray(table: Table, rows: np.ndarray) -> list[int]:
    """A row of empty cells is a record with no values, unless nothing follows it."""
    if not len(rows):
        return []
    cells = [table.text(field).take(rows) for field in range(len(table.columns))]
    text = arrow.stripped(arrow.joined(cells))
    is_blank = arrow.matches(text, r"^[\s,;|]*$|^[-=_*+:|\s]*([-=_*])[-=_*+:|\s]*$")
    is_rule = arrow.matches(text, "[,;|=_*]") | arrow.matches(cells[0], "--")
    is_rule |= (rows == 0) & arrow.matches(text, "-")  # the units of columns that have none
    ends = rows[is_blank] + np.arange(is_blank.sum(), 0, -1) == len(table.lines)
    return rows[is_blank][ends | is_rule[is_blank]].tolist()


def totals(named: list[tuple[int, str, bool]], numbers: np.ndarray, rows: np.ndarray) -> list[int]:
    """Those of the rows that are named so at the end, or are the sum of the rows above.

    `named` has the cells that match `SUMMARY`: the row, the word, and whether it is there but once.
    "Average" may also be a category, and Max a name.
    """
    found: list[int] = []
    for row, word, is_single in named:
        if row not in rows[1:]:
            continue
        above = rows[(rows < row) & ~np.isin(rows, found)]
        extreme = _EXTREMES.get(word.lower().strip(" .:*"))
        if extreme:
            others = above[~np.isin(above, [each[0] for each in named if each[2]])]
            found += [row] * bool(
                is_single and len(same := _matches(extreme, numbers, row, others)) and same.all()
            )
        elif is_single and row in rows[-_LAST_ROWS:]:
            found.append(row)
        elif "total" in word.lower():
            lately = above[above > max(found, default=-1)]
            found += [row] * any(
                _matches(np.nansum, numbers, row, x).any() for x in (lately, above)
            )
    if not found and len(rows) > _FEWEST_SUMMED:
        sums = _matches(np.nansum, numbers, rows[-1], rows[:-1])
        found += [int(rows[-1])] * bool(sums.sum() >= 2 and sums.mean() > 0.5)
    return found


def _matches(summary: Any, numbers: np.ndarray, row: int, above: np.ndarray) -> np.ndarray:
    """For each column in which the row has a value, whether it is that summary of those above."""
    if not len(above):
        return np.zeros(0, bool)
    known = np.isfinite(numbers[row])
    if above[-1] - above[0] < len(above):
        cells = numbers[above[0] : above[-1] + 1]
    else:
        cells = numbers[above]
    is_told = (summary is not np.nansum) | (np.count_nonzero(abs(cells) > 0, axis=0) > 1)
    return (is_told & np.isclose(numbers[row], summary(cells, axis=0), rtol=1e-3, atol=0))[known]
