"""Cells as counts of events, which is how implicit feedback takes them."""

from gnlr.data.cells import Cells
from gnlr.errors import InputError, NoData


def as_events(cells: Cells, may_be_empty: bool = False) -> Cells:
    """Without the cells in which nothing happened."""
    xp, counts = cells.home.xp, cells.values
    if counts.dtype.kind == "c":
        raise InputError("implicit feedback takes counts of events, not complex numbers")
    if xp.any(wrong := (counts < 0) | xp.isinf(counts)):
        first = int(xp.argmax(wrong))
        row, col = cells.rows()[first].item(), cells.cols()[first].item()
        raise InputError(
            "implicit feedback takes counts of events, which are finite and not negative, but the "
            f"cell {row, col} has {counts[first].item():g}; leave out such cells"
        )
    happened = counts > 0 if cells.weights is None else (counts > 0) & (cells.weights > 0)
    if not (may_be_empty or xp.any(happened)):
        raise NoData("the data is empty: every count is zero")
    return cells if xp.all(happened) else cells.where(happened)
