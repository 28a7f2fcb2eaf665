"""Checking the numbers that a user gives."""

import math
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, chunks, on_host
from gnlr.backend.cpu.compact import Multiples
from gnlr.errors import InputError

_SINGLE_DIGITS = 6
_SINGLE_RANGE = 1e-30, 1e30


def as_numbers(
    name: str, given: Any, backend: Backend, compact: bool = False
) -> tuple[Array, np.dtype]:
    """A finite floating-point copy, and the precision that a fit to it should have."""
    xp = backend.xp
    if isinstance(given, Multiples):
        return given, given.dtype
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries; leave those out")
    try:
        array = backend.asarray(given)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if array.dtype.kind not in "biufc" or array.ndim != 1:
        raise InputError(f"{name} must be a vector of numbers, not {array.dtype} {array.shape}")
    kept, precision = floating(array.dtype)
    if compact and array.dtype == kept and (narrow := backend.narrowed(array)) is not array:
        return narrow, precision
    given = array
    array = xp.empty(array.shape, dtype=kept)

    def copied(part: slice) -> Array:
        array[part] = given[part]
        return xp.all(xp.isfinite(array[part]))

    if not all(backend.for_each(copied, chunks(array.shape[0], backend.cache_numbers // 2))):
        finite = xp.isfinite(array)
        first = int(xp.argmin(finite))
        count = int(xp.count_nonzero(~finite))
        raise InputError(
            f"{name} must be finite, but {count:,} are infinite or NaN; "
            f"the first is {array[first].item()} at position {first}"
        )
    if kept != precision and not suits_single_precision(backend, array):
        precision = kept
    return backend.narrowed(array) if compact else array, precision


def suits_single_precision(backend: Backend, values: Array) -> bool:
    """Say whether the values have at most six digits, counted from the first of the largest."""
    if np.finfo(values.dtype).bits == 32 or not backend.count(len(values)):
        return True
    sample = on_host(backend.sample(values))
    peak = float(abs(sample).max()) or 1.0
    if not _SINGLE_RANGE[0] < peak < _SINGLE_RANGE[1]:
        return False
    steps = sample * 10.0 ** (_SINGLE_DIGITS - 1 - math.floor(math.log10(peak)))
    return bool(np.allclose(steps, np.round(steps), rtol=0, atol=1e-6))


def floating(dtype: np.dtype) -> tuple[np.dtype, np.dtype]:
    """The type that holds such numbers, and the type that a fit to them has by default."""
    kept = np.result_type(dtype, np.float32)
    if np.finfo(kept).bits > 64:
        kept = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    return kept, np.dtype(np.float32) if dtype.kind in "biu" else kept


def as_weights(weights: Any, backend: Backend) -> Array:
    weights, _ = as_numbers("weights", weights, backend)
    if backend.is_complex(weights):
        raise InputError("weights must be real, not complex")
    lowest, highest = backend.floats(backend.xp.min(weights), backend.xp.max(weights))
    if lowest < 0:
        raise InputError(f"weights must not be negative, but one is {lowest:g}")
    if highest == 0:
        raise InputError("all the weights are zero, so the data is empty")
    return weights
