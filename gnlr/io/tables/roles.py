"""Which columns of a table of records are the row id, the column id and the value.

Every reading gets points: for each column's name, for what its cells do, and for how the three go
together. The best is taken, unless another that means something else comes within a point of it.
"""

import itertools
from typing import NamedTuple

from gnlr.errors import InputError, warn
from gnlr.io.options import ReadOptions
from gnlr.io.tables.evidence import (
    BASKET,
    COLUMN,
    KEY,
    NUMBER,
    ROW,
    VALUE,
    Column,
    named_role,
    repeated_share,
    words_of,
)

ROLES = ("row id", "column id", "value")
WIDEST_UNNAMED = 4  # MovieLens adds a timestamp
INDEX_NAMES = "", "index", "Unnamed: 0", "__index_level_0__"  # of the row numbers of pandas and R
_USUAL = 5  # the strength of a name that is believed whatever its column holds
_FOR_A_NAME = 0, 6, 7.5, 9, 10.5, 20  # points, by its strength
_PRICES = {"price", "cost", "fee"}
_PLACES = {"pos", "position", "order", "line"}
_IMPOSSIBLE = -100.0
_WIDEST_LOG = 8  # that is known by a price alone
_FEWEST_SALES = 100
_CONTENDERS = 4  # for each role


class _Reading(NamedTuple):
    row: Column
    col: Column
    value: Column | None


def is_role_name(name: str) -> bool:
    """Whether a cell is surely the name of a column, and not an id."""
    return named_role(name).strength >= 4


def looks_like_records(columns: list[Column]) -> bool:
    """Rather than a matrix, though its names are not the usual ones."""
    keys = [c for c in columns if c.named.role in (ROW, COLUMN, KEY) and not c.is_fractional]
    rows = [c for c in keys if c.named.role == ROW]
    has_value = any(c.named.role == VALUE and c.named.strength >= 3 for c in columns)
    has_items = any(c.named.role == COLUMN and c.repeats for c in keys)
    if len(keys) >= 2 and any(c.repeats for c in rows):
        return True
    if has_items and any(
        c.named.role == BASKET and c.repeats and not c.is_fractional for c in columns
    ):
        return True
    if has_value and (
        sum(c.repeats for c in keys) >= 2 or {ROW, COLUMN} <= {c.named.role for c in keys}
    ):
        return True
    if any(c.repeats for c in keys):
        prices = [c for c in columns[:_WIDEST_LOG] if c.is_fractional]
    else:
        prices = []
    if len(prices) == 1 and any(
        prices[0].is_fixed_by(c) for c in columns[:_WIDEST_LOG] if c not in (*prices, *rows)
    ):
        return True
    texts = [c for c in columns if c.given and not (c.is_numeric or c.holds_times)]
    numbers = [c for c in columns if c.is_numeric and not c.is_time]
    return (len(texts), len(numbers)) == (2, 1) and any(c.repeats for c in texts)


def role_fields(columns: dict[int, Column], roles: int, options: ReadOptions) -> list[int]:
    """The value is left out if it is not wanted, or the records are only pairs."""
    fields = {column: field for field, column in columns.items()}
    table = list(fields)
    if len(table) > 2 and table[0].name in INDEX_NAMES and table[1].name:
        is_needed = len(table) <= roles and not {ROW, COLUMN} <= {c.named.role for c in table}
        table = table[not is_needed :]
    is_narrow = len(table) <= WIDEST_UNNAMED or options.layout == "triplets"
    points = _readings(table, is_narrow)
    best = max(points, key=points.__getitem__, default=None)
    rivals = [
        x
        for x in points
        if best and points[x] > points[best] - 1 and _differ(x[:roles], best[:roles])
    ]
    if best is None or rivals:
        raise InputError(_doubt([best, *rivals] if best else [], fields, roles))
    if roles == len(ROLES) and best[:2] == tuple(table[:2]) and len(table) == 3 and not best.value:
        _explain_why_it_is_no_value(table[2], fields)
    return [fields[column] for column in best[:roles] if column]


def _readings(table: list[Column], is_narrow: bool) -> dict[_Reading, float]:
    def best(points: dict[Column, float]) -> list[tuple[Column, float]]:
        return sorted(points.items(), key=lambda each: -each[1])[:_CONTENDERS]

    rows, cols = (best({c: _as_id(role, c, table, is_narrow) for c in table}) for role in (0, 1))
    values = best({c: _as_value(c, is_narrow and c in table[2:3]) for c in table})
    found = {}
    for (row, a), (col, b), (value, c) in itertools.product(rows, cols, [*values, (None, 0.0)]):
        if len({row, col, value}) == 3 and a + b + c > _IMPOSSIBLE / 2:
            reading = _Reading(row, col, value)
            found[reading] = a + b + c + _together(reading) + _for_order(reading, table, is_narrow)
    return {reading: points for reading, points in found.items() if points > _IMPOSSIBLE / 2}


def _as_id(role: int, column: Column, table: list[Column], is_narrow: bool) -> float:
    named, strength = column.named
    if strength == _USUAL and named in (role, VALUE):
        return _FOR_A_NAME[_USUAL] if named == role else _IMPOSSIBLE
    by_name = {
        1 - role: 2,
        KEY: 4,
        BASKET: -2 if role else 5,
        VALUE: -3,
        role: _FOR_A_NAME[strength],
    }
    is_serial = named == KEY and (column.rises or column is table[0]) and len(table) > 2
    numbers_the_records = column.is_unique_key and named != role and (is_serial or not is_narrow)
    return (
        by_name.get(-1 if named is None else named, 0)
        - 15 * column.is_fractional
        - 15 * (not column.given)
        - 6 * column.has_kinds
        - 2 * column.is_free_text
        - 2 * column.has_few_levels
        - (2.5 if len(table) <= len(ROLES) and column is not table[-1] else 8) * column.is_time
        - 7 * numbers_the_records
        - 7 * _is_a_place(column)
    )


def _as_value(column: Column, is_third: bool) -> float:
    """Words count if they are likely to be badly written numbers, which should be reported."""
    named, strength = column.named
    if column.is_time or named in (ROW, COLUMN, KEY, BASKET) or _is_a_place(column):
        return _IMPOSSIBLE
    if named == VALUE and (column.is_numeric or strength == _USUAL):
        return _FOR_A_NAME[strength]
    is_remark = column.name and len(column.given) >= 3 and not any(map(str.isdigit, column.given))
    if not column.is_numeric:
        is_mixed = any(map(NUMBER.fullmatch, column.given))
        if is_remark or column.has_kinds:
            return _IMPOSSIBLE
        return 1.25 + 1.25 * is_mixed
    if column.name and ((column.is_constant and not is_third) or column.counts_lines):
        return _IMPOSSIBLE
    return 2.5 - 1.5 * column.is_unique_key + 0.5 * (column.has_few_levels or column.is_fractional)


def _is_a_place(column: Column) -> bool:
    """In a cart or a list, by its name."""
    return column.named.role is None and bool(_PLACES & set(words_of(column.name)[-1:]))


def _together(reading: _Reading) -> float:
    row, col, value = reading
    is_usual = [column.named.strength == _USUAL for column in (row, col)]
    # An invoice fixes its customer, and a customer their country.
    points = -8.0 * (not all(is_usual) and bool(row.is_fixed_by(col) or col.is_fixed_by(row)))
    if value is None:
        is_odd = any(
            x.is_fractional and not usual for x, usual in zip(reading, is_usual, strict=False) if x
        )
        if is_odd:
            return _IMPOSSIBLE
        return points - 4 * (row.is_time or col.is_time)
    if _is_a_property(value, reading):
        return _IMPOSSIBLE
    for odd in (x for x in (row, col) if x.is_time or x.has_few_levels):
        # Readings by day never repeat a pair, and share their days. Events need do neither.
        is_log = repeated_share(row, col) > (0.01 if odd.is_time else 0.15)
        is_log |= (
            odd.is_time and odd.is_unique_key and min(len(set(x.cells)) for x in (row, col)) > 2
        )
        is_plain = value.has_few_levels or value.is_fractional
        points -= 6 * ((is_log and not is_plain) or (odd.is_time and not value.is_numeric))
    return points


def _is_a_property(value: Column, reading: _Reading) -> bool:
    """Of one id alone. A name such as rating is believed, and so are what look like stars."""
    if value.named.role == VALUE and value.named.strength >= 3:
        return False
    if value.has_few_levels or not (value.name or value.is_fractional):
        return False
    is_price = bool(_PRICES & set(words_of(value.name)))
    by_item = value.is_fixed_by(reading.col)
    if is_price and (by_item is None or reading.row.named.role in (ROW, BASKET)):
        by_item = len(value.cells) > _FEWEST_SALES  # though discounts may have hidden it
    return value.named.role != VALUE and bool(by_item or value.is_fixed_by(reading.row))


def _for_order(reading: _Reading, table: list[Column], is_narrow: bool) -> float:
    """The row comes first. In a narrow table, the three are also likely to be the first three."""
    points = 1.25 * (table.index(reading.row) < table.index(reading.col))
    if not is_narrow:
        return points
    usual = [c for c in table if c in reading or not (c.is_time or c.has_kinds)]
    return points + 1.25 * sum(a is b for a, b in zip(usual, reading, strict=False))


def _differ(first: tuple[Column | None, ...], second: tuple[Column | None, ...]) -> bool:
    """An item's code and its name are one reading."""
    return first[2:] != second[2:] or any(
        a is not b and not (a and b and a.is_fixed_by(b) and b.is_fixed_by(a))
        for a, b in zip(first[:2], second[:2], strict=True)
    )


def _explain_why_it_is_no_value(column: Column, fields: dict[Column, int]) -> None:
    if column.is_numeric and not column.is_time and column.named.role is None:
        warn(
            f"the column {column.name or fields[column]!r} is fixed for an id, or counts lines, "
            f"so it is no value; to fit it even so, pass columns={list(fields.values())[-3:]}"
        )


def _doubt(readings: list[_Reading], fields: dict[Column, int], roles: int) -> str:
    def names(columns: tuple[Column | None, ...]) -> list[str | int]:
        are_plain = all(
            c.name and "," not in c.name and [x.name for x in fields].count(c.name) == 1
            for c in columns
            if c
        )
        return [c.name if are_plain else fields[c] for c in columns if c]

    doubt = ""
    choices = " or ".join(dict.fromkeys(f"columns={names(x[:roles])}" for x in readings[:4]))
    for role, options in zip(ROLES, zip(*readings, strict=True), strict=False):
        if not doubt and len(found := names(tuple(dict.fromkeys(options)))) > 1:
            doubt = f": the {role} may be {' or '.join(map(repr, found))}"
    return (
        f"cannot tell which of its {len(fields)} columns are the {', '.join(ROLES)}{doubt}; name "
        f"them with {choices or 'columns'} or, if it is a matrix, pass layout='wide'"
    )
