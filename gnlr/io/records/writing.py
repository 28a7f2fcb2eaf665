"""Writing a table back with its gaps filled, and all else as it was."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnlr.backend import stretches
from gnlr.backend.arrays import even_sample
from gnlr.io.deferred import pl
from gnlr.io.files import replacing
from gnlr.io.records.reading import Records
from gnlr.io.write import write_table

_MOST_DIGITS = 15
_ROWS_AT_ONCE = 10_000


class Fill(NamedTuple):
    rows: np.ndarray  # of the whole table
    cells: pl.Series  # as text, with a decimal point


def spelled(values: np.ndarray, known: np.ndarray, written: pl.Series) -> pl.Series:
    """With as many digits as nine in ten of the column's own cells have."""
    written = pl.Series(even_sample(written)).str.strip_chars()
    digits = written.str.extract(r"[.,](\d*)([eE][-+]?\d+)?$").str.len_chars().fill_null(0)
    is_scientific = np.mean(written.str.contains(r"\d[eE]").to_numpy()) > 0.5
    if not is_scientific and (known == np.round(known)).all():  # though perhaps written as 18.0
        is_padded = written.str.contains(r"[.,]0+$").all()
        values, places = np.round(values), int(digits.to_numpy().min()) * is_padded
    else:
        places = int(np.clip(np.quantile(digits.to_numpy(), 0.9, method="higher"), 1, _MOST_DIGITS))
    if not is_scientific:
        values = np.round(values, places) + 0.0  # which leaves no −0
        if (least := known.min()) > 0:
            values = np.where(values > 0, values, least)
    style = f"{{:.{places}{'e' if is_scientific else 'f'}}}"
    return pl.Series(list(map(style.format, values.tolist())), dtype=pl.String)


def write_filled(records: Records, fills: dict[int, Fill], path: Path) -> None:
    table, suffix = records.table, path.suffix.lower()
    is_text = table.is_text and suffix not in (".parquet", ".xlsx")
    if is_text and table.decimal == ",":
        for field in fills.keys() & set(records.numeric):
            fills[field] = Fill(fills[field].rows, fills[field].cells.str.replace(r"\.", ","))
    separator, title = ",", list[str]()
    if (file := records.file) is not None:
        separator, _, title, _ = file.dialect
        if len(separator.strip(" ")) == 1 and is_text and (suffix != ".tsv" or separator == "\t"):
            with replacing(path) as output:
                output.write(codecs.BOM_UTF8 * _has_mark(records.path))
                output.writelines(
                    _spliced(file.original, separator, np.asarray(table.lines), fills)
                )
            return
        title = [line.rstrip(separator) for line in title if not line.startswith("sep=")]
        separator = separator if len(separator.strip(" ")) == 1 else ","
    fields = range(len(table.layout.names))
    columns = [_column(records, field, fills.get(field), is_text) for field in fields]
    write_table(table.layout.names, columns, path, separator, title)


def with_fills(column: pl.Series, rows: np.ndarray, fills: pl.Series) -> pl.Series:
    """A copy of the same type. Unlike `scatter`, this takes any."""
    places = np.arange(len(column))
    places[rows] = len(column) + np.arange(len(rows))
    kind = fills.dtype if column.dtype == pl.Null else column.dtype
    return pl.concat([column.cast(kind), fills.cast(kind)]).gather(places)


def _has_mark(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) == codecs.BOM_UTF8


def _spliced(
    text: bytes, separator: str, lines: np.ndarray, fills: dict[int, Fill]
) -> Iterator[bytes]:
    """The file's own lines, with new bytes in the filled cells alone."""
    found, mark = text.splitlines(keepends=True), separator.encode()
    field = re.compile(rb'%b( *"(?:[^"]|"")*+" *(?=%b|\Z)|[^%b]*)' % (3 * (re.escape(mark),)))
    quoted = {k: _quoted(fill.cells, separator).cast(pl.Binary) for k, fill in fills.items()}
    starts, done = np.append(lines - 1, len(found)).tolist(), 0
    for part in stretches(len(lines), _ROWS_AT_ONCE):
        changes: dict[int, list[tuple[int, bytes]]] = {}
        for k, (rows, _) in fills.items():
            first, last = np.searchsorted(rows, [part.start, part.stop]).tolist()
            for row, cell in zip(
                rows[first:last].tolist(), quoted[k][first:last].to_list(), strict=True
            ):
                changes.setdefault(row, []).append((k, cell))
        for row, cells in sorted(changes.items()):
            yield from found[done : starts[row]]
            record, done = found[starts[row]], starts[row] + 1
            while done < starts[row + 1] and record.count(b'"') % 2:  # a field holds a newline
                record, done = record + found[done], done + 1
            body = record.rstrip(b"\r\n")
            old = field.findall(mark + body) if b'"' in body else body.split(mark)
            for k, cell in cells:
                old[k] = cell
            yield mark.join(old) + record[len(body) :]
    yield from found[done:]


def _quoted(cells: pl.Series, separator: str) -> pl.Series:
    needs_quotes = cells.str.contains_any([separator, '"', "\n", "\r"])
    return ('"' + cells.str.replace_all('"', '""') + '"').zip_with(needs_quotes, cells)


def _column(records: Records, field: int, fill: Fill | None, is_text: bool) -> pl.Series:
    """A typed column keeps its type. For a typed format, text that is all numbers gets one."""
    table = records.table
    column = table.columns[field]
    if fill is not None:
        cells = fill.cells
        if column.dtype == pl.Boolean:
            cells = cells == "true"
        elif column.dtype.is_numeric():
            cells = cells.cast(pl.Float64)
        column = with_fills(column, fill.rows, cells)
    if table.is_text and not is_text and field in records.numeric:
        if not (whole := column.cast(pl.Int64, strict=False)).has_nulls():
            return whole
        values, wrong, _ = table.parse([field])
        if fill is not None:
            values[fill.rows] = fill.cells.cast(pl.Float64).to_numpy()
        return column if wrong.any() else pl.Series(values, nan_to_null=True)
    return column
