"""Telling lines of many lengths, which are lists or baskets, from a table."""

from collections import Counter

from gnlr.errors import InputError
from gnlr.io.formats.text.separators import SEPARATORS, split
from gnlr.io.options import ReadOptions
from gnlr.io.tables.evidence import NUMBER
from gnlr.io.tables.roles import is_role_name

_HEAD = 1 << 16
_FEWEST_LINES = 8
_MOST_LINES = 100
_REGULAR = 0.7  # the share of lines of one length, from which they make a table


def layout_of(source: str, head: bytes, options: ReadOptions) -> str:
    """Baskets need no option, if their first ids are like their others."""
    if options.layout != "auto" or options.columns or options.skip or options.header:
        return options.layout
    lines = head[:_HEAD].decode(errors="ignore").splitlines()[:-1]
    lines = [line for line in lines if line.strip() and line[0] != "#"][:_MOST_LINES]
    if len(lines) < _FEWEST_LINES or any(line.count('"') % 2 for line in lines):
        return "auto"
    marks = [x for x in SEPARATORS[:-1] if 3 * sum(x in line for line in lines) > len(lines)]
    tables = [[split(line, mark) for line in lines] for mark in marks or " "]
    rows = tables[0]
    is_padded = not (_are_ragged(rows) or any(NUMBER.fullmatch(x) for row in rows for x in row))
    if is_padded:
        tables[0] = rows = [list(filter(None, row)) for row in rows]
    if not all(map(_are_ragged, tables)):
        return "auto"
    firsts = [row[0] for row in rows if row]
    others = {cell for row in rows for cell in row[1:]}
    are_items = len(set(firsts)) < 0.9 * len(firsts) or not any(map(NUMBER.fullmatch, firsts))
    are_items &= 3 * sum(cell in others for cell in firsts) > len(firsts)
    if are_items and not is_role_name(firsts[0]):
        return "baskets"
    if is_padded or min(widths := list(map(len, rows))) >= 3:
        return "auto"
    raise InputError(
        f"the lines of {source} have from {min(widths)} to {max(widths)} fields; if each is a row "
        "id and its columns pass layout='lists', and if it has columns alone, layout='baskets'"
    )


def _are_ragged(rows: list[list[str]]) -> bool:
    widths = Counter(map(len, rows))
    return len(widths) >= 3 and max(widths.values()) <= _REGULAR * len(rows)
