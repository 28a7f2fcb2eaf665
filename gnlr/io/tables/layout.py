"""What the columns of a table are: (row, column, value) triplets, or the matrix itself."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gnlr.data.cells import Headings
from gnlr.errors import InputError, NoData, warn
from gnlr.io.options import ReadOptions, find_columns
from gnlr.io.tables.evidence import NUMBER, TIME, Column, is_word, named_role, role_of
from gnlr.io.tables.roles import INDEX_NAMES, ROLES, WIDEST_UNNAMED, looks_like_records, role_fields
from gnlr.io.tables.words import UNIT

LABEL_NAME = re.compile(r"|unnamed: 0|(\w+[ _.])?id|index|idx|name|label", re.IGNORECASE)

_WIDEST_DOUBTFUL = 8
_WIDEST_RECORDS = 200

# Enough for the ids of a log to repeat.
SAMPLED_ROWS = 2000
SAMPLED_CELLS = 20_000

Sample = Sequence[Sequence[str]]  # the first rows, as text


class Layout(NamedTuple):
    names: list[str]  # empty ones if there is no header
    fields: list[int]  # which column has each role or, if wide, which have values
    wide: bool = False
    label_field: int | None = None
    time_field: int | None = None  # whether or not it is to be read
    markers: tuple[tuple[int, str], ...] = ()  # of gaps, each in one field alone
    numbers_its_rows: bool = False  # as a file of baskets does

    @property
    def headings(self) -> Headings:
        row, column, *value = (self.names[field] or field for field in self.fields)
        time = None if self.time_field is None else self.names[self.time_field] or self.time_field
        others = tuple(name or k for k, name in enumerate(self.names) if k not in self.fields)
        return Headings(
            row, column, value[0] if value else None, time, others, self.numbers_its_rows
        )

    def reads_times(self, options: ReadOptions) -> bool:
        return self.time_field is not None and options.reads_times(self.headings)


def arrange(names: list[str], sample: Sample, roles: int, options: ReadOptions) -> Layout:
    """Two roles leave out the value, and three take it if there is one. Zero ask for a table.

    One asks for a table too, which may be a single column of ids.
    """
    if options.has_lists:
        raise InputError(f"only text and workbooks can have layout={options.layout!r}")
    if not sample:
        raise NoData("it is empty below its header")
    skipped = find_columns("skip", options.skip, names)
    kept = [field for field in range(len(names)) if field not in skipped]
    if not kept:
        raise InputError("skip leaves no columns")
    if roles == 1:
        unlabelled = len(names) > 1 and any(names) and names[0] in INDEX_NAMES
        return Layout(names, kept[unlabelled:], wide=True)
    columns = {field: [row[field] if field < len(row) else "" for row in sample] for field in kept}
    if options.event_weights and roles == len(ROLES):
        layout = _with_kinds(names, columns, options)
    else:
        layout = _arranged(names, columns, roles, options)
    layout = layout._replace(markers=_column_markers(names, sample, options))
    if layout.wide:
        return layout
    spare = {field: cells for field, cells in columns.items() if field not in layout.fields}
    return layout._replace(time_field=_time_field(names, spare, options))


def _column_markers(
    names: list[str], sample: Sample, options: ReadOptions
) -> tuple[tuple[int, str], ...]:
    """A marker may itself hold an equals sign, if the table shows that it does."""
    return tuple(
        (find_columns("missing", column, names)[0], marker)
        for column, marker in options.column_markers
        if not any(cell.lower() == f"{column.lower()}={marker}" for row in sample for cell in row)
    )


def _with_kinds(names: list[str], columns: dict[int, list[str]], options: ReadOptions) -> Layout:
    """The column of the kinds of event stands where the values would."""
    weighted = options.event_weights or {}
    named = find_columns("columns", options.columns, names)
    shares = {
        field: sum(cell.strip().lower() in weighted for cell in cells) / len(cells)
        for field, cells in columns.items()
        if field not in named[:2]
    }
    found = named[2:] or [k for k, share in shares.items() if 0 < share == max(shares.values())]
    if len(found) != 1:
        raise InputError(
            f"{'several columns have' if found else 'no column has'} such kinds of event as "
            f"{next(iter(weighted))!r}; name the two ids and the kinds with columns"
        )
    others = {field: cells for field, cells in columns.items() if field != found[0]}
    return Layout(names, [*_arranged(names, others, 2, options).fields, found[0]])


def _named_time(names: list[str], options: ReadOptions) -> int | None:
    if not options.needs_times or options.time is True:
        return None
    found = find_columns("time", options.time, names)
    if len(found) != 1:
        raise InputError(f"time must be True, or name one column, not {options.time!r}")
    return found[0]


def _time_field(
    names: list[str], spare: Mapping[int, Sequence[str]], options: ReadOptions
) -> int | None:
    """Among the columns that have no other role."""
    named = _named_time(names, options)
    if named is not None:
        if named not in spare:
            raise InputError(f"the column {options.time!r} cannot be the time and something else")
        return named
    found = [
        field for field, cells in spare.items() if Column(names[field], cells, options).holds_times
    ]
    if options.needs_times and not found:
        found = [field for field in spare if named_role(names[field]).role == TIME]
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
    titles = [names[field] for field in kept]
    cells = [columns[field] for field in kept]
    evidence = [Column(names[field], columns[field], options) for field in kept]
    if roles and (
        options.layout == "triplets"
        or (
            options.layout == "auto"
            and (roles == 2 or options.needs_times or not _looks_wide(evidence, options))
        )
    ):
        return Layout(names, role_fields(dict(zip(kept, evidence, strict=True)), roles, options))
    if options.row_labels is None:
        labelled = _has_labels(titles, cells[0], options)
    else:
        labelled = options.row_labels
    layout = Layout(names, kept[labelled:], True, kept[0] if labelled else None)
    if roles and any(names):
        return _without_text(layout, columns, options)
    return layout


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
    ignored = [repr(layout.names[field]) for field in texts if field != layout.label_field]
    if ignored:
        warn(f"the text columns {', '.join(ignored)} are left out; to say so, pass skip")
    return layout


def _looks_wide(columns: list[Column], options: ReadOptions) -> bool:
    names = [column.name for column in columns]
    cells = [column.cells[:200] for column in columns]
    if len({role_of(name) for name in names} - {None}) >= 2 or len(cells) < len(ROLES):
        return False
    if options.row_labels is not None or any(
        NUMBER.fullmatch(name) for name in names[1:] if names[0] != "0"
    ):
        return True
    if len(columns) <= _WIDEST_RECORDS and looks_like_records(columns):
        return False
    numbered = len(cells) > len(ROLES) and any(names) and names[0] in INDEX_NAMES
    first, second = cells[numbered : numbered + 2]
    fractional = any(column.is_fractional for column in columns[numbered : numbered + 2])
    gaps = any(c.lower() in options.missing_words for c in (*first, *second))
    if any(2 * sum(is_word(c, options) for c in column) > len(column) for column in cells[1:]):
        return fractional or len(cells) > _WIDEST_DOUBTFUL
    if len(cells) - numbered <= WIDEST_UNNAMED:
        pairs_repeat = 2 * len(set(zip(first, second, strict=True))) < len(first)
        is_wide = fractional or (numbered and gaps)
        is_doubtful = gaps and pairs_repeat and not is_wide  # as the answers of a survey are
    else:
        ids_repeat = len(set(cells[0])) < len(first)
        is_wide = True
        is_doubtful = len(cells) <= _WIDEST_DOUBTFUL and ids_repeat and not (fractional or gaps)
    if is_doubtful:
        raise InputError(
            f"its {len(cells)} columns may be a matrix, or triplets of row, column and value; "
            "pass layout='wide', or name the three with columns"
        )
    return is_wide


def _has_labels(names: list[str], first: Sequence[str], options: ReadOptions) -> bool:
    if any(names) and (LABEL_NAME.fullmatch(names[0]) or role_of(names[0]) in (0, 1)):
        return True
    if len(names) > 1 and is_word(names[0], options) and all(map(NUMBER.fullmatch, names[1:])):
        return True
    first = [re.sub(UNIT, "", cell) for cell in first]
    texts = sum(is_word(cell, options) or bool(re.fullmatch(r"0\d+", cell)) for cell in first)
    return 2 * texts > len(first)
