"""Moving large arrays between the host and a card, through pinned memory.

A card copies at its full rate only from pinned memory, which is slow to allocate and which one
core fills far more slowly than the card empties it. So several threads each move a chunk at a time,
through small buffers that CuPy's pool of pinned memory hands out again and again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, DType, chunks
from gnlr.backend.threads import on_threads, thread_count

CHUNK_BYTES = 1 << 22
_MOST_THREADS = 16


def upload(cupy: Any, array: np.ndarray, dtype: DType | None) -> Array:
    """A row-major copy on the current card."""
    dtype = np.dtype(dtype or array.dtype).newbyteorder("=")
    if array.size * dtype.itemsize <= CHUNK_BYTES:
        return cupy.asarray(np.asarray(array, dtype), order="C")
    source = array.reshape(-1)
    target = cupy.empty(array.size, dtype)

    def move(chunk: slice, pinned: np.ndarray, stream: Any) -> None:
        pinned[:] = source[chunk]
        target[chunk].set(pinned, stream)
        stream.synchronize()

    _by_chunks(cupy, target, move)
    return target.reshape(array.shape)


def download(cupy: Any, array: Array) -> np.ndarray:
    """A row-major copy on the host."""
    if array.nbytes <= CHUNK_BYTES // 16:
        return array.get()
    target = np.empty(array.size, array.dtype)

    def move(chunk: slice, pinned: np.ndarray, stream: Any) -> None:
        source[chunk].get(stream, out=pinned)
        target[chunk] = pinned

    with array.device:
        source = cupy.ascontiguousarray(array).reshape(-1)
        _by_chunks(cupy, source, move)
    return target.reshape(array.shape)


def _by_chunks(cupy: Any, vector: Array, move: Callable[[slice, np.ndarray, Any], None]) -> None:
    """Calls `move` with each chunk of a card's vector, a pinned buffer for it, and a stream."""

    def move_on_own_stream(chunk: slice) -> None:
        with vector.device:
            memory = cupy.cuda.alloc_pinned_memory(CHUNK_BYTES)
            pinned = np.frombuffer(memory, vector.dtype, chunk.stop - chunk.start)
            move(chunk, pinned, cupy.cuda.get_current_stream())

    # The other threads have other streams, which would not wait for the caller's work.
    cupy.cuda.get_current_stream().synchronize()
    parts = chunks(vector.size, CHUNK_BYTES // vector.itemsize)
    on_threads(move_on_own_stream, parts, min(thread_count(None), _MOST_THREADS))
