"""Writing tables."""

import itertools
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import pyarrow as pa

from gnlr.backend import chunks
from gnlr.files import replacing
from gnlr.io.tables import arrow
from gnlr.io.write_sheet import write_sheet

_FORMULA = r"(?s)^([\t\r]|[\s\pZ]*[-=+@].)"
RUNNABLE = r"(?s)^[\s\pZ]*(=.|[-+@].*[(|!])"  # rather than only look like a formula, as -ve does
_PLAIN_NUMBER = r"^\s*[-+]?([0-9.,][0-9.,]*([eE][-+]?[0-9]+)?)\s*$"
_CELLS_AT_ONCE = 1 << 20

Piece = Sequence[pa.Array]  # some rows of every column


def write_table(
    names: Sequence[str],
    columns: Piece,
    path: Path | None,
    separator: str = ",",
    title: Sequence[str] = (),
) -> None:
    """To standard output, or to a file: Parquet, a workbook or text, by its name."""
    write_pieces(names, [columns], path, separator, title)


def write_pieces(
    names: Sequence[str],
    pieces: Iterable[Piece],
    path: Path | None,
    separator: str = ",",
    title: Sequence[str] = (),
) -> None:
    """The same for a table that comes some rows at a time, and is never held whole."""
    heading = [[line] for line in title]
    if any(names):
        heading.append(list(names))
    if path is None:
        for text in _texts(heading, pieces, separator, to_terminal=sys.stdout.isatty()):
            sys.stdout.write(str(text, "utf-8"))
        return
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".xlsx":
            write_sheet(file, heading, pieces)
        elif suffix == ".parquet":
            _write_parquet(file, names, pieces)
        else:
            if suffix == ".tsv":
                separator = "\t"
            file.writelines(_texts(heading, pieces, separator, to_terminal=False))


def disarmed(text: pa.Array, pattern: str = _FORMULA) -> pa.Array:
    """A spreadsheet would run =1+1 as a formula."""
    is_risky = arrow.matches(text, pattern)
    if not is_risky.any():
        return text
    is_risky &= ~arrow.matches(text, _PLAIN_NUMBER)
    return arrow.where(is_risky, arrow.joined(["'", text]), text)


def quoted(text: pa.Array, separator: str) -> pa.Array:
    """Only where that is needed. Arrow's own writer would quote every word."""
    needs_quotes = arrow.matches(text, f'["\\n\\r{re.escape(separator)}]')
    if not needs_quotes.any():
        return text
    enclosed = arrow.joined(['"', arrow.replaced(text, '"', '""'), '"'])
    return arrow.where(needs_quotes, enclosed, text)


def _write_parquet(file: IO[bytes], names: Sequence[str], pieces: Iterable[Piece]) -> None:
    """The pieces wait in a temporary file, since a later one may need a wider type."""
    import pyarrow.parquet

    if len(set(names)) < len(names):
        names = [str(k) for k in range(len(names))]
    with tempfile.TemporaryFile() as waiting:
        schemas = []
        for piece in pieces:
            table = pa.table(list(piece), list(names))
            schemas.append(table.schema)
            with pa.ipc.new_stream(waiting, table.schema) as stream:
                stream.write_table(table)
        waiting.seek(0)
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        with pyarrow.parquet.ParquetWriter(file, schema, compression="zstd") as writer:
            for _ in schemas:
                writer.write_table(pa.ipc.open_stream(waiting).read_all().cast(schema, safe=False))


def _texts(
    heading: list[list[str]], pieces: Iterable[Piece], separator: str, to_terminal: bool
) -> Iterator[memoryview]:
    lines = [line for line in heading if len(line) > 1 or line[0].strip()]
    above = [[arrow.text_of([cell]) for cell in line] for line in lines]
    for piece in itertools.chain(above, pieces):
        for rows in chunks(len(piece[0]), max(_CELLS_AT_ONCE // len(piece), 1000)):
            cells = [_as_written(column[rows], separator, to_terminal) for column in piece]
            yield arrow.utf8(arrow.joined([arrow.joined(cells, separator), "\n"]))


def _as_written(column: pa.Array, separator: str, to_terminal: bool) -> pa.Array:
    text = arrow.spelled(column).fill_null("")
    if arrow.is_numeric(column):
        return text
    if to_terminal:  # which would obey an escape character
        text = arrow.replaced(text, r"\p{Cc}", "\ufffd")
    return quoted(disarmed(text), separator)
