"""JSON lines, with one record on each line; or one JSON list of records."""

import io
import json
import re

from gnlr.errors import InputError
from gnlr.io.deferred import pl
from gnlr.io.formats.frames import typed_table
from gnlr.io.options import ReadOptions
from gnlr.io.tables.table import Table

STARTS_AS_JSON = re.compile(rb"""\s*(\[\s*)?\{\s*["']""")


def json_table(source: str, text: bytes, roles: int, options: ReadOptions) -> Table:
    is_list = text.lstrip().startswith(b"[")
    try:
        frame = (pl.read_json if is_list else pl.read_ndjson)(
            io.BytesIO(text), infer_schema_length=None
        )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(
            f"cannot read {source} as JSON: {_cause(text, is_list) or error}"
        ) from None
    return typed_table(source, frame.columns, frame.get_columns(), roles, options)


def _cause(text: bytes, is_list: bool) -> str | None:
    """Polars does not say which line is at fault."""
    for number, line in enumerate([text] if is_list else text.split(b"\n")):
        try:
            json.loads(line.strip() or b"{}")
        except json.JSONDecodeError as error:
            return f"line {number + error.lineno}: {error.msg[:1].lower()}{error.msg[1:]}"
    return None
