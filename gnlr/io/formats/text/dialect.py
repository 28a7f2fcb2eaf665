"""How a text file is written: its separator, its title and header, and its decimal mark."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from gnlr.errors import InputError, NoData
from gnlr.io.formats.text.separators import (
    SEPARATORS,
    filled_lines,
    find_separator,
    records_of,
    split,
    triplet_separator,
)
from gnlr.io.options import ReadOptions, listed, numbers_among
from gnlr.io.tables.evidence import NUMBER, is_word, role_of
from gnlr.io.tables.layout import LABEL_NAME, SAMPLED_CELLS, Layout, Sample, arrange
from gnlr.io.tables.roles import ROLES, is_role_name

_JUDGED_LINES = 200  # for the dialect; the roles of the columns take more
# Numbers in order, for a first line to be their axis.
_FEWEST_EVEN = 6
_FEWEST_UNEVEN = 10
_COMPARED = 30  # lines, with the first
_OTHER_NAMES = "id", "title"  # that show a line to be a header
# A number in which the mark cannot be setting off thousands.
_SHOWS_DECIMAL = (
    r"[-+−]?(0?[{0}]\d+|\d[\d{1}]*[{0}](\d\d?|\d{{4,}})|\d{{4,}}[{0}]\d+)([eE][-+]?\d+)?"
)


class Dialect(NamedTuple):
    separator: str  # a space stands for any run of blanks
    decimal: str | None
    title: list[str]  # the lines above the table
    skipped_lines: int  # those, and the header


def sniff(
    lines: list[str], roles: int, options: ReadOptions, separator: str | None = None
) -> tuple[Dialect, Layout]:
    """From the first lines of a file. `roles` is as for `arrange`."""
    lines, more = lines[:_JUDGED_LINES], lines
    if not any(line.strip() for line in lines):
        raise NoData("it is empty")
    if roles == 1 and (single := _single_column(lines, options)) is not None:
        return single
    separators = [separator] if separator else SEPARATORS
    triplets = roles == 3 and options.layout != "wide" and triplet_separator(lines, separators)
    least = 3 if triplets else 2
    separator, width = triplets or find_separator(lines, least, separators)
    records = records_of(lines, separator)
    start = next(
        (n for n, (_, cells) in enumerate(records) if not _is_title(cells, least, width)), None
    )
    if start is None:
        raise InputError("it is empty: no line has both ids")
    line, first = records[start]
    rest = records[start + 1 :]
    below = [cells for _, cells in rest if any(cells) and not cells[0].startswith("# ")]
    title = lines[:line]
    names = [""] * width
    sample = [first, *below]
    if _is_header(first, below, options) if options.header is None else options.header:
        names = first
        sample = below
        line = rest[0][0] if rest else len(lines)
        if len(names) == width - 1 and all(len(row) == width and row[-1] for row in below):
            names = ["", *names]  # R gives its row labels no name
    while (
        len(names) > 2
        and not names[-1]
        and not any(len(row) >= len(names) and row[len(names) - 1] for row in sample)
        and any(names)
    ):
        names = names[:-1]  # a separator at the end of each line
    if roles > 1 and len(more) > len(lines) and width * len(lines) < SAMPLED_CELLS:
        later = records_of(more[line : SAMPLED_CELLS // width], separator)[:-1]
        sample = max(sample, [x for _, x in later if any(x) and not x[0].startswith("# ")], key=len)
    layout = arrange(names, sample, roles, options)
    return Dialect(separator, options.decimal or _decimal(sample, layout), title, line), layout


def _single_column(lines: list[str], options: ReadOptions) -> tuple[Dialect, Layout] | None:
    """Of ids, one on each line, unless every line has a separator."""
    filled = filled_lines(lines)
    if any(all(len(split(line, mark)) > 1 for line in filled) for mark in SEPARATORS[:-1]):
        if len(filled) == 1 and re.fullmatch(r"[\d\s,;]+|([^,;]*[,;]){3}.*", filled[0]):
            raise InputError("it must have one id on each line")
        return None
    records = [each for each in records_of(lines, "\t") if any(each[1])]
    if not records:
        raise NoData("it is empty")
    (line, (first, *_)), *rest = records
    below = [cells for _, cells in rest]
    has_header = bool(LABEL_NAME.fullmatch(first)) or _is_header([first], below, options)
    return Dialect("\t", None, [], line + has_header), Layout([first * has_header], [0], True)


def _is_title(cells: list[str], least: int, width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or NUMBER.fullmatch(filled[0]):
        return not filled
    commented = filled[0].startswith("#") and len(cells) != width
    return len(filled) == 1 or len(cells) < max(least, width // 2) or commented


def _is_header(cells: list[str], below: Sample, options: ReadOptions) -> bool:
    named = {
        str(c).casefold()
        for c in (
            *listed(options.columns),
            *listed(options.skip),
            *[options.time] * isinstance(options.time, str),
        )
        if is_word(str(c), options)
    }
    if named & {cell.casefold() for cell in cells}:
        return True
    if any(NUMBER.fullmatch(cell) for cell in cells):
        return options.layout != "triplets" and (
            _is_an_axis(cells, below, options) or _is_numbered_header(cells, below, options)
        )
    if any(is_role_name(cell) or cell.lower() in _OTHER_NAMES for cell in cells):
        return True
    # Otherwise it takes words above numbers. A missing value in a first record is no word.
    return any(
        is_word(cell, options) and any(NUMBER.fullmatch("".join(row[n : n + 1])) for row in below)
        for n, cell in enumerate(cells)
        if n < len(ROLES) or all(map(str.strip, cells[1:-1]))
    )


def _is_an_axis(cells: list[str], below: Sample, options: ReadOptions) -> bool:
    """Names, and then years, days or wavelengths, which run in order as no record's values do."""
    places = [k for k, cell in enumerate(cells) if NUMBER.fullmatch(cell)]

    def numbers(row: Sequence[str]) -> list[float]:
        return numbers_among(row[k] for k in places if k < len(row))

    def steps(row: Sequence[str]) -> list[float]:
        found = [round(b - a, 6) for a, b in itertools.pairwise(numbers(row))]
        if all(x > 0 for x in found) or all(x < 0 for x in found):
            return found
        return []

    def are_years(row: Sequence[str]) -> bool:
        return all(1800 <= x <= 2200 and x % 1 == 0 for x in numbers(row) or [0])

    if not (below and steps(cells)) or len(places) < places[-1] - places[0] + 1:
        return False
    has_a_name = any(is_word(cell, options) for cell in cells[: places[0]])
    if not has_a_name and len(places) < _FEWEST_UNEVEN:
        return False
    if are_years(cells):
        return not all(map(are_years, below[:_COMPARED]))
    alike = [row for row in below[:_COMPARED] if len(steps(row)) == len(places) - 1]
    if len(set(steps(cells))) == 1 and len(places) >= _FEWEST_EVEN:
        return not any(len(set(steps(row))) == 1 for row in alike)
    return len(places) >= _FEWEST_UNEVEN and len(below) >= 3 and not alike


def _is_numbered_header(cells: list[str], below: Sample, options: ReadOptions) -> bool:
    """The header of a matrix whose columns have numbers for ids."""
    corner, *ids = cells
    if len(ids) < 2 or not all(cell.isdecimal() for cell in ids) or len(set(ids)) < len(ids):
        return False
    if len(cells) > 4 and cells == list(map(str, range(len(cells)))):  # as pandas writes it
        return True
    labels = [row[0] for row in below]
    if NUMBER.fullmatch(corner) or not all(labels) or len(set(labels)) < len(labels):
        return False
    if (LABEL_NAME.fullmatch(corner) or role_of(corner) in (0, 1)) and len(ids) > 2:
        return True
    if (
        not is_word(corner, options)
        or len(ids) < 4
        or any(int(a) > int(b) for a, b in itertools.pairwise(ids))
    ):
        return False
    if all(1800 <= int(cell) <= 2200 for cell in ids):  # years
        return True
    raise InputError("its first line may be a header or values; pass header=True or header=False")


def _decimal(sample: Sample, layout: Layout) -> str | None:
    fields = layout.fields if layout.wide else layout.fields[2:]
    cells = [
        row[field] for row in sample[:_JUDGED_LINES] for field in fields[:100] if field < len(row)
    ]
    decimal = decimal_shown(cells)
    for field in fields[:100] if decimal is None else ():
        column = [row[field] for row in sample[:_JUDGED_LINES] if field < len(row)]
        dotted = [cell for cell in column if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell)]
        plain = [int(cell) for cell in column if re.fullmatch(r"\d{1,3}", cell)]
        if dotted and plain and max(plain) > 10 * min(map(float, dotted)) and max(plain) > 99:
            raise InputError(
                f"{dotted[0]!r}, beside {max(plain)}, may have a decimal mark or set off "
                "thousands; pass decimal=',' or '.'"
            )
    return decimal


def decimal_shown(cells: list[str]) -> str | None:
    marks = {marks[0]: re.compile(_SHOWS_DECIMAL.format(*marks)) for marks in (",.", ".,")}
    shown = [mark for mark, pattern in marks.items() if any(map(pattern.fullmatch, cells))]
    return shown[0] if len(shown) == 1 else None
