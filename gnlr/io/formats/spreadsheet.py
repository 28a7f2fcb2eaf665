"""Excel workbooks. A sheet becomes text, since it has the same titles, headers and gaps."""

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from gnlr.errors import InputError

_ROWS_AT_ONCE = 20_000
_MOST_ROWS = 1 << 20  # that Excel allows


def sheet_as_text(source: str, content: bytes, name: str | None) -> Iterator[bytes]:
    """Blocks of tab-separated lines, one for each row."""
    try:
        rows = list(_rows(source, content, name))
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, ParseError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} is a damaged workbook: {error}") from None
    width = max(map(len, rows), default=0)
    margin = min((next(k for k, cell in enumerate(row) if cell) for row in rows if row), default=0)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        text = io.StringIO()
        padded = (
            (row and (row + [""] * width)[margin:width])
            for row in rows[start : start + _ROWS_AT_ONCE]
        )
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
        yield text.getvalue().encode()


def _rows(source: str, content: bytes, name: str | None) -> Iterator[list[str]]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
        books = [
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
            for only in (True, False)
        ]
    filled = [
        sheet.title
        for sheet in books[0].worksheets
        if any(any(cell is not None for cell in row) for row in _values(sheet))
    ]
    if (name is None and len(filled) > 1) or (name is not None and name not in books[0].sheetnames):
        raise InputError(
            f"{source} has the sheets {', '.join(map(repr, filled))}; choose one with sheet"
        )
    sheets = (_values(book[name or next(iter(filled), book.sheetnames[0])]) for book in books)
    for number, (values, formulas) in enumerate(zip(*sheets, strict=True), 1):
        if any(
            value is None and str(formula)[0] == "="
            for value, formula in zip(values, formulas, strict=True)
            if formula
        ):
            raise InputError(
                f"{source}, line {number}: a formula has no saved value; save it from Excel"
            )
        cells = [_spelled(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a sheet claims may be anything
    return itertools.islice(sheet.iter_rows(values_only=True), _MOST_ROWS)


def _spelled(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return "" if value is None else str(value)


def write_sheet(file: IO[bytes], rows: Iterable[Sequence[Any]]) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    sheet = book.active
    for number, row in enumerate(rows, 1):
        if number > _MOST_ROWS:
            raise InputError(f"a workbook holds at most {_MOST_ROWS:,} rows; write CSV or Parquet")
        for place, value in enumerate(row, 1):
            cell = sheet.cell(number, place, value)
            if isinstance(value, str):
                cell.data_type = "s"  # and not a formula
    book.save(file)
