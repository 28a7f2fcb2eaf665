"""Writing a table back with its gaps filled, and all else as it was."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnlr.backend import chunks
from gnlr.errors import InputError
from gnlr.files import replacing
from gnlr.io.formats.spreadsheet import Sheet
from gnlr.io.records.reading import Records
from gnlr.io.records.workbook import Changes, with_changes
from gnlr.io.tables import arrow
from gnlr.io.write import RUNNABLE, disarmed, quoted, write_pieces, write_table

_CELLS_AT_ONCE = 1 << 18
_TYPED = ".parquet", ".xlsx"


class Fills(NamedTuple):
    rows: np.ndarray  # of the whole table
    fields: np.ndarray
    cells: pa.Array  # as text, with a decimal point

    def at(self, places: np.ndarray) -> "Fills":
        return Fills(self.rows[places], self.fields[places], self.cells.take(places))

    def by_field(self, count: int) -> Iterator["Fills"]:
        order = np.argsort(self.fields, kind="stable")
        ends = np.searchsorted(self.fields[order], np.arange(count + 1))
        cells = self.cells.take(order)
        for start, stop in itertools.pairwise(ends.tolist()):
            yield Fills(self.rows[order[start:stop]], self.fields[:0], cells[start:stop])


def write_filled(records: Records, fills: Fills, path: Path) -> None:
    table = records.table
    suffix = path.suffix.lower()
    file = records.file
    sheet = file and file.sheet
    if sheet and suffix == ".xlsx":
        content = with_changes(sheet, _changes(records, sheet, fills))
        with replacing(path) as output:
            output.write(content)
        return
    separator = _separator(records, path)
    if file and separator == file.dialect.separator and suffix not in _TYPED and not sheet:
        with replacing(path) as output:
            output.write(codecs.BOM_UTF8 * _has_mark(records.path))
            lines = np.asarray(table.lines)
            fills = _with_formulas_as_text(records, _as_written(records, fills))
            output.writelines(_spliced(file.original, separator, lines, fills))
        return
    above = [line.rstrip(file.dialect.separator) for line in file.dialect.title] if file else []
    title = [line for line in above if not line.startswith("sep=")]
    write_table(table.layout.names, _columns(records, fills, path), path, separator, title)


def write_draws(records: Records, draws: Iterable[Fills], path: Path) -> None:
    """One below the other, numbered from 1, and with none of the rows that are no records."""
    names = records.table.layout.names
    if "draw" in names:
        raise InputError(f"{records.path} already has a column named 'draw'; rename it")

    def piece(number: int, fills: Fills) -> list[pa.Array]:
        columns = _columns(records, fills, path, records.rows if records.non_data else None)
        return [pa.array(np.full(len(records.rows), number)), *columns]

    if not any(names):
        names = list(map(records.name, range(len(names))))
    write_pieces(
        ["draw", *names],
        itertools.starmap(piece, enumerate(draws, 1)),
        path,
        _separator(records, path),
    )


def _separator(records: Records, path: Path) -> str:
    if path.suffix.lower() == ".tsv":
        return "\t"
    own = records.file.dialect.separator if records.file and not records.file.sheet else ","
    return own if len(own.strip(" ")) == 1 else ","


def _as_written(records: Records, fills: Fills) -> Fills:
    """Give numbers the decimal mark of their table, and any sign that their column has."""
    cells = fills.cells
    if records.table.decimal == ",":
        is_number = np.isin(fills.fields, records.numeric)
        cells = arrow.where(is_number, arrow.replaced(cells, r"\.", ","), cells)
    for field, (before, after) in records.signs.items():
        cells = arrow.where(fills.fields == field, arrow.joined([before, cells, after]), cells)
    return fills._replace(cells=cells)


def _with_formulas_as_text(records: Records, fills: Fills) -> Fills:
    """Any other cell that a spreadsheet would run is added, with a null for its text."""
    found = [fills._replace(cells=disarmed(fills.cells, RUNNABLE))]
    for field in sorted(set(range(len(records.table.layout.names))) - set(records.numeric)):
        text = records.table.text(field)
        (rows,) = np.nonzero(arrow.matches(text, RUNNABLE))
        found.append(Fills(rows, np.full(len(rows), field), pa.nulls(len(rows), fills.cells.type)))
    rows, fields, cells = zip(*found, strict=True)
    return Fills(np.concat(rows), np.concat(fields), pa.concat_arrays(cells))


def _changes(records: Records, sheet: Sheet, fills: Fills) -> Changes:
    rows = np.searchsorted(sheet.first_lines(), np.asarray(records.table.lines)[fills.rows]) + 1
    found: Changes = {}
    for row, field, cell, is_number in zip(
        rows.tolist(),
        fills.fields.tolist(),
        fills.cells.to_pylist(),
        np.isin(fills.fields, records.numeric),
        strict=True,
    ):
        value = float(cell) if is_number else {"True": True, "False": False}.get(cell, cell)
        found.setdefault(row, {})[sheet.margin + field + 1] = value
    return found


def _has_mark(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(3) == codecs.BOM_UTF8


def _spliced(text: bytes, separator: str, lines: np.ndarray, fills: Fills) -> Iterator[bytes]:
    """The file's own lines, with new bytes in the filled cells alone."""
    found = text.splitlines(keepends=True)
    mark = separator.encode()
    field = re.compile(rb'%b( *"(?:[^"]|"")*+" *(?=%b|\Z)|[^%b]*)' % (3 * (re.escape(mark),)))
    fills = fills.at(np.argsort(fills.rows, kind="stable"))
    done = 0
    starts = np.append(lines - 1, [len(found)]).tolist()
    written = quoted(fills.cells, separator).cast(pa.large_binary())
    rows, ends = (each.tolist() for each in np.unique(fills.rows, return_index=True))
    ends.append(len(fills.rows))
    for part in chunks(len(rows), _CELLS_AT_ONCE * len(rows) // max(len(written), 1)):
        cells = slice(ends[part.start], ends[part.stop])
        changes = zip(fills.fields[cells].tolist(), written[cells].to_pylist(), strict=True)
        for number, row in enumerate(rows[part], part.start):
            yield from found[done : starts[row]]
            record = found[starts[row]]
            done = starts[row] + 1
            while done < starts[row + 1] and record.count(b'"') % 2:  # a field holds a newline
                record = record + found[done]
                done = done + 1
            body = record.rstrip(b"\r\n")
            old = field.findall(mark + body) if b'"' in body else body.split(mark)
            for k, cell in itertools.islice(changes, ends[number + 1] - ends[number]):
                old += [b""] * (k + 1 - len(old))  # a record of several lines may end early
                old[k] = re.sub(rb'^( *"?)', rb"\1'", old[k]) if cell is None else cell
            yield mark.join(old) + record[len(body) :]
    yield from found[done:]


def _columns(records: Records, fills: Fills, path: Path, rows: Any = None) -> list[pa.Array]:
    """A typed column keeps its type. For a typed format, text that is all numbers gets one."""
    table = records.table
    numeric = set(records.numeric)
    gets_types = table.is_text and path.suffix.lower() in _TYPED
    columns = []
    if table.is_text and not gets_types:
        fills = _as_written(records, fills)
    for field, (places, _, cells) in enumerate(fills.by_field(len(table.layout.names))):
        column = table.columns[field]
        if column.type == pa.bool_():
            cells = pa.array(arrow.is_among(cells, ["true"]))
        elif arrow.is_numeric(column):
            cells = cells.cast(pa.float64())
        if len(places):
            column = arrow.with_fills(column, places, cells)
        if rows is not None:
            column = column.take(rows)
        if gets_types and field in numeric:
            values, is_wrong, _ = table.parse([field])
            values = values.copy()
            values[places] = arrow.parsed_floats(cells)
            is_wrong[places] = False
            kept = slice(None) if rows is None else rows
            if arrow.matches(column, r"^-?\d{1,18}$").all():
                column = column.cast(pa.int64())
            elif not is_wrong[kept].any():
                column = pa.array(values[kept], from_pandas=True)
        columns.append(column)
    return columns
