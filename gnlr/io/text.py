"""Reading delimited text, one block at a time so that the file is never in memory."""

import itertools
import re
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import polars as pl

from gnlr.backend import select_backend
from gnlr.errors import InputError
from gnlr.io.files import text_blocks
from gnlr.io.layout import MISSING, ROLES, Layout, sniff

_SNIFFED_LINES = 200
_LINE_END = re.compile(rb"\r\n|\r|\n")
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_OUTER_BLANKS = re.compile(rb"(?m)^[ \t]+|[ \t]+(?=\r?$)")
_INTEGER = r"^(0|-?[1-9][0-9]*)$"  # so that "007" stays text


def read_fields(path: Path, roles: int) -> list[Any]:
    """The row ids, the column ids and, with three roles, the values, where NaN is missing."""
    blocks = text_blocks(path)
    head = b""
    while head.count(b"\n") < _SNIFFED_LINES and (block := next(blocks, b"")):
        head += block
    try:
        lines = _LINE_END.split(head, _SNIFFED_LINES)[:-1]
        layout = sniff([line.decode(errors="replace") for line in lines], roles)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if layout.skipped_lines:
        head = _LINE_END.split(head, layout.skipped_lines)[-1]

    backend, letters = select_backend("cpu"), dict(zip(layout.fields, "rcv", strict=False))
    role_letters = "".join(letters.get(field, "-") for field in range(layout.width))
    columns: list[list[Any]] = [[] for _ in range(roles)]
    line = layout.skipped_lines + 1
    for block in itertools.chain([head], blocks):
        fields: list[Any] | None = backend.parse_triplets(block, layout.separator, role_letters)
        if fields is None:
            block = _LONE_RETURN.sub(b"\n", block)
            fields = _Block(path, layout, line).parse(block)
            line += block.count(b"\n")
        else:
            line += len(fields[0])
        for column, field in zip(columns, fields, strict=False):
            column.append(_narrowed(field))
    return [_joined(columns.pop(0)) for _ in range(roles)]


def _narrowed(field: Any) -> Any:
    """Values in single precision if that loses nothing, as with ratings."""
    if not isinstance(field, np.ndarray) or field.dtype != np.float64:
        return field
    with np.errstate(over="ignore"):
        single = field.astype(np.float32)
    return single if (single == field).all() else field


def _joined(parts: list[Any]) -> Any:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    text = pl.concat([pl.Series("id", part).cast(pl.String) for part in parts])
    return _integers_or_text(text, pl.UInt64)


def _integers_or_text(ids: pl.Series, dtype: type[pl.DataType]) -> Any:
    if ids.str.contains(_INTEGER).all():
        integers = ids.cast(dtype, strict=False)
        if not integers.has_nulls():
            return integers.to_numpy()
    return ids


class _Block:
    """The general reader, for the lines from `first_line` on."""

    def __init__(self, path: Path, layout: Layout, first_line: int) -> None:
        self.path, self.layout, self.first_line = path, layout, first_line

    def parse(self, text: bytes) -> list[Any]:
        table = self._table(text)
        blank = pl.all_horizontal(pl.exclude("line") == "")
        table = table.filter(~blank & ~pl.col("0").str.starts_with("# "))
        width = self.layout.width
        self._refuse(table, pl.col(str(width)) != "", width, f"is past the last of {width} columns")
        fields = []
        for role, field in zip(ROLES, self.layout.fields, strict=False):
            read = self._values if role == "value" else self._ids
            fields.append(read(table, field))
        return fields

    def _table(self, text: bytes) -> pl.DataFrame:
        """Trimmed text in columns "0", "1", …, with one to spare for what should not be there."""
        separator = self.layout.separator
        if separator == " ":
            text, separator = re.sub(rb"[ \t]+", b"\t", _OUTER_BLANKS.sub(b"", text)), "\t"
        elif separator == "::":
            text, separator = text.replace(b"::", b"\x1f"), "\x1f"
        elif b' "' in text:
            text = re.sub(rb"(?<=%b) +(?=\")" % re.escape(separator.encode()), b"", text)
        header = separator.join(map(str, range(self.layout.width + 1))) + "\n"
        try:
            table = pl.read_csv(
                header.encode() + text,
                separator=separator,
                infer_schema=False,
                truncate_ragged_lines=True,
                encoding="utf8-lossy",
            )
        except pl.exceptions.PolarsError:
            lines = enumerate(text.split(b"\n"), self.first_line)
            odd = next((n for n, line in lines if line.count(b'"') % 2), self.first_line)
            self._fail(f"line {odd}", "a quotation mark on or after this line is out of place")
        table = table.fill_null("")
        spanned = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True)) + 1
        line = self.first_line + spanned.cum_sum() - spanned  # a quoted field may hold newlines
        return table.select(pl.all().str.strip_chars(), line=line)

    def _ids(self, table: pl.DataFrame, field: int) -> Any:
        ids = pl.col(str(field))
        self._refuse(table, ids == "", field, "is no id")
        unreadable = ids.str.contains("\ufffd", literal=True)
        self._refuse(table, unreadable, field, "is not UTF-8; save the file as UTF-8")
        return _integers_or_text(table[str(field)], pl.Int64)

    def _values(self, table: pl.DataFrame, field: int) -> np.ndarray:
        text = pl.col(str(field))
        self._refuse(
            table,
            text.str.contains(r"^-?[1-9][0-9]{0,2},[0-9]{3}$"),
            field,
            "may have a decimal comma or a thousands separator; write it with a point or neither",
        )
        number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        usable = number.is_finite().fill_null(False) | text.str.to_lowercase().is_in(MISSING)
        self._refuse(table, ~usable, field, "is not a finite number")
        return table.select(number.fill_null(np.nan)).to_series().to_numpy()

    def _refuse(self, table: pl.DataFrame, wrong: pl.Expr, field: int, complaint: str) -> None:
        found = table.filter(wrong)
        if found.height:
            place = f"line {found['line'][0]}, column {field + 1}"
            self._fail(place, f"{found[str(field)][0][:60]!r} {complaint}")

    def _fail(self, place: str, complaint: str) -> NoReturn:
        raise InputError(f"{self.path}, {place}: {complaint}") from None
