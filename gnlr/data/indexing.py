"""Sorting cells by row and column, with as little work and memory as their order allows."""

from typing import Any

from gnlr.backend import Array, Backend, Compact, Pattern, backend_of, stretches
from gnlr.backend.arrays import even_sample
from gnlr.backend.cpu.compact import Runs

_SHORTEST_RUNS = 4  # on average


def in_runs(vector: Any) -> Any:
    """`Runs`, if it is a vector of integers that has long ones, or never falls."""
    backend = backend_of(vector)
    xp = backend.xp
    if type(vector) is not xp.ndarray or vector.ndim != 1 or vector.dtype.kind not in "iu":
        return vector
    sample, following = (even_sample(x) for x in (vector[:-1], vector[1:]))
    is_rising = not xp.any(following < sample) and not xp.any(sample[1:] < sample[:-1])
    if not (
        len(sample)
        and (is_rising or _SHORTEST_RUNS * xp.count_nonzero(following != sample) <= len(sample))
    ):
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
    if not isinstance(runs := in_runs(fields.pop(0)), Runs):
        fields.insert(1, backend.asarray(runs))
        del runs
        columns = backend.asarray(fields.pop(0))
        for k in range(len(fields)):
            offsets, (fields[k],) = backend.group_by(columns, shape[1], fields[k])
        del columns
        pattern = Pattern(offsets, fields.pop(0), shape[::-1])
    elif xp.all(runs.heads[1:] > runs.heads[:-1]):
        offsets = runs.starts[xp.searchsorted(runs.heads, xp.arange(shape[0] + 1, dtype=xp.int32))]
        pattern = backend.narrowed_pattern(Pattern(offsets, fields.pop(0), shape))
        is_sorted = isinstance(pattern.indices, Compact) or not len(_out_of_order(backend, pattern))
        if is_sorted:
            return pattern, fields, offsets[:0]
        pattern, fields[:] = backend.transpose(pattern, *fields)
    else:  # each run passes for a row, until the cells are in the order of their columns
        pattern = Pattern(runs.starts, backend.asarray(fields.pop(0)), (len(runs.heads), shape[1]))
        pattern, fields[:] = backend.transpose(pattern, *fields)
        pattern = Pattern(
            pattern.offsets, backend.look_up(runs.heads, pattern.indices), shape[::-1]
        )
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
        own = vector[part.start : part.stop + 1]
        holds = compare(own[1:], own[:-1])
        return among(backend.xp.nonzero(holds)[0] + (part.start + 1))

    parts = stretches(vector.shape[0] - 1, backend.cache_numbers // 2) or [slice(0, 0)]
    return backend.xp.concat(backend.for_each(found, parts))
