"""From files, frames and matrices to `Observations`."""

import os
from typing import Any

import numpy as np

from gnlr.backend import backend_of
from gnlr.errors import InputError, warn
from gnlr.io.files import PathLike, ratings_file
from gnlr.io.layout import role_fields
from gnlr.observations import Observations


def read(path: PathLike, *, duplicates: str = "last") -> Observations:
    """Read lines of (row id, column id, value), as in any MovieLens layout.

    `path` is a text file, a gzip or zip file, or a MovieLens folder. `duplicates` is as for
    `Observations`.
    """
    from gnlr.io.text import read_fields  # Polars takes a third of a second to import

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes a path, not {type(path).__name__}")
    file = ratings_file(path)
    rows, cols, values = read_fields(file, roles=3)
    observations = _from_columns(str(file), rows, cols, values, duplicates)
    observations._dtype = np.dtype(np.float32)  # the values keep every digit, for dtype=float64
    return observations


def as_observations(data: Any) -> Observations:
    if isinstance(data, Observations):
        return data
    if isinstance(data, str | os.PathLike):
        return read(data)
    if hasattr(data, "tocoo"):
        return _from_sparse(data)
    if hasattr(data, "columns"):
        return _from_frame(data)
    return _from_dense(data)


def _from_columns(
    source: str, rows: Any, cols: Any, values: Any, duplicates: str = "last"
) -> Observations:
    missing = np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
    if missing.all():
        raise InputError(f"{source} is empty: it has no observed values")
    if missing.any():
        warn(f"{missing.sum():,} records of {source} have no value, and are left out")
        kept = np.flatnonzero(~missing)
        rows, cols, values = rows[kept], cols[kept], values[kept]
    return Observations(rows, cols, values, duplicates=duplicates)


def _from_frame(frame: Any) -> Observations:
    names = list(frame.columns)
    try:
        fields = role_fields([str(name) for name in names], roles=3)
    except InputError as error:
        raise InputError(f"in the data frame, {error}. For a matrix, pass .to_numpy()") from None
    rows, cols, values = (frame[names[field]] for field in fields)
    if hasattr(frame, "iloc"):  # pandas would index by label
        rows, cols = rows.to_numpy(), cols.to_numpy()
    return _from_columns("the data frame", rows, cols, values.to_numpy())


def _from_sparse(matrix: Any) -> Observations:
    if len(matrix.shape) != 2:
        raise InputError(f"a matrix must have two dimensions, not the shape {matrix.shape}")
    cells = matrix.tocoo()
    return Observations(cells.row, cells.col, cells.data, shape=matrix.shape)


def _from_dense(data: Any) -> Observations:
    backend = backend_of(data)
    try:
        matrix = backend.asarray(data)
    except ValueError:
        raise InputError("the rows of the matrix differ in length") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise InputError(
            "data must be Observations, a path, a data frame, or a two-dimensional matrix of "
            f"numbers, not {type(data).__name__} of {matrix.dtype} with the shape {matrix.shape}"
        )
    observed = ~backend.xp.isnan(matrix)
    if np.ma.isMaskedArray(data):
        observed &= ~np.ma.getmaskarray(data)
    rows, cols = backend.xp.nonzero(observed)
    return Observations(rows, cols, matrix[observed], shape=matrix.shape)
