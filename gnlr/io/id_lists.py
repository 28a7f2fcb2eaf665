"""Small files that go with a query: lists of ids, and their titles."""

from pathlib import Path

import numpy as np

from gnlr.errors import InputError, NoData
from gnlr.io.formats.detect import opened
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.evidence import role_of
from gnlr.io.tables.table import Table


def read_ids(path: Path) -> np.ndarray:
    """Those of the first column."""
    table = _table(path, 1)
    return _ids(table, table.layout.fields[0])


class IdLists:
    """Column ids for all rows or, from a table of (row id, column id), for each."""

    def __init__(self, path: Path) -> None:
        self._shared: np.ndarray | None = np.zeros(0, str)
        try:
            table = _table(path, 1)
        except NoData:
            return
        fields, names = table.layout.fields, table.layout.names
        named = {role_of(names[field]): field for field in reversed(fields)}
        rows, cols = (named.get(role, field) for role, field in enumerate((fields * 2)[:2]))
        self._shared = _ids(table, named.get(1, fields[0]))
        has_repeats = len(np.unique(self._shared)) < len(self._shared)
        if rows != cols and (0 in named or (1 not in named and has_repeats)):
            order = np.argsort(owners := _ids(table, rows), kind="stable")
            self._shared, self._rows, self._cols = None, owners[order], _ids(table, cols)[order]
        elif (
            len(fields) > 1
            and not any(names)
            and table.text(fields[1]).str.contains(r"^\d+$").all()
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
        starts, stops = (
            np.searchsorted(self._rows, rows.astype(str), side) for side in ("left", "right")
        )
        return [self._cols[start:stop] for start, stop in zip(starts, stops, strict=True)]


def read_titles(path: Path) -> dict[str, str]:
    """From ids in the first column to the one called title or name, or else the second."""
    table = _table(path, 0, ReadOptions(row_labels=True))
    if not table.layout.fields:
        raise InputError(f"{path} must be a table of ids and their titles")
    names = [name.lower() for name in table.layout.names]
    field = next((names.index(name) for name in ("title", "name") if name in names[1:]), 1)
    return dict(zip(table.text(0), table.text(field), strict=True))


def _table(path: Path, roles: int, options: ReadOptions | None = None) -> Table:
    with opened(Part(path), roles, options or ReadOptions()) as found:
        table = found.whole() if isinstance(found, TextFile) else found
    if not isinstance(table, Table):
        raise InputError(f"{path} must be a table of ids, not a matrix")
    return table


def _ids(table: Table, field: int) -> np.ndarray:
    ids = (
        table.text(field).str.replace(r"^(-?\d+)\.0$", "$1")
        if not table.is_text
        else table.text(field)
    )
    return ids.filter(ids != "").to_numpy().astype(str)
