"""Numbers that were written to mark a gap, and would be fitted as values.

Files, frames and arrays are all judged here. Only the advice differs.
"""

import re
from collections.abc import Sequence

import numpy as np

from gnlr.backend import HOST, Array, backend_of, on_host
from gnlr.backend.arrays import even_sample
from gnlr.data.cells import Cells
from gnlr.errors import InputError

FOR_A_FILE = "if it marks a gap pass missing={0:g}, and if not, missing=''"
FOR_AN_ARRAY = "if it marks a gap replace it with NaN"

_USUAL_MARKERS = (99, 999, 9999, -99, -999, -9999)
_LIKE_A_MARKER = re.compile(r"-\d+|9\d*[5-9]|9|77+|88+|[1-9]00+")
_COMMON = 0.02  # a share of the values, at which any number is suspect
_FAR = 3.0  # times the range of the other values
_FEWEST_REPEATS = 2
_FEWEST_LEVELS = 3
_FEW_SIZES = 5  # other levels, beside which a large round number may be one more
_WIDEST_SIGNED_SCALE = 3  # a scale such as −1 to 3 may be meant
_MOST_COLUMNS = 200  # of a table, for each to be looked at by itself
_JUDGED_CELLS = 1 << 18  # of those columns


def refuse_markers_in_cells(source: str, cells: Cells, advice: str) -> None:
    """In a table that is the matrix itself, each column may have a scale of its own."""
    if cells.values.dtype.kind == "c" or not cells.has_values:
        return
    suspects = _markers(cells.values)
    is_narrow_table = cells.headings is None and cells.shape[1] <= _MOST_COLUMNS
    if not (suspects or is_narrow_table):
        return
    size = cells.pattern.size if suspects else _JUDGED_CELLS
    columns = on_host(cells.pattern.indices[:size])
    values = on_host(cells.values[:size])
    offsets, (values,) = HOST.group_by(columns, cells.shape[1], values)
    names = [repr(each) for each in on_host(cells.col_ids).tolist()]
    _refuse(source, np.split(values, offsets[1:-1]), names, suspects, advice)


def refuse_markers(source: str, table: np.ndarray, names: Sequence[str], advice: str) -> None:
    """The table has NaN in the gaps that are known."""
    rows = table[:: table.size // _JUDGED_CELLS + 1]
    ends = np.array([extreme.reduce(rows, initial=np.nan) for extreme in (np.fmin, np.fmax)])
    if not ((ends == np.round(ends)) & (ends != 0) & np.isfinite(ends)).any():  # as markers are
        return
    suspects = _markers(rows[np.isfinite(rows)])
    if suspects or table.shape[1] <= _MOST_COLUMNS:
        _refuse(source, [column[np.isfinite(column)] for column in rows.T], names, suspects, advice)


def _refuse(
    source: str, columns: list[np.ndarray], names: Sequence[str], suspects: list[float], advice: str
) -> None:
    """The `suspects` stand apart from the whole table, which a constant column may do freely."""
    found: dict[float, list[str]] = {}
    for name, column in zip(names or map(str, range(len(columns))), columns, strict=True):
        markers = {each for each in suspects if 0 < np.sum(column == each) < len(column)}
        if len(columns) <= _MOST_COLUMNS:
            markers = {x for x in markers if not _may_be_a_size(x, len(np.unique(column)) - 1)}
            markers.update(_markers(column))
        for marker in markers:
            found.setdefault(marker, []).append(name)
    if found:
        raise _refusal(source, *min(found.items()), advice)


def _refusal(source: str, marker: float, names: Sequence[str], advice: str) -> InputError:
    cause = f"{source} has the value {marker:g} again and again, off the scale of the others"
    cause += f", in {', '.join(names[:5])}" + " and more" * (len(names) > 5)
    return InputError(f"{cause}; {advice.format(marker)}")


def _markers(values: Array) -> list[float]:
    """Find the least or the greatest value, if it repeats and stands apart."""
    if not len(values):
        return []
    backend = backend_of(values)
    if isinstance(values, np.ndarray):
        ends = float(values.min()), float(values.max())
    else:
        ends = backend.smallest(values), float(backend.largest(values))
    found = []
    for is_top, end in enumerate(ends):
        if end % 1 or end == 0:
            continue
        levels = np.unique(np.append(on_host(even_sample(values)), ends)).astype(np.float64)
        others = levels[:-1] if is_top else levels[1:]
        if len(others) < _FEWEST_LEVELS or not _stands_apart(end, others):
            continue
        # The greatest of some skewed counts is far out too, and may happen to repeat.
        repeats = int(backend.xp.count_nonzero(values == end))
        is_suspect = _LIKE_A_MARKER.fullmatch(f"{end:.0f}") or repeats > 3 + _COMMON * len(values)
        if repeats >= _FEWEST_REPEATS and is_suspect:
            found.append(end)
    return found


def _stands_apart(end: float, others: np.ndarray) -> bool:
    """`others` are the other levels, in order."""
    is_far = abs(others - end).min() / _FAR > others[-1] - others[0]
    if is_far and not _may_be_a_size(end, len(others)):
        return True
    if end in _USUAL_MARKERS and abs(end) > _FAR * abs(others).max():
        return True
    return end < 0 <= others[0] and (others[0] > 0 or others[-1] > _WIDEST_SIGNED_SCALE)


def _may_be_a_size(value: float, other_levels: int) -> bool:
    return value > 0 and value % 10 == 0 and other_levels < _FEW_SIZES
