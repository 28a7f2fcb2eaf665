"""How much more memory this process may take, and taking no more than it needs."""

import contextlib
import math
import sys
from collections.abc import Iterator

import numpy as np
import psutil

from gnlr.backend.containers import control_groups

_NAMES = {  # of a group's limit and its use, and how the counts of its file cache begin
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_LARGE = 8 << 20  # bytes
_MAPPED = 32 << 20  # bytes, from which glibc maps a block by itself


def outside_heap(shape: int | tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that, if it is large, goes back to the system once it is freed.

    In the heap, small arrays would settle in its room, and so raise the next sweep's peak.
    """
    size = math.prod(np.atleast_1d(shape).tolist())
    if _LARGE <= size * dtype.itemsize < _MAPPED:  # pages that are never written cost nothing
        return np.empty(_MAPPED // dtype.itemsize, dtype)[:size].reshape(shape)
    return np.empty(shape, dtype)


def free_bytes() -> int:
    """The least of what the machine has, and what `ulimit` and a container allow."""
    return max(
        min(psutil.virtual_memory().available, *_under_ulimit(), *_in_container(), sys.maxsize), 0
    )


def _under_ulimit() -> Iterator[int]:
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), used)


def _in_container() -> Iterator[int]:
    for kind, folder in control_groups("memory"):
        limit, use, prefix = _NAMES[kind]
        with contextlib.suppress(OSError, ValueError):  # no such file, or the limit is "max"
            room = int((folder / limit).read_text()) - int((folder / use).read_text())
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield room + sum(
                int(counts.get(f"{prefix}{x}_file", 0)) for x in ("active", "inactive")
            )
