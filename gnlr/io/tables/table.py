"""Turning the cells of a table into ids and numbers, or saying which cell is at fault."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from gnlr.data.times import SERIAL_DAYS, as_seconds, from_serial_days
from gnlr.deferred import pl
from gnlr.errors import InputError, warn
from gnlr.io.options import ReadOptions, numbers_among
from gnlr.io.tables.layout import Layout
from gnlr.io.tables.words import PUNCTUATION

_THOUSANDS = r"^[-+]?[1-9][0-9]{{0,2}}([{0}][0-9]{{3}})+([{1}][0-9]*)?$"
NO_IDS = "", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"  # among ids that are numbers
NOTE = r"(?i)^\s*((sources?|notes?|remarks?)\b\s*:|\*+\s*\w)"  # as below a table


@dataclass(frozen=True)
class Table:
    """Some or all rows of a table."""

    source: str
    columns: list[pl.Series]
    lines: np.ndarray | range  # where each row stands in the source
    layout: Layout
    options: ReadOptions
    is_text: bool = True  # if not, the source gave its columns types, and they are believed
    decimal: str | None = None
    # The lines that `triplets` has left out.
    idless: list[np.ndarray] = dataclasses.field(default_factory=list)

    def rows(self, places: np.ndarray) -> Table:
        columns = [column.gather(places) for column in self.columns]
        return replace(self, columns=columns, lines=np.asarray(self.lines)[places])

    def triplets(self) -> list[Any]:
        """The row ids, the column ids and, if the layout has them, the values and times."""
        fields, time = self.layout.fields, self.layout.time_field
        absent = self._lacks_id(fields[0]) | self._lacks_id(fields[1])
        if self.options.drops_idless and absent.any():
            self.idless.append(np.asarray(self.lines)[absent])
            return self.rows(np.flatnonzero(~absent)).triplets()
        found = [*map(self.ids, fields[:2]), *map(self._values, fields[2:])]
        return (
            [*found, self._times(time)] if time is not None and self.options.wants_times else found
        )

    def _lacks_id(self, field: int) -> np.ndarray:
        if (cells := self.columns[field]).dtype.is_numeric():
            return (cells.fill_nan(None) if cells.dtype.is_float() else cells).is_null().to_numpy()
        text = self.text(field)
        own = self.options.own_words + [marker for k, marker in self.layout.markers if k == field]
        if not own and text.str.len_bytes().min() not in range(5):
            return np.zeros(len(text), bool)
        words = text.str.to_lowercase()
        others = words.filter(~words.is_in([*NO_IDS, *own]))
        are_numbers = len(others) and others.str.contains(r"^-?\d+(\.0)?$").all()
        return words.is_in([*(NO_IDS if are_numbers else [""]), *own]).to_numpy()

    def _values(self, field: int) -> np.ndarray:
        if not (weights := self.options.event_weights):
            return self.numbers([field])[:, 0]
        kinds = self.text(field).str.strip_chars().str.to_lowercase()
        values = kinds.replace_strict(weights, default=None, return_dtype=pl.Float64)
        advice = "give it one in event_weights, or 0 to leave it out"
        self._refuse(values.is_null().to_numpy(), [field], f"is a kind with no weight; {advice}")
        return values.to_numpy()

    def _times(self, field: int) -> Any:
        """Numbers, or else text: only the whole column shows whether days or months come first."""
        cells, text = self.columns[field], self.text(field)
        absent = text.str.to_lowercase().is_in([*self.options.missing_words, "nat"])
        self._refuse(
            absent.to_numpy(), [field], "is no time; leave out that record, or all the times"
        )
        if cells.dtype in (pl.Date, pl.Datetime):
            return as_seconds("the times", cells)
        numbers = text.cast(pl.Float64, strict=False)
        return text if numbers.has_nulls() else as_days_if_named(self.layout, numbers.to_numpy())

    def ids(self, field: int) -> Any:
        """A NumPy array of numbers, or a Polars series of text."""
        cells = self.columns[field]
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        cells = cells if cells.dtype.is_numeric() else self.text(field)
        absent = cells.is_null() if cells.dtype.is_numeric() else cells == ""
        advice = "; leave out the line with skip_lines" * self.is_text
        advice += "" if self.layout.wide else "; if the table is a matrix, pass layout='wide'"
        self._refuse(absent.to_numpy(), [field], "is no id" + advice)
        if cells.dtype.is_decimal() or cells.dtype == pl.Int128:
            return integers_or_text(self.text(field).str.replace(r"\.0+$", ""), pl.Int64)
        if cells.dtype.is_numeric():
            return cells.to_numpy()
        return integers_or_text(cells, pl.Int64) if self.is_text else cells

    def text(self, field: int) -> pl.Series:
        if (cells := self.columns[field]).dtype == pl.String and not cells.has_nulls():
            return cells
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary, pl.Duration):
            cells = pl.Series(
                [None if cell is None else str(cell) for cell in cells], dtype=pl.String
            )
        return cells.cast(pl.String).fill_null("")

    def numbers(self, fields: list[int]) -> np.ndarray:
        """A column for each field, where NaN is missing."""
        values, wrong, doubtful = self.parse(fields)
        self._refuse(
            doubtful,
            fields,
            "may have a decimal mark or set off thousands; pass decimal=',' or '.'",
        )
        if self.layout.wide and wrong.any():
            text = pl.concat([self.text(k) for k in fields]).gather(odd := np.flatnonzero(wrong))
            if (is_marker := text.str.contains(PUNCTUATION).to_numpy()).any():
                wrong[odd[is_marker]], example = False, text[int(is_marker.argmax())]
                warn(f"{is_marker.sum():,} cells of {self.source} such as {example!r} are gaps")
        advice = "; if it marks a missing value, pass missing"
        advice += ", and to leave out its column, skip" * self.layout.wide
        self._refuse(wrong, fields, "is not a finite number" + advice)
        return values.reshape(len(fields), -1).T

    def parse(self, fields: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, which cells are no numbers, and which may be two, column after column."""
        if all(
            self.columns[k].dtype.is_numeric() or self.columns[k].dtype == pl.Boolean
            for k in fields
        ):
            kinds = {self.columns[field].dtype for field in fields}
            kind = pl.Float32 if kinds == {pl.Float32} else pl.Float64
            values = pl.concat([self.columns[field].cast(kind) for field in fields]).to_numpy()
            wrong, doubtful = np.isinf(values), np.zeros(len(values), bool)
        else:
            values, wrong, doubtful = self._parse_text(pl.concat([self.text(k) for k in fields]))
        values, length = without_markers(values, self.options), len(self.lines)
        for field, marker in (each for each in self.layout.markers if each[0] in fields):
            own = slice(first := fields.index(field) * length, first + length)
            words = self.text(field).str.strip_chars().str.to_lowercase()
            marked = (words == marker).to_numpy() | np.isin(values[own], numbers_among([marker]))
            values = values.copy()
            values[own][marked], wrong[own][marked], doubtful[own][marked] = np.nan, False, False
        return values, wrong, doubtful

    def _parse_text(self, text: pl.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = text.cast(pl.Float64, strict=False).to_numpy(writable=True)
        wrong, doubtful = np.zeros((2, len(values)), bool)
        odd = (
            np.arange(len(values)) if self.decimal == "," else np.flatnonzero(~np.isfinite(values))
        )
        if len(odd):
            text = text.gather(odd).str.strip_chars().str.replace("−", "-", literal=True)
            text = text.str.replace_all(r"(\d)[ \u00a0\u202f'](\d{3})\b", "$1$2")
            marks = ".," if self.decimal == "," else ",."
            grouped = text.str.contains(_THOUSANDS.format(*marks))
            plain = text.str.replace_all(marks[0], "", literal=True).zip_with(grouped, text)
            if self.decimal != ".":
                plain = plain.str.replace(",", ".", literal=True)
            if self.decimal is None:
                doubtful[odd] = text.str.contains(r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}$").to_numpy()
            absent = text.str.to_lowercase().is_in(self.options.missing_words).to_numpy()
            values[odd] = np.where(absent, np.nan, plain.cast(pl.Float64, strict=False).to_numpy())
            wrong[odd] = ~absent & ~np.isfinite(values[odd])
        return values, wrong, doubtful

    def _refuse(self, wrong: np.ndarray, fields: list[int], complaint: str) -> None:
        if wrong.any():
            row, k = np.argwhere(wrong.reshape(len(fields), -1).T)[0]
            self.fail(int(row), fields[k], complaint)

    def fail(self, row: int, field: int, complaint: str) -> NoReturn:
        name = "".join(self.layout.names[field : field + 1])
        place = f"{'line' if self.is_text else 'row'} {self.lines[row]}, column {field + 1}"
        place += f" ({name[:40]!r})" if name else ""
        raise InputError(f"{self.source}, {place}: {self.text(field)[row][:60]!r} {complaint}")


def as_days_if_named(layout: Layout, times: np.ndarray) -> np.ndarray:
    """Numbers such as 45396 under the name of a date are a spreadsheet's days."""
    is_named = re.search("dat[eu]|day", layout.names[layout.time_field or 0], re.IGNORECASE)
    is_serial = (
        is_named and len(times) and SERIAL_DAYS[0] <= times.min() <= times.max() <= SERIAL_DAYS[1]
    )
    return from_serial_days(times) if is_serial else times


def without_markers(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    if not options.missing_numbers:
        return values
    with np.errstate(over="ignore"):
        marks = np.array(options.missing_numbers).astype(np.result_type(values, np.float32))
    return np.where(np.isin(values, marks), np.nan, values)


def integers_or_text(ids: pl.Series, dtype: type[pl.DataType]) -> Any:
    """Integers only if they are written back the same, so that "007" stays text."""
    integers = ids.cast(dtype, strict=False)
    if integers.has_nulls() or not (integers.cast(pl.String) == ids).all():
        return ids
    return integers.to_numpy()
