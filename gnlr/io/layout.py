"""Working out how a table of (row, column, value) is laid out."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from gnlr.errors import InputError

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-")
SEPARATORS = ("::", "\t", ";", "|", ",", " ")  # those least likely to be data come first
ROLES = ("row id", "column id", "value")

_ROLE_NAMES = (
    re.compile(r"(user|customer|row)s?(id|idx|index)?|uid"),
    re.compile(r"(movie|item|product|film|book|col|column)s?(id|idx|index)?|iid"),
    re.compile(r"(rating|value|val|score|star)s?"),
)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_WIDEST_UNNAMED = 4  # MovieLens adds a timestamp; wider tables may well be matrices


@dataclass(frozen=True)
class Layout:
    separator: str  # a space stands for any run of blanks
    width: int
    fields: tuple[int, ...]  # which field has each role
    skipped_lines: int  # a title and a header


def sniff(lines: list[str], roles: int) -> Layout:
    """The layout of a file that starts with these lines. Two roles leave out the value."""
    if not any(line.strip() for line in lines):
        raise InputError("it is empty")
    separator, width = _separator(lines, roles)
    table = [split(line, separator) for line in lines]
    start = next((n for n, cells in enumerate(table) if not _is_title(cells, roles, width)), None)
    if start is None:
        raise InputError("it is empty: no line has both ids")
    first, below = table[start], [cells for cells in table[start + 1 :] if len(cells) >= roles]
    if _is_header(first, below, roles):
        return Layout(separator, len(first), role_fields(first, roles), start + 1)
    return Layout(separator, width, role_fields([""] * width, roles), start)


def split(line: str, separator: str) -> list[str]:
    if separator in ("::", " "):
        cells = line.split(separator.strip() or None)
    else:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator(lines: list[str], roles: int) -> tuple[str, int]:
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    filled = [line for line in filled if line.count('"') % 2 == 0] or filled  # whole records
    for separator in SEPARATORS:
        widths = [len(split(line, separator)) for line in filled]
        wide = Counter(width for width in widths if width >= roles)
        if wide and 2 * wide.total() >= len(filled):
            return separator, wide.most_common(1)[0][0]
    raise InputError(
        f"its lines should each have a {', a '.join(ROLES[:roles])}, separated by commas, "
        f"semicolons, tabs, spaces or '::', but the first is {(filled or lines)[0][:60]!r}"
    )


def _is_title(cells: list[str], roles: int, width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or _NUMBER.fullmatch(filled[0]):
        return not filled
    commented = filled[0].startswith("#") and len(cells) != width
    return len(filled) == 1 or len(cells) < roles or commented


def _is_header(cells: list[str], below: list[list[str]], roles: int) -> bool:
    if any(_NUMBER.fullmatch(cell) for cell in cells):
        return False
    if any(_role(cell) is not None for cell in cells):
        return True
    # Otherwise it takes words above numbers. A missing value in a first record is no word.
    return any(
        cell.lower() not in MISSING and any(_NUMBER.fullmatch(row[n]) for row in below[:5])
        for n, cell in enumerate(cells[:roles])
    )


def _role(name: str) -> int | None:
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return next((role for role, names in enumerate(_ROLE_NAMES) if names.fullmatch(letters)), None)


def role_fields(names: Sequence[str], roles: int) -> tuple[int, ...]:
    """Which columns have the roles: those with a usual name, and otherwise the first."""
    found = [_role(name) for name in names]
    free = [n for n, role in enumerate(found) if role is None]
    if len(names) > roles and any(names) and re.fullmatch(r"|index|Unnamed: 0", names[0]):
        free.pop(0)  # the row numbers that pandas and R write
    unnamed = [role for role in range(roles) if role not in found]
    guessing = 0 < len(unnamed) < len(free) and (
        len(names) > _WIDEST_UNNAMED or len(unnamed) < roles
    )
    repeated = any(found.count(role) > 1 for role in range(roles))
    fields = [found.index(r) if r in found else free.pop(0) if free else -1 for r in range(roles)]
    in_order = fields == list(range(roles)) and len(names) <= _WIDEST_UNNAMED
    if -1 in fields or repeated or (guessing and not in_order):
        raise InputError(
            f"cannot tell which of its {len(names)} columns are the {', '.join(ROLES[:roles])}; "
            f"name them {', '.join(('user', 'item', 'rating')[:roles])} in a header, or keep "
            "only those"
        )
    return tuple(fields)
