"""Checking what a user asks of a model."""

import math
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, backend_of
from gnlr.completion.factorization import Factorization
from gnlr.data.times import are_plain_seconds, as_seconds
from gnlr.errors import InputError

_FEW = 1 << 20
_BYTES_OF_AN_ANSWER = 40  # with all that is held while it is found
_NO_TIMES = "times were given, but the model was fitted without any"


def times_of_cells(model: Factorization, times: Any) -> Array | None:
    if times is not None and not model.term("times"):
        timeless = "for events, predict gives the low-rank score; give recommend the times"
        raise InputError(timeless if model.history else _NO_TIMES)
    if times is None:
        return None
    if backend_of(times).is_device and are_plain_seconds(times):
        return times.astype(np.float64)
    return as_seconds("the times", times, allow_gaps=True)


def moments_of_asking(model: Factorization, times: Any, rows: int) -> np.ndarray | None:
    if times is None:
        return None
    if model.history is None:
        timeless = "only a model of events changes its lists with time; use predict"
        raise InputError(timeless if model.has_times else _NO_TIMES)
    moments = as_seconds("the times", times, allow_gaps=True).reshape(-1)
    if len(moments) not in (1, rows):
        raise InputError(f"there are {len(moments):,} times, but {rows:,} rows")
    return np.broadcast_to(moments, rows)


def broadcast(**arrays: Array) -> tuple[tuple[int, ...], list[Array]]:
    """Their common shape, and each as a vector of that size."""
    shapes = {name: array.shape for name, array in arrays.items() if array is not None}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has the shape {shape}" for name, shape in shapes.items())
        raise InputError(f"the lengths differ: {found}") from None
    place = backend_of(arrays["rows"])
    require_room(place, math.prod(shape), f"{math.prod(shape):,} pairs")
    spread = (
        x if x is None else place.xp.broadcast_to(place.asarray(x), shape) for x in arrays.values()
    )
    return shape, [x if x is None else x.reshape(-1) for x in spread]


def require_room(backend: Backend, answers: int, what: str) -> None:
    if answers > _FEW:
        backend.require_memory(_BYTES_OF_AN_ANSWER * answers, what, "ask for fewer at a time")


def bounds(clip: Any) -> tuple[float, float]:
    try:
        low, high = map(float, clip)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(f"clip must be two numbers (low, high), or False, not {clip!r}")
    return low, high
