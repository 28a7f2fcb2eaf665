"""From files, frames and matrices to `Observations`."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.data.observations import Observations
from gnlr.errors import InputError, NoData
from gnlr.io.cells import from_matrix, from_triplets, has_triplets, observations_of, with_values
from gnlr.io.column import Columns
from gnlr.io.forks import safe_after_fork
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import frame_table
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files, own_parts, stamps
from gnlr.parallel.shards import Share, Triplets
from gnlr.parallel.team import ALONE, Team


def read(
    source: Any,
    *,
    layout: str = "auto",
    columns: Sequence[str | int] | None = None,
    skip: Sequence[str | int] | str | int | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    duplicates: str = "last",
) -> Observations:
    """Read a file, a folder of parts, a MovieLens folder, or a pandas or Polars frame.

    A table has the `layout` "triplets" (row id, column id, value) or "wide" (the matrix itself).
    `columns` names the three of triplets and `skip` those to ignore, by name or by position from
    0. `missing` adds markers to the usual ones. `header` and `row_labels` say whether the first
    line and column are ids; `decimal` is "." or ","; `sheet` is that of a workbook. What is not
    given is told from the data, and where it cannot be, the error names the option to give.
    """
    if not isinstance(source, str | os.PathLike) and not _is_frame(source):
        raise InputError(f"read takes a path or a data frame, not {type(source).__name__}")
    given = layout, columns, skip, missing, header, row_labels, decimal, encoding, sheet, duplicates
    return read_with(source, ReadOptions(*given))


def read_with(source: Any, options: ReadOptions, team: Team = ALONE) -> Observations:
    """A team gives one path, and each member reads a share of it."""
    if _is_frame(source):
        return safe_after_fork(_read_frame, source, options)
    if team.size == 1:
        return safe_after_fork(_read_files, source, options, ALONE)
    return _read_files(source, options, team)


def read_fields(path: Path, roles: int, options: ReadOptions | None = None) -> list[Any]:
    """The row ids, column ids and, with three roles, the values, in the order of the file."""
    found = _read_parts(path, roles, options or ReadOptions(), ALONE)
    if found is None:
        raise NoData(f"{path} is empty")
    return found if isinstance(found, list) else [found.rows, found.cols, found.values][:roles]


def as_observations(data: Any, team: Team = ALONE) -> Observations:
    """In a team, `data` is a member's own, or None, or else the same files for all."""
    is_path = isinstance(data, str | os.PathLike)
    if team.size > 1 and not isinstance(data, Share):
        files = team.each(stamps(data_files(data)) if is_path else None)
        if is_path and files.count(files[0]) == team.size:
            return read_with(data, ReadOptions(), team)
        own = None
        with contextlib.suppress(NoData):
            own = None if data is None else as_observations(data)
        return Share(team, own)
    if isinstance(data, Observations):
        return data
    return read(data) if is_path or _is_frame(data) else from_matrix(data)


def _is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")


def _read_frame(frame: Any, options: ReadOptions) -> Observations:
    table = frame_table("the data frame", frame, 3, options)
    cells = observations_of(table, options)
    if has_triplets(table) and table.columns[table.layout.fields[2]].dtype.is_integer():
        cells._dtype = np.dtype(np.float32)
    return cells


def _read_files(path: Path, options: ReadOptions, team: Team) -> Observations:
    found = _read_parts(path, 3, options, team)
    if team.size > 1:
        found = with_values(str(path), found) if isinstance(found, list) else found
        found = Share(team, found, options.duplicates)
    elif not isinstance(found, Observations):
        found = from_triplets(str(path), found or [np.zeros(0)] * 3, options)
    # The values keep every digit, for a fit in float64.
    found._dtype = np.dtype(np.complex64 if found._dtype.kind == "c" else np.float32)
    return found


def _read_parts(
    path: Path, roles: int, options: ReadOptions, team: Team
) -> Triplets | Observations | None:
    """This member's triplets. A file of any other layout must stand alone, and one reads it."""
    files = data_files(path)
    if len({tuple(stamp[:2] for stamp in each) for each in team.each(stamps(files))}) > 1:
        raise InputError(f"the processes find different files at {path}; it must be shared")
    whole: Triplets | Observations | None = None
    parts, headers = Columns(roles), {}
    for part in own_parts(files, team):
        part.heed()
        with (
            contextlib.suppress(*[NoData] * (len(files) > 1)),
            opened(part, roles, options) as found,
        ):
            if has_triplets(found):
                names = tuple(found.layout.names[field] for field in found.layout.fields)
                headers[tuple(name.casefold() for name in names)] = part.path
                if len(files) > 1:
                    parts.extend(found.triplets())
                else:
                    whole = found.triplets()
            elif found is not None and len(files) > 1:
                raise InputError(
                    f"{part.path} is a matrix, but the parts of {path} must be triplets"
                )
            elif found is not None:
                whole = observations_of(found, options)
    _check_alike({names: file for each in team.each(headers) for names, file in each.items()})
    whole = parts.whole() if len(files) > 1 else whole
    return None if isinstance(whole, list) and not len(whole[0]) else whole


def _check_alike(headers: dict[tuple[str, ...], Path]) -> None:
    named = [f"{file} has {', '.join(names)}" for names, file in headers.items() if any(names)]
    if len(named) > 1:
        raise InputError(f"the parts must have the same columns, but {' and '.join(named[:2])}")
