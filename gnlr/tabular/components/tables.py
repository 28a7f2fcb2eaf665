"""Tables as components take them: dense with NaN for a gap, or sparse with zeros left out."""

from typing import Any

import numpy as np

from gnlr.backend import HOST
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


def has_gaps(table: Any) -> bool:
    return not is_sparse(table) and bool(np.isnan(table.min()))


def require_values(table: Any) -> None:
    if has_gaps(table) and (is_empty := np.isnan(table).all(axis=0)).any():
        raise InputError(f"the column at position {is_empty.argmax()} has no values; leave it out")


def stored(table: Any) -> np.ndarray:
    return table.data if is_sparse(table) else table


def scaled(table: Any, by_row: np.ndarray | None, by_column: np.ndarray) -> Any:
    """A copy, times a number for each row and one for each column."""
    if not is_sparse(table):
        table = table * by_column.astype(table.dtype)
        if by_row is None:
            return table
        return table * by_row[:, None].astype(table.dtype)
    table = table.copy()
    table.data *= by_column[table.indices]
    table.data *= 1 if by_row is None else by_row.repeat(np.diff(table.indptr))
    return table
