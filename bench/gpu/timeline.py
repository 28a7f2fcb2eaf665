"""A CUDA backend that times all that gnlr names for a profiler, by the card's own events."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from gnlr.backend import Array, select_backend
from gnlr.backend.cuda.backend import Cuda


class Range(NamedTuple):
    name: str
    within: tuple[str, ...]  # the ranges that were open when it began
    start: Any
    end: Any


class Timeline(Cuda):
    def __init__(self) -> None:
        select_backend("cuda")  # which says what is missing
        super().__init__()
        self._ranges: list[Range] = []
        self._open: list[str] = []

    @contextmanager
    def trace(self, name: str) -> Iterator[None]:
        own = Range(name, tuple(self._open), self._cupy.cuda.Event(), self._cupy.cuda.Event())
        self._open.append(name)
        own.start.record()
        try:
            yield
        finally:
            own.end.record()
            self._open.pop()
            self._ranges.append(own)

    def matmul(self, A: Array, B: Array) -> Array:
        with self.trace("cuBLAS"):
            return super().matmul(A, B)

    def take(self, *within: str) -> dict[str, list[float]]:
        """The milliseconds of each range that lay directly within these. It then starts afresh."""
        self.synchronize()
        milliseconds = defaultdict(list)
        for each in self._ranges:
            if each.within == within:
                elapsed = self._cupy.cuda.get_elapsed_time(each.start, each.end)
                milliseconds[each.name].append(elapsed)
        self._ranges.clear()
        return milliseconds
