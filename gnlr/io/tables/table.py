"""Turning the cells of a table into ids and numbers, or saying which cell is at fault."""

import dataclasses
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from gnlr.data.times import SERIAL_DAYS, as_seconds, from_serial_days
from gnlr.errors import InputError, warn
from gnlr.io.options import ReadOptions, numbers_among
from gnlr.io.tables import arrow
from gnlr.io.tables.layout import Layout
from gnlr.io.tables.words import PUNCTUATION

NOTE = r"(?i)^\s*((sources?|notes?|remarks?)\b\s*:|\*+\s*[\pL\pN_])"  # as below a table

_THOUSANDS = r"^[-+]?[1-9][0-9]{{0,2}}([{0}][0-9]{{3}})+([{1}][0-9]*)?$"
_SPACED_THOUSANDS = "(\\d)[ \u00a0\u202f'](\\d{3})\\b"
_ONE_COMMA_AND_THREE_DIGITS = r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}$"
_AS_NUMPY_SAVES = re.compile(r"-?\d\.\d{6,}e\+\d\d")
_NO_IDS = "", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"  # among numeric ids


class Parsed(NamedTuple):
    """Each has the cells of some columns, one column after another."""

    values: np.ndarray  # NaN is missing
    is_wrong: np.ndarray  # neither a finite number nor a gap
    is_doubtful: np.ndarray  # such as 1,234, which may be either of two numbers


@dataclass(frozen=True)
class Table:
    """Some or all rows of a table."""

    source: str
    columns: list[pa.Array]
    lines: np.ndarray | range  # where each row stands in the source
    layout: Layout
    options: ReadOptions
    is_text: bool = True  # if not, the source gave its columns types, and they are believed
    decimal: str | None = None
    # The lines that `triplets` has left out.
    idless: list[np.ndarray] = dataclasses.field(default_factory=list)

    def rows(self, places: np.ndarray) -> "Table":
        columns = [column.take(places) for column in self.columns]
        return replace(self, columns=columns, lines=np.asarray(self.lines)[places])

    def triplets(self) -> list[Any]:
        """The row ids, the column ids and, if the layout has them, the values and times.

        Each is a NumPy array of numbers, or an Arrow dictionary of text.
        """
        id_fields = self.layout.fields[:2]
        value_fields = self.layout.fields[2:]
        ids = [_encoded(self._ids_with_gaps(field, None)) for field in id_fields]
        if self.options.drops_idless:
            absent = self._lacks_id(id_fields[0], ids[0]) | self._lacks_id(id_fields[1], ids[1])
            if absent.any():
                self.idless.append(np.asarray(self.lines)[absent])
                return self.rows(np.flatnonzero(~absent)).triplets()
        else:
            for field in id_fields:
                self._require_ids(field)
        fields = [*ids, *map(self._values, value_fields)]
        if self.layout.time_field is not None and self.layout.reads_times(self.options):
            fields.append(_encoded(self._times(self.layout.time_field)))
        return fields

    def ids(self, field: int) -> np.ndarray:
        """Numbers, or an array of strings."""
        self._require_ids(field)
        ids = self._ids_with_gaps(field, pa.int64())
        return ids if isinstance(ids, np.ndarray) else arrow.to_numpy(ids)

    def text(self, field: int) -> pa.Array:
        """A null becomes an empty cell."""
        cells = arrow.spelled(self.columns[field])
        return cells.fill_null("") if cells.null_count else cells

    def stacked_text(self, fields: list[int]) -> pa.Array:
        """The text of these columns, one after another."""
        if len(fields) == 1:
            return self.text(fields[0])
        return pa.concat_arrays([self.text(field) for field in fields])

    def cell(self, row: int, field: int) -> str:
        return self.text(field)[row].as_py()

    def numbers(self, fields: list[int]) -> np.ndarray:
        """A column for each field, where NaN is missing."""
        values, is_wrong, is_doubtful = self.parse(fields)
        doubt = "may have a decimal mark or set off thousands; pass decimal=',' or '.'"
        self._refuse(is_doubtful, fields, doubt)
        advice = "; if it marks a missing value, pass missing"
        if self.layout.wide:
            advice += ", and to leave out its column, skip"
            self._take_punctuation_for_gaps(fields, is_wrong)
        self._refuse(is_wrong, fields, "is not a finite number" + advice)
        return values.reshape(len(fields), -1).T

    def parse(self, fields: list[int]) -> Parsed:
        columns = [self.columns[field] for field in fields]
        if all(arrow.is_numeric(each) or each.type == pa.bool_() for each in columns):
            is_single = all(each.type == pa.float32() for each in columns)
            kind = pa.float32() if is_single else pa.float64()
            values = np.concat([arrow.to_floats(each, kind) for each in columns])
            parsed = Parsed(values, np.isinf(values), np.zeros(len(values), bool))
        else:
            parsed = self._parse_text(self.stacked_text(fields))
        parsed = parsed._replace(values=without_markers(parsed.values, self.options))
        for field, marker in self.layout.markers:
            if field in fields:
                parsed = self._without_marker(parsed, fields.index(field), field, marker)
        return parsed

    def fail(self, row: int, field: int, complaint: str) -> NoReturn:
        place = f"{'line' if self.is_text else 'row'} {self.lines[row]}, column {field + 1}"
        name = "".join(self.layout.names[field : field + 1])
        if name:
            place += f" ({name[:40]!r})"
        raise InputError(f"{self.source}, {place}: {self.cell(row, field)[:60]!r} {complaint}")

    def _ids_with_gaps(self, field: int, integers: pa.DataType | None) -> Any:
        """NumPy's numbers, among which a gap is NaN, or Arrow's text."""
        cells = self.columns[field]
        if pa.types.is_decimal(cells.type):
            return arrow.integers_or_text(arrow.replaced(self.text(field), r"\.0+$", ""), integers)
        if arrow.is_numeric(cells):
            return arrow.to_numpy(cells)
        text = self.text(field)
        if not self.is_text:
            return text
        if len(text) and _AS_NUMPY_SAVES.fullmatch(text[0].as_py()):
            return arrow.parsed_floats(text)
        return arrow.integers_or_text(text, integers)

    def _require_ids(self, field: int) -> None:
        cells = self.columns[field]
        if arrow.is_numeric(cells):
            absent = arrow.to_numpy(cells.is_null(nan_is_null=True))
        else:
            absent = arrow.is_empty(self.text(field))
        complaint = "is no id"
        if self.is_text:
            complaint += "; leave out the line with skip_lines"
        if not self.layout.wide:
            complaint += "; if the table is a matrix, pass layout='wide'"
        self._refuse(absent, [field], complaint)

    def _lacks_id(self, field: int, ids: Any) -> np.ndarray:
        """A word such as NA is a gap only among numbers, since it may also be a name."""
        markers = [marker for own, marker in self.layout.markers if own == field]
        if isinstance(ids, np.ndarray):
            if ids.dtype.kind == "f":
                return np.isnan(ids)
            if not (markers and self.is_text):
                return np.zeros(len(ids), bool)
            return arrow.is_among(self.text(field), markers)
        markers += self.options.own_words
        words = arrow.lower(ids.dictionary)
        is_gap = arrow.is_among(words, [*_NO_IDS, *markers])
        if not is_gap.any():
            return np.zeros(len(ids), bool)
        are_numbers = arrow.matches(words.filter(~is_gap), r"^-?\d+(\.0)?$")
        if not (len(are_numbers) and are_numbers.all()):
            is_gap = arrow.is_among(words, ["", *markers])
        return is_gap[arrow.to_numpy(ids.indices)]

    def _values(self, field: int) -> np.ndarray:
        weights = self.options.event_weights
        if not weights:
            return self.numbers([field])[:, 0]
        kinds = arrow.lower(arrow.stripped(self.text(field))).dictionary_encode()
        of_kinds = [weights.get(kind, np.nan) for kind in kinds.dictionary.to_pylist()]
        values = np.array(of_kinds)[arrow.to_numpy(kinds.indices)]
        advice = "give it one in event_weights, or 0 to leave it out"
        self._refuse(np.isnan(values), [field], f"is a kind with no weight; {advice}")
        return values

    def _times(self, field: int) -> Any:
        """Numbers, or else text: only the whole column shows whether days or months come first."""
        cells = self.columns[field]
        complaint = "is no time; leave out that record, or pass time=False"
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            self._refuse(arrow.to_numpy(cells.is_null()), [field], complaint)
            return as_seconds("the times", arrow.to_numpy(cells))
        if arrow.is_numeric(cells):
            numbers = arrow.to_floats(cells)
        else:
            numbers = arrow.parsed_floats(self.text(field))
        are_numbers = not np.isnan(numbers).any()
        if not are_numbers or self.options.missing is not None:
            gaps = [*self.options.missing_words, "nat"]
            self._refuse(arrow.is_among(arrow.lower(self.text(field)), gaps), [field], complaint)
        if are_numbers:
            return self._as_days_if_named(field, numbers)
        return self.text(field)

    def _as_days_if_named(self, field: int, times: np.ndarray) -> np.ndarray:
        """Numbers such as 45396 under the name of a date are a spreadsheet's days."""
        is_named = re.search("dat[eu]|day", self.layout.names[field], re.IGNORECASE)
        if (
            is_named
            and len(times)
            and SERIAL_DAYS[0] <= times.min() <= times.max() <= SERIAL_DAYS[1]
        ):
            return from_serial_days(times)
        return times

    def _parse_text(self, text: pa.Array) -> Parsed:
        values = arrow.parsed_floats(text)
        is_wrong, is_doubtful = np.zeros((2, len(values)), bool)
        is_odd = ~np.isfinite(values)
        if self.decimal == ",":  # then even 1.234 is not what it seems
            is_odd[:] = True
        if not is_odd.any():
            return Parsed(values, is_wrong, is_doubtful)
        distinct = text.filter(is_odd).dictionary_encode()
        places = arrow.to_numpy(distinct.indices)
        parsed = Parsed(values.copy(), is_wrong, is_doubtful)
        for whole, of_words in zip(parsed, self._parse_odd(distinct.dictionary), strict=True):
            whole[is_odd] = of_words[places]
        return parsed

    def _parse_odd(self, text: pa.Array) -> Parsed:
        """Gaps, and numbers with a decimal comma, a true minus sign or their thousands set off."""
        text = arrow.replaced(arrow.stripped(text), "^−", "-")
        text = arrow.replaced(text, _SPACED_THOUSANDS, r"\1\2")
        thousands, decimal = ".," if self.decimal == "," else ",."
        is_grouped = arrow.matches(text, _THOUSANDS.format(thousands, decimal))
        plain = arrow.where(is_grouped, arrow.replaced(text, f"[{thousands}]", ""), text)
        if self.decimal != ".":
            plain = arrow.replaced(plain, ",", ".")
        is_gap = arrow.is_among(arrow.lower(text), self.options.missing_words)
        values = np.where(is_gap, np.nan, arrow.parsed_floats(plain))
        is_doubtful = arrow.matches(text, _ONE_COMMA_AND_THREE_DIGITS) & (self.decimal is None)
        return Parsed(values, ~is_gap & ~np.isfinite(values), is_doubtful)

    def _without_marker(self, parsed: Parsed, place: int, field: int, marker: str) -> Parsed:
        """The marker holds for one field, which is at this place among those that were parsed."""
        values, is_wrong, is_doubtful = parsed
        own = slice(place * len(self.lines), (place + 1) * len(self.lines))
        words = arrow.lower(arrow.stripped(self.text(field)))
        is_marked = np.zeros(len(values), bool)
        is_marked[own] = arrow.is_among(words, [marker])
        is_marked[own] |= np.isin(values[own], numbers_among([marker]))
        values = np.where(is_marked, np.nan, values)
        return Parsed(values, is_wrong & ~is_marked, is_doubtful & ~is_marked)

    def _take_punctuation_for_gaps(self, fields: list[int], is_wrong: np.ndarray) -> None:
        if not is_wrong.any():
            return
        places = np.flatnonzero(is_wrong)
        text = self.stacked_text(fields).take(places)
        is_marker = arrow.matches(text, PUNCTUATION)
        if is_marker.any():
            is_wrong[places[is_marker]] = False
            example = text[int(is_marker.argmax())].as_py()
            warn(f"{is_marker.sum():,} cells of {self.source} such as {example!r} are gaps")

    def _refuse(self, is_wrong: np.ndarray, fields: list[int], complaint: str) -> None:
        if is_wrong.any():
            row, k = np.argwhere(is_wrong.reshape(len(fields), -1).T)[0]
            self.fail(int(row), fields[k], complaint)


def without_markers(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    if not options.missing_numbers:
        return values
    with np.errstate(over="ignore"):
        marks = np.array(options.missing_numbers).astype(np.result_type(values, np.float32))
    return np.where(np.isin(values, marks), np.nan, values)


def _encoded(cells: Any) -> Any:
    if isinstance(cells, np.ndarray):
        return cells
    return cells.dictionary_encode()
