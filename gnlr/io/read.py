"""From files, frames and matrices to `Observations`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gnlr.backend import backend_of
from gnlr.errors import InputError, warn
from gnlr.ids import encode
from gnlr.io.forks import safe_after_fork
from gnlr.io.options import ReadOptions
from gnlr.observations import Observations

if TYPE_CHECKING:  # the readers need Polars, which takes a third of a second to import
    from gnlr.io.table import Table

_USUAL_MARKERS = (99, 999, 9999, -99, -999, -9999)


def read(
    source: Any,
    *,
    layout: str = "auto",
    columns: Sequence[str | int] | None = None,
    skip: Sequence[str | int] | str | int | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    duplicates: str = "last",
) -> Observations:
    """Read a file, a MovieLens folder, or a pandas or Polars frame.

    A table has the `layout` "triplets" (row id, column id, value) or "wide" (the matrix itself).
    `columns` names the three of triplets and `skip` those to ignore, by name or by position from
    0. `missing` adds markers to the usual ones. `header` and `row_labels` say whether the first
    line and column are ids; `decimal` is "." or ","; `sheet` is that of a workbook. What is not
    given is told from the data, and where it cannot be, the error names the option to give.
    """
    if not isinstance(source, str | os.PathLike) and not _is_frame(source):
        raise InputError(f"read takes a path or a data frame, not {type(source).__name__}")
    given = layout, columns, skip, missing, header, row_labels, decimal, encoding, sheet, duplicates
    return read_with(source, ReadOptions(*given))


def read_with(source: Any, options: ReadOptions) -> Observations:
    return safe_after_fork(_read, source, options)


def read_fields(source: Any, roles: int, options: ReadOptions | None = None) -> list[Any]:
    """The row ids, column ids and, with three roles, the values, in the order of the file."""
    from gnlr.io.formats import opened

    options = options or ReadOptions()
    with opened(source, roles, options) as found:
        if hasattr(found, "triplets") and not found.layout.wide:
            return found.triplets()
        cells = _observations(found, options)
    return [cells.rows, cells.cols, cells.values][:roles]


def as_observations(data: Any) -> Observations:
    if isinstance(data, Observations):
        return data
    if isinstance(data, str | os.PathLike) or _is_frame(data):
        return read(data)
    return _from_matrix(data)


def _is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")


def _read(source: Any, options: ReadOptions) -> Observations:
    from gnlr.io.formats import opened

    with opened(source, 3, options) as found:
        cells = _observations(found, options)
    if not _is_frame(source):  # the values keep every digit, for a fit in float64
        cells._dtype = np.dtype(np.complex64 if cells._dtype.kind == "c" else np.float32)
    return cells


def _observations(found: Any, options: ReadOptions) -> Observations:
    from gnlr.io.table import without_markers

    if not hasattr(found, "layout"):
        if hasattr(found, "tocoo"):
            found = found.tocoo()
            values = without_markers(found.data, options)
            return _from_columns("the matrix", found.row, found.col, values, options, found.shape)
        return _from_matrix(without_markers(found, options))
    if found.layout.wide:
        return _from_wide(found.whole() if hasattr(found, "whole") else found)
    rows, cols, values = found.triplets()
    cells = _from_columns(found.source, rows, cols, values, options)
    if (
        not getattr(found, "is_text", True)
        and found.columns[found.layout.fields[2]].dtype.is_integer()
    ):
        cells._dtype = np.dtype(np.float32)
    return cells


def _from_columns(
    source: str, rows: Any, cols: Any, values: Any, options: ReadOptions, shape: Any = None
) -> Observations:
    missing = np.isnan(values)
    if missing.all():
        raise InputError(f"{source} is empty: it has no observed values")
    if missing.any():
        warn(f"{missing.sum():,} records of {source} have no value, and are left out")
        kept = np.flatnonzero(~missing)
        rows, cols, values = rows[kept], cols[kept], values[kept]
    return Observations(rows, cols, values, shape=shape, duplicates=options.duplicates)


def _from_wide(table: "Table") -> Observations:
    import polars as pl

    from gnlr.io.table import integers_or_text

    layout = table.layout
    if not layout.fields or not len(table.lines):
        raise InputError(f"{table.source} is empty: it has no observed values")
    matrix = table.numbers(layout.fields)
    refuse_undeclared_marker(table, matrix)
    names = pl.Series([layout.names[field] for field in layout.fields])
    labels = (
        np.arange(len(matrix)) if layout.label_field is None else table.ids(layout.label_field),
        integers_or_text(names, pl.Int64) if any(layout.names) else np.arange(len(names)),
    )
    (row_ids, row_of), (col_ids, col_of) = (encode("the labels", each) for each in labels)
    rows, cols = np.nonzero(~np.isnan(matrix))
    shape, rule = (len(row_ids), len(col_ids)), table.options.duplicates
    cells = Observations(
        row_of[rows], col_of[cols], matrix[rows, cols], shape=shape, duplicates=rule
    )
    cells._row_ids, cells._col_ids = row_ids, col_ids  # so that rows with no values are kept
    return cells


def refuse_undeclared_marker(table: "Table", matrix: np.ndarray) -> None:
    """A 99 that stands far out in most columns is likelier a gap than a value."""
    for marker in _USUAL_MARKERS if table.options.missing is None else ():
        marked = matrix == marker
        if marked.mean() > 0.01:
            others = np.where(marked | np.isnan(matrix), 0, abs(matrix)).max(axis=0)
            if 2 * np.sum(marked.any(axis=0) & (3 * others < abs(marker))) > matrix.shape[1]:
                raise InputError(
                    f"in {table.source}, {marked.sum():,} cells are {marker}, far from the rest; "
                    f"if that marks a gap pass missing={marker}, and if not, missing=''"
                )


def _from_matrix(data: Any) -> Observations:
    if hasattr(data, "tocoo"):
        if len(data.shape) != 2:
            raise InputError(f"a matrix must have two dimensions, not the shape {data.shape}")
        cells = data.tocoo()
        return Observations(cells.row, cells.col, cells.data, shape=data.shape)
    backend = backend_of(data)
    try:
        matrix = backend.asarray(data)
    except ValueError:
        raise InputError("the rows of the matrix differ in length") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise InputError(
            "data must be Observations, a path, a data frame, or a two-dimensional matrix of "
            f"numbers, not {type(data).__name__} of {matrix.dtype} with the shape {matrix.shape}"
        )
    observed = ~backend.xp.isnan(matrix)
    if np.ma.isMaskedArray(data):
        observed &= ~np.ma.getmaskarray(data)
    rows, cols = backend.xp.nonzero(observed)
    return Observations(rows, cols, matrix[observed], shape=matrix.shape)
