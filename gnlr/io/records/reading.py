"""Which columns of a table of records are numbers, and what is odd about them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gnlr.errors import InputError, warn
from gnlr.io.deferred import pl
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import typed_table
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.records.asides import asides_of
from gnlr.io.tables.conversion import refuse_undeclared_marker
from gnlr.io.tables.markers import markers_of_columns, warn_of
from gnlr.io.tables.table import Table

_MOSTLY = 0.8  # a column with this share of numbers is numeric, and its other cells are mistakes
_LIMIT = r"^\s*[<>≤≥]=?\s*([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*$"


class Records:
    """`table` has every row. `numbers` and `words` have those at `rows`, which hold the data."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.file = path, None
        with opened(Part(path), 0, options) as found:
            if isinstance(found, TextFile):
                self.file, found = found, found.whole(trimmed=False)
        self.table = found if isinstance(found, Table) else _as_table(str(path), found, options)
        self.notes: dict[int, str] = {}
        parsed = {k: self._parsed(k) for k in self.table.layout.fields if self._may_be_numeric(k)}
        likely = {k: v for k, (v, wrong) in parsed.items() if np.isfinite(v).sum() > wrong.sum()}
        self.asides = asides_of(self.table, likely, [parsed[k][1] for k in likely])
        self.rows = np.delete(np.arange(len(self.table.lines)), list(self.asides))
        self.numeric = [k for k, each in parsed.items() if self._is_numeric(k, *each)]
        label = self.table.layout.label_field
        self.textual = sorted(
            k for k in {*self.table.layout.fields, label} - {*self.numeric} if k is not None
        )
        self.numbers = np.empty((len(self.rows), len(self.numeric)))
        for column, field in zip(self.numbers.T, self.numeric, strict=True):
            column[:] = parsed.pop(field)[0][self.rows]
        if self.numeric:
            refuse_undeclared_marker(self.table, self.numbers)
        if options.missing is None:
            warn_of(str(path), markers_of_columns([x[~np.isnan(x)] for x in self.numbers.T]))

    def name(self, field: int) -> str:
        return self.table.layout.names[field] or f"column {field + 1}"

    def words(self, field: int) -> pl.Series:
        """With nulls for gaps. "None" is no gap here, since it is often a category."""
        text = self.table.text(field).gather(self.rows).str.strip_chars()
        gaps = list(self.table.options.missing_words)
        gaps.remove("none")
        is_gap = text.str.to_lowercase().str.strip_chars(",;").is_in(gaps)
        return pl.select(pl.when(~is_gap).then(text)).to_series()

    def _may_be_numeric(self, field: int) -> bool:
        if not self.table.is_text:
            return self.table.columns[field].dtype.is_numeric()
        return not self.table.text(field).str.contains(r"^\s*0\d+\s*$").any()  # a code, as 007 is

    def _parsed(self, field: int) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells are neither values nor gaps. "<0.5" stands for 0.25."""
        values, wrong, doubtful = self.table.parse([field])
        if wrong.any() and self.table.is_text:
            text = self.table.text(field)
            limits = replace(self.table, columns=[text.str.extract(_LIMIT)]).parse([0])[0]
            if (these := np.isfinite(limits)).any():
                halved = text.str.contains("[<≤]").to_numpy() & (limits > 0)
                values, wrong = np.where(these, limits / (1 + halved), values), wrong & ~these
                self.notes[field] = (
                    f"{these.sum():,} cells such as {text[int(these.argmax())]!r} are kept, and "
                    f"fitted as {values[these.argmax()]:g}"
                )
        return values.astype(np.float64), wrong | doubtful

    def _is_numeric(self, field: int, values: np.ndarray, wrong: np.ndarray) -> bool:
        table, wrong = self.table, self.rows[wrong[self.rows]]
        numbers = np.count_nonzero(np.isfinite(values[self.rows]))
        if not numbers + len(wrong) and table.layout.names[field].strip(",; "):
            warn(
                f"the column {self.name(field)!r} of {table.source} has no values, and stays empty"
            )
        if not numbers or numbers < _MOSTLY * (numbers + len(wrong)):
            self.notes.pop(field, None)
            if 4 * numbers > len(wrong):
                self.notes[field] = (
                    f"has numbers, but also {len(wrong):,} cells such as "
                    f"{table.text(field)[int(wrong[0])][:30]!r}; if they are gaps, pass --missing"
                )
            return False
        if len(wrong):  # which then names the first of them
            columns = [column.gather(wrong) for column in table.columns]
            replace(table, columns=columns, lines=np.asarray(table.lines)[wrong]).numbers([field])
        return True


def _as_table(source: str, matrix: np.ndarray, options: ReadOptions) -> Table:
    if matrix.dtype.kind == "c":
        raise InputError(f"{source} is complex; use gnlr fit --method gn")
    if hasattr(matrix, "tocoo"):
        raise InputError(f"{source} is a sparse matrix, not a table; use gnlr fit")
    columns = [pl.Series(column) for column in matrix.T]
    return typed_table(source, [""] * len(columns), columns, 0, replace(options, row_labels=False))
