"""Data frames and arrays of objects: taking them apart into numbers and text, and back."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals
import numpy as np
import pyarrow as pa

from gnlr.errors import InputError, warn
from gnlr.io.formats.frames import arrow_column
from gnlr.io.tables import arrow
from gnlr.io.tables.evidence import NUMBER
from gnlr.io.tables.keys import is_id
from gnlr.io.tables.words import CODE, MOSTLY, UNBOUNDED, UNIT, gap_bounds
from gnlr.tabular.imputation.categories import Labels, is_category, labels_of
from gnlr.tabular.imputation.table import Bounds, MixedTable

_NUMBERS = Real, Decimal, np.bool_


class Frame:
    """`given` is from pandas or Polars, or is a two-dimensional array of objects."""

    def __init__(self, given: Any, names: list[str]) -> None:
        self._given = given
        self._names = names
        self._is_polars = hasattr(given, "to_series")
        self._columns = [self._cells(k) for k in range(given.shape[1])]
        self._objects = {k: _as_labels(x) for k, x in enumerate(self._columns) if x.dtype == object}

    def has_words(self) -> bool:
        """Words such as "007" are numbers if the whole table can be read as numbers."""
        return any(_as_floats(self._columns[k]) is None for k in self._objects)

    def text_positions(self) -> list[int]:
        """Numbers with markers of gaps among them are no text, and codes of categories are."""
        has_words = self.has_words()
        found = [k for k in range(len(self._columns)) if k not in self._objects and self._is_id(k)]
        for k, labels in self._objects.items():
            if self._is_coded(k):
                found += [k] * (has_words or (is_category(labels) and not self._is_ranked(k)))
            else:
                found += [k] * (has_words and not self._is_numeric(k, labels))
        return found

    def table(self, texts: list[int]) -> MixedTable:
        numeric = np.delete(np.arange(len(self._columns)), texts).tolist()
        columns = []
        ends = None
        for position, k in enumerate(numeric):
            floats = _as_floats(self._columns[k])
            if floats is None:
                levels, codes = self._objects[k]
                meanings = np.array([*map(_meaning, levels), (np.nan, *UNBOUNDED)], float)
                if np.isnan(meanings[:, 1]).any() or not levels:
                    raise InputError(f"column {k} had numbers in fit, but now has other things")
                floats = meanings[codes, 0]
                if np.isfinite(meanings[:, 1:]).any():
                    if ends is None:
                        ends = np.multiply.outer(UNBOUNDED, np.ones((len(codes), len(numeric))))
                    ends[:, :, position] = meanings[codes, 1:].T
            columns.append(floats)
        return MixedTable(
            np.column_stack(columns or [np.zeros((len(self._given), 0))]),
            [self._objects.get(k) or _as_labels(self._exact(k)) for k in texts],
            [self._names[k] for k in (*numeric, *texts)],
            None if ends is None else Bounds(*ends),
        )

    def filled(
        self, before: MixedTable, after: MixedTable, texts: list[int], flags: dict[str, np.ndarray]
    ) -> Any:
        """A copy with only its gaps changed, and with the flags as more columns."""
        columns: dict[int, Any] = {}
        for position, k in enumerate(np.delete(np.arange(len(self._columns)), texts).tolist()):
            old = before.numbers[:, position]
            new = after.numbers[:, position]
            rows = np.flatnonzero(np.isnan(old) & ~np.isnan(new))
            if k in self._objects and _as_floats(self._columns[k]) is None:  # it had markers
                columns[k] = pa.array(new, from_pandas=True) if self._is_polars else new
            elif len(rows):
                low, high = before.bounds.at((rows, position)) if before.bounds else UNBOUNDED
                whole = np.round(new[rows]).clip(np.ceil(low), np.floor(high))
                columns[k] = self._with(k, rows, whole if self._is_whole(k) else new[rows])
        for k, (_, old), (levels, codes) in zip(texts, before.texts, after.texts, strict=True):
            rows = np.flatnonzero((old < 0) & (codes >= 0))
            if len(rows):
                columns[k] = self._with(k, rows, [levels[code] for code in codes[rows]])
        if self._is_polars:
            return self._polars_frame(columns, flags)
        copy = self._given.copy()
        for k, column in columns.items():
            if isinstance(copy, np.ndarray):
                copy[:, k] = column
            else:
                copy.isetitem(k, column)
        is_array = isinstance(copy, np.ndarray)
        if is_array:
            return np.column_stack([copy, *flags.values()])
        return copy.assign(**flags)

    def _polars_frame(self, changed: dict[int, pa.Array], flags: dict[str, np.ndarray]) -> Any:
        columns = {each.name: each for each in narwhals.from_native(self._given).iter_columns()}
        for k, cells in changed.items():
            name = self._given.columns[k]
            new = narwhals.new_series(name, cells, backend="polars")
            is_category = pa.types.is_dictionary(cells.type)
            columns[name] = new.cast(columns[name].dtype) if is_category else new
        for name, flag in flags.items():
            columns[name] = narwhals.new_series(name, flag, backend="polars")
        return narwhals.from_dict(columns).to_native()

    def _column(self, k: int) -> Any:
        if isinstance(self._given, np.ndarray):
            return self._given[:, k]
        if self._is_polars:
            return narwhals.from_native(self._given.to_series(k), series_only=True)
        return self._given.iloc[:, k]

    def _cells(self, k: int) -> np.ndarray:
        """Floats with NaN for gaps, or else objects with None."""
        column = self._column(k)
        if self._is_polars and column.dtype.is_numeric():
            return arrow.to_floats(
                arrow_column(column),
                pa.float32() if column.dtype == narwhals.Float32 else pa.float64(),
            )
        if hasattr(column, "iloc") and column.dtype.kind in "biuf":
            if hasattr(column.dtype, "fill_value"):
                column = column.sparse.to_dense()
            return column.to_numpy("f4" if column.dtype == "f4" else "f8", na_value=np.nan)
        objects = self._exact(k)
        is_numeric = all(cell is None or isinstance(cell, _NUMBERS) for cell in objects)
        if is_numeric and not self._is_coded(k):
            return objects.astype(np.float64)
        return objects

    def _exact(self, k: int) -> np.ndarray:
        cells = self._column(k).to_list() if self._is_polars else self._column(k).tolist()
        return np.fromiter((None if _is_gap(cell) else cell for cell in cells), object)

    def _is_id(self, k: int) -> bool:
        return is_id(self._names[k], self._columns[k])

    def _is_coded(self, k: int) -> bool:
        return str(self._column(k).dtype).lower().startswith(("categor", "enum"))

    def _is_ranked(self, k: int) -> bool:
        return bool(getattr(self._column(k).dtype, "ordered", False))

    def _is_whole(self, k: int) -> bool:
        column = self._column(k)
        kind = column.dtype
        if self._is_polars:
            return bool(kind.is_integer() or kind == narwhals.Boolean)
        return kind.kind in "biu" or _has_booleans(column)

    def _is_numeric(self, k: int, labels: Labels) -> bool:
        """Whether its words are numbers, as a marker of gaps or a fraction among them shows."""
        levels = labels.levels
        counts = np.bincount(labels.codes + 1)[1:]
        meanings = np.array(list(map(_meaning, levels)), float).reshape(-1, 3)
        is_number = np.isfinite(meanings[:, 0])
        is_word = np.isnan(meanings[:, 1])
        seem_numbers = np.array([bool(NUMBER.fullmatch(str(x).strip())) for x in levels], bool)
        units = {"".join(re.findall(UNIT, x)).strip() for x in levels if isinstance(x, str)} - {""}
        if len(units) == 1 and not is_word.any():
            return bool(is_number.any())
        if not seem_numbers.any() or any(re.match(CODE, str(level)) for level in levels):
            return False
        if not is_word.any() and (meanings[:, 0] % 1 != 0).any():
            return bool(is_number.any())
        is_mostly = counts[seem_numbers | ~is_word].sum() >= (1 - MOSTLY) * counts.sum()
        if is_word.any() and is_mostly:
            warn(
                f"the column {self._names[k]!r} has numbers, but also {counts[is_word].sum():,} "
                f"cells such as {str(levels[is_word.argmax()])[:30]!r}, so it is taken for text; "
                "to fill it, make it numeric, with NaN in its gaps"
            )
        return False

    def _with(self, k: int, rows: np.ndarray, values: Any) -> Any:
        column = self._column(k)
        is_numeric = isinstance(values, np.ndarray)
        if self._is_polars:
            return arrow.with_fills(arrow_column(column), rows, pa.array(values))
        if is_numeric and _has_booleans(column):
            values = values.astype(bool).tolist()
        elif isinstance(column, np.ndarray):
            pass
        elif hasattr(column.dtype, "fill_value"):  # sparse, and so not to be written in
            dense = column.sparse.to_dense()
            dense.iloc[rows] = np.asarray(values, dense.dtype)
            return dense.astype(column.dtype)
        elif column.dtype == "category" and is_numeric and len(levels := column.cat.categories):
            values = levels[abs(values[:, None] - levels.to_numpy(float)).argmin(axis=1)]
        elif column.dtype == "category":
            new = sorted(set(values) - set(column.cat.categories))
            if new:
                column = column.cat.add_categories(new)
        elif column.dtype.kind in "biuf":
            values = np.asarray(values, getattr(column.dtype, "numpy_dtype", column.dtype))
        elif is_numeric and (places := _decimal_places(column)) is not None:
            values = [Decimal(f"{value:.{places}f}") for value in values]
        elif is_numeric and column.dtype != object:  # numbers written as text
            values = values.astype(str)
        column = column.copy()
        getattr(column, "iloc", column)[rows] = values
        return column


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, float | np.floating | str | Decimal):
        return bool(cell != cell or cell == "")
    return type(cell).__name__ in ("NoneType", "NAType", "NaTType")


def _has_booleans(column: Any) -> bool:
    """Among objects, as `read_csv` leaves them if there is a gap."""
    if column.dtype == object:
        kinds = {type(cell) for cell in column if not _is_gap(cell)}
    else:
        kinds = set()
    return bool(kinds) and kinds <= {bool, np.bool_}


def _decimal_places(column: Any) -> int | None:
    exponents = [
        int(x.as_tuple().exponent) for x in column if isinstance(x, Decimal) and x.is_finite()
    ]
    return max(-min(exponents), 0) if exponents else None


def _meaning(level: Any) -> tuple[float, ...]:
    """Its number and its bounds. Those are NaN for a word that is neither a number nor a gap."""
    try:
        return float(re.sub(UNIT, "", level) if isinstance(level, str) else level), *UNBOUNDED
    except (TypeError, ValueError):
        return np.nan, *((isinstance(level, str) and gap_bounds(level)) or (np.nan, np.nan))


def _as_floats(cells: np.ndarray) -> np.ndarray | None:
    try:
        return cells.astype(np.float64) if cells.dtype == object else cells
    except (TypeError, ValueError):
        return None


def _as_labels(cells: np.ndarray) -> Labels:
    try:
        return labels_of(cells.tolist())
    except (TypeError, ValueError):  # lists and the like say nothing
        return labels_of([None] * len(cells))
