"""The processes that share a fit. This team has one member; that of mpi.py has many."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array
from gnlr.backend.base import T


class Team:
    """All members must make the same calls in the same order, except where a method says not."""

    size = 1
    index = 0
    index_on_host: int | None = None  # if GPUs are to be shared out

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in any member, or Ctrl-C, is raised in all of them at their next exchange."""
        yield

    def heed(self) -> None:
        """Raise now if another member has failed. A member may call this by itself."""

    def each(self, thing: T) -> list[T]:
        """What every member gave, in their order."""
        return [thing]

    def concat(self, array: Array) -> Array:
        """Every member's array, one below the other."""
        return array

    def exchange(self, array: Array, counts: Sequence[int]) -> Array:
        """Send the next counts[k] rows to member k. Gives what arrives, in the senders' order."""
        return array

    def expose(self, vector: np.ndarray) -> Any:
        """Like `concat`, but the parts stay where they are until some member slices the result."""
        return vector

    def release(self) -> None:
        """Let go of the exposed vectors that no member refers to any more."""


ALONE = Team()
