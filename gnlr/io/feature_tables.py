"""Reading the features of rows or columns from a file, a frame or a matrix."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.backend import on_host
from gnlr.data.feature_codes import FeatureTable
from gnlr.data.ids import as_ids, id_at, locate
from gnlr.data.text import text_array
from gnlr.deferred import pl
from gnlr.errors import InputError
from gnlr.forks import safe_after_fork
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import frame_table
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.formats.text.dialect import decimal_shown
from gnlr.io.options import USUAL_MISSING, ReadOptions
from gnlr.io.parts import Part
from gnlr.io.tables.table import Table
from gnlr.io.tables.words import CODE

_UNIT = r"^\p{Sc}\s*|\s*[\p{Sc}%]$"
_AMOUNT = rf"{_UNIT}|\d[,' \u00a0\u202f]\d"
_SAMPLED, _FEW_WORDS = 2000, 0.1


def read_features(name: str, source: Any, known_ids: np.ndarray) -> FeatureTable:
    """`name` is that of the argument. The known ids help to tell a header from a record."""
    if isinstance(source, str | os.PathLike):
        return safe_after_fork(_from_file, Path(source), known_ids)
    if hasattr(type(source), "columns"):
        return safe_after_fork(_from_frame, name, source)
    return _from_matrix(name, source)


def _from_frame(name: str, frame: Any) -> FeatureTable:
    return _from_table(frame_table(name, frame, 1, ReadOptions()))


def _from_file(path: Path, known_ids: np.ndarray, header: bool | None = None) -> FeatureTable:
    with opened(Part(path), 1, ReadOptions(header=header)) as found:
        found = found.whole() if isinstance(found, TextFile) else found
    if not isinstance(found, Table):
        return _from_matrix(str(path), found)
    if not len(found.lines):
        raise InputError(f"{path} is empty")
    if header is None and found.is_text and not any(found.layout.names):
        first = [found.text(field)[0] for field in found.layout.fields]
        is_record = any(
            cell[:1].isdigit() or (found.text(field) == cell).sum() > 1
            for field, cell in zip(found.layout.fields, first, strict=True)
        )
        if not is_record and locate(known_ids, text_array(first[:1]))[0] < 0:
            return _from_file(path, known_ids, header=True)
    return _from_table(found)


def _from_table(table: Table) -> FeatureTable:
    first, *fields = table.layout.fields
    if not fields:
        raise InputError(f"{table.source} must have ids in its first column, and features after it")
    ids = table.ids(first)
    ids = as_ids(
        f"the first column of {table.source}",
        ids if isinstance(ids, np.ndarray) else ids.to_numpy(),
    )
    distinct, counts = np.unique_counts(ids)
    if (counts > 1).any():
        raise InputError(
            f"{table.source} must have one record for each id, in its first column, but has "
            f"{counts.max():,} for {id_at(distinct, int(counts.argmax()))!r}; "
            "join a list as in 'a|b'"
        )
    names = [table.layout.names[field] for field in fields]
    return FeatureTable(table.source, ids, names, [_column(table, field) for field in fields])


def _column(table: Table, field: int) -> np.ndarray:
    cells = table.columns[field]
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        return cells.cast(pl.Float64).to_numpy()
    if isinstance(cells.dtype, pl.List | pl.Array):
        text = cells.cast(pl.List(pl.String)).list.join("|").fill_null("")
    else:
        text = table.text(field)
    is_gap = text.str.to_lowercase().is_in(USUAL_MISSING).to_numpy()
    return np.where(is_gap, "", _with_plain_numbers(table, text, is_gap).to_numpy())


def _with_plain_numbers(table: Table, text: pl.Series, is_gap: np.ndarray) -> pl.Series:
    """A column of such amounts as 1.137,75 or $1,200, which would otherwise be split into tags."""
    if not text.str.contains(_AMOUNT).any() or text.str.contains(CODE).any():
        return text
    bare = text.str.replace_all(_UNIT, "").str.replace_all(r"(\d)\s(\d{3})\b", "$1$2")
    decimal = decimal_shown(bare.head(_SAMPLED).to_list()) or table.decimal or "."
    values, wrong, _ = replace(table, columns=[bare], decimal=decimal).parse([0])
    if wrong.sum() > _FEW_WORDS * np.count_nonzero(~is_gap):
        return text
    return pl.Series(values).cast(pl.String).zip_with(pl.Series(np.isfinite(values)), text)


def _from_matrix(source: str, matrix: Any) -> FeatureTable:
    from scipy.sparse import csr_array, issparse

    if hasattr(matrix, "tocsr"):
        matrix = csr_array(matrix if issparse(matrix) else matrix.get())  # or else it is CuPy's
        if matrix.ndim != 2 or matrix.dtype.kind == "c" or not np.isfinite(matrix.data).all():
            raise InputError(f"{source} must be a matrix of finite real numbers")
        return FeatureTable(source, None, [""], [matrix.astype(np.float64)])
    given, matrix = matrix, np.asarray(on_host(matrix))
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.size:
        raise InputError(
            f"{source} must be a path, a data frame, or a matrix of real numbers with a row for "
            f"each id, not {type(given).__name__} of {matrix.dtype} with the shape {matrix.shape}"
        )
    matrix = np.where(np.ma.getmask(given), np.nan, matrix.astype(np.float64))
    return FeatureTable(source, None, [""] * matrix.shape[1], list(matrix.T))
