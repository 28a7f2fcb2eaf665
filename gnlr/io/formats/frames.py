"""Tables whose columns have types: pandas and Polars frames, and Parquet files."""

from __future__ import annotations

import contextlib
import io
import json
import re
from dataclasses import replace
from typing import IO, Any

import numpy as np

from gnlr.backend import select_backend
from gnlr.deferred import pl
from gnlr.errors import InputError, NoData
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.layout import SAMPLED_CELLS, SAMPLED_ROWS, arrange
from gnlr.io.tables.table import Table

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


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
    if _takes_labels(table, options) and not np.array_equal(frame.index, np.arange(len(frame))):
        return _with_labels(table, _series(frame.index.to_series()))
    return table


def _takes_labels(table: Table, options: ReadOptions) -> bool:
    return table.layout.wide and table.layout.label_field is None and options.row_labels is None


def _with_labels(table: Table, labels: pl.Series) -> Table:
    names = table.layout.names
    layout = table.layout._replace(names=[*names, ""], label_field=len(names))
    return replace(table, columns=[*table.columns, labels], layout=layout)


def parquet_table(part: Part, file: IO[bytes], roles: int, options: ReadOptions) -> Table:
    """Only triplets are cut: of a wide table, every part is the whole."""
    source = str(part.path)
    try:
        index = _pandas_index(file)
        names = in_file = (lazy := pl.scan_parquet(file)).collect_schema().names()
        rows = lazy.select(pl.len()).collect().item()
        stored = [x for x in index if x in names]
        if roles:  # else it is to be written back as it is
            front = [x for x in stored if not _UNNAMED_INDEX.fullmatch(x)]
            rest = [x for x in names if x not in stored and not _UNNAMED_INDEX.fullmatch(x)]
            names = front + rest
        keys = [_key(value).alias(key) for key, value in part.keys if key not in names]
        chosen = lazy.select(pl.nth(list(map(in_file.index, names)))).with_columns(keys)
        head = frame_table(source, chosen.head(SAMPLED_ROWS), roles, options)
        first, end = (int(rows * min(fraction, 1)) for fraction in (part.start, part.stop))
        first, end = (0, rows) if head.layout.wide else (first, end)
        select_backend("cpu").require_memory(
            8 * (end - first) * len(names), f"{source}, with {rows:,} rows,", "use a part of it"
        )
        columns = chosen.slice(first, end - first).collect().get_columns()
        table = replace(head, columns=columns, lines=range(first + 1, end + 1))
        if roles and len(index) == 1 and index[0] not in names and _takes_labels(table, options):
            labels = (
                lazy.select(stored).collect().to_series() if stored else pl.Series(index[0][:rows])
            )
            return _with_labels(table, labels) if len(labels) == rows else table
        return table
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"{source} is truncated or damaged Parquet: {error}") from None


def _pandas_index(file: IO[bytes]) -> list[Any]:
    """The columns in which pandas stored an index, or the range that it was."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - 8, 0))
    file.seek(max(size - 8 - int.from_bytes(file.read(4), "little"), 0))
    footer = io.BytesIO(b"PAR1" + file.read())  # of a file, Polars would move the position
    file.seek(0)
    with contextlib.suppress(LookupError, TypeError, ValueError):
        return [
            each if isinstance(each, str) else range(each["start"], each["stop"], each["step"])
            for each in json.loads(pl.read_parquet_metadata(footer)["pandas"])["index_columns"]
        ]
    return []


def _key(value: str) -> pl.Expr:
    """Of a partition, as a number if it is written as one."""
    if re.fullmatch(r"0|-?[1-9]\d{0,17}", value):
        return pl.lit(int(value), pl.Int64)
    if re.fullmatch(r"-?\d+\.\d+", value):
        return pl.lit(float(value), pl.Float64)
    return pl.lit(None if value == _NO_KEY else value, pl.String)


def typed_table(
    source: str, names: list[str], columns: list[pl.Series], roles: int, options: ReadOptions
) -> Table:
    if not columns or not len(columns[0]):
        raise NoData(f"{source} is empty")
    count = min(max(SAMPLED_CELLS // len(columns), 200), SAMPLED_ROWS)
    heads = (column.head(count).to_list() for column in columns)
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
