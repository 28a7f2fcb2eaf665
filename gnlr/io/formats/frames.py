"""Tables whose columns have types: pandas and Polars frames, and Parquet files."""

from __future__ import annotations

from dataclasses import replace
from typing import IO, Any

import numpy as np

from gnlr.backend import select_backend
from gnlr.errors import InputError, NoData
from gnlr.io.deferred import pl
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.layout import arrange
from gnlr.io.tables.table import Table

_SAMPLED_ROWS = 200


def frame_table(source: str, frame: Any, roles: int, options: ReadOptions) -> Table:
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        return typed_table(source, frame.columns, frame.get_columns(), roles, options)
    if not hasattr(frame, "iloc"):
        raise InputError(f"a data frame must be from pandas or Polars, not {type(frame).__name__}")
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()  # a named index holds ids
    names = [str(name) for name in frame.columns]
    columns = [_series(frame.iloc[:, field]) for field in range(len(names))]
    table = typed_table(source, names, columns, roles, options)
    unnamed_labels = table.layout.wide and table.layout.label_field is None
    counts_rows = np.array_equal(frame.index, np.arange(len(frame))) if unnamed_labels else True
    if options.row_labels is None and not counts_rows:
        layout = table.layout._replace(names=[*names, ""], label_field=len(names))
        columns = [*columns, _series(frame.index.to_series())]
        return Table(source, columns, table.lines, layout, options, False)
    return table


def parquet_table(part: Part, file: IO[bytes], roles: int, options: ReadOptions) -> Table:
    """Only triplets are cut: of a wide table, every part is the whole."""
    source = str(part.path)
    try:
        lazy = pl.scan_parquet(file)
        rows, width = lazy.select(pl.len()).collect().item(), len(lazy.collect_schema())
        head = frame_table(source, lazy.head(_SAMPLED_ROWS), roles, options)
        first, end = (int(rows * min(fraction, 1)) for fraction in (part.start, part.stop))
        first, end = (0, rows) if head.layout.wide else (first, end)
        select_backend("cpu").require_memory(
            8 * (end - first) * width, f"{source}, with {rows:,} rows,", "use a part of it"
        )
        columns = lazy.slice(first, end - first).collect().get_columns()
        return replace(head, columns=columns, lines=range(first + 1, end + 1))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"{source} is truncated or damaged Parquet: {error}") from None


def typed_table(
    source: str, names: list[str], columns: list[pl.Series], roles: int, options: ReadOptions
) -> Table:
    if not columns or not len(columns[0]):
        raise NoData(f"{source} is empty")
    heads = (column.head(_SAMPLED_ROWS).to_list() for column in columns)
    sample = [
        ["" if cell is None else str(cell) for cell in row] for row in zip(*heads, strict=True)
    ]
    try:
        layout = arrange(names, sample, roles, options)
    except InputError as error:
        raise type(error)(f"cannot read {source}: {error}") from None
    return Table(
        source, columns, range(1, len(columns[0]) + 1), layout, options, False, options.decimal
    )


def _series(column: Any) -> pl.Series:
    """Polars' own conversion would need pyarrow."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pl.Series(column.to_numpy())
    if column.dtype.kind == "M":
        return pl.Series(column.to_numpy("datetime64[us]"))
    cells = [
        None if gone else cell for cell, gone in zip(column.tolist(), column.isna(), strict=True)
    ]
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int} and all(-(2**63) <= cell < 2**63 for cell in cells if cell is not None):
        return pl.Series(cells, dtype=pl.Int64)
    if float in kinds and kinds <= {int, float}:
        return pl.Series(cells, dtype=pl.Float64)
    return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
