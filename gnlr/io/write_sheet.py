"""Writing a workbook, through XlsxWriter. What it cannot hold is refused, and never cut."""

from __future__ import annotations

import io
import itertools
import tempfile
from collections.abc import Iterable, Sequence
from typing import IO

from gnlr.deferred import pl
from gnlr.errors import InputError
from gnlr.io.formats.spreadsheet import MOST_ROWS

_MOST_COLUMNS, _MOST_LETTERS, _MOST_DIGITS = 1 << 14, 32_767, 15  # that Excel keeps
_OPTIONS = {
    "constant_memory": True,
    "default_date_format": "yyyy-mm-dd hh:mm:ss",
    "nan_inf_to_errors": True,
    "remove_timezone": True,
    "use_zip64": True,
}


def write_sheet(
    file: IO[bytes], heading: Sequence[Sequence[str]], tables: Iterable[pl.DataFrame]
) -> None:
    import xlsxwriter

    pieces, length = [], len(heading)
    for piece in tables:
        pieces.append(piece)
        if (length := length + len(piece)) > MOST_ROWS or piece.width > _MOST_COLUMNS:
            limits = f"{MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns"
            raise InputError(f"a workbook holds at most {limits}; write CSV or Parquet")
    columns = list(map(_storable, pl.concat(pieces, how="vertical_relaxed")))
    rows = itertools.chain(heading, pl.DataFrame(columns).iter_rows())
    with tempfile.TemporaryDirectory() as folder:
        book = xlsxwriter.Workbook(content := io.BytesIO(), _OPTIONS | {"tmpdir": folder})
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
                raise error.args[0] from None
    file.write(content.getbuffer())


def _storable(column: pl.Series) -> pl.Series:
    """Long integers go as text, since a number would lose their last digits."""
    if column.dtype.is_integer() or column.dtype.is_decimal():
        text = column.cast(pl.String)
        return text if (text.str.count_matches(r"\d") > _MOST_DIGITS).any() else column
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        words = [None if cell is None else str(cell) for cell in column.to_list()]
        return pl.Series(column.name, words, pl.String)
    return column.cast(pl.String).cast(pl.Float64) if column.dtype == pl.Float32 else column
