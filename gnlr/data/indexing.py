"""Sorting cells by row and column, with as little work and memory as their order allows."""

from typing import Any, NamedTuple

from gnlr.backend import Array, Backend, Pattern, backend_of, stretches
from gnlr.backend.arrays import even_sample


class Runs(NamedTuple):
    """A vector in which heads[k] stands from starts[k] to starts[k + 1]."""

    heads: Array
    starts: Array


def ascending_runs(vector: Any) -> Runs | None:
    """Of a vector of integers that never falls. Most files have their rows in such an order."""
    backend = backend_of(vector)
    xp = backend.xp
    if type(vector) is not xp.ndarray or vector.ndim != 1 or vector.dtype.kind not in "iu":
        return None
    sample = even_sample(vector)
    if not vector.shape[0] or xp.any(sample[1:] < sample[:-1]):
        return None
    first, last = (xp.full(1, end, dtype=xp.int64) for end in (0, vector.shape[0]))
    starts = xp.concat([first, _steps(backend, vector, xp.not_equal), last])
    heads = vector[starts[:-1]]
    return Runs(heads, starts) if xp.all(heads[1:] > heads[:-1]) else None


def sorted_cells(
    backend: Backend, fields: list[Any], shape: tuple[int, int]
) -> tuple[Pattern, list[Array], Array]:
    """From rows, columns and any payloads, the pattern, the payloads in its order, and which of
    its entries repeat the one before. The rows may be `Runs`. To save memory, the list is emptied.
    """
    xp = backend.xp
    if (runs := fields[0] if isinstance(fields[0], Runs) else ascending_runs(fields[0])) is None:
        columns = fields.pop(1)
        for k in range(len(fields)):
            offsets, (fields[k],) = backend.group_by(columns, shape[1], fields[k])
        del columns
        pattern = Pattern(offsets, fields.pop(0), shape[::-1])
    else:
        offsets = runs.starts[xp.searchsorted(runs.heads, xp.arange(shape[0] + 1, dtype=xp.int32))]
        del fields[0]
        pattern = Pattern(offsets, fields.pop(0), shape)
        if not (faults := _out_of_order(backend, pattern)).shape[0]:
            return pattern, fields, faults
        pattern, fields[:] = backend.transpose(pattern, *fields)
    pattern, fields[:] = backend.transpose(pattern, *fields)
    return pattern, fields, _out_of_order(backend, pattern)


def _out_of_order(backend: Backend, pattern: Pattern) -> Array:
    """The entries whose column is not beyond that of the entry before, in the same row."""
    xp = backend.xp

    def inside_rows(places: Array) -> Array:
        return places[pattern.offsets[xp.searchsorted(pattern.offsets, places)] != places]

    return _steps(backend, pattern.indices, xp.less_equal, inside_rows)


def _steps(backend: Backend, vector: Array, compare: Any, among: Any = lambda all: all) -> Array:
    """Each k for which compare(vector[k], vector[k − 1]) holds, and which `among` then keeps."""

    def found(part: slice) -> Array:
        holds = compare(vector[1:][part], vector[:-1][part])
        return among(backend.xp.nonzero(holds)[0] + (part.start + 1))

    parts = stretches(vector.shape[0] - 1, backend.cache_numbers // 2) or [slice(0, 0)]
    return backend.xp.concat(backend.for_each(found, parts))
