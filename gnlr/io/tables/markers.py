"""Numbers that were written to mark a gap, and would be fitted as values."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from gnlr.backend import backend_of, on_host
from gnlr.backend.arrays import even_sample
from gnlr.data.cells import Cells
from gnlr.errors import InputError, warn
from gnlr.io.options import ReadOptions

_USUAL_MARKERS = (99, 999, 9999, -99, -999, -9999)
_LIKE_A_MARKER = re.compile(r"-\d+|9\d*[5-9]|9|77+|88+|[1-9]00+")
_COMMON = 0.02  # a share of the values, at which any number is suspect
_JUDGED_ROWS = 20_000
_JUDGED_CELLS = 200_000
_FEWEST_FIXED = 100
_MOST_STARS = 21
_FAR = 3.0  # times the range of the other values
_FEWEST_REPEATS = 2
_FEWEST_LEVELS = 3
_WIDEST_SIGNED_SCALE = 3  # a scale such as −1 to 3 may be meant
_MOST_COLUMNS = 200  # of a table, for each to be looked at by itself


def warn_of_markers(source: str, cells: Cells, options: ReadOptions) -> None:
    """In a table that is the matrix itself, each column may have a scale of its own."""
    if not options.doubts_markers or cells.values.dtype.kind == "c" or not cells.has_values:
        return
    if options.event_weights:
        return
    _warn_if_fixed(source, cells)
    found = _markers(cells.values)
    if not found and cells.headings is None and cells.shape[1] <= _MOST_COLUMNS:
        offsets, (values,) = cells.backend.group_by(
            cells.pattern.indices, cells.shape[1], cells.values
        )
        found = list(markers_of_columns(np.split(values, offsets[1:-1])))
    for marker in (x for x in found if x > 0 or options.duplicates != "sum"):  # events have returns
        warn(f"{suspicion(source, marker)}; {advice(marker)}")


def _warn_if_fixed(source: str, cells: Cells) -> None:
    """As a price is for its item. The first records of a long log may not have shown it."""
    if cells.headings is None or cells.pattern.size < _FEWEST_FIXED:
        return
    columns, values = (on_host(x[:_JUDGED_CELLS])[:] for x in (cells.pattern.indices, cells.values))
    if len(np.unique(values[: _FEWEST_FIXED * 20])) > _MOST_STARS:
        order = np.argsort(columns, kind="stable")
        is_same, agree = (np.diff(x[order]) == 0 for x in (columns, values))
        if (
            _FEWEST_FIXED < is_same.sum() < len(is_same)
            and agree[is_same].mean() > 0.8 > 2 * agree[~is_same].mean()
        ):
            warn(
                f"in {source}, {cells.headings.value!r} is nearly always the same for each "
                f"{cells.headings.col!r}, so it is no rating; "
                f"for events, pass columns={list(cells.headings[:2])}"
            )


def markers_of_columns(columns: Iterable[np.ndarray]) -> dict[float, list[int]]:
    """Each suspect number, and the columns that have it."""
    found: dict[float, list[int]] = {}
    for position, column in enumerate(columns):
        for marker in _markers(column):
            found.setdefault(marker, []).append(position)
    return dict(sorted(found.items()))


def suspicion(source: str, marker: float, names: Sequence[str] = ()) -> str:
    place = f", in {', '.join(map(repr, names[:5]))}" * bool(names) + " and more" * (len(names) > 5)
    return f"{source} has the value {marker:g} again and again, off the scale of the others{place}"


def advice(marker: float) -> str:
    return f"if it marks a gap pass missing={marker:g}, and if not, missing=''"


def usual_marker(matrix: np.ndarray) -> int | None:
    """A 99 that stands far out in most columns is likelier a gap than a value."""
    rows = matrix[:: len(matrix) // _JUDGED_ROWS + 1]
    for marker in _USUAL_MARKERS:
        marked = rows == marker
        if np.count_nonzero(marked) > 0.01 * rows.size:
            others = np.where(marked | np.isnan(rows), 0, abs(rows)).max(axis=0)
            if 2 * np.sum(marked.any(axis=0) & (3 * others < abs(marker))) > rows.shape[1]:
                return marker
    return None


def refuse_undeclared_marker(source: str, matrix: np.ndarray, options: ReadOptions) -> None:
    if options.doubts_markers and (marker := usual_marker(matrix)) is not None:
        raise InputError(
            f"in {source}, {np.sum(matrix == marker):,} cells are {marker}, far from the rest; "
            + advice(marker).replace("it marks", "that marks")
        )


def _markers(values: np.ndarray) -> list[float]:
    """The least or the greatest value, if it repeats and stands apart."""
    if not len(values):
        return []
    if isinstance(values, np.ndarray):
        ends = float(values.min()), float(values.max())
    else:
        host = backend_of(values)
        ends = host.smallest(values), float(host.largest(values))
    found = []
    for side, end in enumerate(ends):
        if end % 1 or end == 0 or (repeats := np.count_nonzero(values == end)) < _FEWEST_REPEATS:
            continue
        levels = np.unique(np.append(even_sample(values), ends)).astype(np.float64)
        others = levels[:-1] if side else levels[1:]
        if len(others) < _FEWEST_LEVELS:
            continue
        is_far = abs(others - end).min() / _FAR > others[-1] - others[0]
        is_alone_below_zero = end < 0 <= others[0] and (
            others[0] > 0 or others[-1] > _WIDEST_SIGNED_SCALE
        )
        # The greatest of some skewed counts is far out too, and may happen to repeat.
        is_suspect = _LIKE_A_MARKER.fullmatch(f"{end:.0f}") or repeats > 3 + _COMMON * len(values)
        if (is_far or is_alone_below_zero) and is_suspect:
            found.append(end)
    return found
