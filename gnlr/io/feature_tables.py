"""Reading the features of rows or columns from a file, a frame or a matrix."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.backend import on_host
from gnlr.data.feature_codes import FeatureTable
from gnlr.data.ids import as_ids, id_at, locate
from gnlr.data.text import text_array
from gnlr.errors import InputError
from gnlr.io.formats.detect import opened
from gnlr.io.formats.frames import frame_table
from gnlr.io.formats.text.delimited import TextFile
from gnlr.io.formats.text.dialect import decimal_shown
from gnlr.io.options import USUAL_MISSING, EncodedFile, ReadOptions, is_frame
from gnlr.io.parts import Part
from gnlr.io.tables import arrow
from gnlr.io.tables.table import Table
from gnlr.io.tables.words import CODE

_UNIT = r"^\p{Sc}\pZ*|\pZ*[\p{Sc}%]$"
_AMOUNT = f"{_UNIT}|[0-9][,' \u00a0\u202f][0-9]"
_SAMPLED = 2000
_FEW_WORDS = 0.1


def read_features(name: str, source: Any, known_ids: np.ndarray) -> FeatureTable:
    """`name` is that of the argument. The known ids help to tell a header from a record."""
    if isinstance(source, str | os.PathLike):
        source = EncodedFile(Path(source), None)
    if isinstance(source, EncodedFile):
        return _from_file(source, known_ids)
    if is_frame(source):
        return _from_table(frame_table(name, source, 1, ReadOptions()))
    return _from_matrix(name, source)


def _from_file(
    file: EncodedFile, known_ids: np.ndarray, header: bool | None = None
) -> FeatureTable:
    path = file.path
    with opened(Part(path), 1, ReadOptions(header=header, encoding=file.encoding)) as found:
        if isinstance(found, TextFile):
            found = found.whole()
    if not isinstance(found, Table):
        return _from_matrix(str(path), found)
    if not len(found.lines):
        raise InputError(f"{path} is empty")
    if header is None and found.is_text and not any(found.layout.names):
        first = [found.cell(0, field) for field in found.layout.fields]
        is_record = any(
            cell[:1].isdigit() or arrow.is_among(found.text(field), [cell]).sum() > 1
            for field, cell in zip(found.layout.fields, first, strict=True)
        )
        if not is_record and locate(known_ids, text_array(first[:1]))[0] < 0:
            return _from_file(file, known_ids, header=True)
    return _from_table(found)


def _from_table(table: Table) -> FeatureTable:
    first, *fields = table.layout.fields
    if not fields:
        raise InputError(f"{table.source} must have ids in its first column, and features after it")
    ids = as_ids(f"the first column of {table.source}", table.ids(first))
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
    if arrow.is_numeric(cells) or cells.type == pa.bool_():
        return arrow.to_floats(cells)
    if isinstance(cells, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        tags = cells.cast(pa.large_list(arrow.TEXT)).to_pylist()
        text = arrow.text_of(["|".join(filter(None, each or [])) for each in tags])
    else:
        text = table.text(field)
    is_gap = arrow.is_among(arrow.lower(text), USUAL_MISSING)
    return np.where(is_gap, "", arrow.to_numpy(_with_plain_numbers(table, text, is_gap)))


def _with_plain_numbers(table: Table, text: pa.Array, is_gap: np.ndarray) -> pa.Array:
    """A column of such amounts as 1.137,75 or $1,200, which would otherwise be split into tags."""
    if not arrow.matches(text, _AMOUNT).any() or arrow.matches(text, CODE).any():
        return text
    bare = arrow.replaced(arrow.replaced(text, _UNIT, ""), r"(\d)\pZ(\d{3})\b", r"\1\2")
    decimal = decimal_shown(bare[:_SAMPLED].to_pylist()) or table.decimal or "."
    values, is_wrong, _ = replace(table, columns=[bare], decimal=decimal).parse([0])
    if is_wrong.sum() > _FEW_WORDS * np.count_nonzero(~is_gap):
        return text
    return arrow.where(np.isfinite(values), arrow.spelled(pa.array(values)), text)


def _from_matrix(source: str, matrix: Any) -> FeatureTable:
    from scipy.sparse import csr_array, issparse

    if hasattr(matrix, "tocsr"):
        matrix = csr_array(matrix if issparse(matrix) else matrix.get())  # or else it is CuPy's
        if matrix.ndim != 2 or matrix.dtype.kind == "c" or not np.isfinite(matrix.data).all():
            raise InputError(f"{source} must be a matrix of finite real numbers")
        return FeatureTable(source, None, [""], [matrix.astype(np.float64)])
    given = matrix
    matrix = np.asarray(on_host(matrix))
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.size:
        raise InputError(
            f"{source} must be a path, a data frame, or a matrix of real numbers with a row for "
            f"each id, not {type(given).__name__} of {matrix.dtype} with the shape {matrix.shape}"
        )
    matrix = np.where(np.ma.getmask(given), np.nan, matrix.astype(np.float64))
    return FeatureTable(source, None, [""] * matrix.shape[1], list(matrix.T))
