"""Many small symmetric matrices, each packed into a row by its upper triangle.

In that form the sparse kernels can sum them, and give their quadratic forms, over any pattern.
"""

import math

import numpy as np

from gnlr.backend import Array, Backend


def outer_products(backend: Backend, vectors: Array) -> Array:
    """Pack v vᵀ for each row v."""
    i, j = map(backend.asarray, np.triu_indices(vectors.shape[1]))
    return backend.xp.take(vectors, i, axis=1) * backend.xp.take(vectors, j, axis=1)


def as_forms(backend: Backend, matrices: Array) -> Array:
    """Pack each S so that its dot product with a packed v vᵀ is vᵀ S v."""
    count, width, _ = matrices.shape
    i, j = np.triu_indices(width)
    flat = backend.xp.reshape(matrices, (count, width * width))
    packed = backend.xp.take(flat, backend.asarray(i * width + j), axis=1)
    return packed * backend.asarray(np.where(i == j, 1.0, 2.0), matrices.dtype)


def unpacked(backend: Backend, packed: Array) -> Array:
    """Undo `outer_products`, or any sum of them."""
    width = width_of(packed)
    places = np.zeros((width, width), np.int64)
    places[np.triu_indices(width)] = np.arange(packed.shape[1])
    places = backend.asarray(np.maximum(places, places.T).ravel())
    matrices = backend.xp.take(packed, places, axis=1)
    return backend.xp.reshape(matrices, (packed.shape[0], width, width))


def width_of(packed: Array) -> int:
    return math.isqrt(2 * packed.shape[1])
