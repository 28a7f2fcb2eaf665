"""The observed cells of a dense, masked or sparse matrix."""

from typing import Any

import numpy as np

from gnlr.backend import backend_of
from gnlr.data.cells import Cells, cells_from
from gnlr.errors import InputError, warn


def stored_cells(matrix: Any) -> Any:
    """In COO form. A block of a BSR matrix is padded with zeros, which are no cells."""
    if getattr(matrix, "blocksize", (1, 1)) == (1, 1):
        return matrix.tocoo()
    cells = matrix.tocoo(copy=True)
    zeros = np.count_nonzero(cells.data == 0)
    if zeros:
        warn(f"the {zeros:,} zeros in the blocks of a BSR matrix are taken for padding")
        cells.eliminate_zeros()
    return cells


def from_matrix(data: Any, duplicates: str = "last") -> Cells:
    if hasattr(data, "tocoo"):
        if len(data.shape) != 2:
            raise InputError(f"a matrix must have two dimensions, not the shape {data.shape}")
        cells = stored_cells(data)
        return cells_from([cells.row, cells.col, cells.data], data.shape, duplicates)
    backend = backend_of(data)
    try:
        matrix = backend.asarray(data)
    except ValueError:
        raise InputError("the rows of the matrix differ in length") from None
    if matrix.ndim == 3:
        raise InputError(
            f"the data has three dimensions, {matrix.shape}; if it is a colour picture, complete "
            "each channel, or all of them side by side as data.reshape(len(data), -1)"
        )
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise InputError(
            "data must be Observations, a path, a data frame, or a two-dimensional matrix of "
            f"numbers, not {type(data).__name__} of {matrix.dtype} with the shape {matrix.shape}"
        )
    observed = ~backend.xp.isnan(matrix)
    if np.ma.isMaskedArray(data):
        observed &= ~np.ma.getmaskarray(data)
    rows, cols = backend.xp.nonzero(observed)
    return cells_from([rows, cols, matrix[observed]], matrix.shape)
