"""Finding what separates the cells of a text file, and splitting its first lines there."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from gnlr.errors import InputError
from gnlr.io.tables.evidence import NUMBER
from gnlr.io.tables.roles import ROLES, is_role_name

SEPARATORS = ("::", "\t", ";", "|", ",", " ")  # those least likely to be data come first
_NEARLY_ALL = 0.9


def with_bare_quotes_escaped(text: str, separator: str) -> str:
    """Between tabs, bars or '::', a quotation mark is often only a letter, as in 6'2".

    It quotes a field only if it encloses it, and not both separators and line ends.
    """
    if separator not in "\t|\x1f":
        return text
    mark = re.escape(separator)
    quoted = rf'"(?:[^"\n]|"")*+"|"(?:[^"{mark}]|"")*+"'
    field = rf'(?<![^{mark}\n])(?:({quoted})(?= *(?:{mark}|\r?$))|[^"{mark}\r\n]*+"[^{mark}\r\n]*)'
    return re.sub(field, lambda m: m[1] or '"' + m[0].replace('"', '""') + '"', text, flags=re.M)


def split(line: str, separator: str) -> list[str]:
    return next((cells for _, cells in records_of([line], separator)), [])


def records_of(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """The cells of each record, with the line that it starts on."""
    if separator == "::" or (separator == " " and not any('"' in line for line in lines)):
        return [
            (n, [c.strip() for c in line.split(separator.strip() or None)])
            for n, line in enumerate(lines)
        ]
    if any('"' in line for line in lines):
        lines = with_bare_quotes_escaped("\n".join(lines), separator).split("\n")
    trimmed = (line.strip() if separator == " " else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in trimmed), delimiter=separator, skipinitialspace=True
    )
    records = []
    start = 0
    try:
        for cells in reader:
            records.append((start, [cell.strip() for cell in cells]))
            start = reader.line_num
    except csv.Error:  # a field that is too long, which the reader proper will report
        pass
    return records


def find_separator(lines: list[str], least: int, separators: Sequence[str]) -> tuple[str, int]:
    """And the number of cells in a record, of which there should be at least `least`."""
    filled = filled_lines(lines)
    found = _first_to_split(filled, least, separators)
    if not found:
        raise InputError(
            "its lines should each have a row id, a column id and any value, separated by commas, "
            f"semicolons, tabs, spaces or '::', but the first is {(filled or lines)[0][:60]!r}"
        )
    return _outer(filled, found[0], separators) or found


def _first_to_split(
    lines: list[str], least: int, separators: Sequence[str]
) -> tuple[str, int] | None:
    uneven = None
    for separator in separators:
        wide = Counter(n for line in lines if (n := len(split(line, separator))) >= least)
        if wide and 2 * wide.total() >= len(lines):
            width = max(wide, key=lambda width: (wide[width], width))
            if wide[width] >= _NEARLY_ALL * len(lines) and (separator != " " or not uneven):
                return separator, width
            uneven = uneven or (separator, width)  # unless a later one is even, it may be in lists
    return uneven


def _outer(lines: list[str], inner: str, separators: Sequence[str]) -> tuple[str, int] | None:
    """The true separator and its width, if `inner` is only part of ids such as auth0|7."""
    top = next(n for n, line in enumerate(lines) if len(split(line, inner)) > 1)
    above = lines[top - 1] if top else ""
    first = lines[top]
    lead = split(first, inner)[0]

    def numbers(separator: str) -> int:
        return sum(bool(NUMBER.fullmatch(cell)) for cell in split(first, separator))

    for outer in (each for each in separators if each not in (inner, " ") and each in first):
        width = len(split(first, outer))
        names = split(above, outer)
        is_prose = f"{outer} " in above and sum(map(is_role_name, names)) < 2  # as in a title
        has_header = len(names) == width > 1 and not is_prose
        frees_numbers = (
            outer in lead and not NUMBER.fullmatch(lead) and numbers(outer) > numbers(inner)
        )
        is_prefix = not NUMBER.fullmatch(lead) and all(
            x.startswith(lead + inner) for x in lines[top:]
        )
        is_in_ids = (
            len(lines) > 2 + top
            and inner in ("::", "|")
            and (is_prefix or len(split(first, inner)) == width == 2)
        )
        if (has_header or frees_numbers or is_in_ids) and _usual_width(lines[top:], outer) == width:
            return outer, width
    return None


def _usual_width(lines: list[str], separator: str) -> int:
    """That of nearly all lines, or else 0."""
    widths = Counter(len(split(line, separator)) for line in lines).most_common(1)
    return sum(width for width, count in widths if count >= _NEARLY_ALL * len(lines))


def triplet_separator(lines: list[str], separators: Sequence[str]) -> tuple[str, int] | None:
    """As `find_separator`, or None for pairs, whose ids may have blanks in them."""
    try:
        separator, width = find_separator(lines, len(ROLES), separators)
    except InputError:
        return None
    if separator == " ":
        filled = filled_lines(lines)
        widths = {each: _usual_width(filled, each) for each in separators}
        if widths[" "] <= 2 and 2 in widths.values():
            return None
    return (separator, width) if width >= len(ROLES) else None


def filled_lines(lines: list[str]) -> list[str]:
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    whole = [line for line in filled if line.count('"') % 2 == 0 or "\t" in line]  # records
    return whole or filled
