"""Lines that each list the ids of a row's columns: after the row's own or, in a basket, alone."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.errors import InputError, warn
from gnlr.io.formats.text.decoding import with_plain_ends
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables import arrow
from gnlr.io.tables.column import Columns
from gnlr.io.tables.evidence import role_of
from gnlr.io.tables.layout import Layout

_HAS_SEPARATORS = re.compile(rb"[,;|]|\t[^\t\r\n]+\t[^\t\r\n]")  # then a blank may be part of an id
_QUOTED = r'"(?:[^"]|"")*"'
_ID_AND_COLON = re.compile(r"^([^\s:]+):(\s|$)")
_COMMENT = re.compile(r"# |sep=.?$")


class ListsFile:
    """`blocks` are whole lines of UTF-8. Only those that start within the part are read."""

    def __init__(
        self, part: Part, blocks: Iterator[bytes], size: int, options: ReadOptions
    ) -> None:
        self.source = str(part.path)
        self._part = part
        self._size = size
        self._options = options
        self.layout = Layout(["", ""], [0, 1], numbers_its_rows=options.layout == "baskets")
        head = next(blocks, b"")
        self._blocks = itertools.chain([head], blocks)
        marked = _HAS_SEPARATORS.search(re.sub(rb'(?m)"[^"]*"|^#.*', b"x", head))
        unquoted = r"[^,;|\s](?:[^,;|\t]*[^,;|\s])?" if marked else r"\S+"
        self._id = re.compile(f"{_QUOTED}|{unquoted}")

    def triplets(self) -> list[Any]:
        """The row ids and the column ids. A basket's id is the number of its line."""
        columns = Columns(2)
        position = 0
        line = 1
        part = self._part
        for block in self._blocks:
            part.poll()
            if part.start * self._size <= position < part.stop * max(self._size, 1):
                columns.extend(self._pairs(block, line))
            position = position + len(block)
            line = line + with_plain_ends(block).count(b"\n")
        return columns.whole()

    def _pairs(self, block: bytes, first_line: int) -> list[Any]:
        lines = re.split(r"\r\n?|\n", block.decode())
        numbered = enumerate(map(self._ids_of, lines), first_line)
        lists = {number: ids for number, ids in numbered if ids}
        top = sorted(lists)[:4] if first_line == 1 else []
        if len(top) == 4 and top[1] > top[0] + 1 and top[3] == top[1] + 2:  # a title, set apart
            del lists[top[0]]
        if first_line == 1 and lists and self._is_header(lists[min(lists)]):
            del lists[min(lists)]
        if self.layout.numbers_its_rows:
            owners = {number: str(number) for number in lists}
        else:
            owners = {number: ids.pop(0) for number, ids in lists.items()}
        lists = {number: ids for number, ids in lists.items() if ids}
        rows = [owners[number] for number in lists]
        columns = list(itertools.chain.from_iterable(lists.values()))
        if first_line == 1 and not self.layout.numbers_its_rows:
            self._warn_if_baskets(rows, columns)

        column_ids = arrow.text_of(columns)
        is_list = arrow.matches(column_ids, r'^\[|\]$|^"\[.*\]"$')
        if is_list.any():
            raise InputError(
                f"{self.source} has {columns[is_list.argmax()][:40]!r}, which is a list and no id; "
                "write the ids with no brackets or quotation marks around them all"
            )
        places = np.repeat(np.arange(len(rows)), list(map(len, lists.values())))
        return [_as_ids(arrow.text_of(rows).take(places)), _as_ids(column_ids)]

    def _ids_of(self, line: str) -> list[str]:
        line = line.strip()
        if not self.layout.numbers_its_rows:
            line = _ID_AND_COLON.sub("\\1\t", line)
        return [] if _COMMENT.match(line) else self._id.findall(line)

    def _is_header(self, ids: list[str]) -> bool:
        """That of baskets numbers their places, as in item1, item2."""
        if self._options.header is not None:
            return self._options.header
        stem = ids[0].rstrip("0123456789")
        is_numbered = len(ids) > 2 and ids == [f"{stem}{k + 1}" for k in range(len(ids))]
        return role_of(stem if is_numbered else ids[0]) is not None

    def _warn_if_baskets(self, firsts: list[str], others: list[str]) -> None:
        repeat_often = 2 * len(set(firsts)) < len(firsts) > 20
        if repeat_often and not all(map(str.isdecimal, firsts)):
            columns = set(others)
            if 2 * sum(first in columns for first in firsts) > len(firsts):
                advice = "if it has none, pass layout='baskets'"
                warn(f"the row ids of {self.source} are like its columns; {advice}")


def _as_ids(text: pa.Array) -> Any:
    if ord('"') in arrow.first_bytes(text):
        text = arrow.replaced(arrow.replaced(text, '^"(.*)"$', r"\1"), '""', '"')
    ids = arrow.integers_or_text(text)
    return ids if isinstance(ids, np.ndarray) else ids.dictionary_encode()
