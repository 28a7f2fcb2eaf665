"""Reading delimited text, one block at a time so that a long file is never in memory."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.deferred import pl
from gnlr.errors import InputError
from gnlr.io.formats.spreadsheet import Sheet
from gnlr.io.formats.text.decoding import with_plain_ends, without_lines
from gnlr.io.formats.text.dialect import sniff
from gnlr.io.formats.text.plain_text import PlainParser
from gnlr.io.formats.text.separators import with_bare_quotes_escaped
from gnlr.io.options import ReadOptions
from gnlr.io.tables.column import Columns, compact_triplets
from gnlr.io.tables.layout import SAMPLED_ROWS
from gnlr.io.tables.table import NOTE, Table, as_days_if_named, without_markers

_SNIFFED_LINES = 200
_SNIFFED_BYTES = 1 << 20  # and at least three lines
_LINE_END = re.compile(rb"\r\n|\r|\n")
_OUTER_BLANKS = re.compile(rb"(?m)^[ \t]+|[ \t]+(?=\r?$)")
_BLANKS_OUTSIDE_QUOTES = re.compile(rb'("[^"]*")|[ \t]+')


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
        head, blocks = b"", without_lines(blocks, options.skipped_lines)
        while head.count(b"\n") < _SNIFFED_LINES and (block := next(blocks, b"")):
            head += block
        lines = first_lines(head)
        try:
            self.dialect, self.layout = sniff(lines, roles, options, separator)
        except InputError as error:
            raise type(error)(f"cannot read {source}: {error}") from None
        if self.dialect.skipped_lines:
            head = _LINE_END.split(head, self.dialect.skipped_lines)[-1]
        self.source, self._options = source, options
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
                self._first_line += with_plain_ends(block).count(b"\n")
            self._blocks = kept(self._blocks, position)

    def triplets(self) -> list[Any]:
        layout, line = self.layout, self._first_line
        time = layout.time_field if self._options.wants_times else None
        parser = PlainParser(self.dialect.separator, len(layout.names))
        values = slice(2, len(layout.fields))
        is_plain = self.dialect.decimal != "," and not (
            self._options.event_weights or self._options.own_words
        )
        columns, run, letters = Columns(len(layout.fields) + (time is not None)), Columns(), ""

        def end_run() -> None:
            """A run is of plain blocks whose ids are of one kind."""
            if fields := run.whole():
                for side in (side for side in (0, 1) if letters[side].isupper()):
                    fields[side] = parser.ids(side, fields[side])
                columns.extend(fields)

        parsed = parser.each_parsed(self._blocks, layout.fields, time)
        for block, plain, own in parsed if is_plain else ((x, None, "") for x in self._blocks):
            if plain is None or own != letters:
                end_run()
            if (fields := plain) is None:
                block = with_plain_ends(block)
                fields = replace(self._table(block, line), idless=self.idless).triplets()
            else:
                fields[values.stop :] = [as_days_if_named(layout, x) for x in fields[values.stop :]]
                fields[values] = [without_markers(each, self._options) for each in fields[values]]
            line += block.count(b"\n") if plain is None else len(fields[0])
            (columns if plain is None else run).extend(compact_triplets(fields, values.stop - 2))
            letters = own
        end_run()
        return columns.whole()

    def whole(self, trimmed: bool = True) -> Table:
        text = with_plain_ends(b"".join(self._blocks))
        return self._table(text, self._first_line, trimmed)

    def _table(self, text: bytes, first_line: int, trimmed: bool = True) -> Table:
        width, (text, separator) = len(self.layout.names), self._regular(text)
        cells = self._cells(text, separator, first_line)
        spans = np.ones(cells.height, np.int64)
        if b'"' in text and text.count(b"\n") != cells.height:  # a quoted field holds a newline
            spans += (
                cells.select(pl.sum_horizontal(pl.all().str.count_matches("\n")))
                .to_series()
                .to_numpy()
            )
        lines = first_line + np.cumsum(spans) - spans
        if trimmed and (
            b" " in text or b"\xc2\xa0" in text or (separator != "\t" and b"\t" in text)
        ):
            cells = cells.select(pl.all().str.strip_chars())

        kept = (cells["0"].str.strip_chars() != "").to_numpy(writable=True)
        if not kept.all():
            rest = pl.concat(cells.filter(~kept).get_columns()).str.strip_chars() != ""
            kept[~kept] = rest.to_numpy().reshape(cells.width, -1).any(axis=0)
        short = np.zeros_like(kept)
        if self.layout.wide:
            marks = np.array([line.count(separator.encode()) for line in text.split(b"\n")])
            marks = marks[lines - first_line]
            short = kept & (marks < width - 1) & (spans == 1)
            if not trimmed:
                short &= ~cells["0"].str.contains(NOTE).to_numpy()
            if self.layout.label_field is None:  # a row of gaps has its place, unless it is filler
                kept |= (marks >= width - 1) & (np.cumsum(kept[::-1])[::-1] > 0)
        kept &= ~cells["0"].str.starts_with("# ").to_numpy()
        columns = (cells if kept.all() else cells.filter(kept)).get_columns()
        table = Table(
            self.source,
            columns,
            lines[kept],
            self.layout,
            self._options,
            True,
            self.dialect.decimal,
        )
        if (beyond := columns[width] != "").any():
            table.fail(beyond.arg_true()[0], width, f"is past the last of {width} columns")
        if short[kept].any():
            table.fail(
                int(np.argmax(short[kept])), 0, f"starts a line of fewer than {width} fields"
            )
        return table

    def _regular(self, text: bytes) -> tuple[bytes, str]:
        """With a separator of one byte, and no blanks before quotation marks."""
        separator = self.dialect.separator
        if separator == " ":
            text = _OUTER_BLANKS.sub(b"", text)
            if b'"' in text:
                return _BLANKS_OUTSIDE_QUOTES.sub(lambda found: found[1] or b"\t", text), "\t"
            return re.sub(rb"[ \t]+", b"\t", text), "\t"
        if separator == "::":
            text, separator = text.replace(b"::", b"\x1f"), "\x1f"
        elif b' "' in text:
            text = re.sub(rb"(?<=%b) +(?=\")" % re.escape(separator.encode()), b"", text)
        if b'"' in text:
            text = with_bare_quotes_escaped(text.decode(), separator).encode()
        return text, separator

    def _cells(self, text: bytes, separator: str, first_line: int) -> pl.DataFrame:
        """Text in columns "0", "1", …, with one to spare for what should not be there."""
        header = separator.join(map(str, range(len(self.layout.names) + 1))) + "\n"
        try:
            return pl.read_csv(
                header.encode() + text,
                separator=separator,
                infer_schema=False,
                truncate_ragged_lines=True,
            ).fill_null("")
        except pl.exceptions.PolarsError:
            lines = enumerate(text.split(b"\n"), first_line)
            odd = next((n for n, line in lines if line.count(b'"') % 2), first_line)
            raise InputError(
                f"{self.source}, line {odd}: a quotation mark on or after this line is out of "
                "place; mend it, or leave the line out with skip_lines"
            ) from None
