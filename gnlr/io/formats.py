"""Telling what a file is by its first bytes, and handing it to its reader."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gnlr.errors import InputError
from gnlr.io import frames, matrices, spreadsheet
from gnlr.io.decoding import text_blocks
from gnlr.io.files import UNREADABLE, ratings_file, reason, unwrapped
from gnlr.io.options import ReadOptions
from gnlr.io.text import TextFile

_MATRIX_MARKET = re.compile(rb"(\xef\xbb\xbf)?\s*%%?MatrixMarket", re.IGNORECASE)


@contextmanager
def opened(source: Any, roles: int, options: ReadOptions) -> Iterator[Any]:
    """A `TextFile`, a `Table` or a matrix. `roles` is as for `layout.arrange`."""
    if not isinstance(source, str | os.PathLike):
        yield frames.frame_table("the data frame", source, roles, options)
        return
    path = ratings_file(source)
    try:
        with ExitStack() as stack:
            yield _by_content(str(path), unwrapped(path, stack), roles, options)
    except UNREADABLE as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None


def _by_content(name: str, stream: io.BufferedReader, roles: int, options: ReadOptions) -> Any:
    head = stream.peek(64)
    if head.startswith(b"PAR1"):
        return frames.parquet_table(name, io.BytesIO(stream.read()), roles, options)
    if head.startswith(b"\x93NUMPY"):
        return matrices.npy(name, stream.read(), roles, options)
    if _MATRIX_MARKET.match(head):
        return matrices.matrix_market(name, b"".join(text_blocks(name, stream, options.encoding)))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as .xlsx or CSV")
    if not head.startswith(b"PK\x03\x04"):
        return TextFile(name, text_blocks(name, stream, options.encoding), roles, options)
    content = stream.read()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_workbook = "xl/workbook.xml" in archive.namelist()
    if is_workbook:
        return TextFile(
            name, spreadsheet.sheet_as_text(name, content, options.sheet), roles, options, "\t"
        )
    return matrices.npz(name, content, roles, options)
