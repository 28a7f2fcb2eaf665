"""Shifting biased factors so that a typical id has a row of zeros. No entry changes.

An unknown id counts as zeros. In the factors as "vb" finds them, that row means nothing, and
drifts from sweep to sweep. The `centre` is a pair of rows: the typical ones before the shift.
"""

from gnlr.backend import Array
from gnlr.solvers.problem import Factors

_LIKENESS_POWER = 0.85


def likeness(counts: Array) -> Array:
    """How much each id says about one that has no cells yet.

    The count of that one is unknown, rather than zero, and it is looked up about as often as it
    will be rated. So busy ids count for more, though not quite in proportion.
    """
    return counts**_LIKENESS_POWER


def centre_of(factors: Factors, counts: Factors) -> Factors:
    pairs = zip(map(likeness, counts), factors, strict=True)
    return Factors(*(weights.T @ factor / weights.sum() for weights, factor in pairs))


def centred(side: int, rows: Array, centre: Factors | None) -> Array:
    if centre is not None:
        rows = rows - centre[side]
        rows[:, -1:] += _gain(side, rows, centre)
    return rows


def uncentred(side: int, rows: Array, centre: Factors | None) -> Array:
    if centre is None:
        return rows
    before = rows + centre[side]
    before[:, -1:] -= _gain(side, rows, centre)
    return before


def _gain(side: int, rows: Array, centre: Factors) -> Array:
    """What the biases of centred rows take over from the other side's centre."""
    (u, v), gain = centre, rows[:, :-1] @ centre[1 - side][:, :-1].T
    return gain if side else gain + (u[:, :-1] @ v[:, :-1].T + u[:, -1:] + v[:, -1:])
