"""Long vectors on the host, kept in fewer bytes than NumPy would take.

Each acts as the array that it stands for. Indexing decodes only what is asked for, and anything
else decodes the whole for the moment. The C++ kernels read them as they are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend.arrays import Elementwise, chunks
from gnlr.backend.threads import on_threads, thread_count

RUN_COLUMNS = 1 << 16
_COUNTED_AT_ONCE = 1 << 21


class Compact(np.lib.mixins.NDArrayOperatorsMixin):
    dtype: np.dtype
    ndim = 1

    def __len__(self) -> int:
        raise NotImplementedError

    def __getitem__(self, places: Any) -> Any:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    @property
    def size(self) -> int:
        return len(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **named: Any) -> Any:
        if any(isinstance(each, Compact) for each in named.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(
            *(x[:] if isinstance(x, Compact) else x for x in given), **named
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[:], name)

    def __array_namespace__(self) -> Any:
        return np

    def __reduce__(self) -> tuple[Any, ...]:
        """So that no pickle depends on these forms."""
        return np.asarray, (self[:],)

    def _by_runs(self, starts: np.ndarray, places: Any, of_runs: Any) -> Any:
        """For each of these places, of_runs(the number of the run that it lies in)."""
        if isinstance(places, slice) and places.step in (None, 1):
            begin, end, _ = places.indices(len(self))
            first, last = np.searchsorted(starts[1:-1], [begin, max(begin, end)], "right")
            lengths = np.diff(starts[first : last + 2].clip(begin, max(begin, end)))
            return np.repeat(of_runs(np.arange(first, last + 1)), lengths)
        if isinstance(places, slice):
            places = np.arange(*places.indices(len(self)))
        places = np.asarray(places)
        if places.dtype == bool:
            return self._by_runs(starts, slice(None), of_runs)[places]
        return of_runs(np.searchsorted(starts[1:-1], places % max(len(self), 1), "right"))


@dataclass(frozen=True, eq=False)
class Multiples(Compact):
    """Whole numbers of one step: ratings as int8 halves, or times as uint32 seconds."""

    codes: np.ndarray
    step: float
    dtype: np.dtype

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, places: Any) -> Any:
        return np.multiply(self.codes[places], self.step, dtype=self.dtype)

    def total(self, of: Elementwise | None) -> np.float64:
        """This and `largest` are for codes that are bytes, and read them only once."""
        values, counts = self._tally
        return np.sum(counts * (of(values) if of else values), dtype=np.float64)

    def largest(self, of: Elementwise | None) -> np.floating[Any]:
        return np.max(of(self._tally[0]) if of else self._tally[0])

    @cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The values that occur, and how often each does."""
        from gnlr.backend._cpu import count_bytes

        def counted(part: slice) -> np.ndarray:
            counts = np.zeros(256, np.int64)
            count_bytes(self.codes[part].view(np.uint8), counts)
            return counts

        parts = chunks(len(self), _COUNTED_AT_ONCE) or [slice(0, 0)]
        counts = np.sum(on_threads(counted, parts, thread_count(None)), axis=0)
        (present,) = np.nonzero(counts)
        return np.multiply(present.astype(np.int8), self.step, dtype=self.dtype), counts[present]


def codes_of(vector: Any) -> Any:
    return vector.codes if isinstance(vector, Multiples) else vector


def with_codes(like: Any, codes: Any) -> Any:
    """A vector of the same form, from `codes_of` it that have been moved or thinned."""
    if isinstance(like, Multiples):
        return replace(like, codes=codes)
    return codes


def is_in_bytes(values: Any) -> bool:
    return isinstance(values, Multiples) and values.codes.dtype == np.int8


@dataclass(frozen=True, eq=False)
class Runs(Compact):
    """heads[k] stands from starts[k] to starts[k + 1]. Most files have their rows like that."""

    heads: Any
    starts: Any

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.heads.dtype

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, places: Any) -> Any:
        return self._by_runs(self.starts, places, self.heads.__getitem__)


@dataclass(frozen=True, eq=False)
class LookedUp(Compact):
    """table[keys], where both are int32."""

    table: np.ndarray
    keys: np.ndarray
    dtype = np.dtype(np.int32)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, places: Any) -> Any:
        return self.table[self.keys[places]]


@dataclass(frozen=True, eq=False)
class NarrowColumns(Compact):
    """The indices of a `Pattern` whose rows are sorted, in two bytes each.

    Each row is cut into `spans` runs, of which the k-th has the columns from k · RUN_COLUMNS on.
    """

    low: np.ndarray
    runs: np.ndarray | None  # where each starts, row by row; None if there is only one span
    spans: int
    dtype = np.dtype(np.int32)

    @classmethod
    def room(cls, shape: tuple[int, int], size: int) -> "NarrowColumns | None":
        """None if the runs would take more than half of what is saved."""
        spans = -(-shape[1] // RUN_COLUMNS)
        if spans <= 1:
            return cls(np.empty(size, np.uint16), None, 1)
        if not 0 < 8 * shape[0] * spans <= size:
            return None
        return cls(np.empty(size, np.uint16), np.empty(shape[0] * spans + 1, np.int64), spans)

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, places: Any) -> Any:
        if self.runs is None:
            return self.low[places].astype(np.int32)
        return self.low[places] + self._by_runs(self.runs, places, self._first_columns)

    def _first_columns(self, runs: np.ndarray) -> np.ndarray:
        return (runs % self.spans * RUN_COLUMNS).astype(np.int32)
