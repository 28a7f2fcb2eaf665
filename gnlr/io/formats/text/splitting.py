"""Splitting delimited text into its cells, by Arrow's parser."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gnlr.io.formats.text.decoding import count_of
from gnlr.io.formats.text.separators import with_bare_quotes_escaped
from gnlr.io.tables import arrow

_OUTER_BLANKS = re.compile(rb"(?m)^[ \t]+|[ \t]+(?=\r?$)")
_BLANKS_OUTSIDE_QUOTES = re.compile(rb'("[^"]*")|[ \t]+')
_LARGEST_BLOCK = 1 << 27  # bytes, which is more than the longest line


class StrayQuote(Exception):
    """Its argument is the line, counted from 0, of a record whose quotation marks do not close."""


def regular(text: bytes, separator: str) -> tuple[bytes, str]:
    """The text with a separator of one byte and no blanks before quotes, and that separator."""
    has_quotes = b'"' in text
    if separator == " ":
        if has_quotes:
            text = _OUTER_BLANKS.sub(b"", text)
            return _BLANKS_OUTSIDE_QUOTES.sub(lambda found: found[1] or b"\t", text), "\t"
        if _has_single_spaces(text):
            return text.replace(b" ", b"\t"), "\t"
        return re.sub(rb"[ \t]+", b"\t", _OUTER_BLANKS.sub(b"", text)), "\t"
    if separator == "::":
        separator = "\x1f"
        text = text.replace(b"::", b"\x1f")
    elif has_quotes and b" " in text and b' "' in text:
        # Each quoted cell is matched whole, so that nothing inside one is changed.
        quoted = rb'(?<![^%b\n]) *+("(?:[^"]++|"")*+")' % re.escape(separator.encode())
        text = re.sub(quoted, rb"\1", text)
    if has_quotes and separator in "\t|\x1f":
        text = with_bare_quotes_escaped(text.decode(), separator).encode()
    if has_quotes and separator == "\x1f":
        text = re.sub(rb'"[^"]*"', lambda cell: cell[0].replace(b"\x1f", b"::"), text)
    return text, separator


def _has_single_spaces(text: bytes) -> bool:
    """Whether each blank is one space, between two letters."""
    codes = np.frombuffer(b"\n" + text, np.uint8)
    is_space = codes == ord(" ")
    is_blank = codes <= ord(" ")
    is_doubled = (is_space[1:] & is_blank[:-1]) | (is_space[:-1] & is_blank[1:])
    return b"\t" not in text and not is_doubled.any()


def split_records(
    text: bytes, separator: str, width: int, wanted: Collection[int]
) -> tuple[dict[int, pa.Array], np.ndarray | None]:
    """The wanted columns of `regular` text, and the number of lines in each record, unless it is 1.

    A blank line is a record too, and a short record is made up with empty cells. If any is longer
    than `width`, there is also a column of that number.
    """
    has_quotes = b'"' in text
    spans = _spans(text, separator) if has_quotes and count_of(b'"', text) % 2 else None
    first_line = text[: text.find(b"\n")]
    has_trailing_separator = first_line.count(separator.encode()) == width and not has_quotes
    usual = width + has_trailing_separator
    odd: list[pyarrow.csv.InvalidRow] = []
    columns = _read(text, separator, usual, [*wanted, width], odd)
    if odd:
        columns = _with_odd_records(columns, odd, separator, [*wanted, width])
    if has_quotes and spans is None and len(columns[0]) != count_of(b"\n", text):
        spans = _spans(text, separator)
    return columns, spans


def refuse_swallowed_records(ids: pa.Array, spans: Any, separators: str) -> None:
    """Two stray quotation marks would make one id of all the records between them."""
    has_records = arrow.matches(ids, "\n") & arrow.matches(ids, f"[{re.escape(separators)}]")
    if has_records.any():
        raise StrayQuote(int(spans[: has_records.argmax()].sum()))


def _read(
    text: bytes, separator: str, width: int, wanted: list[int], odd: list[pyarrow.csv.InvalidRow]
) -> dict[int, pa.Array]:
    """Records of any other width are left out, and added to `odd`."""

    def put_aside(record: pyarrow.csv.InvalidRow) -> str:
        odd.append(record)
        return "skip"

    fields = [field for field in wanted if field < width]
    if not text:
        return dict.fromkeys(fields, arrow.text_of([]))
    names = list(map(str, fields))
    table = pyarrow.csv.read_csv(
        pa.py_buffer(text),
        pyarrow.csv.ReadOptions(
            use_threads=False,
            block_size=min(len(text) + 1, _LARGEST_BLOCK),
            column_names=list(map(str, range(width))),
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=put_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, arrow.TEXT),
            include_columns=names,
        ),
    )
    return dict(zip(fields, map(arrow.in_one_piece, table.columns), strict=True))


def _with_odd_records(
    usual: dict[int, pa.Array], odd: list[pyarrow.csv.InvalidRow], separator: str, wanted: list[int]
) -> dict[int, pa.Array]:
    """Records of each other width are read by themselves, and then put back in their places."""
    by_width = defaultdict(list)
    for record in odd:
        by_width[record.actual_columns].append(record)
    groups = [usual]
    for width, records in by_width.items():
        text = "".join(f"{record.text}\n" for record in records).encode()
        groups.append(_read(text, separator, width, wanted, []))

    odd_places = [record.number - 1 for record in itertools.chain(*by_width.values())]
    usual_places = np.delete(np.arange(len(usual[0]) + len(odd)), odd_places)
    order = np.argsort(np.concat([usual_places, odd_places]))
    blanks = [pa.nulls(len(group[0]), arrow.TEXT).fill_null("") for group in groups]
    columns = {}
    for field in wanted:
        pieces = [group.get(field, blank) for group, blank in zip(groups, blanks, strict=True)]
        columns[field] = pa.concat_arrays(pieces).take(order)
    return columns


def _spans(text: bytes, separator: str) -> np.ndarray:
    """Arrow would let a quotation mark that is never closed swallow the lines after it."""
    mark = re.escape(separator.encode())
    on_one_line = rb'"(?:[^"\n]++|"")*+"[^%b\n]*+' % mark
    on_several = rb'"(?:[^"]++|"")*+" *+\r?'
    unquoted = rb'(?!")[^%b\n]*+' % mark
    field = rb"(?>%b|%b|%b)" % (on_one_line, on_several, unquoted)
    record = re.compile(rb"%b(?:%b%b)*+\n" % (field, mark, field))
    spans: list[int] = []
    start = 0
    while start < len(text):
        found = record.match(text, start)
        if found is None:
            raise StrayQuote(sum(spans))
        spans.append(text.count(b"\n", start, found.end()))
        start = found.end()
    return np.array(spans, np.int64)
