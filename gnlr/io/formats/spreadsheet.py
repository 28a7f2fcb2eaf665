"""Excel workbooks. A sheet becomes text, since it has the same titles, headers and gaps."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from gnlr.errors import InputError

_ROWS_AT_ONCE = 20_000
_MOST_ROWS = 1 << 20  # that Excel allows


class Sheet:
    """`rows` has the text of each row's cells, of which the first `margin` are always empty."""

    def __init__(self, source: str, content: bytes, name: str | None) -> None:
        import openpyxl

        self.source, self.content = source, content
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
                books = [
                    openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
                    for only in (True, False)
                ]
            self.name, self.has_others = self._chosen(books[0], name), len(books[0].sheetnames) > 1
            self.rows = list(self._rows(*(book[self.name] for book in books)))
        except InputError:
            raise
        except (KeyError, ValueError, TypeError, ParseError, zipfile.BadZipFile) as error:
            raise InputError(f"{source} is a damaged workbook: {error}") from None
        firsts = (next(k for k, cell in enumerate(row) if cell) for row in self.rows if row)
        self.margin = min(firsts, default=0)

    def blocks(self) -> Iterator[bytes]:
        """Of tab-separated records, one for each row."""
        width = max(map(len, self.rows), default=0)
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            text, rows = io.StringIO(), self.rows[start : start + _ROWS_AT_ONCE]
            padded = (row and (row + [""] * width)[self.margin : width] for row in rows)
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
            yield text.getvalue().encode()

    def first_lines(self) -> list[int]:
        """On which each row starts in that text, where a cell may hold line ends."""
        spans = (1 + len(re.findall(r"\r\n?|\n", "\t".join(row))) for row in self.rows)
        return list(itertools.accumulate(spans, initial=1))

    def _chosen(self, book: Any, name: str | None) -> str:
        filled = [
            sheet.title
            for sheet in book.worksheets
            if any(any(cell is not None for cell in row) for row in _values(sheet))
        ]
        if (name is None and len(filled) > 1) or (name is not None and name not in book.sheetnames):
            raise InputError(
                f"{self.source} has the sheets {', '.join(map(repr, filled))}; "
                "choose one with sheet"
            )
        return name or next(iter(filled), book.sheetnames[0])

    def _rows(self, saved: Any, written: Any) -> Iterator[list[str]]:
        for number, (values, formulas) in enumerate(
            zip(_values(saved), _values(written), strict=True), 1
        ):
            if any(
                value is None and str(formula)[0] == "="
                for value, formula in zip(values, formulas, strict=True)
                if formula
            ):
                raise InputError(
                    f"{self.source}, line {number}: a formula has no saved value; "
                    "save it from Excel"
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
