"""Vectors whose parts lie in several processes, and which any one of them can read by itself."""

import atexit
import sys
import weakref
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from gnlr.backend.arrays import chunks

MOST_COUNTED = 2**31 - 1  # Open MPI's counts and displacements have 32 bits


class DistributedVector:
    """A slice is fetched by one-sided MPI, which is served whenever the owner is in an MPI call."""

    def __init__(self, MPI: Any, window: Any, lengths: Sequence[int], dtype: np.dtype) -> None:
        self._MPI = MPI
        self._window = window
        self.dtype = dtype
        self._cuts = np.cumulative_sum(lengths, include_initial=True).tolist()
        self.shape = (self._cuts[-1],)

    def __getitem__(self, part: slice) -> np.ndarray:
        if self._window == self._MPI.WIN_NULL:
            raise RuntimeError("this model's cells were spread over MPI processes that have ended")
        start, stop, _ = part.indices(self.shape[0])
        fetched = np.empty(stop - start, self.dtype)
        for process, first in enumerate(self._cuts[:-1]):
            low = max(start, first)
            high = min(stop, self._cuts[process + 1])
            if low < high:
                self._window.Lock(process, self._MPI.LOCK_SHARED)
                for part in chunks(high - low, MOST_COUNTED // self.dtype.itemsize):
                    piece = fetched[low - start :][part].view(np.uint8)
                    self._window.Get(piece, process, low - first + part.start)
                self._window.Unlock(process)
        return fetched

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)


class Windows:
    """Closing one takes every process, so it cannot be left to the garbage collector."""

    def __init__(self, MPI: Any, comm: Any) -> None:
        self._MPI = MPI
        self._comm = comm
        self._opened = 0
        self._windows: dict[int, tuple[Any, weakref.ref[DistributedVector]]] = {}
        # Those that finish first wait here, serving those that still read.
        atexit.register(self._close_at_exit)
        MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: self.close()), True)

    def open(self, part: np.ndarray, lengths: Sequence[int]) -> DistributedVector | None:
        """None if this MPI has no one-sided calls here, as Debian's Open MPI has none over TCP."""
        try:
            window = self._MPI.Win.Create(part.view(np.uint8), part.itemsize, comm=self._comm)
        except self._MPI.Exception:
            return None
        vector = DistributedVector(self._MPI, window, lengths, part.dtype)
        self._opened += 1
        self._windows[self._opened] = window, weakref.ref(vector)
        return vector

    def in_use(self) -> set[int]:
        return {number for number, (_, vector) in self._windows.items() if vector() is not None}

    def close(self, keeping: Collection[int] = ()) -> None:
        for number in sorted(self._windows.keys() - keeping):
            self._windows.pop(number)[0].Free()

    def _close_at_exit(self) -> None:
        if not hasattr(sys, "last_value"):  # after a traceback, the others may never come
            self.close()
