"""From files, frames and matrices to observed cells."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.data.cells import Cells, Triplets
from gnlr.data.observations import Observations, unwrap, wrap
from gnlr.errors import InputError, NoData
from gnlr.io.column import Columns
from gnlr.io.conversion import cells_of, from_matrix, from_triplets, has_triplets
from gnlr.io.forks import safe_after_fork
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import frame_table
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part, data_files, stamps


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
    """Read observed cells from a file, a folder or a data frame.

    What is not given is told from the data. Where it cannot be, the error names the option.

    Parameters
    ----------
    source : path, or a pandas or Polars frame
        Text, Parquet, Excel, Matrix Market or NumPy, perhaps compressed; a folder of such parts;
        or a MovieLens folder.
    layout : {"auto", "triplets", "wide"}, default "auto"
        Triplets are (row id, column id, value). A wide table is the matrix itself.
    columns : sequence of names or positions from 0, optional
        The three columns of triplets.
    skip : name or position, or a sequence of them, optional
        Columns to ignore.
    missing : marker, or a sequence of them, optional
        What marks a gap, besides NA and the like.
    header : bool, optional
        Whether the first line names the columns.
    row_labels : bool, optional
        Whether a wide table's first column names the rows.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Such as "cp1251", for text that is not Unicode.
    sheet : str, optional
        Of a workbook that has several.
    duplicates : {"last", "mean", "error"}, default "last"
        As for `Observations`.

    Returns
    -------
    Observations

    Raises
    ------
    InputError
        If the source cannot be read, or can be read in two ways. It names any line at fault.

    Examples
    --------
    >>> _ = Path("r.csv").write_text("user,item,rating\\n1,7,4.5\\n2,7,3\\n")
    >>> print(gnlr.read("r.csv").values)
    [4.5 3. ]
    """
    if not isinstance(source, str | os.PathLike) and not _is_frame(source):
        raise InputError(f"read takes a path or a data frame, not {type(source).__name__}")
    given = layout, columns, skip, missing, header, row_labels, decimal, encoding, sheet, duplicates
    return wrap(read_cells(source, ReadOptions(*given)))


def read_cells(source: Any, options: ReadOptions) -> Cells:
    return safe_after_fork(_read_frame if _is_frame(source) else _read_files, source, options)


def read_fields(path: Path, roles: int, options: ReadOptions | None = None) -> list[Any]:
    """The row ids, column ids and, with three roles, the values, in the order of the file."""
    found = _read_whole(path, roles, options or ReadOptions())
    if found is None:
        raise NoData(f"{path} is empty")
    return found if isinstance(found, list) else [found.rows(), found.cols(), found.values][:roles]


def as_cells(data: Any) -> Cells:
    """Of anything that `complete` takes."""
    if isinstance(data, Observations):
        return unwrap(data)
    if isinstance(data, str | os.PathLike) or _is_frame(data):
        return read_cells(data, ReadOptions())
    return from_matrix(data)


def in_single_precision(cells: Cells) -> Cells:
    """That is the default for a file. The values keep every digit, for a fit in float64."""
    return replace(cells, dtype=np.dtype(np.complex64 if cells.dtype.kind == "c" else np.float32))


def _is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")


def _read_frame(frame: Any, options: ReadOptions) -> Cells:
    table = frame_table("the data frame", frame, 3, options)
    cells = cells_of(table, options)
    has_integers = has_triplets(table) and table.columns[table.layout.fields[2]].dtype.is_integer()
    return in_single_precision(cells) if has_integers else cells


def _read_files(path: Path, options: ReadOptions) -> Cells:
    found = _read_whole(path, 3, options)
    if not isinstance(found, Cells):
        found = from_triplets(str(path), found or [np.zeros(0)] * 3, options)
    return in_single_precision(found)


def _read_whole(path: Path, roles: int, options: ReadOptions) -> Triplets | Cells | None:
    files = data_files(path)
    stamps(files)  # which names a file that cannot be read
    found, headers = read_parts(path, map(Part, files), len(files) > 1, roles, options)
    check_alike(headers)
    return found


def read_parts(
    path: Path, parts: Iterable[Part], has_several: bool, roles: int, options: ReadOptions
) -> tuple[Triplets | Cells | None, dict[tuple[str, ...], Path]]:
    """Their triplets, and a file for each header met. A file of any other layout must be alone."""
    whole: Triplets | Cells | None = None
    columns, headers = Columns(roles), {}
    for part in parts:
        part.poll()
        with contextlib.suppress(*[NoData] * has_several), opened(part, roles, options) as found:
            if has_triplets(found):
                names = tuple(found.layout.names[field] for field in found.layout.fields)
                headers[tuple(name.casefold() for name in names)] = part.path
                if has_several:
                    columns.extend(found.triplets())
                else:
                    whole = found.triplets()
            elif found is not None and has_several:
                raise InputError(
                    f"{part.path} is a matrix, but the parts of {path} must be triplets"
                )
            elif found is not None:
                whole = cells_of(found, options)
    whole = columns.whole() if has_several else whole
    return None if isinstance(whole, list) and not len(whole[0]) else whole, headers


def check_alike(headers: dict[tuple[str, ...], Path]) -> None:
    named = [f"{file} has {', '.join(names)}" for names, file in headers.items() if any(names)]
    if len(named) > 1:
        raise InputError(f"the parts must have the same columns, but {' and '.join(named[:2])}")
