"""A short cut for text of plain numbers, through kernels/cpu/indexing/parse.hpp."""

import numpy as np


def parse_triplets(
    text: bytes, separator: str, roles: str, threads: int
) -> list[np.ndarray] | None:
    """None asks for the long way: the text is not plain, or the C++ is not built."""
    try:
        import gnlr.backend._cpu as cpu
    except ImportError:
        return None
    room = len(text) // 4  # pages that are never written cost nothing
    fields = [np.empty(room, dtype) for dtype in (np.int32, np.int32, np.float64)]
    count = cpu.Cpu("portable", threads).parse_triplets(
        np.frombuffer(text, np.uint8), separator, roles, *fields
    )
    return None if count < 0 else [field[:count].copy() for field in fields]
