"""Parting cells into those to fit, and those to judge by."""

from typing import Any, cast

from gnlr.backend import Array
from gnlr.data.cells import Cells
from gnlr.data.times import as_date, as_seconds
from gnlr.errors import InputError, one_of
from gnlr.holdout import last_of_each_row, latest_share, share_of_cells, share_of_rows

WAYS = "random", "time", "last", "rows"


def split(
    cells: Cells, fraction: Any, seed: int, by: str | None = None, at: Any = None
) -> tuple[Cells, Cells]:
    """The rest, and those held out. The arguments are those of `Observations.split`."""
    data_backend = cells.backend
    if by is None and cells.are_events and cells.times is not None:
        by = "time"
    by = checked_way(fraction, by, at)
    if by in ("random", "rows"):
        if by == "rows":
            chosen = share_of_rows(data_backend, cells.pattern, fraction, seed)
        else:
            chosen = share_of_cells(data_backend, cells.pattern.size, fraction, seed)
        held_out = cells.where(chosen)
        return cells.where(~chosen, cells.pattern.offsets - held_out.pattern.offsets), held_out
    events = cells.events
    if events.times is None:
        raise InputError("the data has no times to split by; read it with time=True")
    if by == "last":
        chosen = last_of_each_row(data_backend, events.pattern, events.times, seed)
        if not data_backend.count(data_backend.xp.count_nonzero(chosen)):
            raise InputError("no row has more than one event, so none has a last one to spare")
    else:
        chosen = (
            latest_share(data_backend, events.times, fraction) if at is None else _since(events, at)
        )
    return cells.of_events(~chosen), cells.of_events(chosen)


def checked_way(fraction: Any, by: str | None, at: Any) -> str:
    by = ("random" if at is None else "time") if by is None else one_of("by", by, WAYS)
    if at is not None and by != "time":
        raise InputError(f"a moment to cut at goes with a split by 'time', not by {by!r}")
    if by == "last" and fraction is not None:
        raise InputError("a split by 'last' holds out one event of each row, and takes no fraction")
    if by != "last" and (fraction is None) == (at is None):
        raise InputError(
            "give a fraction to hold out" + ", or else a moment to cut at" * (by == "time")
        )
    return by


def _since(events: Cells, at: Any) -> Array:
    data_backend = events.backend
    times = cast(Array, events.times)
    moment = as_seconds("the moment to cut at", at)
    if moment.ndim:
        raise InputError(f"a split is cut at one moment, not at {moment.size:,}")
    first = data_backend.smallest(times)
    last = float(data_backend.largest(times))
    if not first < float(moment) <= last:
        raise InputError(
            f"a cut at {as_date(float(moment))} leaves one part empty, since the times run from "
            f"{as_date(first)} to {as_date(last)}"
        )
    return times >= float(moment)
