"""Writing a workbook, through XlsxWriter. What it cannot hold is refused, and never cut."""

import io
import itertools
import tempfile
import traceback
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import pyarrow as pa

from gnlr.backend import chunks
from gnlr.errors import InputError
from gnlr.io.formats.spreadsheet import MOST_ROWS
from gnlr.io.tables import arrow

# That Excel keeps.
_MOST_COLUMNS = 1 << 14
_MOST_LETTERS = 32_767
_MOST_DIGITS = 15
_ROWS_AT_ONCE = 1000
_OPTIONS = {
    "constant_memory": True,
    "default_date_format": "yyyy-mm-dd hh:mm:ss",
    "nan_inf_to_errors": True,
    "remove_timezone": True,
    "use_zip64": True,
}


def write_sheet(
    file: IO[bytes], heading: Sequence[Sequence[str]], tables: Iterable[Sequence[pa.Array]]
) -> None:
    import xlsxwriter

    pieces = []
    length = len(heading)
    for piece in tables:
        pieces.append(piece)
        length += len(piece[0])
        if length > MOST_ROWS or len(piece) > _MOST_COLUMNS:
            limits = f"{MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns"
            raise InputError(f"a workbook holds at most {limits}; write CSV or Parquet")
    columns = [_storable(column) for column in zip(*pieces, strict=True)]
    rows: Iterable[Sequence[Any]] = itertools.chain(heading, zip(*columns, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        content = io.BytesIO()
        book = xlsxwriter.Workbook(content, _OPTIONS | {"tmpdir": folder})
        sheet = book.add_worksheet("Sheet")
        try:
            for number, row in enumerate(rows):
                for place, value in enumerate(row):
                    if not isinstance(value, str):
                        sheet.write(number, place, value)
                    elif len(value) > _MOST_LETTERS:
                        raise InputError(
                            f"a workbook's cell holds at most {_MOST_LETTERS:,} letters, but "
                            f"{value[:20]!r}… has {len(value):,}; write CSV or Parquet"
                        )
                    elif value.startswith("<r>"):  # which it would take for its own markup
                        sheet.write_rich_string(number, place, value[0], value[1:2], value[2:])
                    elif value:
                        sheet.write_string(number, place, value)
        finally:
            try:
                book.close()
            except xlsxwriter.exceptions.FileCreateError as error:
                # Its unfinished zip file must close while the buffer is still open.
                traceback.clear_frames(error.args[0].__traceback__)
                raise error.args[0] from None
    file.write(content.getbuffer())


def _storable(pieces: Sequence[pa.Array]) -> Iterator[Any]:
    """The cells of a column. Long integers go as text, since a number would lose digits."""
    has_long_numbers = any(map(_has_long_numbers, pieces))
    for piece in pieces:
        kind = piece.type
        is_plain = arrow.is_numeric(piece) or pa.types.is_temporal(kind) or kind == pa.bool_()
        if has_long_numbers or not is_plain:
            piece = arrow.spelled(piece)
        elif kind == pa.float32():  # so that 0.1 is not written as 0.10000000149
            piece = piece.cast(arrow.TEXT).cast(pa.float64())
        for rows in chunks(len(piece), _ROWS_AT_ONCE):
            yield from piece[rows].to_pylist()


def _has_long_numbers(cells: pa.Array) -> bool:
    is_exact = pa.types.is_integer(cells.type) or pa.types.is_decimal(cells.type)
    too_many_digits = rf"(\d\D*){{{_MOST_DIGITS + 1}}}"
    return is_exact and bool(arrow.matches(arrow.spelled(cells), too_many_digits).any())
