"""Small files that go with a query: lists of ids, and their titles."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gnlr.backend import sorted_set
from gnlr.data.ids import id_at, locate
from gnlr.data.text import text_array
from gnlr.errors import InputError, NoData
from gnlr.files import UNREADABLE, reason, unwrapped
from gnlr.io.formats.detect import opened
from gnlr.io.formats.text.decoding import text_blocks
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables import arrow
from gnlr.io.tables.evidence import COLUMN, KEY, ROW, named_role, role_of, words_of
from gnlr.io.tables.table import Table


def read_ids(path: Path, encoding: str | None = None) -> np.ndarray:
    """Those of the first column."""
    table = _table(path, 1, ReadOptions(encoding=encoding))
    return _ids(table, table.layout.fields[0])


def first_fields(path: Path, count: int, encoding: str | None) -> np.ndarray:
    """Of a list with no header, which must have so many lines, each with another id."""
    try:
        with ExitStack() as stack:
            text = b"".join(text_blocks(str(path), unwrapped(path, stack)[0], encoding)).decode()
    except UNREADABLE as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None
    ids = [line.partition("\t")[0].strip() for line in text.splitlines() if line.strip()]
    if not count == len(ids) == len(set(ids)):
        found = f"{len(ids):,} lines and {len(set(ids)):,} distinct ids"
        raise InputError(f"{path} has {found}, where the matrix has {count:,}")
    return text_array(ids)


class IdLists:
    """Column ids for all rows or, from a table of (row id, column id), for each."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self._shared: np.ndarray | None = np.zeros(0, str)
        try:
            table = _table(path, 1, ReadOptions(encoding=encoding))
        except NoData:
            return
        fields = table.layout.fields
        names = table.layout.names
        named = {role_of(names[field]): field for field in reversed(fields)}
        rows, cols = (named.get(role, field) for role, field in enumerate((fields * 2)[:2]))
        self._shared = _ids(table, named.get(1, fields[0]))
        has_repeats = len(sorted_set(self._shared)) < len(self._shared)
        if rows != cols and (0 in named or (1 not in named and has_repeats)):
            self._shared, self._rows, self._cols = (
                None,
                *(_ids(table, k, [rows, cols]) for k in (rows, cols)),
            )
        elif (
            len(fields) > 1
            and not any(names)
            and arrow.matches(table.text(fields[1]), r"^\d+$").all()
        ):
            raise InputError(
                f"{path} may list column ids, or pairs; give it a header, as in 'row,col'"
            )

    def for_all(self) -> np.ndarray:
        if self._shared is None:
            raise InputError("a visitor has no row id, so give a file of column ids alone")
        return self._shared

    def of(self, rows: np.ndarray) -> np.ndarray | list[np.ndarray]:
        if self._shared is not None:
            return self._shared
        distinct, places = np.unique_inverse(rows)
        owners = locate(distinct, self._rows)
        found = np.flatnonzero(owners >= 0)
        order = found[np.argsort(owners[found], kind="stable")]
        lists = np.split(self._cols[order], np.searchsorted(owners[order], range(1, len(distinct))))
        return [lists[k] for k in places]


def read_titles(path: Path, known: np.ndarray, encoding: str | None = None) -> dict[str, str]:
    """The ids are in the column that has most of those known. Titles are so named, or come next."""
    table = _table(path, 0, ReadOptions(row_labels=True, encoding=encoding))
    if not table.layout.fields:
        raise InputError(f"{path} must be a table of ids and their titles")
    names = table.layout.names
    places = [locate(known, _ids(table, k, [])) for k in range(len(names))]
    is_named = [named_role(name).role in (ROW, COLUMN, KEY) for name in names]
    counts = [len(sorted_set(x[x >= 0])) for x in places]
    key = max(
        range(len(names)), key=lambda k: (counts[k] * (2 if is_named[k] or k == 0 else 1), -k)
    )
    if not counts[key]:
        raise InputError(f"no column of {path} has an id of the model, such as {id_at(known, 0)!r}")
    others = [k for k in range(len(names)) if k != key]
    field = next(
        (k for word in ("title", "name") for k in others if word in words_of(names[k])), others[0]
    )
    found = np.flatnonzero(places[key] >= 0)
    return dict(
        zip(
            map(str, known[places[key][found]].tolist()),
            table.text(field).take(found).to_pylist(),
            strict=True,
        )
    )


def _table(path: Path, roles: int, options: ReadOptions) -> Table:
    with opened(Part(path), roles, options) as found:
        table = found.whole() if isinstance(found, TextFile) else found
    if not isinstance(table, Table):
        raise InputError(f"{path} must be a table of ids, not a matrix")
    return table


def _ids(table: Table, field: int, needed: list[int] | None = None) -> np.ndarray:
    """Of the rows that have a cell in each of the needed fields, by default in this one."""
    ids = table.text(field)
    if not table.is_text or arrow.matches(ids, r"^(-?\d+\.0)?$").all():  # they have been floats
        ids = arrow.replaced(ids, r"^(-?\d+)\.0$", r"\1")
    is_whole = np.ones(len(ids), bool)
    for k in [field] if needed is None else needed:
        is_whole &= ~arrow.is_empty(table.text(k))
    return text_array(ids.filter(is_whole).to_pylist())
