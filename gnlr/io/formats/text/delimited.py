"""Reading delimited text, one block at a time so that a long file is never in memory."""

import itertools
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.backend.threads import thread_count
from gnlr.errors import InputError
from gnlr.io.formats.spreadsheet import Sheet
from gnlr.io.formats.text.decoding import count_of, with_plain_ends, without_lines
from gnlr.io.formats.text.dialect import sniff
from gnlr.io.formats.text.splitting import (
    StrayQuote,
    refuse_swallowed_records,
    regular,
    split_records,
)
from gnlr.io.options import ReadOptions
from gnlr.io.tables import arrow
from gnlr.io.tables.column import Columns, compact_triplets
from gnlr.io.tables.layout import SAMPLED_ROWS
from gnlr.io.tables.table import NOTE, Table

_SNIFFED_LINES = 200
_SNIFFED_BYTES = 1 << 20  # and at least three lines
_MOST_THREADS = 16  # each of which takes some 30 MB
_LINE_END = re.compile(rb"\r\n|\r|\n")


def first_lines(head: bytes) -> list[str]:
    ends = head.count(b"\n", 0, _SNIFFED_BYTES) + head.count(b"\r", 0, _SNIFFED_BYTES)
    return [line.decode() for line in _LINE_END.split(head, min(max(ends, 3), SAMPLED_ROWS))[:-1]]


class TextFile:
    """`blocks` are whole records of UTF-8. `roles` is as for `layout.arrange`."""

    def __init__(
        self,
        source: str,
        blocks: Iterator[bytes],
        roles: int,
        options: ReadOptions,
        separator: str | None = None,
    ) -> None:
        self.original = b""  # of a table that may be written back
        self.sheet: Sheet | None = None  # if that is what the text was made from
        if not roles:
            self.original = b"".join(blocks)
            blocks = iter([self.original])
        head = b""
        blocks = without_lines(blocks, options.skipped_lines)
        while head.count(b"\n") < _SNIFFED_LINES and (block := next(blocks, b"")):
            head += block
        lines = first_lines(head)
        try:
            self.dialect, self.layout = sniff(lines, roles, options, separator)
        except InputError as error:
            raise type(error)(f"cannot read {source}: {error}") from None
        if self.dialect.skipped_lines:
            head = _LINE_END.split(head, self.dialect.skipped_lines)[-1]
        self.source = source
        self._options = options
        self.idless: list[np.ndarray] = []  # as a `Table` has them
        self._blocks: Iterator[bytes] = itertools.chain([head], blocks)
        self._first_line = self.dialect.skipped_lines + 1

    def keep(self, start: float, stop: float, poll: Callable[[], None]) -> None:
        """Of triplets, only the blocks that start between these bytes.

        Those before are still read, since only that shows where records and lines begin.
        """

        def kept(blocks: Iterator[bytes], position: int) -> Iterator[bytes]:
            while position < stop and (block := next(blocks, None)) is not None:
                poll()
                position += len(block)
                yield block

        if not self.layout.wide:
            position = 0
            while position < start and (block := next(self._blocks, None)) is not None:
                poll()
                position += len(block)
                self._first_line += count_of(b"\n", with_plain_ends(block))
            self._blocks = kept(self._blocks, position)

    def triplets(self) -> list[Any]:
        """As a `Table` gives them, but compact, and with `Words` for text."""
        has_times = self.layout.reads_times(self._options)
        columns = Columns(len(self.layout.fields) + has_times)
        for fields, idless in self._parsed_blocks():
            columns.extend(fields)
            self.idless += idless
        whole = columns.whole()
        pa.default_memory_pool().release_unused()
        return whole

    def whole(self, trimmed: bool = True) -> Table:
        text = with_plain_ends(b"".join(self._blocks))
        return self._table(text, self._first_line, range(len(self.layout.names)), trimmed)

    def _parsed_blocks(self) -> Iterator[tuple[list[Any], list[np.ndarray]]]:
        """They come in order, while the next few are parsed on other threads."""
        threads = min(thread_count(None), _MOST_THREADS)
        first_line: Future[int] = Future()
        first_line.set_result(self._first_line)
        coming: deque[Future[Any]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for block in self._blocks:
                plain = pool.submit(with_plain_ends, block)
                next_line = pool.submit(_line_after, plain, first_line)
                coming.append(pool.submit(self._parsed_block, plain, first_line))
                first_line = next_line
                if len(coming) > threads:
                    yield coming.popleft().result()
            while coming:
                yield coming.popleft().result()

    def _parsed_block(
        self, block: Future[bytes], first_line: Future[int]
    ) -> tuple[list[Any], list[np.ndarray]]:
        """Its triplets, and the lines that were left out for want of an id."""
        wanted = {0, *self.layout.fields}
        if self.layout.time_field is not None and self.layout.reads_times(self._options):
            wanted.add(self.layout.time_field)
        table = self._table(block.result(), first_line.result(), wanted)
        fields = compact_triplets(table.triplets(), value_count=len(self.layout.fields) - 2)
        return fields, table.idless

    def _table(
        self, given: bytes, first_line: int, wanted: Collection[int], trimmed: bool = True
    ) -> Table:
        """The first column must be wanted. Those that are not may be null."""
        width = len(self.layout.names)
        text, separator = regular(given, self.dialect.separator)
        try:
            cells, spans = split_records(text, separator, width, wanted)
            for field in () if spans is None or self.layout.wide else self.layout.fields[:2]:
                refuse_swallowed_records(cells[field], spans, self.dialect.separator + separator)
        except StrayQuote as error:
            raise InputError(
                f"{self.source}, line {first_line + error.args[0]}: a quotation mark on or after "
                "this line is out of place; mend it, or leave the line out with skip_lines"
            ) from None
        has_blanks = b" " in text or b"\xc2" in text or (separator != "\t" and b"\t" in text)
        if trimmed and has_blanks:
            cells = {field: arrow.stripped(column) for field, column in cells.items()}

        length = len(cells[0])
        lines: Any = range(first_line, first_line + length)
        if spans is not None:
            lines = first_line + np.cumsum(spans) - spans
        is_blank, is_comment = _blank_and_comment_rows(cells)
        if is_blank.any() and len(wanted) < width:  # a column that was not read may have a cell
            return self._table(given, first_line, range(width), trimmed)
        is_kept = ~is_blank
        is_short = np.zeros(length, bool)
        if self.layout.wide:
            marks = np.array([line.count(separator.encode()) for line in text.split(b"\n")])
            is_full = marks[np.asarray(lines, int) - first_line] >= width - 1
            is_short = is_kept & ~is_full & (spans is None or spans == 1)
            if not trimmed:
                is_short &= ~arrow.matches(cells[0], NOTE)
            if self.layout.label_field is None:  # a row of gaps has its place, unless it is filler
                is_above_data = np.cumsum(is_kept[::-1])[::-1] > 0
                is_kept |= is_full & is_above_data
        is_kept &= ~is_comment

        unread = pa.nulls(length, arrow.TEXT)
        columns = [cells.get(field, unread) for field in range(width + 1)]
        table = Table(
            self.source, columns, lines, self.layout, self._options, decimal=self.dialect.decimal
        )
        if not is_kept.all():
            table = table.rows(np.flatnonzero(is_kept))
        if width in cells and not (is_empty := arrow.is_empty(table.columns[width])).all():
            table.fail(int(is_empty.argmin()), width, f"is past the last of {width} columns")
        if is_short[is_kept].any():
            row = int(is_short[is_kept].argmax())
            table.fail(row, 0, f"starts a line of fewer than {width} fields")
        return table


def _line_after(block: Future[bytes], first_line: Future[int]) -> int:
    return count_of(b"\n", block.result()) + first_line.result()


def _blank_and_comment_rows(cells: dict[int, pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    first = arrow.first_bytes(cells[0])
    if ((first > ord("#")) & (first < 128)).all():  # as nearly always
        return np.zeros(len(first), bool), np.zeros(len(first), bool)
    is_blank = arrow.is_empty(arrow.stripped(cells[0]))
    if is_blank.any():
        rows = pa.array(np.flatnonzero(is_blank))
        others = pa.concat_arrays([column.take(rows) for column in cells.values()])
        is_empty = arrow.is_empty(arrow.stripped(others))
        is_blank[is_blank] = is_empty.reshape(len(cells), -1).all(axis=0)
    return is_blank, arrow.matches(cells[0], "^# ")
