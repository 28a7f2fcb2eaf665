"""Lines that each have a row id, and then the ids of that row's columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gnlr.errors import InputError
from gnlr.io.deferred import pl
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.column import Columns
from gnlr.io.tables.evidence import role_of
from gnlr.io.tables.layout import Layout
from gnlr.io.tables.table import integers_or_text

_HAS_SEPARATORS = re.compile(rb"[,;|]|\t[^\t\r\n]+\t[^\t\r\n]")  # then a blank may be part of an id
_QUOTED = r'"(?:[^"]|"")*"'


class ListsFile:
    """`blocks` are whole lines of UTF-8. Only those that start within the part are read."""

    layout = Layout(["", ""], [0, 1])

    def __init__(
        self, part: Part, blocks: Iterator[bytes], size: int, options: ReadOptions
    ) -> None:
        self.source, self._part, self._size, self._options = str(part.path), part, size, options
        head = next(blocks, b"")
        self._blocks = itertools.chain([head], blocks)
        marked = _HAS_SEPARATORS.search(re.sub(rb'(?m)"[^"]*"|^#.*', b"x", head))
        self._id = _QUOTED + (r"|[^,;|\s](?:[^,;|\t]*[^,;|\s])?" if marked else r"|\S+")

    def triplets(self) -> list[Any]:
        """The row ids and the column ids."""
        columns, position, part = Columns(2), 0, self._part
        for block in self._blocks:
            part.poll()
            if part.start * self._size <= position < part.stop * max(self._size, 1):
                columns.extend(self._pairs(block, is_first=position == 0))
            position += len(block)
        return columns.whole()

    def _pairs(self, block: bytes, is_first: bool) -> list[Any]:
        lines = pl.Series(re.split(r"\r\n?|\n", block.decode()), dtype=pl.String).str.strip_chars()
        lines = lines.filter((lines != "") & ~lines.str.starts_with("# "))
        lists = lines.str.replace(r"^([^\s:]+):(\s|$)", "$1\t").str.extract_all(self._id)
        lists = lists.filter(lists.list.len() > 0)
        if is_first and len(lists) and self._is_header(lists[0]):
            lists = lists[1:]
        lists = lists.filter(lists.list.len() > 1)
        if not len(lists):
            return [np.zeros(0, np.int32)] * 2
        owners = np.repeat(np.arange(len(lists)), lists.list.len().to_numpy() - 1)
        rows, cols = lists.list.first().gather(owners), lists.list.slice(1).explode()
        if (listed := cols.str.contains(r'^\[|\]$|^"\[.*\]"$')).any():
            raise InputError(
                f"{self.source} has {cols.filter(listed)[0][:40]!r}, which is a list and no id; "
                "write the ids with no brackets or quotation marks around them all"
            )
        return [integers_or_text(_unquoted(ids), pl.Int64) for ids in (rows, cols)]

    def _is_header(self, ids: pl.Series) -> bool:
        given = self._options.header
        return role_of(ids[0]) is not None if given is None else given


def _unquoted(ids: pl.Series) -> pl.Series:
    return ids.str.replace(r'^"(.*)"$', "$1").str.replace_all('""', '"', literal=True)
