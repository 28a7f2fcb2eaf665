"""The reference twins of the kernels for Pauli strings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, Pattern, chunks
from gnlr.backend.base import Backend
from gnlr.backend.reference.batches import gather


def walsh_hadamard(xp: Any, lines: Array) -> Array:
    """Find Σₖ (−1)^(z·k) line[k], for each z and each row."""
    count, length = lines.shape
    for stage in range(length.bit_length() - 1):
        pairs = xp.reshape(lines, (count, -1, 2, 1 << stage))
        low = pairs[:, :, 0, :]
        high = pairs[:, :, 1, :]
        lines = xp.stack([low + high, low - high], axis=2)
    return xp.reshape(lines, (count, length))


def walsh_sampled(backend: Backend, pattern: Pattern, U: Array, V: Array) -> Array:
    xp = backend.xp
    sums = [xp.zeros(0, dtype=U.dtype)]
    for crossed, _, cells in _batches(backend, pattern, V):
        lines = walsh_hadamard(xp, xp.sum(U * crossed, axis=2))
        sums.append(xp.take(xp.reshape(lines, (-1,)), backend.asarray(cells)))
    return xp.concat(sums)


def walsh_product(backend: Backend, pattern: Pattern, values: Array, V: Array) -> Array:
    xp = backend.xp
    product = xp.zeros_like(V)
    padded = xp.concat([values, xp.zeros(1, dtype=values.dtype)])
    for crossed, entries, cells in _batches(backend, pattern, V):
        sources = np.full(crossed.shape[:2], pattern.size)
        sources.flat[cells] = entries
        lines = walsh_hadamard(xp, gather(backend, padded, backend.asarray(sources)))
        product = product + xp.sum(lines[..., None] * crossed, axis=0)
    return product


def _batches(
    backend: Backend, pattern: Pattern, V: Array
) -> Iterator[tuple[Array, np.ndarray, np.ndarray]]:
    """For some rows x at a time, give V[k ⊕ x], their entries, and where those lie in the lines."""
    side, width = V.shape
    offsets = backend.to_host(pattern.offsets)
    indices = backend.to_host(pattern.indices)
    counts = np.diff(offsets)
    filled = np.flatnonzero(counts)
    for part in chunks(len(filled), backend.cache_numbers // (side * width)):
        x = filled[part]
        entries = np.arange(offsets[x[0]], offsets[x[-1] + 1])
        cells = side * np.repeat(np.arange(len(x)), counts[x]) + indices[entries]
        yield gather(backend, V, backend.asarray(x[:, None] ^ np.arange(side))), entries, cells
