"""Data frames and arrays of objects: taking them apart into numbers and text, and back."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from gnlr.applications.imputation.categories import Labels, labels_of
from gnlr.applications.imputation.model import MixedTable
from gnlr.errors import InputError
from gnlr.io.deferred import pl
from gnlr.io.records.writing import with_fills

_NUMBERS = Real, Decimal, np.bool_


class Frame:
    """`given` is from pandas or Polars, or is a two-dimensional array of objects."""

    def __init__(self, given: Any) -> None:
        self._given, self._is_polars = given, hasattr(given, "to_series")
        self._columns = [self._cells(k) for k in range(given.shape[1])]

    def text_positions(self) -> list[int]:
        """Words such as "007" are numbers only if the whole table can be read as numbers."""
        others = [k for k, cells in enumerate(self._columns) if cells.dtype == object]
        return [] if all(_as_floats(self._columns[k]) is not None for k in others) else others

    def table(self, texts: list[int]) -> MixedTable:
        numbers = []
        for k, cells in enumerate(self._columns):
            if k not in texts:
                if (floats := _as_floats(cells)) is None:
                    raise InputError(f"column {k} had numbers in fit, but now has other things")
                numbers.append(floats)
        matrix = np.column_stack(numbers or [np.zeros((len(self._given), 0))])
        return MixedTable(matrix, [_as_labels(self._columns[k]) for k in texts])

    def filled(
        self, before: MixedTable, after: MixedTable, texts: list[int], flags: dict[str, np.ndarray]
    ) -> Any:
        """A copy with only its gaps changed, and with the flags as more columns."""
        fills: dict[int, tuple[np.ndarray, Any]] = {}
        numeric = (k for k in range(len(self._columns)) if k not in texts)
        for k, old, new in zip(numeric, before.numbers.T, after.numbers.T, strict=True):
            fills[k] = (rows := np.flatnonzero(np.isnan(old))), new[rows]
        for k, (_, old), (levels, codes) in zip(texts, before.texts, after.texts, strict=True):
            rows = np.flatnonzero((old < 0) & (codes >= 0))
            fills[k] = rows, [levels[code] for code in codes[rows]]
        fills = {k: fill for k, fill in fills.items() if len(fill[0])}
        if self._is_polars:
            columns = (_polars_with(self._given.to_series(k), *fill) for k, fill in fills.items())
            return self._given.with_columns(*columns, **flags)
        copy = self._given.copy()
        for k, (rows, values) in fills.items():
            if isinstance(copy, np.ndarray):
                copy[rows, k] = values
            else:
                copy.isetitem(k, _pandas_with(copy.iloc[:, k], rows, values))
        is_array = isinstance(copy, np.ndarray)
        return np.column_stack([copy, *flags.values()]) if is_array else copy.assign(**flags)

    def _cells(self, k: int) -> np.ndarray:
        """Floats with NaN for gaps, or else objects with None."""
        if isinstance(self._given, np.ndarray):
            cells = self._given[:, k].tolist()
        elif self._is_polars:
            column = self._given.to_series(k)
            if column.dtype.is_numeric():
                return (column if column.dtype.is_float() else column.cast(float)).to_numpy()
            cells = column.to_list()
        elif (column := self._given.iloc[:, k]).dtype.kind in "biuf":
            return column.to_numpy("f4" if column.dtype == "f4" else "f8", na_value=np.nan)
        else:
            cells = column.tolist()
        objects = np.fromiter((None if _is_gap(cell) else cell for cell in cells), object)
        is_coded = hasattr(self._given, "iloc") and column.dtype == "category"
        is_numeric = all(cell is None or isinstance(cell, _NUMBERS) for cell in objects)
        return objects.astype(np.float64) if is_numeric and not is_coded else objects


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, float | np.floating | str):
        return bool(cell != cell or cell == "")
    return type(cell).__name__ in ("NoneType", "NAType", "NaTType")


def _as_floats(cells: np.ndarray) -> np.ndarray | None:
    try:
        return cells.astype(np.float64) if cells.dtype == object else cells
    except (TypeError, ValueError):
        return None


def _as_labels(cells: np.ndarray) -> Labels:
    try:
        return labels_of(None if cell != cell else cell for cell in cells.tolist())
    except (TypeError, ValueError):  # lists and the like say nothing
        return labels_of([None] * len(cells))


def _pandas_with(column: Any, rows: np.ndarray, values: Any) -> Any:
    column, is_numeric = column.copy(), isinstance(values, np.ndarray)
    if column.dtype == "category" and is_numeric and len(levels := column.cat.categories):
        values = levels[abs(values[:, None] - levels.to_numpy(float)).argmin(axis=1)]
    elif column.dtype == "category":
        column = column.cat.add_categories(sorted(set(values) - set(column.cat.categories)))
    elif column.dtype.kind in "biuf":
        values = values if column.dtype.kind == "f" else np.round(values)
        values = np.asarray(values, getattr(column.dtype, "numpy_dtype", column.dtype))
    elif is_numeric and column.dtype != object:  # numbers written as text
        values = values.astype(str)
    column.iloc[rows] = values
    return column


def _polars_with(column: Any, rows: np.ndarray, values: Any) -> Any:
    is_whole = column.dtype.is_integer() or column.dtype == pl.Boolean
    fills = pl.Series(column.name, np.round(values) if is_whole else values)
    return with_fills(column, rows, fills)
