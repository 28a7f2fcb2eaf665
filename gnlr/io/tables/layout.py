"""What the columns of a table are: (row, column, value) triplets, or the matrix itself."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gnlr.data.cells import Headings
from gnlr.data.times import looks_like_a_date
from gnlr.errors import InputError, NoData, warn
from gnlr.io.options import ReadOptions, find_columns

ROLES = ("row id", "column id", "value")
NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
LABEL_NAME = re.compile(r"|unnamed: 0|(\w+[ _.])?id|index|idx|name|label", re.IGNORECASE)

_ROLE_NAMES = (
    re.compile(r"(user|customer|row)s?(id|idx|index)?|uid"),
    re.compile(r"(movie|item|product|film|book|col|column)s?(id|idx|index)?|iid"),
    re.compile(r"(rating|value|val|score|star)s?"),
)
_FRACTION = re.compile(r"[-+−]?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.IGNORECASE)
_UNIX_TIME = re.compile(r"([6-9]|1\d|2[01])\d{8}(\d{3}){0,3}(\.\d*)?")
_TIME_NAME = re.compile(r"time|date|when|^ts$|_ts$|_at$|^t$", re.IGNORECASE)
_WIDEST_UNNAMED = 4  # MovieLens adds a timestamp
_WIDEST_DOUBTFUL = 8

Sample = Sequence[Sequence[str]]  # the first rows, as text


class Layout(NamedTuple):
    names: list[str]  # empty ones if there is no header
    fields: list[int]  # which column has each role or, if wide, which have values
    wide: bool = False
    label_field: int | None = None
    time_field: int | None = None  # whether or not it is to be read

    @property
    def headings(self) -> Headings:
        row, column, *value = (self.names[field] or field for field in self.fields)
        time = None if self.time_field is None else self.names[self.time_field] or self.time_field
        return Headings(row, column, value[0] if value else None, time)


def arrange(names: list[str], sample: Sample, roles: int, options: ReadOptions) -> Layout:
    """Two roles leave out the value, and three take it if there is one. Zero ask for a table.

    One asks for a table too, which may be a single column of ids.
    """
    if options.layout == "lists":
        raise InputError("only text and workbooks can have layout='lists'")
    if not sample:
        raise NoData("it is empty below its header")
    skipped = find_columns("skip", options.skip, names)
    kept = [field for field in range(len(names)) if field not in skipped]
    if not kept:
        raise InputError("skip leaves no columns")
    if roles == 1:
        unlabelled = len(names) > 1 and any(names) and names[0] in ("", "index", "Unnamed: 0")
        return Layout(names, kept[unlabelled:], wide=True)
    columns = {field: [row[field] if field < len(row) else "" for row in sample] for field in kept}
    layout = _arranged(names, columns, roles, options)
    if layout.wide:
        return layout
    spare = {field: cells for field, cells in columns.items() if field not in layout.fields}
    return layout._replace(time_field=_time_field(names, spare, options))


def _named_time(names: list[str], options: ReadOptions) -> int | None:
    if not options.needs_times or options.time is True:
        return None
    if len(found := find_columns("time", options.time, names)) != 1:
        raise InputError(f"time must be True, or name one column, not {options.time!r}")
    return found[0]


def _time_field(
    names: list[str], spare: Mapping[int, Sequence[str]], options: ReadOptions
) -> int | None:
    """Among the columns that have no other role."""
    if (named := _named_time(names, options)) is not None:
        if named not in spare:
            raise InputError(f"the column {options.time!r} cannot be the time and something else")
        return named
    found = [field for field, cells in spare.items() if _holds_times(names[field], cells)]
    if options.needs_times and not found:
        found = [field for field in spare if _TIME_NAME.search(names[field])]
    if options.needs_times and len(found) != 1:
        which = " and ".join(repr(names[field] or field) for field in found)
        problem = f"the columns {which} all have times" if found else "no column has times"
        raise InputError(f"{problem}; name the one to read with time=NAME")
    return found[0] if len(found) == 1 else None


def _arranged(
    names: list[str], columns: dict[int, list[str]], roles: int, options: ReadOptions
) -> Layout:
    if options.columns is not None and roles:
        fields = find_columns("columns", options.columns, names)
        if not 2 <= len(set(fields)) == len(fields) <= len(ROLES):
            raise InputError(
                "columns must name different ones for the row id, column id and any value"
            )
        return Layout(names, fields[:roles])
    kept = [field for field in columns if field != _named_time(names, options)]
    titles, cells = [names[field] for field in kept], [columns[field] for field in kept]
    if roles and (
        options.layout == "triplets"
        or (
            options.layout == "auto"
            and (roles == 2 or options.needs_times or not _looks_wide(titles, cells, options))
        )
    ):
        return Layout(names, [kept[k] for k in _role_fields(titles, cells, roles, options)])
    labelled = (
        _has_labels(titles, cells[0], options) if options.row_labels is None else options.row_labels
    )
    layout = Layout(names, kept[labelled:], True, kept[0] if labelled else None)
    return _without_text(layout, columns, options) if roles and any(names) else layout


def _without_text(layout: Layout, cells: dict[int, list[str]], options: ReadOptions) -> Layout:
    """A named column with words and no numbers holds the row labels, or remarks."""
    texts = [
        field
        for field in layout.fields
        if any(is_word(c, options) for c in cells[field])
        and not any(re.search(r"^[-+−(]?[.,]?\d", c) for c in cells[field])
    ]
    layout = layout._replace(fields=[field for field in layout.fields if field not in texts])
    named = [field for field in texts if LABEL_NAME.fullmatch(layout.names[field])]
    if named and layout.label_field is None and options.row_labels is None:
        layout = layout._replace(label_field=named[0])
    if ignored := [repr(layout.names[field]) for field in texts if field != layout.label_field]:
        warn(f"the text columns {', '.join(ignored)} are left out; to say so, pass skip")
    return layout


def role_of(name: str) -> int | None:
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return next((role for role, names in enumerate(_ROLE_NAMES) if names.fullmatch(letters)), None)


def is_word(cell: str, options: ReadOptions) -> bool:
    return not NUMBER.fullmatch(cell) and cell.lower() not in options.missing_words


def _looks_wide(names: list[str], cells: Sample, options: ReadOptions) -> bool:
    if len({role_of(name) for name in names} - {None}) >= 2 or len(cells) < len(ROLES):
        return False
    if options.row_labels is not None or any(
        NUMBER.fullmatch(name) for name in names[1:] if names[0] != "0"
    ):
        return True
    numbered = len(cells) > len(ROLES) and any(names) and names[0] in ("", "index", "Unnamed: 0")
    first, second = cells[numbered : numbered + 2]
    fractional = _is_fractional(first, options) or _is_fractional(second, options)
    gaps = any(c.lower() in options.missing_words for c in (*first, *second))
    if any(2 * sum(is_word(c, options) for c in column) > len(column) for column in cells[1:]):
        return fractional or len(cells) > _WIDEST_DOUBTFUL
    if len(cells) - numbered <= _WIDEST_UNNAMED:
        return fractional or (numbered and gaps)
    if (
        len(cells) <= _WIDEST_DOUBTFUL
        and not (fractional or gaps)
        and len(set(cells[0])) < len(first)
    ):
        raise InputError(
            f"its {len(cells)} columns may be a matrix, or triplets with more beside them; pass "
            "layout='wide', or name the three with columns"
        )
    return True


def _is_fractional(column: Sequence[str], options: ReadOptions) -> bool:
    given = [cell for cell in column if cell.lower() not in options.missing_words]
    return 2 * sum(bool(_FRACTION.fullmatch(cell)) for cell in given) > len(given)


def _holds_times(name: str, column: Sequence[str]) -> bool:
    """Dates or, unless the name says otherwise, Unix times of 1990 to 2039."""
    given = [cell for cell in column if cell]
    if all(map(looks_like_a_date, given)):
        return bool(given)
    return (not name or bool(_TIME_NAME.search(name))) and all(map(_UNIX_TIME.fullmatch, given))


def _has_labels(names: list[str], first: Sequence[str], options: ReadOptions) -> bool:
    if any(names) and (LABEL_NAME.fullmatch(names[0]) or role_of(names[0]) in (0, 1)):
        return True
    if len(names) > 1 and is_word(names[0], options) and all(map(NUMBER.fullmatch, names[1:])):
        return True
    texts = sum(is_word(cell, options) or bool(re.fullmatch(r"0\d+", cell)) for cell in first)
    return 2 * texts > len(first)


def _role_fields(names: list[str], cells: Sample, roles: int, options: ReadOptions) -> list[int]:
    """Which columns have the roles: those with a usual name, and otherwise the first."""
    found = [role_of(name) for name in names]
    free = [n for n, role in enumerate(found) if role is None]
    if (
        (len(names) > roles or {0, 1} <= set(found))
        and any(names)
        and names[0] in ("", "index", "Unnamed: 0")
    ):
        free.remove(0)  # the row numbers that pandas and R write
    if roles == len(ROLES) and 2 not in found:
        free = [n for n in free if n < 2 or not _holds_times(names[n], cells[n])]
        are_pairs = len(free) + len(set(found) - {None}) == 2
        if are_pairs and not any(_is_fractional(column, options) for column in cells[:2]):
            roles = 2
    unnamed = [role for role in range(roles) if role not in found]
    narrow = len(names) <= _WIDEST_UNNAMED or options.layout == "triplets"
    guessing = 0 < len(unnamed) < len(free) and (not narrow or len(unnamed) < roles)
    repeated = any(found.count(role) > 1 for role in range(roles))
    fields = [found.index(r) if r in found else free.pop(0) if free else -1 for r in range(roles)]
    if -1 in fields or repeated or (guessing and not (narrow and fields == list(range(roles)))):
        raise InputError(
            f"cannot tell which of its {len(names)} columns are the {', '.join(ROLES[:roles])}; "
            "name them with columns or, if it is a matrix, pass layout='wide'"
        )
    return fields
