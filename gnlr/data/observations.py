"""The public face of observed cells."""

from typing import Any

from gnlr.backend import Array
from gnlr.data.cells import Cells, cells_from
from gnlr.data.splitting import split_cells


class Observations:
    """Observed cells: `values[k]` lies in the row `rows[k]` and the column `cols[k]`.

    `rows` and `cols` are ids, integer or text; with `shape` they are positions. An entry of
    weight 2 counts as much as two of weight 1. Of a cell given more than once, `duplicates`
    keeps the "last", takes the "mean", or raises an "error". Cells are kept sorted by row and
    column, so the order in which they were given changes nothing else.
    """

    def __init__(
        self,
        rows: Any,
        cols: Any,
        values: Any,
        *,
        weights: Any = None,
        shape: tuple[int, int] | None = None,
        duplicates: str = "last",
    ) -> None:
        fields = [rows, cols, values] if weights is None else [rows, cols, values, weights]
        self._cells = cells_from(fields, shape, duplicates)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._cells.shape

    @property
    def row_ids(self) -> Array:
        """The id of each row of the matrix, in ascending order."""
        return self._cells.row_ids.copy()

    @property
    def col_ids(self) -> Array:
        """The id of each column of the matrix, in ascending order."""
        return self._cells.col_ids.copy()

    @property
    def rows(self) -> Array:
        """The row id of each cell."""
        return self._cells.rows()

    @property
    def cols(self) -> Array:
        """The column id of each cell."""
        return self._cells.cols()

    @property
    def values(self) -> Array:
        """The value of each cell."""
        return self._cells.values.copy()

    @property
    def weights(self) -> Array | None:
        """The weight of each cell, or None if none were given."""
        return None if self._cells.weights is None else self._cells.weights.copy()

    def __len__(self) -> int:
        return self._cells.pattern.size

    def __repr__(self) -> str:
        return f"<Observations: {len(self):,} cells of {self.shape[0]:,} × {self.shape[1]:,}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 1.0.0 pickled the fields of the cells themselves."""
        self._cells = state.get("_cells") or Cells(**{k[1:]: v for k, v in state.items()})

    def split(self, fraction: float, seed: int = 0) -> tuple["Observations", "Observations"]:
        """Hold out this share of the cells at random: (rest, held_out), both of this shape."""
        rest, held_out = split_cells(self._cells, fraction, seed)
        return wrap(rest), wrap(held_out)


def wrap(cells: Cells) -> Observations:
    observations = Observations.__new__(Observations)
    observations._cells = cells
    return observations


def unwrap(observations: Observations) -> Cells:
    return observations._cells
