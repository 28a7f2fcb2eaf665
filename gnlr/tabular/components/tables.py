"""Tables as components take them: dense with NaN for a gap, or sparse with zeros left out."""

from typing import Any

import numpy as np

from gnlr.backend import HOST, Array, Backend, backend_of, host_backend, on_host
from gnlr.errors import InputError


def is_sparse(table: Any) -> bool:
    return hasattr(table, "tocsr")


def as_table(given: Any) -> Any:
    """A sparse one becomes CSR or, if it has gaps, dense."""
    if not is_sparse(given):
        return given
    table = given.tocsr()
    if np.isnan(table.data).any():
        size = table.shape[0] * table.shape[1] * table.dtype.itemsize
        HOST.require_memory(size, "a sparse matrix with gaps", "use complete, which needs no zeros")
        return table.toarray()
    if not table.has_canonical_format:
        table = table.copy()
        table.sum_duplicates()
    return table


def stored(table: Any) -> Array:
    return table.data if is_sparse(table) else table


def table_backend(table: Any, threads: int | None = None) -> Backend:
    """Return the backend for work on a table where it lies. A sparse one lies on the host."""
    backend = backend_of(stored(table))
    return backend if backend.is_device else host_backend(threads)


def has_gaps(table: Any) -> bool:
    xp = table_backend(table).xp
    return not is_sparse(table) and bool(xp.isnan(xp.min(table)))


def require_no_infinity(table: Any) -> None:
    xp = table_backend(table).xp
    if xp.any(xp.isinf(stored(table))):
        raise InputError("X contains infinity")


def filled_columns(table: Any) -> np.ndarray:
    """Say which columns have any value."""
    if not has_gaps(table):
        return np.ones(table.shape[1], bool)
    xp = table_backend(table).xp
    is_filled = ~on_host(xp.all(xp.isnan(table), axis=0))
    if not is_filled.any():
        raise InputError("the table has no values")
    return np.asarray(is_filled)


def columns_of(table: Any, is_used: np.ndarray) -> Any:
    if is_used.all():
        return table
    backend = table_backend(table)
    if is_sparse(table):
        return table[:, is_used]
    return backend.xp.take(table, backend.asarray(np.flatnonzero(is_used)), axis=1)


def with_columns(array: np.ndarray, is_used: np.ndarray, filler: float) -> np.ndarray:
    """Put back the columns that `columns_of` left out."""
    wider = np.full((*array.shape[:-1], len(is_used)), filler, array.dtype)
    wider[..., is_used] = array
    return wider


def without_nan(array: Array) -> Array:
    xp = backend_of(array).xp
    return xp.where(xp.isnan(array), 0.0, array)


def scaled(table: Any, by_row: Array | None, by_column: Array) -> Any:
    """Make a copy, times a number for each row and one for each column."""
    if not is_sparse(table):
        backend = table_backend(table)
        table = table * backend.asarray(by_column, table.dtype)
        if by_row is None:
            return table
        return table * backend.asarray(by_row, table.dtype)[:, None]
    table = table.copy()
    table.data *= by_column[table.indices]
    if by_row is not None:
        table.data *= by_row.repeat(np.diff(table.indptr))
    return table
