"""The values that one column can have, and the way to and from their normal scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_KNOTS = 16
_MOST_LEVELS, _REPEATS = 12, 3  # of a scale, and of each level on average
ENOUGH = 25  # values, for their range and their ranks to say much about a new one
_PILED = 0.02  # the share of values at an end that shows it to be a bound
_SURE, _BEYOND = 0.25, 2.0  # a deviation, in those of the column; and a distance, in those
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class Marginal(NamedTuple):
    """In standard units. Normal scores are linear between the knots."""

    knots: np.ndarray
    scores: np.ndarray
    usual: tuple[float, float]  # the range that a guess stays in
    bounds: tuple[float, float]  # which not even a sure one may pass

    def to_scores(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, np.interp(values, self.knots, self.scores))

    def from_scores(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """The expected value, if its score is normal."""
        return _expected(lambda nodes: np.interp(nodes, self.scores, self.knots), mean, deviation)

    def within_range(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """The expected value, if it is normal and then clipped to the usual range."""
        return _expected(lambda nodes: nodes.clip(*self.usual), mean, deviation)

    def settled(self, guess: np.ndarray, line: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """The guess stays in the usual range, unless a linear relation is sure to leave it."""
        beyond = abs(line - line.clip(self.knots[0], self.knots[-1]))
        is_sure = (deviation < _SURE) & (beyond > _BEYOND * deviation)
        return np.where(is_sure, line.clip(*self.bounds), guess.clip(*self.usual))


def marginal_of(values: np.ndarray, zero: float) -> Marginal:
    """`zero` is where 0 lies in standard units."""
    from scipy.special import ndtri

    levels, counts = np.unique_counts(values[~np.isnan(values)])
    if len(levels) < 2:
        return Marginal(np.zeros(1), np.zeros(1), (0.0, 0.0), (0.0, 0.0))
    scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    knots = levels
    if len(levels) > _KNOTS:
        knots = np.unique(np.interp(np.linspace(scores[0], scores[-1], _KNOTS), scores, levels))
    bounds = _floor(levels, counts, zero), -_floor(-levels[::-1], counts[::-1], -zero)
    usual = bounds if counts.sum() < ENOUGH else (float(levels[0]), float(levels[-1]))
    return Marginal(knots, np.interp(knots, levels, scores), usual, bounds)


def nearest_possible(fills: np.ndarray, known: np.ndarray) -> np.ndarray:
    """One of the levels of a scale, or a whole number among whole numbers."""
    levels, counts = np.unique_counts(known)
    if _is_scale(counts):
        return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, fills)]
    return np.round(fills) if (levels == np.round(levels)).all() else fills


def kind_of(known: np.ndarray) -> str:
    levels, counts = np.unique_counts(known)
    if len(levels) == 1:
        return "a constant"
    if _is_scale(counts):
        return ("{:g} or {:g}" if len(levels) == 2 else "a scale of {:g} to {:g}").format(
            *levels[[0, -1]]
        )
    deviations = (sized := known / abs(levels).max()) - sized.mean()
    is_skewed = abs(np.mean(deviations**3)) > np.mean(deviations**2) ** 1.5
    return (
        "skewed " * bool(is_skewed)
        + "whole " * bool((levels == np.round(levels)).all())
        + "numbers"
    )


def _is_scale(counts: np.ndarray) -> bool:
    """Whether a column whose levels are so frequent has no others, as answers from 1 to 6."""
    return 1 < len(counts) <= _MOST_LEVELS and counts.mean() >= _REPEATS


def _floor(levels: np.ndarray, counts: np.ndarray, zero: float) -> float:
    """A column that is always positive, such as an age, stays so."""
    if _is_scale(counts) or counts[0] >= max(_REPEATS, _PILED * counts.sum()):
        return float(levels[0])
    return -np.inf if levels[0] < zero else float(zero + (levels[0] - zero) / 100)


def _expected(
    function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """By Gauss-Hermite quadrature."""
    return function(mean[:, None] + deviation[:, None] * _NODES) @ (_WEIGHTS / _WEIGHTS.sum())
