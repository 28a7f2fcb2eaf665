"""Shifting biased factors so that a typical id has a row of zeros. No entry changes.

An unknown id counts as zeros. In the factors as "vb" finds them, that row means nothing, and
drifts from sweep to sweep. The `centre` is a pair of rows: the typical ones before the shift.
"""

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.solvers.problem import Factors

_LIKENESS_POWER = 0.85


def likeness(counts: Array) -> Array:
    """How much each id says about one that has no cells yet.

    The count of that one is unknown, rather than zero, and it is looked up about as often as it
    will be rated. So busy ids count for more, though not quite in proportion.
    """
    return counts**_LIKENESS_POWER


def centre_of(backend: Backend, factors: Factors, counts: Factors) -> Factors:
    """On the host."""
    rows = []
    for weights, factor in zip(map(likeness, counts), factors, strict=True):
        sums, mass = backend.fetch(backend.gram(weights, factor), backend.total(weights))
        rows.append(sums / mass)
    return Factors(*rows)


def centred(backend: Backend, side: int, rows: Array, centre: Factors | None) -> Array:
    if centre is None:
        return rows
    shear, shift = backend.send(_change(side, centre), rows.dtype)
    return backend.matmul(rows, shear) + shift


def uncentred(backend: Backend, side: int, rows: Array, centre: Factors | None) -> Array:
    if centre is None:
        return rows
    shear, shift = _change(side, centre)
    inverse, shift = backend.send([np.linalg.inv(shear), shift], rows.dtype)
    return backend.matmul(rows - shift, inverse)


def _change(side: int, centre: Factors) -> list[np.ndarray]:
    """A row becomes row @ shear + shift. Its bias takes over its product with the other centre."""
    (u, v), shear = centre, np.eye(centre.U.shape[1])
    shear[:-1, -1] = centre[1 - side][0, :-1]
    shift = -centre[side] @ shear
    if side == 0:
        shift[0, -1] += u[0, :-1] @ v[0, :-1] + u[0, -1] + v[0, -1]
    return [shear, shift]
