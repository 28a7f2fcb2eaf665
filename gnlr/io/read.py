"""The entrance for data. It loads the readers, and Arrow with them, only for a file or a frame."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gnlr.data.cells import Cells
from gnlr.data.markers import FOR_AN_ARRAY, refuse_markers_in_cells
from gnlr.data.matrices import from_matrix
from gnlr.data.observations import Observations, unwrap, wrap
from gnlr.errors import InputError, quietly
from gnlr.io.options import IF_ANY, ReadOptions, is_frame

Reader = Callable[[Any, ReadOptions], Cells]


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
    source : path, or a frame of pandas, Polars or Arrow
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
        Such as "cp1252" or "utf-16", for text that is not UTF-8.
    sheet : str, optional
        Of a workbook that has several, or the variable of a MATLAB file.
    duplicates : {"last", "mean", "sum", "error"}, optional
        As for `Observations`.
    time : bool, or a name or position, optional
        The column of times, which True finds. By default events have any times that there are,
        and those of ratings serve only to find the latest of a repeated cell. Events are pairs,
        or values whose repeats are summed.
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
    if not isinstance(source, str | os.PathLike) and not is_frame(source):
        raise InputError(f"read takes a path or a data frame, not {type(source).__name__}")
    options = ReadOptions(
        layout=layout,
        columns=columns,
        skip=skip,
        missing=missing,
        header=header,
        row_labels=row_labels,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        duplicates=duplicates,
        time=time,
        skip_lines=skip_lines,
    )
    return wrap(with_latest_repeats(as_cells, source, options))


def with_latest_repeats(read: Reader, data: Any, options: ReadOptions) -> Cells:
    """Ratings seldom repeat, so they are read with their times only once they are seen to."""
    is_path = isinstance(data, str | os.PathLike)
    if options.time is not None or not (is_path or is_frame(data)):
        return read(data, options)
    timed = replace(options, time=IF_ANY)
    if not can_be_read_again(data):
        cells = read(data, timed)
        return cells if cells.are_events else cells.without_times()

    cells = read(data, options)
    has_unread_times = cells.times is None and cells.headings and cells.headings.time is not None
    if not has_unread_times or cells.are_events or not cells.backend.count(cells.has_repeats):
        return cells
    with quietly():
        return read(data, timed).without_times()


def can_be_read_again(data: Any) -> bool:
    """A pipe cannot."""
    return not isinstance(data, str | os.PathLike) or Path(data).is_file() or Path(data).is_dir()


def as_cells(data: Any, options: ReadOptions = ReadOptions()) -> Cells:  # noqa: B008
    """The cells of anything that `complete` takes."""
    if isinstance(data, Observations):
        return unwrap(data)
    if (
        not is_frame(data)
        and len(getattr(data, "dims", ())) == 2
        and set(data.dims) & set(data.coords)
    ):  # from xarray
        data = data.to_pandas()
        options = replace(options, layout="wide", row_labels=True)
    if isinstance(data, str | os.PathLike) or is_frame(data):
        from gnlr.io.sources import read_cells

        return read_cells(data, options)
    cells = from_matrix(data, options.duplicates or "last")
    if options.duplicates != "sum" and not hasattr(data, "tocoo"):
        refuse_markers_in_cells(
            "the array", cells, FOR_AN_ARRAY + ", and if not, give Observations"
        )
    return cells
