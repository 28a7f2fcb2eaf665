"""Excel workbooks. A sheet becomes text, since it has the same titles, headers and gaps."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import ParseError

from gnlr.errors import InputError

_ESCAPE = re.compile("_x(00[01][0-9A-F]|005F|FFF[EF])_")  # of a letter that XML cannot hold
_ROWS_AT_ONCE = 20_000
MOST_ROWS = 1 << 20  # that Excel allows


class Sheet:
    """`rows` has the text of each row's cells, of which the first `margin` are always empty."""

    def __init__(self, source: str, content: bytes, name: str | None) -> None:
        import openpyxl

        self.source = source
        self.content = content
        try:
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
                for only in (True, False)
            ]
            self.name = self._chosen(books[0], name)
            self.rows = list(self._rows(*(book[self.name] for book in books)))
        except InputError:
            raise
        except (
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            OverflowError,
            ParseError,
            zipfile.BadZipFile,
        ) as error:
            raise InputError(f"{source} is a damaged workbook: {error}") from None
        firsts = (next(k for k, cell in enumerate(row) if cell) for row in self.rows if row)
        self.margin = min(firsts, default=0)

    def blocks(self) -> Iterator[bytes]:
        """Of tab-separated records, one for each row."""
        width = max(map(len, self.rows), default=0)
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            text = io.StringIO()
            rows = self.rows[start : start + _ROWS_AT_ONCE]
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
            if any(cell.value is not None for row in _cells(sheet) for cell in row)
        ]
        if (name is None and len(filled) > 1) or (name is not None and name not in book.sheetnames):
            raise InputError(
                f"{self.source} has the sheets {', '.join(map(repr, filled))}; "
                "choose one with sheet"
            )
        return name or next(iter(filled), book.sheetnames[0])

    def _rows(self, saved: Any, written: Any) -> Iterator[list[str]]:
        for number, (cells, formulas) in enumerate(
            zip(_cells(saved), _cells(written), strict=True), 1
        ):
            if any(
                formula.data_type == "f" and cell.value is None and cell.data_type != "str"
                for cell, formula in zip(cells, formulas, strict=True)
            ):
                raise InputError(
                    f"{self.source}, line {number}: a formula has no saved value; "
                    "save it from Excel"
                )
            words = [_spelled(cell.value) for cell in cells]
            while words and not words[-1]:
                words.pop()
            yield words


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a sheet claims may be anything
    return itertools.islice(sheet.iter_rows(), MOST_ROWS)


def _spelled(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    text = "" if value is None else str(value)
    if "_x" in text:
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return text
