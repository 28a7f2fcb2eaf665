"""A matrix in two parts, so that a mapped one can gain a few columns without being copied."""

from typing import Any

import numpy as np


class SideBySide:
    """Indexing joins only the rows that are asked for. NumPy joins all, for the moment."""

    ndim = 2

    def __init__(self, head: np.ndarray, tail: np.ndarray) -> None:
        self.head = head
        self.tail = tail
        self.dtype = head.dtype
        self.shape = len(head), head.shape[1] + tail.shape[1]
        self.size = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return len(self.head)

    def __getitem__(self, places: Any) -> np.ndarray:
        rows, columns = places if isinstance(places, tuple) else (places, slice(None))
        if columns == slice(self.head.shape[1]):
            return self.head[rows]
        if columns == -1:
            return self.tail[rows, -1]
        return np.concat([self.head[rows], self.tail[rows]], axis=-1)[..., columns]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def products(self, left: np.ndarray) -> np.ndarray:
        """left @ self.T"""
        width = self.head.shape[1]
        found = left[:, :width] @ self.head.T
        found += left[:, width:] @ self.tail.T
        return found
