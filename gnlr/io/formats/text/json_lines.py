"""JSON lines, with one record on each line; or one JSON list of records."""

import io
import json
import re

from gnlr.deferred import pl
from gnlr.errors import InputError
from gnlr.io.formats.frames import typed_table
from gnlr.io.formats.text.decoding import with_plain_ends
from gnlr.io.options import ReadOptions
from gnlr.io.tables.table import Table

STARTS_AS_JSON = re.compile(rb"""\s*(\[\s*)?\{\s*["']""")
_STRING_OR_NAN = re.compile(rb'("(?:[^"\\]|\\.)*+")|NaN')


def json_table(source: str, text: bytes, roles: int, options: ReadOptions) -> Table:
    is_list, text = text.lstrip().startswith(b"["), with_plain_ends(text)
    if b"NaN" in text:  # as Python writes a gap, though JSON has no such word
        text = _STRING_OR_NAN.sub(lambda found: found[1] or b"null", text)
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
            json.loads(line.strip() or b"{}", parse_constant=_refuse_constant)
        except json.JSONDecodeError as error:
            return f"line {number + error.lineno}: {error.msg[:1].lower()}{error.msg[1:]}"
        except OverflowError as error:
            return f"line {number + 1}: {error} is not a finite number"
    return None


def _refuse_constant(word: str) -> None:
    raise OverflowError(word)
