"""Telling what a file is by its first bytes, and handing it to its reader."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from gnlr.errors import InputError
from gnlr.files import UNREADABLE, reason, unwrapped
from gnlr.io.formats import hdf5, matrices, spreadsheet
from gnlr.io.formats.text.decoding import text_blocks, without_lines
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.formats.text.json_lines import STARTS_AS_JSON, json_table
from gnlr.io.formats.text.lists import ListsFile
from gnlr.io.formats.text.netflix import STARTS_WITH_A_MOVIE, as_triplets
from gnlr.io.formats.text.ragged import layout_of
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.evidence import role_of
from gnlr.io.tables.table import Table

_MATRIX_MARKET = re.compile(rb"(\xef\xbb\xbf)?\s*%%?MatrixMarket", re.IGNORECASE)


@contextmanager
def opened(part: Part, roles: int, options: ReadOptions) -> Iterator[Any]:
    """A `TextFile`, a `ListsFile`, a `Table` or a matrix. `roles` is as for `layout.arrange`.

    Triplets in text or Parquet are cut to the part. Of all else, the first part is the whole and
    the others are None.
    """
    try:
        with ExitStack() as stack:
            yield _by_content(part, *unwrapped(part.path, stack), roles, options)
    except (*UNREADABLE, NotImplementedError) as error:
        raise InputError(f"cannot read {part.path}: {reason(error)}") from None


def _by_content(
    part: Part, stream: io.BufferedReader, size: int, roles: int, options: ReadOptions
) -> Any:
    name = str(part.path)
    head = stream.peek(64)
    found: TextFile | Table
    file: IO[bytes]
    if options.skip_lines is not None and (
        head.startswith((b"PAR1", b"\x93NUMPY", b"MATLAB ")) or _MATRIX_MARKET.match(head)
    ):
        raise InputError(f"{name} has no lines of a table, so it takes no skip_lines")
    if head.startswith(b"PAR1"):
        on_disk = isinstance(stream.raw, io.FileIO) and stream.seekable()
        file = stream if on_disk else io.BytesIO(stream.read())
        from gnlr.io.formats.parquet import parquet_table  # whose import would slow any other file

        found = parquet_table(part, file, roles, options)
    elif head.startswith(hdf5.MARKS):
        file = stream if stream.seekable() else io.BytesIO(stream.read())
        return None if part.start else hdf5.hdf5_matrix(name, file)
    elif head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as .xlsx or CSV")
    elif head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ")) or _MATRIX_MARKET.match(head):
        if part.start:
            return None
        return _indivisible(name, stream, roles, options)
    else:
        blocks = text_blocks(name, stream, options.encoding)
        head = next(blocks, b"")
        blocks = itertools.chain([head], blocks)
        if STARTS_AS_JSON.match(head):
            blocks = without_lines(blocks, options.skipped_lines)
            if part.start:
                return None
            return json_table(name, b"".join(blocks), roles, options)
        if roles > 1 and not STARTS_WITH_A_MOVIE.match(head):
            options = replace(options, layout=layout_of(name, head, options))
        if options.has_lists and roles:
            return ListsFile(part, without_lines(blocks, options.skipped_lines), size, options)
        if STARTS_WITH_A_MOVIE.match(head):
            blocks = as_triplets(blocks)
        found = TextFile(name, blocks, roles, options)
        found.keep(part.start * size, part.stop * max(size, 1), part.poll)
        lost = [
            key
            for key, _ in part.keys
            if key not in found.layout.names and role_of(key) is not None
        ]
        if lost:
            raise InputError(
                f"{name} has its {lost[0]!r} in a folder's name, which only Parquet may"
            )
    return None if part.start and found.layout.wide else found


def _indivisible(name: str, stream: io.BufferedReader, roles: int, options: ReadOptions) -> Any:
    if _MATRIX_MARKET.match(stream.peek(64)):
        return matrices.matrix_market(name, b"".join(text_blocks(name, stream, options.encoding)))
    content = stream.read()
    if content.startswith(b"MATLAB "):
        return matrices.matlab(name, content, roles, options)
    if content.startswith(b"\x93NUMPY"):
        return matrices.npy(name, content, roles, options)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return matrices.npz(name, content, roles, options)
    sheet = spreadsheet.Sheet(name, content, options.sheet)
    blocks = sheet.blocks()
    if options.has_lists and roles:
        return ListsFile(Part(Path(name)), without_lines(blocks, options.skipped_lines), 0, options)
    file = TextFile(name, blocks, roles, options, "\t")
    file.sheet = sheet
    return file
