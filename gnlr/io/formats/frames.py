"""Data frames: those of pandas, with their index, and any other that Narwhals takes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.errors import InputError, NoData
from gnlr.io.options import ReadOptions
from gnlr.io.tables import arrow
from gnlr.io.tables.layout import SAMPLED_CELLS, SAMPLED_ROWS, arrange
from gnlr.io.tables.table import Table

_FEWEST_SAMPLED_ROWS = 200


def frame_table(source: str, frame: Any, roles: int, options: ReadOptions) -> Table:
    if not hasattr(frame, "iloc"):
        eager = as_eager(frame)
        columns = [arrow_column(column) for column in eager.iter_columns()]
        return typed_table(source, eager.columns, columns, roles, options)
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()  # a named index holds ids
    names = [str(name) for name in frame.columns]
    columns = [_from_pandas(frame.iloc[:, field]) for field in range(len(names))]
    table = typed_table(source, names, columns, roles, options)
    if takes_labels(table) and not np.array_equal(frame.index, np.arange(len(frame))):
        return with_labels(table, _from_pandas(frame.index.to_series()))
    return table


def as_eager(frame: Any) -> Any:
    """A frame of Narwhals. A lazy one is collected."""
    import narwhals

    wrapped = narwhals.from_native(frame, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        return wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        kind = type(frame).__name__
        raise InputError(f"a data frame must be from pandas, Polars or Arrow, not {kind}")
    return wrapped


def arrow_column(column: Any) -> pa.Array:
    """Of a series of Narwhals.

    Frames are converted a column at a time, for which Polars needs none of its threads. Those
    would hang in a forked worker.
    """
    import narwhals

    if column.dtype in (narwhals.Object, narwhals.Int128, narwhals.UInt128):
        return arrow.from_objects(column.to_list())
    return arrow.in_one_piece(column.to_arrow())


def takes_labels(table: Table) -> bool:
    layout = table.layout
    return layout.wide and layout.label_field is None and table.options.row_labels is None


def with_labels(table: Table, labels: pa.Array) -> Table:
    names = table.layout.names
    layout = table.layout._replace(names=[*names, ""], label_field=len(names))
    return replace(table, columns=[*table.columns, labels], layout=layout)


def typed_table(
    source: str, names: list[str], columns: list[pa.Array], roles: int, options: ReadOptions
) -> Table:
    if not columns or not len(columns[0]):
        raise NoData(f"{source} is empty")
    count = min(max(SAMPLED_CELLS // len(columns), _FEWEST_SAMPLED_ROWS), SAMPLED_ROWS)
    sample = list(zip(*(_words(column[:count]) for column in columns), strict=True))
    try:
        layout = arrange(names, sample, roles, options)
    except InputError as error:
        raise type(error)(f"cannot read {source}: {error}") from None
    rows = range(1, len(columns[0]) + 1)
    return Table(source, columns, rows, layout, options, is_text=False, decimal=options.decimal)


def _words(cells: pa.Array) -> list[str]:
    if pa.types.is_temporal(cells.type):
        cells = arrow.spelled(cells)
    return ["" if cell is None else str(cell) for cell in cells.to_pylist()]


def _from_pandas(column: Any) -> pa.Array:
    """Arrow's own conversion would refuse a column that mixes numbers and words."""
    kind = column.dtype
    if isinstance(kind, np.dtype) and kind.kind in "biuf":
        return arrow.from_numpy(column.to_numpy())
    if kind.kind == "M":
        return pa.array(column.to_numpy("datetime64[us]"), from_pandas=True)
    if str(kind) in ("str", "string"):
        return arrow.in_one_piece(pa.array(column, arrow.TEXT))
    pairs = zip(column.tolist(), column.isna(), strict=True)
    return arrow.from_objects([None if is_gap else cell for cell, is_gap in pairs])
