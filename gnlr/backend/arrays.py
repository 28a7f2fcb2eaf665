"""Arrays of any library, and the pattern of a sparse one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # of the backend's own library
DType: TypeAlias = Any
Elementwise: TypeAlias = Callable[[Array], Array]
T = TypeVar("T")

_SAMPLE_SIZE = 1 << 15


@dataclass(frozen=True, eq=False)
class Pattern:
    """The cells of a sparse matrix. Row i has the columns indices[offsets[i]:offsets[i + 1]]."""

    offsets: Array  # int64
    indices: Array  # int32
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.indices.shape[0]

    @property
    def counts(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    def where(self, xp: Any, chosen: Array, offsets: Array = None) -> "Pattern":
        """The cells of a mask. `offsets` are theirs, if they are known."""
        if offsets is None:
            offsets = xp.searchsorted(xp.nonzero(chosen)[0], self.offsets)
        return Pattern(offsets, self.indices[chosen], self.shape)


class Sparse(NamedTuple):
    """A matrix of float32. Entries of one cell add up."""

    pattern: Pattern
    values: Array = None  # None stands for ones


def chunks(length: int, step: int) -> list[slice]:
    """Cuts range(length) into slices of `step`, or of 1 if that is more."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def sorted_set(values: np.ndarray) -> np.ndarray:
    """Like `np.unique`, which hashes integers and text, and so can take 100 times as long."""
    ordered = np.sort(values, axis=None)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def even_sample(vector: Array, first: int = 0, length: int | None = None) -> Array:
    """Evenly spaced numbers of a vector, or of a longer one in which it starts at `first`."""
    step = (length or vector.shape[0]) // _SAMPLE_SIZE + 1
    return vector[-first % step :: step]
