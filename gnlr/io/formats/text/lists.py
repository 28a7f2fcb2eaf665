"""Lines that each list the ids of a row's columns: after the row's own or, in a basket, alone."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gnlr.deferred import pl
from gnlr.errors import InputError, warn
from gnlr.io.formats.text.decoding import with_plain_ends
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
        self.numbers_its_rows = options.layout == "baskets"
        head = next(blocks, b"")
        self._blocks = itertools.chain([head], blocks)
        marked = _HAS_SEPARATORS.search(re.sub(rb'(?m)"[^"]*"|^#.*', b"x", head))
        self._id = _QUOTED + (r"|[^,;|\s](?:[^,;|\t]*[^,;|\s])?" if marked else r"|\S+")

    def triplets(self) -> list[Any]:
        """The row ids and the column ids. A basket's id is the number of its line."""
        columns, position, line, part = Columns(2), 0, 1, self._part
        for block in self._blocks:
            part.poll()
            if part.start * self._size <= position < part.stop * max(self._size, 1):
                columns.extend(self._pairs(block, line))
            position, line = position + len(block), line + with_plain_ends(block).count(b"\n")
        return columns.whole()

    def _pairs(self, block: bytes, first_line: int) -> list[Any]:
        lines = pl.Series(re.split(r"\r\n?|\n", block.decode()), dtype=pl.String).str.strip_chars()
        has_ids = int(not self.numbers_its_rows)
        lines = lines.str.replace(r"^([^\s:]+):(\s|$)", "$1\t") if has_ids else lines
        lists = lines.str.replace(r"^(# .*|sep=.?$)", "").str.extract_all(self._id)
        lengths = lists.list.len().to_numpy().astype(np.int64)
        first = int(np.argmax(lengths > 0))
        if first_line == 1 and lengths[first] and self._is_header(lists[first]):
            lengths[first] = 0
        if not len(kept := np.flatnonzero(lengths > has_ids)):
            return [np.zeros(0, np.int32)] * 2
        owners = np.repeat(kept, lengths[kept] - has_ids)
        cols = lists.gather(kept).list.slice(has_ids).explode()
        rows = lists.list.first().gather(owners) if has_ids else pl.Series(owners + first_line)
        if has_ids and first_line == 1:
            self._warn_if_baskets(lists.list.first().gather(kept), cols)
        if (listed := cols.str.contains(r'^\[|\]$|^"\[.*\]"$')).any():
            raise InputError(
                f"{self.source} has {cols.filter(listed)[0][:40]!r}, which is a list and no id; "
                "write the ids with no brackets or quotation marks around them all"
            )
        return [integers_or_text(_unquoted(ids.cast(pl.String)), pl.Int64) for ids in (rows, cols)]

    def _is_header(self, ids: pl.Series) -> bool:
        """That of baskets numbers their places, as in item1, item2."""
        if self._options.header is not None:
            return self._options.header
        stem = ids[0].rstrip("0123456789")
        is_numbered = len(ids) > 2 and ids.to_list() == [f"{stem}{k + 1}" for k in range(len(ids))]
        return role_of(stem if is_numbered else ids[0]) is not None

    def _warn_if_baskets(self, firsts: pl.Series, others: pl.Series) -> None:
        if 2 * firsts.n_unique() < len(firsts) > 20 and not firsts.str.contains(r"^\d+$").all():
            shared = firsts.is_in(others.unique().to_list()).sum()
            if 2 * shared > len(firsts):
                advice = "if it has none, pass layout='baskets'"
                warn(f"the row ids of {self.source} are like its columns; {advice}")


def _unquoted(ids: pl.Series) -> pl.Series:
    return ids.str.replace(r'^"(.*)"$', "$1").str.replace_all('""', '"', literal=True)
