"""Parquet files, with the index that pandas stored and the keys in their folders' names."""

import contextlib
import re
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from gnlr.backend import HOST
from gnlr.errors import InputError, NoData
from gnlr.io.formats.frames import takes_labels, typed_table, with_labels
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables import arrow
from gnlr.io.tables.layout import SAMPLED_ROWS
from gnlr.io.tables.table import Table

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def parquet_table(part: Part, file: IO[bytes], roles: int, options: ReadOptions) -> Table:
    """Only triplets are cut: of a wide table, every part is the whole."""
    try:
        return _table(part, pyarrow.parquet.ParquetFile(file), roles, options)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{part.path} is truncated or damaged Parquet: {error}") from None


def _table(part: Part, file: Any, roles: int, options: ReadOptions) -> Table:
    source = str(part.path)
    length = file.metadata.num_rows
    stored_names = file.schema_arrow.names
    index = _pandas_index(file.schema_arrow)
    places = list(range(len(stored_names)))
    if roles:  # or else it is to be written back as it is
        places = [k for k in places if not _UNNAMED_INDEX.fullmatch(stored_names[k])]
        places.sort(key=lambda k: stored_names[k] not in index)
    names = [stored_names[k] for k in places]
    keys = {key: _key(value) for key, value in part.keys if key not in names}

    def columns_of(rows: Any) -> list[pa.Array]:
        own = [arrow.in_one_piece(rows.column(k)) for k in places]
        return own + [pa.repeat(value, len(rows)) for value in keys.values()]

    first_rows = next(file.iter_batches(SAMPLED_ROWS), None)
    if first_rows is None:
        raise NoData(f"{source} is empty")
    head = typed_table(source, [*names, *keys], columns_of(first_rows), roles, options)
    first = 0
    end = length
    if not head.layout.wide:
        first = int(length * min(part.start, 1))
        end = int(length * min(part.stop, 1))
    needed = 8 * (end - first) * len(names)
    HOST.require_memory(needed, f"{source}, with {length:,} rows,", "use a part of it")
    rows = _rows(file, first, end)
    table = replace(head, columns=columns_of(rows), lines=range(first + 1, first + len(rows) + 1))

    if not (roles and len(index) == 1 and index[0] not in names and takes_labels(table)):
        return table
    if index[0] in stored_names:
        return with_labels(table, arrow.in_one_piece(rows.column(index[0])))
    if isinstance(index[0], range) and len(index[0][:length]) == length:
        return with_labels(table, pa.array(index[0][:length]))
    return table


def _rows(file: Any, first: int, end: int) -> pa.Table:
    """Only the row groups that hold them are read."""
    sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    starts = np.cumulative_sum(sizes, include_initial=True)
    groups = np.flatnonzero((starts[1:] > first) & (starts[:-1] < end)).tolist()
    if not groups:
        return file.schema_arrow.empty_table()
    return file.read_row_groups(groups).slice(first - starts[groups[0]], end - first)


def _pandas_index(schema: pa.Schema) -> list[Any]:
    """The columns in which pandas stored an index, or the range that it was."""
    with contextlib.suppress(LookupError, TypeError, ValueError):
        return [
            each if isinstance(each, str) else range(each["start"], each["stop"], each["step"])
            for each in schema.pandas_metadata["index_columns"]
        ]
    return []


def _key(value: str) -> pa.Scalar:
    """That of a partition, as a number if it is written as one."""
    if re.fullmatch(r"0|-?[1-9]\d{0,17}", value):
        return pa.scalar(int(value))
    if re.fullmatch(r"-?\d+\.\d+", value):
        return pa.scalar(float(value))
    return pa.scalar(None if value == _NO_KEY else value, arrow.TEXT)
