"""JSON lines, with one record on each line; or one JSON list of records."""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from gnlr.errors import InputError
from gnlr.io.formats.frames import typed_table
from gnlr.io.formats.text.decoding import with_plain_ends
from gnlr.io.options import ReadOptions
from gnlr.io.tables import arrow
from gnlr.io.tables.table import Table

STARTS_AS_JSON = re.compile(rb"""\s*(\[\s*)?\{\s*["']""")


def json_table(source: str, text: bytes, roles: int, options: ReadOptions) -> Table:
    text = with_plain_ends(text)
    is_list = text.lstrip().startswith(b"[")
    columns = None if is_list else _by_arrow(text)
    if columns is None:
        columns = _columns_of(_records(source, text, is_list))
    return typed_table(source, list(columns), list(columns.values()), roles, options)


def _by_arrow(text: bytes) -> dict[str, pa.Array] | None:
    """None if Arrow cannot read it, as when a column mixes types, or would change a value."""
    try:
        table = pyarrow.json.read_json(pa.py_buffer(text))
        dates = [field.name for field in table.schema if pa.types.is_timestamp(field.type)]
        if dates:
            as_text = pa.schema(dict.fromkeys(dates, arrow.TEXT))
            again = pyarrow.json.ParseOptions(explicit_schema=as_text)
            table = pyarrow.json.read_json(pa.py_buffer(text), parse_options=again).select(
                table.column_names
            )
    except pa.ArrowException:
        return None
    columns = dict(zip(table.column_names, map(arrow.in_one_piece, table.columns), strict=True))
    floats = [arrow.to_numpy(each) for each in columns.values() if each.type == pa.float64()]
    has_lost_digits = any((np.abs(each) >= 2**63).any() for each in floats)
    return None if has_lost_digits else columns


def _records(source: str, text: bytes, is_list: bool) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for number, line in enumerate([text] if is_list else text.split(b"\n"), 1):
        if not line.strip():
            continue
        try:
            parsed = json.loads(line, parse_constant=_gap_if_nan)
            records += parsed if is_list else [parsed]
            if all(isinstance(each, dict) for each in (parsed if is_list else [parsed])):
                continue
            cause = "a record must be an object"
        except json.JSONDecodeError as error:
            number += error.lineno - 1
            cause = error.msg[:1].lower() + error.msg[1:]
        except (ValueError, RecursionError) as error:
            cause = str(error)
        raise InputError(f"cannot read {source} as JSON: line {number}: {cause}")
    return records


def _gap_if_nan(word: str) -> None:
    """Python writes a gap as NaN, though JSON has no such word."""
    if word != "NaN":
        raise ValueError(f"{word} is not a finite number")


def _columns_of(records: list[dict[str, Any]]) -> dict[str, pa.Array]:
    names = dict.fromkeys(name for record in records for name in record)
    return {name: _column([record.get(name) for record in records]) for name in names}


def _column(cells: list[Any]) -> pa.Array:
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):
        return arrow.from_objects(cells)
