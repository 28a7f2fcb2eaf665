"""Which columns of a table of records are numbers, and what is odd about them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnlr.backend import chunks
from gnlr.data.markers import FOR_A_FILE, refuse_markers
from gnlr.errors import InputError, NoData, warn
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import typed_table
from gnlr.io.formats.hdf5 import Labelled
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.formats.text.dialect import decimal_shown
from gnlr.io.options import ReadOptions, find_columns
from gnlr.io.parts import Part
from gnlr.io.records.non_data import non_data_rows
from gnlr.io.tables import arrow
from gnlr.io.tables.evidence import NUMBER
from gnlr.io.tables.keys import is_id
from gnlr.io.tables.table import Table
from gnlr.io.tables.words import CODE, LIMIT, MOSTLY, PUNCTUATION, UNBOUNDED, UNIT, gap_bounds

_CELLS_AT_ONCE = 1 << 22
_SAMPLED_ROWS = 200
MOST_NOTES = 20


class Records:
    """`table` has every row. `numbers` and `words` have those at `rows`, which hold the data.

    `limits` has the least and the greatest that each gap may be, if some cell is such as <0.5.
    `signs` has what stands before and after the numbers of some fields, such as $ or %.
    """

    def __init__(self, path: Path, options: ReadOptions, as_text: Any = None) -> None:
        self.path = path
        self.file = None
        with opened(Part(path), 0, options) as found:
            if isinstance(found, TextFile):
                self.file = found
                found = found.whole(trimmed=False)
        self.table = found if isinstance(found, Table) else _as_table(str(path), found, options)
        if not len(self.table.lines):
            raise NoData(f"{path} is empty")
        layout = self.table.layout
        self.notes: dict[int, str] = {}
        self.limits: np.ndarray | None = None
        self._units = texts = find_columns("group", as_text, layout.names)
        fields = np.array([k for k in layout.fields if k not in texts and self._is_typed(k)], int)
        self.signs: dict[int, tuple[str, str]] = {}
        self._bare = self._without_signs(fields.tolist())
        values, wrong, odd = self._parsed(fields)
        likely = np.isfinite(values).sum(axis=1) > wrong.sum(axis=1)
        self.non_data = non_data_rows(
            self.table, fields[likely].tolist(), values[likely].T, wrong[likely].T
        )
        self._names = self._distinct_names()
        self.rows = np.delete(np.arange(len(self.table.lines)), list(self.non_data))
        values, wrong, odd = (x[:, self.rows] if self.non_data else x for x in (values, wrong, odd))
        is_numeric = self._are_numeric(fields, np.isfinite(values).sum(axis=1), wrong, odd)
        for k in np.flatnonzero(is_numeric).tolist():
            is_numeric[k] = not is_id(layout.names[fields[k]], values[k])
        self.numeric: list[int] = fields[is_numeric].tolist()
        others = {*layout.fields, *texts, layout.label_field} - {*self.numeric}
        self.textual = sorted(k for k in others if k is not None)
        self.numbers = np.ascontiguousarray((values if is_numeric.all() else values[is_numeric]).T)
        self._read_odd_cells(odd[is_numeric])
        self._check_markers(options)

    def name(self, field: int) -> str:
        return self._names[field] or f"column {field + 1}"

    def told_notes(self) -> list[str]:
        """A line for each of the first columns that have odd cells."""
        told = [f"{self.name(k)!r}: {self.notes[k]}" for k in sorted(self.notes)[:MOST_NOTES]]
        more = len(self.notes) - len(told)
        return told + [f"{more:,} more columns have such cells"] * (more > 0)

    def named_non_data_rows(self) -> list[str]:
        """A line for each kind of row that holds no data."""
        place = "line" if self.table.is_text else "row"
        told = []
        for kind in dict.fromkeys(self.non_data.values()):
            first, *others = (row for row, each in self.non_data.items() if each == kind)
            more = f" and {len(others):,} more" * bool(others)
            told.append(f"{place} {self.table.lines[first]}{more}: {kind}, left out of the fit")
        return told

    def words(self, field: int) -> list[str | None]:
        """With None for gaps. "None" is no gap here, since it is often a category."""
        text = arrow.stripped(self.table.text(field).take(self.rows))
        gaps = [
            *self.table.options.missing_words,
            *(x for k, x in self.table.layout.markers if k == field),
        ]
        gaps.remove("none")
        gaps = [""] if field in self._units else gaps  # NA is also a country
        is_gap = arrow.is_among(pc.utf8_trim(arrow.lower(text), ",;"), gaps)
        return arrow.where(is_gap, None, text).to_pylist()

    def written(self, rows: np.ndarray, columns: np.ndarray) -> pa.Array:
        """The text of these cells of `numbers`."""
        places = columns * len(self.table.lines) + self.rows[rows]
        return arrow.stripped(self._bare.stacked_text(self.numeric).take(places))

    def _without_signs(self, fields: list[int]) -> Table:
        """Only a column that has the same sign wherever it has one is taken for amounts."""
        table = self.table
        columns = list(table.columns)
        has_sign: Any = []
        if table.is_text and fields:
            head = table.rows(np.arange(min(len(table.lines), _SAMPLED_ROWS))).stacked_text(fields)
            has_sign = arrow.matches(head, UNIT).reshape(len(fields), -1).any(axis=1)
        for field in (fields[k] for k in np.flatnonzero(has_sign)):
            text = table.text(field)
            signed = text.filter(arrow.matches(text, UNIT) & arrow.matches(text, r"\d"))
            forms = pc.unique(arrow.replaced(signed, r"[-+]?[\d.,]*\d", "0")).to_pylist()
            if len({form.replace(" ", "") for form in forms}) == 1 and forms[0].count("0") == 1:
                self.signs[field] = tuple(forms[0].strip().split("0"))
                columns[field] = arrow.replaced(text, UNIT, "")
            elif forms and all(len(form.replace(" ", "")) == 2 for form in forms):
                raise InputError(
                    f"the column {table.layout.names[field]!r} of {table.source} has amounts such "
                    f"as {forms[0]!r} and {forms[1]!r}; convert them to one, or pass skip"
                )
        cells = [
            cell for k in self.signs for cell in columns[k][:_SAMPLED_ROWS].to_pylist() if cell
        ]
        return replace(table, columns=columns, decimal=table.decimal or decimal_shown(cells))

    def _distinct_names(self) -> list[str]:
        """Where names repeat, a first row that tells them apart is the rest of the header."""
        table = self.table
        names = table.layout.names
        named = [name for name in names if name]
        if len(set(named)) == len(named):
            return names
        cells = [table.cell(0, field).strip() for field in range(len(names))]
        joined = [f"{name} {cell}".strip() for name, cell in zip(names, cells, strict=True)]
        is_header = not any(
            NUMBER.fullmatch(x) and not re.fullmatch(r"[12]\d{3}", x) for x in cells
        )
        if is_header and len(set(joined)) == len(joined):
            self.non_data = self.non_data | {0: "the rest of the header"}
            return joined
        return [x and f"{x} ({k + 1})" if named.count(x) > 1 else x for k, x in enumerate(names)]

    def _is_typed(self, field: int) -> bool:
        """As numbers, or not at all."""
        return self.table.is_text or arrow.is_numeric(self.table.columns[field])

    def _parsed(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row for each field: its values, its words, and its odd gaps, such as *** and <0.5."""
        table = self._bare
        length = len(table.lines)
        values = np.empty((len(fields), length))
        wrong, odd = np.zeros((2, len(fields), length), bool)
        for part in chunks(len(fields), _CELLS_AT_ONCE // max(length, 1)):
            found, words, doubtful = table.parse(fields[part].tolist())
            values[part] = found.reshape(-1, length)
            wrong[part] = (words | doubtful).reshape(-1, length)
            if table.is_text:
                text = table.stacked_text(fields[part].tolist())
                places = np.flatnonzero(words)
                is_odd = arrow.matches(text.take(places), f"{PUNCTUATION}|{LIMIT}")
                odd[part].flat[places[is_odd]] = True
                are_codes = _are_codes(text).reshape(-1, length).any(axis=1)
                values[part][are_codes] = np.nan
                wrong[part][are_codes] = True
        return values, wrong & ~odd, odd

    def _are_numeric(
        self, fields: np.ndarray, numbers: np.ndarray, wrong: np.ndarray, odd: np.ndarray
    ) -> np.ndarray:
        table = self.table
        words = wrong.sum(axis=1)
        gaps = odd.sum(axis=1)
        is_numeric = (numbers > 0) & (numbers + gaps >= MOSTLY * (numbers + gaps + words))
        empty = fields[numbers + words + gaps == 0].tolist()
        names = [repr(self.name(k)) for k in empty if table.layout.names[k].strip(",; ")]
        if names:
            more = f", like {len(names) - 1:,} more" * (len(names) > 1)
            warn(f"the column {names[0]} of {table.source} has no values, and stays empty{more}")
        for k in np.flatnonzero((words > 0) & (4 * numbers > words)).tolist():
            field = int(fields[k])
            rows = self.rows[wrong[k]]
            if is_numeric[k]:  # which then names the first of them
                self._bare.rows(rows[:1]).numbers([field])
            self.notes[field] = (
                f"has numbers, but also {len(rows):,} cells such as "
                f"{table.cell(int(rows[0]), field)[:30]!r}; if they are gaps, pass --missing"
            )
        return is_numeric

    def _read_odd_cells(self, odd: np.ndarray) -> None:
        columns, rows = np.nonzero(odd)
        if not len(rows):
            return
        words = self.written(rows, columns).to_pylist()
        meanings = {word: gap_bounds(word, self.table.decimal) for word in set(words)}
        for k in (k for k, word in enumerate(words) if meanings[word] is None):
            complaint = "is a limit that cannot be read; if it has a comma, pass decimal=',' or '.'"
            self.table.fail(int(self.rows[rows[k]]), self.numeric[columns[k]], complaint)
        ends = np.array([meanings[word] for word in words]).T
        is_limit = np.isfinite(ends).any(axis=0)
        if is_limit.any():
            self.limits = np.multiply.outer(UNBOUNDED, np.ones(self.numbers.shape))
            self.limits[:, rows, columns] = ends
        for mask, fate in ((~is_limit, "taken for gaps"), (is_limit, "fitted as censored")):
            these = np.flatnonzero(mask)
            found, firsts, counts = np.unique(columns[these], return_index=True, return_counts=True)
            for column, first, count in zip(found, these[firsts], counts, strict=True):
                note = f"{count:,} cells such as {words[first]!r} are {fate}"
                field = self.numeric[column]
                self.notes[field] = f"{self.notes[field]}; {note}" if field in self.notes else note

    def _check_markers(self, options: ReadOptions) -> None:
        source = self.table.source
        numbers = self.numbers
        if options.doubts_markers:
            refuse_markers(source, numbers, [repr(self.name(k)) for k in self.numeric], FOR_A_FILE)
        if options.missing_numbers and numbers.size:
            unmarked = replace(self.table, options=replace(options, missing=None))
            for k in np.flatnonzero(np.fmin.reduce(numbers) == np.fmax.reduce(numbers)).tolist():
                field = self.numeric[k]
                values = unmarked.parse([field])[0][self.rows]
                if np.nanmin(values) < np.nanmax(values):
                    warn(
                        f"without its marked cells, the column {self.name(field)!r} "
                        "is constant; to mark them in one column only, pass --missing COLUMN=MARKER"
                    )


def _are_codes(text: pa.Array) -> np.ndarray:
    """Such as 007. The pattern is tried only on cells whose first letter allows it."""
    first = arrow.first_bytes(text)
    is_code = (first == ord("0")) | ((first > 0) & (first <= ord(" ")))
    is_code[is_code] = arrow.matches(text.filter(is_code), CODE)
    return is_code


def _as_table(source: str, matrix: np.ndarray, options: ReadOptions) -> Table:
    if isinstance(matrix, Labelled):
        raise InputError(f"{source} holds counts of cells, not a table; use gnlr components")
    if matrix.dtype.kind == "c":
        raise InputError(f"{source} is complex; use gnlr fit --method gn")
    if hasattr(matrix, "tocoo"):
        raise InputError(f"{source} is a sparse matrix, not a table; use gnlr fit")
    columns = list(map(arrow.from_numpy, matrix.T))
    return typed_table(source, [""] * len(columns), columns, 0, replace(options, row_labels=False))
