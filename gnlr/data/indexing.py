"""Sorting cells by row and column, with as little work and memory as their order allows."""

from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, Compact, Pattern, backend_of, chunks, host_backend, on_host
from gnlr.backend.cpu.compact import RUN_COLUMNS, Multiples, NarrowColumns, Runs
from gnlr.backend.select import gpu_in_use

_SHORTEST_RUNS = 2  # cells of one row in a run, on average
_SAMPLED = 1000  # neighbouring cells, from which that is judged
_FEWEST_CELLS_FOR_GPU = 1 << 21
_GPU_BYTES = 96  # for each cell, row and column, at the peak of a sort


def gpu_for_indexing(fields: list[Any], shape: tuple[int, int] | None) -> Backend | None:
    """A GPU that is already in use, if these are many plain numbers on the host, and it has room.

    It gives the very cells that the host would, so the choice changes nothing but the time.
    """
    size = len(fields[0])
    if size < _FEWEST_CELLS_FOR_GPU or not all(map(_is_plain_vector, fields)):
        return None
    gpu = gpu_in_use()
    if gpu is None or gpu.free_bytes() < _GPU_BYTES * (size + sum(shape or ())):
        return None
    return gpu


def send(gpu: Backend, fields: list[Any]) -> None:
    """Puts a copy on the GPU in the place of each field. Runs go as they are."""
    for k, field in enumerate(fields):
        if k == 0 and isinstance(field, Runs):
            fields[k] = Runs(gpu.asarray(field.heads), gpu.asarray(field.starts))
        else:
            fields[k] = gpu.asarray(field)


def fetched_pattern(pattern: Pattern) -> Pattern:
    """Bring a GPU's pattern to the host, in two bytes for each column if they will do."""
    host = host_backend()
    indices = pattern.indices
    if host.gains_from_bytes and pattern.shape[1] <= RUN_COLUMNS:
        indices = NarrowColumns(on_host(indices.astype(np.uint16)), runs=None, spans=1)
    return host.narrowed_pattern(Pattern(on_host(pattern.offsets), on_host(indices), pattern.shape))


def fetched_values(values: Array) -> Array:
    """Bring a GPU's values to the host, in one byte each if they are all small halves."""
    if host_backend().gains_from_bytes and values.dtype.kind == "f":
        doubled = 2 * values
        halves = doubled.astype(np.int8)
        if not backend_of(values).total(abs(doubled - halves)):
            return Multiples(on_host(halves), 0.5, values.dtype)
    return on_host(values)


def _is_plain_vector(field: Any) -> bool:
    is_array = type(field) is np.ndarray or isinstance(field, Compact)
    return is_array and field.ndim == 1 and field.dtype.kind in "iuf" and field.dtype.itemsize <= 8


def in_runs(vector: Any) -> Any:
    """`Runs`, if it is a vector of integers that has long ones."""
    backend = backend_of(vector)
    xp = backend.xp
    if type(vector) is not xp.ndarray or vector.ndim != 1 or vector.dtype.kind not in "iu":
        return vector
    step = vector.shape[0] // _SAMPLED + 1
    sample = vector[:-1:step]
    following = vector[1::step]
    if _SHORTEST_RUNS * xp.count_nonzero(following != sample) >= len(sample):
        return vector
    first, last = (xp.full(1, end, dtype=xp.int64) for end in (0, vector.shape[0]))
    starts = xp.concat([first, _steps(backend, vector, xp.not_equal), last])
    return Runs(vector[starts[:-1]], starts)


def sorted_cells(
    backend: Backend, fields: list[Any], shape: tuple[int, int]
) -> tuple[Pattern, list[Array], Array]:
    """From rows, columns and any payloads, the pattern, the payloads in its order, and which of
    its entries repeat the one before. The rows may be `Runs`. To save memory, the list is emptied.
    """
    xp = backend.xp
    runs = in_runs(fields[0])
    if isinstance(runs, Runs) and xp.all(xp.diff(xp.sort(runs.heads)) > 0):
        del fields[0]
        sources, offsets = (xp.zeros(shape[0] + k, dtype=xp.int64) for k in (0, 1))
        sources[runs.heads] = runs.starts[:-1]
        offsets[runs.heads + 1] = xp.diff(runs.starts)
        pattern = Pattern(xp.cumulative_sum(offsets), fields.pop(0), shape)
        if xp.all(runs.heads[1:] > runs.heads[:-1]):
            pattern = backend.narrowed_pattern(pattern)
            if isinstance(pattern.indices, Compact) or not len(out_of_order(backend, pattern)):
                return pattern, fields, offsets[:0]
        pattern, fields[:] = backend.sort_rows(pattern, sources, *fields)
    else:
        del runs
        fields[0] = _expanded(backend, fields[0])
        fields[1] = backend.asarray(fields[1])
        pattern = backend.sort_cells(fields, shape)
    return pattern, fields, out_of_order(backend, pattern)


def _expanded(backend: Backend, rows: Any) -> Array:
    if not isinstance(rows, Runs):
        return backend.asarray(rows)
    runs = Pattern(rows.starts, rows, (len(rows.heads), 0))
    return backend.look_up(rows.heads, backend.entry_rows(runs))


def out_of_order(backend: Backend, pattern: Pattern) -> Array:
    """The entries whose column is not beyond that of the entry before, in the same row."""
    xp = backend.xp

    def inside_rows(places: Array) -> Array:
        return places[pattern.offsets[xp.searchsorted(pattern.offsets, places)] != places]

    return _steps(backend, pattern.indices, xp.less_equal, inside_rows)


def _steps(backend: Backend, vector: Array, compare: Any, among: Any = lambda all: all) -> Array:
    """Each k for which compare(vector[k], vector[k − 1]) holds, and which `among` then keeps."""

    def found(part: slice) -> Array:
        own = vector[part.start : part.stop + 1]
        holds = compare(own[1:], own[:-1])
        return among(backend.xp.nonzero(holds)[0] + (part.start + 1))

    parts = chunks(vector.shape[0] - 1, backend.cache_numbers // 2) or [slice(0, 0)]
    return backend.xp.concat(backend.for_each(found, parts))
