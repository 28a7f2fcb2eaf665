"""A table of records, with text columns among the numeric ones, read so as to be written back."""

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
from gnlr.io.tables.conversion import refuse_undeclared_marker
from gnlr.io.tables.markers import markers_of_columns, warn_of
from gnlr.io.tables.table import Table
from gnlr.io.write import write_table

_MOSTLY = 0.8  # a column with this share of numbers is numeric, and its other cells are mistakes


class Records:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._separator, self._title = ",", []
        with opened(Part(path), 0, options) as found:
            if isinstance(found, TextFile):
                separator, _, title, _ = found.dialect
                self._separator = separator if len(separator.strip(" ")) == 1 else ","
                self._title = [line.rstrip(separator) for line in title]
                found = found.whole(trimmed=False)
        if not isinstance(found, Table):
            found = _as_table(str(path), found, options)
        self._table: Table = found
        self._fields = [field for field in found.layout.fields if self._is_numeric(field)]
        if not self._fields:
            raise InputError(f"{path} has no numeric columns")
        self.numbers = found.numbers(self._fields)
        refuse_undeclared_marker(found, self.numbers)
        if options.missing is None:
            warn_of(
                str(path), markers_of_columns([each[~np.isnan(each)] for each in self.numbers.T])
            )

    def _is_numeric(self, field: int) -> bool:
        table = self._table
        kind = table.columns[field].dtype
        if not table.is_text and not kind.is_numeric():
            return False
        values, wrong, _ = table.parse([field])
        numbers = np.count_nonzero(np.isfinite(values))
        if not numbers + wrong.sum():
            name = table.layout.names[field] or field + 1
            warn(f"the column {name!r} of {table.source} has no values, and stays empty")
        coded = table.is_text and table.text(field).str.contains(r"^\s*0\d+\s*$").any()  # as 007 is
        return bool(numbers and numbers >= _MOSTLY * (numbers + wrong.sum()) and not coded)

    def write_filled(self, filled: np.ndarray, path: Path) -> int:
        """Gives the number of cells that were filled."""
        table, gaps = self._table, np.isnan(self.numbers)
        columns = table.columns[: len(table.layout.names)]
        keeps_text = table.is_text and path.suffix.lower() not in (".parquet", ".xlsx")
        for k, field in enumerate(self._fields):
            if keeps_text:
                words = pl.Series(np.char.mod("%.10g", filled[:, k]))
                words = words.str.replace(".", table.decimal or ".", literal=True)
                columns[field] = words.zip_with(pl.Series(gaps[:, k]), columns[field])
            elif gaps[:, k].any():
                columns[field] = pl.Series(filled[:, k])
            elif table.is_text:
                whole = columns[field].cast(pl.Int64, strict=False)
                columns[field] = pl.Series(filled[:, k]) if whole.has_nulls() else whole
        write_table(table.layout.names, columns, path, self._separator, self._title)
        return int(gaps.sum())


def _as_table(source: str, matrix: np.ndarray, options: ReadOptions) -> Table:
    if matrix.dtype.kind == "c":
        raise InputError(f"{source} is complex; use gnlr fit --method gn")
    if hasattr(matrix, "tocoo"):
        raise InputError(f"{source} is a sparse matrix, not a table; use gnlr fit")
    columns = [pl.Series(column) for column in matrix.T]
    return typed_table(source, [""] * len(columns), columns, 0, replace(options, row_labels=False))
