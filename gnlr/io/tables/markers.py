"""Numbers that were written to mark a gap, and would be fitted as values."""

import numpy as np

from gnlr.backend import backend_of
from gnlr.backend.arrays import even_sample
from gnlr.data.cells import Cells
from gnlr.errors import warn
from gnlr.io.options import ReadOptions

_FAR = 3.0  # times the range of the other values
_FEWEST_REPEATS, _FEWEST_LEVELS = 2, 3
_WIDEST_SIGNED_SCALE = 3  # a scale such as −1 to 3 may be meant
_MOST_COLUMNS = 200  # of a table, for each to be looked at by itself


def warn_of_markers(source: str, cells: Cells, options: ReadOptions) -> None:
    """In a table that is the matrix itself, each column may have a scale of its own."""
    if options.missing is not None or cells.values.dtype.kind == "c" or not cells.has_values:
        return
    if options.event_weights:
        return
    found = _markers(cells.values)
    if not found and cells.headings is None and cells.shape[1] <= _MOST_COLUMNS:
        offsets, (values,) = cells.home.group_by(
            cells.pattern.indices, cells.shape[1], cells.values
        )
        found = markers_of_columns(np.split(values, offsets[1:-1]))
    warn_of(source, found)


def markers_of_columns(columns: list[np.ndarray]) -> list[float]:
    return sorted({marker for column in columns for marker in _markers(column)})


def warn_of(source: str, markers: list[float]) -> None:
    for marker in markers:
        warn(
            f"{source} has the value {marker:g} again and again, off the scale of the others; if "
            f"it marks a gap pass missing={marker:g}, and if not, missing=''"
        )


def _markers(values: np.ndarray) -> list[float]:
    """The least or the greatest value, if it repeats and stands apart."""
    if not len(values):
        return []
    host = backend_of(values)
    ends = host.smallest(values), float(host.largest(values))
    levels = np.unique(np.append(even_sample(values), ends)).astype(np.float64)
    found = []
    for end, others in zip(ends, (levels[1:], levels[:-1]), strict=True):
        if len(others) < _FEWEST_LEVELS or end % 1 or end == 0:
            continue
        is_far = abs(others - end).min() / _FAR > others[-1] - others[0]
        is_alone_below_zero = end < 0 <= others[0] and (
            others[0] > 0 or others[-1] > _WIDEST_SIGNED_SCALE
        )
        if (is_far or is_alone_below_zero) and np.count_nonzero(values == end) >= _FEWEST_REPEATS:
            found.append(end)
    return found
