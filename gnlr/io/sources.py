"""From a file, a folder of parts or a data frame to observed cells."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.backend import on_host
from gnlr.data.cells import Cells, Headings, Labels, Triplets
from gnlr.data.ids import Words
from gnlr.data.markers import FOR_A_FILE, refuse_markers_in_cells
from gnlr.data.numbers import suits_single_precision
from gnlr.errors import InputError, NoData
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import frame_table
from gnlr.io.id_lists import first_fields
from gnlr.io.options import ReadOptions, is_frame
from gnlr.io.parts import Part, counts_folder, data_files, stamps
from gnlr.io.tables.column import Columns, compact_triplets
from gnlr.io.tables.conversion import (
    cells_of,
    from_triplets,
    has_triplets,
    labelled,
    triplets_of,
)

_JUDGED_CELLS = 200_000
_FEWEST_FIXED = 100
_MOST_STARS = 21


def read_cells(source: Any, options: ReadOptions) -> Cells:
    if is_frame(source) and options.skip_lines is not None:
        raise InputError("skip_lines is for text and workbooks, not for a data frame")
    cells = _read_frame(source, options) if is_frame(source) else _read_files(source, options)
    check_values("the data frame" if is_frame(source) else str(source), cells, options)
    return cells


def check_values(source: str, cells: Cells, options: ReadOptions) -> None:
    """Refuse a column that is no rating, or a number that marks gaps. Events can have neither."""
    if options.event_weights or options.duplicates == "sum" or not cells.has_values:
        return
    if cells.headings is not None and options.columns is None and _is_fixed_by_column(cells):
        raise InputError(
            f"in {source}, {cells.headings.value!r} is nearly always the same for each "
            f"{cells.headings.col!r}, so it may be no rating; pass "
            f"columns={list(cells.headings[:2])} or columns={list(cells.headings[:3])}"
        )
    if options.doubts_markers:
        refuse_markers_in_cells(source, cells, FOR_A_FILE)


def _is_fixed_by_column(cells: Cells) -> bool:
    """A price is so for its item. The first records of a long log may not have shown it."""
    columns = on_host(cells.pattern.indices[:_JUDGED_CELLS])
    values = on_host(cells.values[:_JUDGED_CELLS])
    if len(np.unique(values[: _FEWEST_FIXED * 20])) <= _MOST_STARS:
        return False
    order = np.argsort(columns, kind="stable")
    is_same = np.diff(columns[order]) == 0
    agree = np.diff(values[order]) == 0
    if not _FEWEST_FIXED < is_same.sum() < len(is_same):
        return False
    return bool(agree[is_same].mean() > 0.8 > 2 * agree[~is_same].mean())


def read_fields(path: Path, roles: int, options: ReadOptions | None = None) -> list[Any]:
    """The row ids, column ids and, with three roles, values, and then any times, as in the file."""
    options = options or ReadOptions()
    options = replace(options, drops_idless=False, time=options.wants_times and options.time)
    found, _ = _read_whole(path, roles, options)
    if found is None:
        raise NoData(f"{path} is empty")
    if not isinstance(found, list):
        found = [found.rows(), found.cols(), found.values][:roles]
    return [field.spelled() if isinstance(field, Words) else field[:] for field in found]


def in_single_precision(cells: Cells) -> Cells:
    """That is the default for a file, unless it would lose digits that were written."""
    if not suits_single_precision(cells.backend, cells.values):
        return replace(cells, dtype=cells.values.dtype)
    return replace(cells, dtype=np.dtype(np.complex64 if cells.dtype.kind == "c" else np.float32))


def _read_frame(frame: Any, options: ReadOptions) -> Cells:
    table = frame_table("the data frame", frame, 3, options)
    cells = cells_of(table, options)
    if cells.labels and hasattr(frame, "iloc"):
        rows, columns = cells.labels
        if table.layout.label_field == len(frame.columns) or any(frame.index.names):
            rows = _described(rows, frame.index)
        cells = replace(cells, labels=(rows, _described(columns, frame.columns)))
    values = (table.columns[field] for field in table.layout.fields[2:])
    has_integers = has_triplets(table) and all(pa.types.is_integer(x.type) for x in values)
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
    columns = Columns()
    headers = {}
    for part in parts:
        part.poll()
        with (
            contextlib.suppress(*[NoData] * has_several),
            opened(part.under(Path(path)), roles, options) as found,
        ):
            if has_triplets(found):
                if has_several and found.layout.numbers_its_rows:
                    raise InputError(f"{path} has baskets in several files, whose ids would clash")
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
                whole = _with_10x_labels(cells_of(found, options), Path(path), options.encoding)
    if has_several:
        whole = columns.whole()
    return None if isinstance(whole, list) and not (whole and len(whole[0])) else whole, headers


def _with_10x_labels(cells: Cells, path: Path, encoding: str | None) -> Cells:
    files = counts_folder(path)
    if not files:
        return cells
    labels = [
        first_fields(file, count, encoding)
        for file, count in zip(files[1:], cells.shape, strict=True)
    ]
    return labelled([cells.rows(), cells.cols(), cells.values[:]], labels, "sum")


def common_headings(headers: dict[Headings, Path], options: ReadOptions) -> Headings | None:
    """Those of the first part. The others must have the same names, or no header."""
    named = {
        ", ".join(str(name).casefold() for name in names[:3] if name is not None): file
        for names, file in headers.items()
        if any(isinstance(name, str) for name in names[:3])
    }
    unlike = [f"{file} has {names}" for names, file in named.items()]
    for what in ("value", "time")[: 1 + any(map(options.reads_times, headers))]:
        kinds = {"no " * (getattr(each, what) is None): file for each, file in headers.items()}
        if not unlike[1:]:
            unlike = [f"{file} has {no}{what}s" for no, file in kinds.items()]
    if len(unlike) > 1:
        raise InputError(f"the parts must have the same columns, but {' and '.join(unlike[:2])}")
    return next(iter(headers), None)
