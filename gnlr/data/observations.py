"""The observed cells of a matrix, checked and indexed once."""

import copy
import numbers
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, stretches
from gnlr.data.ids import encode
from gnlr.data.indexing import Runs, ascending_runs, sorted_cells
from gnlr.errors import InputError, NoData, one_of, seeded, warn
from gnlr.operators.base import as_positions, matrix_shape
from gnlr.parallel.team import ALONE, Team

_BYTES_PER_ROW = 64  # or column, for the ids and offsets, and the smallest of fits
_SPLIT_AT_ONCE = 1 << 20


class Observations:
    """Observed cells: `values[k]` lies in the row `rows[k]` and the column `cols[k]`.

    `rows` and `cols` are ids, integer or text; with `shape` they are positions. An entry of
    weight 2 counts as much as two of weight 1. Of a cell given more than once, `duplicates`
    keeps the "last", takes the "mean", or raises an "error". Cells are kept sorted by row and
    column, so the order in which they were given changes nothing else.
    """

    # A `Share` has only the cells of some rows, and the rest of its team has the others.
    _team: Team = ALONE
    _own = slice(0, None)

    def __init__(
        self,
        rows: Any,
        cols: Any,
        values: Any,
        *,
        weights: Any = None,
        shape: tuple[int, int] | None = None,
        duplicates: str = "last",
    ) -> None:
        self._take_in([rows, cols, values, weights], shape, duplicates)

    @classmethod
    def _consuming(cls, triplets: list[Any], shape: Any, duplicates: str) -> "Observations":
        """The list is emptied, so that each array goes as soon as it has served."""
        cells = cls.__new__(cls)
        triplets.append(None)
        cells._take_in(triplets, shape, duplicates)
        return cells

    def _take_in(self, fields: list[Any], shape: Any, duplicates: str) -> None:
        one_of("duplicates", duplicates, ("last", "mean", "error"))
        _check_lengths(**dict(zip(("rows", "cols", "values", "weights"), fields, strict=True)))
        backend = backend_of(fields[2])
        fields[2], self._dtype = as_numbers("values", fields[2], backend)
        if (weights := fields.pop()) is not None:
            fields.append(_as_weights(weights, backend))
        if (runs := ascending_runs(fields[0])) is not None:
            fields[0] = runs.heads

        if shape is None:
            self._row_ids, fields[0] = encode("rows", fields[0])
            self._col_ids, fields[1] = encode("cols", fields[1])
        else:
            shape = matrix_shape(shape)
            backend.require_memory(
                _BYTES_PER_ROW * sum(shape),
                f"a {shape[0]:,} × {shape[1]:,} matrix",
                "leave out shape, so that only rows and columns with data are kept",
            )
            fields[:2] = map(as_positions, ("rows", "cols"), fields[:2], shape)
            self._row_ids, self._col_ids = (backend.xp.arange(n, dtype=np.int64) for n in shape)

        fields[:2] = map(backend.asarray, fields[:2])
        if runs is not None:
            fields[0] = Runs(fields[0], backend.asarray(runs.starts))
        self._index(backend, fields, self.shape, duplicates)

    def _index(
        self, backend: Backend, fields: list[Any], shape: tuple[int, int], duplicates: str
    ) -> None:
        """From rows, columns, values and any weights."""
        xp, (pattern, payloads, repeats) = backend.xp, sorted_cells(backend, fields, shape)
        self._report_repeats(xp, pattern, repeats, duplicates)
        if repeats.shape[0]:
            last = xp.ones(pattern.size, dtype=xp.bool)
            last[repeats - 1] = False
            if duplicates == "last":
                payloads = [payload[last] for payload in payloads]
            else:
                payloads = _cell_means(backend, last, *payloads)[: len(payloads)]
            offsets = pattern.offsets - xp.searchsorted(repeats, pattern.offsets)
            pattern = Pattern(offsets, pattern.indices[last], shape)
        self._pattern = pattern
        self._values, self._weights = payloads[0], payloads[1] if payloads[1:] else None

    def _report_repeats(self, xp: Any, pattern: Pattern, repeats: Array, rule: str) -> None:
        cell = None
        if repeats.shape[0]:
            row = int(xp.searchsorted(pattern.offsets, repeats[:1])[0]) - 1
            column = int(pattern.indices[int(repeats[0])])
            cell = self._row_ids[self._own][row].item(), self._col_ids[column].item()
        counts, cells = zip(*self._team.each((repeats.shape[0], cell)), strict=True)
        if any(counts):
            example = next(filter(None, cells))
            found = f"{sum(counts):,} entries repeat an earlier cell, such as {example}"
            if rule == "error":
                raise InputError(f"{found}; pass duplicates='last' or 'mean' to accept them")
            warn(f"{found}; each such cell gets the {rule} of its values")

    @property
    def shape(self) -> tuple[int, int]:
        return self._row_ids.shape[0], self._col_ids.shape[0]

    @property
    def row_ids(self) -> Array:
        """The id of each row of the matrix, in ascending order."""
        return self._row_ids.copy()

    @property
    def col_ids(self) -> Array:
        """The id of each column of the matrix, in ascending order."""
        return self._col_ids.copy()

    @property
    def rows(self) -> Array:
        """The row id of each cell."""
        return _take(self._row_ids[self._own], backend_of(self._values).entry_rows(self._pattern))

    @property
    def cols(self) -> Array:
        """The column id of each cell."""
        return _take(self._col_ids, self._pattern.indices)

    @property
    def values(self) -> Array:
        return self._values.copy()

    @property
    def weights(self) -> Array | None:
        return None if self._weights is None else self._weights.copy()

    def __len__(self) -> int:
        return self._pattern.size

    def __repr__(self) -> str:
        return f"<Observations: {len(self):,} cells of {self.shape[0]:,} × {self.shape[1]:,}>"

    def split(self, fraction: float, seed: int = 0) -> tuple["Observations", "Observations"]:
        """Hold out this share of the cells at random: (rest, held_out), both of this shape."""
        if not isinstance(fraction, numbers.Real) or not 0 < float(fraction) < 1:
            raise InputError(f"the fraction to hold out must be between 0 and 1, not {fraction!r}")
        lengths = self._team.each(len(self))
        size, first = sum(lengths), sum(lengths[: self._team.index])
        if not 0 < round(fraction * size) < size:
            raise InputError(f"holding out {fraction} of {size} cells leaves one part empty")
        held_out = _drawn(float(fraction), seeded(seed), size, slice(first, first + len(self)))
        backend = backend_of(self._values)
        xp, held_out = backend.xp, backend.asarray(held_out)
        offsets = xp.searchsorted(xp.nonzero(held_out)[0], self._pattern.offsets)
        return self._part(~held_out, self._pattern.offsets - offsets), self._part(held_out, offsets)

    def _with_weight(self) -> "Observations":
        """Without the cells of weight zero."""
        xp = backend_of(self._values).xp
        if self._weights is None or xp.all(kept := self._weights > 0):
            return self
        return self._part(kept, xp.searchsorted(xp.nonzero(kept)[0], self._pattern.offsets))

    def _part(self, chosen: Array, offsets: Array) -> "Observations":
        part = copy.copy(self)
        part._pattern = Pattern(offsets, self._pattern.indices[chosen], self._pattern.shape)
        part._values = self._values[chosen]
        part._weights = None if self._weights is None else self._weights[chosen]
        return part


def _drawn(fraction: float, rng: np.random.Generator, size: int, own: slice) -> np.ndarray:
    """A stretch of a random mask. Each block has its own numbers, so none needs another's."""
    first = own.start // _SPLIT_AT_ONCE * _SPLIT_AT_ONCE
    mask = np.zeros(own.stop - first + _SPLIT_AT_ONCE, bool)
    for start in range(first, own.stop, _SPLIT_AT_ONCE):
        stop = min(start + _SPLIT_AT_ONCE, size)
        numbers = np.random.Generator(rng.bit_generator.jumped(start // _SPLIT_AT_ONCE))  # type: ignore[attr-defined]
        count = round(fraction * stop) - round(fraction * start)
        chosen = numbers.choice(stop - start, count, replace=False, shuffle=False)
        mask[start - first + chosen] = True
    return mask[own.start - first : own.stop - first]


def as_numbers(name: str, given: Any, backend: Backend) -> tuple[Array, np.dtype]:
    """A finite floating-point copy, and the precision that a fit to it should have."""
    xp = backend.xp
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries; leave those out")
    try:
        array = backend.asarray(given)
        array = array.astype(np.float64) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if array.dtype.kind not in "biufc" or array.ndim != 1:
        raise InputError(f"{name} must be a vector of numbers, not {array.dtype} {array.shape}")
    kept, precision = floating(array.dtype)
    given, array = array, xp.empty(array.shape, dtype=kept)

    def copied(part: slice) -> Array:
        array[part] = given[part]
        return xp.all(xp.isfinite(array[part]))

    if not all(backend.for_each(copied, stretches(array.shape[0], backend.cache_numbers // 2))):
        finite = xp.isfinite(array)
        first, count = int(xp.argmin(finite)), int(xp.count_nonzero(~finite))
        raise InputError(
            f"{name} must be finite, but {count:,} are infinite or NaN; "
            f"the first is {array[first].item()} at position {first}"
        )
    return array, precision


def floating(dtype: np.dtype) -> tuple[np.dtype, np.dtype]:
    """The type that holds such numbers, and the type that a fit to them has by default."""
    kept = np.result_type(dtype, np.float32)
    if np.finfo(kept).bits > 64:
        kept = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    return kept, np.dtype(np.float32) if dtype.kind in "biu" else kept


def _as_weights(weights: Any, backend: Backend) -> Array:
    weights, _ = as_numbers("weights", weights, backend)
    if backend.is_complex(weights):
        raise InputError("weights must be real, not complex")
    lowest, highest = backend.floats(backend.xp.min(weights), backend.xp.max(weights))
    if lowest < 0:
        raise InputError(f"weights must not be negative, but one is {lowest:g}")
    if highest == 0:
        raise InputError("all the weights are zero, so the data is empty")
    return weights


def _check_lengths(**sequences: Any) -> None:
    lengths = {}
    for name, sequence in sequences.items():
        if sequence is None and name == "weights":
            continue
        try:
            lengths[name] = len(sequence)
        except TypeError:
            raise InputError(f"{name} must be a sequence, not {sequence!r}") from None
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"the lengths differ: {found}")
    if lengths["values"] == 0:
        raise NoData("the data is empty: there are no observed values")


def _cell_means(
    backend: Backend, last: Array, values: Array, weights: Array | None = None
) -> list[Array]:
    """The weighted mean and the total weight of each run of entries that ends at a `last`."""
    xp = backend.xp
    offsets = xp.concat([xp.zeros(1, dtype=xp.int64), xp.nonzero(last)[0] + 1])
    runs = Pattern(offsets, xp.zeros(values.shape[0], dtype=xp.int32), (offsets.shape[0] - 1, 1))
    real = xp.finfo(values.dtype).dtype
    weights = xp.ones(values.shape, dtype=real) if weights is None else xp.astype(weights, real)

    def added(entries: Array) -> tuple[Array]:
        return (backend.sparse_product(runs, entries, xp.ones((1, 1), dtype=real), False)[:, 0],)

    (sums,), (mass,) = backend.by_parts(added, weights * values), added(weights)
    return [sums / xp.where(mass > 0, mass, 1), mass]


def _take(ids: Array, positions: Array) -> Array:
    return ids[backend_of(ids).asarray(positions)]
