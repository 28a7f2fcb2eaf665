"""Which columns of a table of records are the row id, the column id and the value.

Names come first. What they leave open is settled by what the columns hold, and then by their order.
"""

import re
from typing import NoReturn

from gnlr.errors import InputError
from gnlr.io.options import ReadOptions
from gnlr.io.tables.evidence import COLUMN, KEY, ROW, VALUE, Column, named_role, repeated_share

ROLES = ("row id", "column id", "value")
WIDEST_UNNAMED = 4  # MovieLens adds a timestamp
_INDEX_NAMES = "", "index", "Unnamed: 0"  # of the row numbers that pandas and R write
_RECORD = re.compile(r"(review|rating|record|event|transaction|interaction|entry|log)?.?id", re.I)
_USUAL = 5  # the strength of a name that is believed whatever its column holds
_MANY_REPEATS, _FEW_REPEATS = 0.15, 0.02


def is_role_name(name: str) -> bool:
    """Whether a cell is surely the name of a column, and not an id."""
    return named_role(name).strength >= 4


def looks_like_records(columns: list[Column]) -> bool:
    """Rather than a matrix, though its names are not the usual ones."""
    keys = [c for c in columns if c.named.role in (ROW, COLUMN, KEY) and not c.is_fractional]
    rows = [c for c in keys if c.named.role == ROW]
    has_value = any(c.named.role == VALUE and c.named.strength >= 3 for c in columns)
    if len(keys) >= 2 and any(c.repeats for c in rows):
        return True
    if has_value and (
        sum(c.repeats for c in keys) >= 2 or {ROW, COLUMN} <= {c.named.role for c in keys}
    ):
        return True
    texts = [c for c in columns if c.given and not (c.is_numeric or c.holds_times)]
    numbers = [c for c in columns if c.is_numeric and not c.is_time]
    return (len(texts), len(numbers)) == (2, 1) and any(c.repeats for c in texts)


def role_fields(columns: list[Column], roles: int, options: ReadOptions) -> list[int]:
    """The value is left out if it is not wanted, or the records are only pairs."""
    has_header, chosen = any(c.name for c in columns), _by_name(columns)
    free = [c for c in columns if c not in chosen.values()]
    if has_header and free[:1] == columns[:1] and free[0].name in _INDEX_NAMES:
        free = free[len(columns) > roles or {ROW, COLUMN} <= chosen.keys() :]
    is_narrow = len(columns) <= WIDEST_UNNAMED or options.layout == "triplets"
    if VALUE not in chosen and len(free) > (open_ids := 2 - len(chosen)):
        chosen |= _value_among_ids(free, open_ids)
    for role in (ROW, COLUMN):
        if role not in chosen:
            free = [c for c in free if c not in chosen.values()]
            chosen[role] = _id(role, free, len({ROW, COLUMN} - chosen.keys()), is_narrow, columns)
    if roles == len(ROLES) and VALUE not in chosen:
        chosen |= _value([c for c in free if c not in chosen.values()], chosen, is_narrow, columns)
    if roles == 2 and chosen.get(VALUE) is not None:
        del chosen[VALUE]
    return [columns.index(chosen[role]) for role in sorted(chosen)]


def _by_name(columns: list[Column]) -> dict[int, Column]:
    chosen = {}
    for role in (ROW, COLUMN, VALUE):
        named = [c for c in columns if c.named.role == role and _may_be(role, c)]
        best = [c for c in named if c.named.strength == max(x.named.strength for x in named)]
        if len(best) == 1:
            chosen[role] = best[0]
        elif best and (role == VALUE or best[0].named.strength == _USUAL):
            is_third = len(columns) <= WIDEST_UNNAMED and columns[2:3] == best[:1]
            if not is_third or best[0].named.strength == _USUAL:  # the third needs no name
                _refuse(role, best, columns)
    return chosen


def _may_be(role: int, column: Column) -> bool:
    if role == VALUE:
        return not column.holds_times and (column.is_numeric or column.named.strength == _USUAL)
    return column.named.strength == _USUAL or not column.is_fractional


def _value_among_ids(free: list[Column], open_ids: int) -> dict[int, Column]:
    """The value, if the cells show that it stands where an id would be expected."""
    usual = [c for c in free if not c.is_time][: open_ids + 1]
    numeric = [c for c in usual if c.is_numeric and c.named.role != KEY]
    if len(usual) <= open_ids or not open_ids:
        return {}
    if len(numeric) == 1 and (numeric[0].has_few_levels or numeric[0].is_fractional):
        return {VALUE: numeric[0]}
    if open_ids == 2 and repeated_share(*usual[:2]) > _MANY_REPEATS and not usual[2].has_few_levels:
        for value, other in (usual[:2], usual[1::-1]):
            if value.has_few_levels and repeated_share(other, usual[2]) < _FEW_REPEATS:
                return {VALUE: value}
    return {}


def _id(
    role: int, free: list[Column], needed: int, is_narrow: bool, columns: list[Column]
) -> Column:
    """Each test narrows the candidates, unless it would leave too few."""
    candidates = [c for c in free if c.named.role != VALUE or c.named.strength < _USUAL]
    for test in (
        lambda c: not (c.is_fractional or c.is_free_text),
        lambda c: not c.holds_times or _is_id_like_a_time(c, columns),
        lambda c: not _numbers_the_records(c, columns),
        lambda c: c.named.role in (ROW, COLUMN, KEY),
        lambda c: is_narrow or not c.is_unique_key,
        lambda c: is_narrow or not c.has_few_levels,
    ):
        if len(passed := list(filter(test, candidates))) >= needed:
            candidates = passed
    is_first = candidates[:1] == [c for c in free if c in candidates or not c.is_time][:1]
    if len(candidates) < needed or (len(candidates) > needed and not (is_narrow and is_first)):
        _refuse(role, candidates, columns)
    return candidates[0]


def _is_id_like_a_time(column: Column, columns: list[Column]) -> bool:
    """Of three columns, it is a long id or a day of readings, unless it starts a log of pairs."""
    if len(columns) != len(ROLES) or column is columns[2]:
        return False
    return column is columns[1] or not column.is_unique_key or columns[2].has_few_levels


def _numbers_the_records(column: Column, columns: list[Column]) -> bool:
    """As `review_id` does. The items of one user never repeat either, so that is not enough."""
    is_placed = column is columns[0] or bool(_RECORD.fullmatch(column.name))
    is_key = column.named.role == KEY and column.is_unique_key
    return is_key and is_placed and len(columns) > len(ROLES)


def _value(
    free: list[Column], ids: dict[int, Column], is_narrow: bool, columns: list[Column]
) -> dict[int, Column]:
    """None at all if the records are only pairs."""
    timeless = [c for c in free if not c.is_time and c.named.role not in (ROW, COLUMN, KEY)]
    candidates = [c for c in timeless if c.is_numeric]
    if not candidates and (not timeless or _is_remark(timeless[0])):
        if any(c.is_fractional for c in ids.values()):
            _refuse(VALUE, [], columns)
        return {}
    candidates = candidates or timeless
    is_in_order = is_narrow and [ids[ROW], ids[COLUMN], candidates[0]] == columns[:3]
    if len(candidates) > 1 and not is_in_order:
        candidates = [c for c in candidates if not c.is_unique_key] or candidates
        if len(candidates) > 1 and not (is_narrow and not any(c.name for c in columns)):
            _refuse(VALUE, candidates, columns)
    return {VALUE: candidates[0]}


def _is_remark(column: Column) -> bool:
    """Rather than values that are badly written, which should be reported."""
    return bool(column.name) and len(column.given) >= 3 and not any(map(str.isdigit, column.given))


def _refuse(role: int, candidates: list[Column], columns: list[Column]) -> NoReturn:
    names = [repr(c.name or columns.index(c)) for c in candidates[:8]]
    doubt = f": the {ROLES[role]} may be {' or '.join(names)}" if len(names) > 1 else ""
    raise InputError(
        f"cannot tell which of its {len(columns)} columns are the {', '.join(ROLES)}{doubt}; "
        "name them with columns or, if it is a matrix, pass layout='wide'"
    )
