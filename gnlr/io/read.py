"""From files, frames and matrices to observed cells."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.data.cells import Cells, Headings, Labels, Triplets
from gnlr.data.observations import Observations, unwrap, wrap
from gnlr.errors import InputError, NoData
from gnlr.forks import safe_after_fork
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import frame_table
from gnlr.io.id_lists import first_fields
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part, counts_folder, data_files, stamps
from gnlr.io.tables.column import Columns, compact_triplets, plain
from gnlr.io.tables.conversion import (
    cells_of,
    from_matrix,
    from_triplets,
    has_triplets,
    labelled,
    triplets_of,
)
from gnlr.io.tables.markers import warn_of_markers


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
    duplicates: str | None = None,
    time: bool | str | int | None = None,
    skip_lines: Iterable[int] | int | None = None,
) -> Observations:
    """Read observed cells from a file, a folder or a data frame.

    What is not given is told from the data. Where it cannot be, the error names the option.

    Parameters
    ----------
    source : path, or a pandas or Polars frame
        Text, JSON lines, Parquet, Excel, Matrix Market, NumPy or MATLAB, perhaps compressed; a
        folder of such parts; or a MovieLens or 10x folder.
    layout : {"auto", "triplets", "wide", "lists", "baskets"}, default "auto"
        Triplets are (row id, column id, value), or pairs with no value, which are events. A wide
        table is the matrix itself. A line of lists has a row id, and then its column ids. A line
        of baskets has column ids alone, and its number is the row id.
    columns : sequence of names or positions from 0, optional
        The three columns of triplets, or the two of pairs.
    skip : name or position, or a sequence of them, optional
        Columns to ignore.
    missing : marker, or a sequence of them, optional
        What marks a gap, besides NA and the like. "COLUMN=MARKER" holds for that column alone.
    header : bool, optional
        Whether the first line names the columns.
    row_labels : bool, optional
        Whether a wide table's first column names the rows.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Such as "cp1251", for text that is not Unicode.
    sheet : str, optional
        Of a workbook that has several, or the variable of a MATLAB file.
    duplicates : {"last", "mean", "sum", "error"}, optional
        As for `Observations`.
    time : True, or a name or position, optional
        The column of times, which True finds. By default no times are read.
    skip_lines : line number, or a sequence of them, optional
        Lines of text or of a sheet to leave out, counted from 1 as in error messages.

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
    return wrap(read_cells(source, ReadOptions(*given, time, skip_lines)))


def read_cells(source: Any, options: ReadOptions) -> Cells:
    if _is_frame(source) and options.skip_lines is not None:
        raise InputError("skip_lines is for text and workbooks, not for a data frame")
    cells = safe_after_fork(_read_frame if _is_frame(source) else _read_files, source, options)
    warn_of_markers("the data frame" if _is_frame(source) else str(source), cells, options)
    return cells


def read_fields(path: Path, roles: int, options: ReadOptions | None = None) -> list[Any]:
    """The row ids, column ids and, with three roles, values, and then any times, as in the file."""
    found, _ = _read_whole(path, roles, replace(options or ReadOptions(), drops_idless=False))
    if found is None:
        raise NoData(f"{path} is empty")
    found = found if isinstance(found, list) else [found.rows(), found.cols(), found.values][:roles]
    return [plain(field) for field in found]


def as_cells(data: Any, options: ReadOptions = ReadOptions()) -> Cells:  # noqa: B008
    """Of anything that `complete` takes."""
    if isinstance(data, Observations):
        return unwrap(data)
    if isinstance(data, str | os.PathLike) or _is_frame(data):
        return read_cells(data, options)
    if len(getattr(data, "dims", ())) == 2 and set(data.dims) & set(data.coords):  # from xarray
        return read_cells(data.to_pandas(), replace(options, layout="wide", row_labels=True))
    return from_matrix(data, options.duplicates or "last")


def in_single_precision(cells: Cells) -> Cells:
    """That is the default for a file. The values keep every digit, for a fit in float64."""
    return replace(cells, dtype=np.dtype(np.complex64 if cells.dtype.kind == "c" else np.float32))


def _is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")


def _read_frame(frame: Any, options: ReadOptions) -> Cells:
    table = frame_table("the data frame", frame, 3, options)
    cells = cells_of(table, options)
    if cells.labels and hasattr(frame, "iloc"):
        rows, columns = cells.labels
        if table.layout.label_field == len(frame.columns) or any(frame.index.names):
            rows = _described(rows, frame.index)
        cells = replace(cells, labels=(rows, _described(columns, frame.columns)))
    values = (table.columns[field] for field in table.layout.fields[2:])
    has_integers = has_triplets(table) and all(column.dtype.is_integer() for column in values)
    return in_single_precision(cells) if has_integers else cells


def _described(labels: Labels, index: Any) -> Labels:
    kind = "str" if index.inferred_type == "string" else str(index.dtype)
    return labels._replace(kind=kind, name=index.name if isinstance(index.name, str) else "")


def _read_files(path: Path, options: ReadOptions) -> Cells:
    found, headings = _read_whole(path, 3, options)
    if not isinstance(found, Cells):
        found = from_triplets(str(path), found or [np.zeros(0)] * 3, options, headings)
    return in_single_precision(found)


def _read_whole(
    path: Path, roles: int, options: ReadOptions
) -> tuple[Triplets | Cells | None, Headings | None]:
    files = data_files(path)
    stamps(files)  # which names a file that cannot be read
    found, headers = read_parts(path, map(Part, files), len(files) > 1, roles, options)
    return found, common_headings(headers, options)


def read_parts(
    path: Path, parts: Iterable[Part], has_several: bool, roles: int, options: ReadOptions
) -> tuple[Triplets | Cells | None, dict[Headings, Path]]:
    """Their triplets, and a file for each header met. A file of any other layout must be alone."""
    whole: Triplets | Cells | None = None
    columns, headers = Columns(), {}
    for part in parts:
        part.poll()
        with (
            contextlib.suppress(*[NoData] * has_several),
            opened(part.under(Path(path)), roles, options) as found,
        ):
            if has_several and getattr(found, "numbers_its_rows", False):
                raise InputError(f"{path} has baskets in several files, whose ids would clash")
            if has_triplets(found):
                headers[found.layout.headings] = part.path
                if has_several:
                    common_headings(headers, options)
                    columns.extend(compact_triplets(triplets_of(found, roles), roles - 2))
                else:
                    whole = triplets_of(found, roles)
            elif found is not None and has_several:
                raise InputError(
                    f"{part.path} is a matrix, but the parts of {path} must be triplets"
                )
            elif found is not None:
                whole = _with_10x_labels(cells_of(found, options), Path(path))
    whole = columns.whole() if has_several else whole
    return None if isinstance(whole, list) and not (whole and len(whole[0])) else whole, headers


def _with_10x_labels(cells: Cells, path: Path) -> Cells:
    if not (files := counts_folder(path)):
        return cells
    labels = [first_fields(file, count) for file, count in zip(files[1:], cells.shape, strict=True)]
    return labelled([cells.rows(), cells.cols(), cells.values[:]], labels, "sum")


def common_headings(headers: dict[Headings, Path], options: ReadOptions) -> Headings | None:
    """Those of the first part. The others must have the same names, or no header."""
    named = {
        ", ".join(str(name).casefold() for name in names[:3] if name is not None): file
        for names, file in headers.items()
        if any(isinstance(name, str) for name in names[:3])
    }
    unlike = [f"{file} has {names}" for names, file in named.items()]
    for what in ("value", "time")[: 1 + options.wants_times]:
        kinds = {"no " * (getattr(each, what) is None): file for each, file in headers.items()}
        unlike = unlike if unlike[1:] else [f"{file} has {no}{what}s" for no, file in kinds.items()]
    if len(unlike) > 1:
        raise InputError(f"the parts must have the same columns, but {' and '.join(unlike[:2])}")
    return next(iter(headers), None)
