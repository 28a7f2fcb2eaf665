"""Lines that each list the ids of a row's columns: after the row's own or, in a basket, alone."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from gnlr.deferred import pl
from gnlr.errors import InputError, warn
from gnlr.io.formats.text.decoding import with_plain_ends
from gnlr.io.formats.text.dialect import split
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.column import Columns
from gnlr.io.tables.evidence import NUMBER, role_of
from gnlr.io.tables.layout import Layout
from gnlr.io.tables.roles import is_role_name
from gnlr.io.tables.table import integers_or_text

_HAS_SEPARATORS = re.compile(rb"[,;|]|\t[^\t\r\n]+\t[^\t\r\n]")  # then a blank may be part of an id
_HEAD, _RAGGED = 1 << 16, 0.7  # bytes; and the most that lines of one length are of all
_NUMBERED = re.compile(r"(\D*)(\d+)")
_QUOTED = r'"(?:[^"]|"")*"'


def layout_of_ragged(source: str, head: bytes, options: ReadOptions) -> str:
    """Lines of many lengths are baskets if their first ids are like the others."""
    if options.layout != "auto" or options.columns or options.skip or options.header:
        return options.layout
    lines = [
        x
        for x in head[:_HEAD].decode(errors="ignore").splitlines()[:-1][:200]
        if x.strip() and x[0] != "#"
    ]
    separator = next((x for x in ",;\t|" if 3 * sum(x in line for line in lines) > len(lines)), " ")
    rows = [split(line, separator) for line in lines[1:]]
    widths, is_padded = Counter(map(len, rows)), False
    if len(widths) == 1 and not any(NUMBER.fullmatch(cell) for row in rows for cell in row):
        widths, is_padded = Counter(sum(map(bool, row)) for row in rows), True
    if (
        len(widths) < 3
        or max(widths.values()) > _RAGGED * len(rows)
        or "::" in lines[-1]
        or any('"' in x and x.count('"') % 2 for x in lines)
    ):
        return "auto"
    firsts, others = [row[0] for row in rows if row], {cell for row in rows for cell in row[1:]}
    are_items = len(set(firsts)) < 0.9 * len(firsts) or not any(map(NUMBER.fullmatch, firsts))
    if (
        are_items
        and 3 * sum(cell in others for cell in firsts) > len(firsts)
        and not any(map(is_role_name, split(lines[0], separator)[:1]))
    ):
        return "baskets"
    if is_padded or min(widths) >= 3:
        return "auto"
    raise InputError(
        f"the lines of {source} have from {min(widths)} to {max(widths)} fields; if each is a row "
        "id and its columns pass layout='lists', and if it has columns alone, layout='baskets'"
    )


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
        lists = lines.str.replace(r"^# .*", "").str.extract_all(self._id)
        lengths = lists.list.len().to_numpy().astype(np.int64)
        if (
            first_line == 1
            and lengths.any()
            and self._is_header(lists[first := int(np.argmax(lengths > 0))])
        ):
            lengths[first] = 0
        if not len(kept := np.flatnonzero(lengths > has_ids)):
            return [np.zeros(0, np.int32)] * 2
        owners, cols = (
            np.repeat(kept, lengths[kept] - has_ids),
            lists.gather(kept).list.slice(has_ids).explode(),
        )
        rows = (
            lists.list.first().gather(owners)
            if has_ids
            else pl.Series(owners + first_line).cast(pl.String)
        )
        if has_ids and first_line == 1:
            self._warn_if_baskets(lists.list.first().gather(kept), cols)
        if (listed := cols.str.contains(r'^\[|\]$|^"\[.*\]"$')).any():
            raise InputError(
                f"{self.source} has {cols.filter(listed)[0][:40]!r}, which is a list and no id; "
                "write the ids with no brackets or quotation marks around them all"
            )
        return [integers_or_text(_unquoted(ids), pl.Int64) for ids in (rows, cols)]

    def _is_header(self, ids: pl.Series) -> bool:
        """That of baskets numbers their places, as in item1, item2."""
        if self._options.header is not None:
            return self._options.header
        places = [found.groups() for found in map(_NUMBERED.fullmatch, ids) if found]
        stems, numbers = {stem for stem, _ in places}, [x.lstrip("0") for _, x in places]
        is_numbered = len(ids) == len(places) > 2 and numbers == [
            str(k + 1) for k in range(len(ids))
        ]
        is_named = len(stems) == 1 and role_of(min(stems)) is not None
        return role_of(ids[0]) is not None or (is_numbered and is_named)

    def _warn_if_baskets(self, firsts: pl.Series, others: pl.Series) -> None:
        if 2 * firsts.n_unique() < len(firsts) > 20 and not firsts.str.contains(r"^\d+$").all():
            shared = firsts.is_in(others.unique().to_list()).sum()
            if 2 * shared > len(firsts):
                advice = "if it has none, pass layout='baskets'"
                warn(f"the row ids of {self.source} are like its columns; {advice}")


def _unquoted(ids: pl.Series) -> pl.Series:
    return ids.str.replace(r'^"(.*)"$', "$1").str.replace_all('""', '"', literal=True)
