"""The values that each column can have, and the way to and from their normal scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # whose parts load on first use

from gnlr.backend import chunks
from gnlr.tabular.imputation.table import MixedTable

_KNOTS = 16
_STEPS = np.linspace(0, 1, _KNOTS)
_MOST_LEVELS = 12  # of a scale
_REPEATS = 3  # of each level, on average
ENOUGH = 25  # values, for their range and their ranks to say much about a new one
_PILED = 0.02  # the share of values at an end that shows it to be a bound
SURE = 0.25  # a fill's deviation, as a share of the column's
_BEYOND = 2.0  # a distance, in the fill's deviations
_LOG_MARGIN = 1.0  # deviations by which a logarithm may pass those that were seen
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_CELLS_AT_ONCE = 1 << 13


class Marginal(NamedTuple):
    """Of one column, in standard units. Normal scores are linear between the knots."""

    knots: np.ndarray
    scores: np.ndarray
    usual: tuple[float, float]  # the range that a guess stays in
    bounds: tuple[float, float]  # which not even a sure one may pass
    seen: tuple[float, float]


class Marginals(NamedTuple):
    """Those of all columns, a row each. The methods take cells and their columns."""

    knots: np.ndarray
    scores: np.ndarray
    usual: np.ndarray
    bounds: np.ndarray
    seen: np.ndarray

    def to_scores(self, table: np.ndarray) -> np.ndarray:
        columns = np.arange(table.shape[1])[:, None]
        return _interpolation(self.knots, self.scores)(columns, table.T).T

    def from_scores(
        self, columns: np.ndarray, mean: np.ndarray, deviation: np.ndarray
    ) -> np.ndarray:
        """The expected value, if its score is normal."""
        return _expected(_interpolation(self.scores, self.knots), columns, mean, deviation)

    def within_range(
        self, columns: np.ndarray, mean: np.ndarray, deviation: np.ndarray
    ) -> np.ndarray:
        """The expected value, if it is normal and then clipped to the usual range."""
        low, high = self.usual.T
        return _expected(lambda k, nodes: nodes.clip(low[k], high[k]), columns, mean, deviation)

    def run_unwatched(
        self, columns: np.ndarray, guess: np.ndarray, line: np.ndarray, deviation: np.ndarray
    ) -> np.ndarray:
        """The guess stays in the usual range, unless a linear relation is sure to leave it."""
        beyond = abs(line - line.clip(*self.seen[columns].T))
        is_sure = (deviation < SURE) & (beyond > _BEYOND * deviation)
        return np.where(
            is_sure, line.clip(*self.bounds[columns].T), guess.clip(*self.usual[columns].T)
        )


def marginals_of(values: np.ndarray, zeros: np.ndarray, are_normal: np.ndarray) -> Marginals:
    """`zeros` has where 0 lies in each column. One that is known to be normal is its own score."""
    return side_by_side(list(map(_marginal_of, values.T, zeros, are_normal)))


def side_by_side(marginals: Sequence[Marginal]) -> Marginals:
    found = Marginals(*np.zeros((2, len(marginals), _KNOTS)), *np.zeros((3, len(marginals), 2)))
    for column, marginal in enumerate(marginals):
        for rows, field in zip(found, marginal, strict=True):
            numbers = np.asarray(field)
            rows[column] = numbers[-1]
            rows[column, : len(numbers)] = numbers
    return found


def _marginal_of(values: np.ndarray, zero: float, is_normal: bool) -> Marginal:
    levels, counts = _levels(values)
    if len(levels) < 2:
        return Marginal(np.zeros(1), np.zeros(1), *[(0.0, 0.0)] * 3)
    seen = float(levels[0]), float(levels[-1])
    bounds = _floor(levels, counts, zero), -_floor(-levels[::-1], counts[::-1], -zero)
    if is_normal:
        low, high = np.clip([seen[0] - _LOG_MARGIN, seen[1] + _LOG_MARGIN], *bounds)
        ends = np.array([seen[0] - 10, seen[1] + 10])
        return Marginal(ends, ends, (low, high), bounds, seen)
    scores = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    knots = levels
    if len(levels) > _KNOTS:
        knots = np.interp(scores[0] * (1 - _STEPS) + scores[-1] * _STEPS, scores, levels)
    usual = bounds if counts.sum() < ENOUGH else seen
    return Marginal(knots, np.interp(knots, levels, scores), usual, bounds, seen)


def nearest_possible(filled: np.ndarray, given: MixedTable) -> np.ndarray:
    """Each fill becomes a level of its scale, or whole among whole numbers, if its bounds allow."""
    for k in np.flatnonzero(np.isnan(given.numbers).any(axis=0)).tolist():
        gaps = np.isnan(given.numbers[:, k])
        levels, counts = _levels(given.numbers[:, k])
        fills = found = filled[gaps, k]
        is_whole = len(levels) > 0 and (levels == np.round(levels)).all()
        if _is_scale(counts):
            found = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, np.nan_to_num(fills))]
        elif is_whole:
            found = np.round(fills)
        if given.bounds is not None:
            low, high = given.bounds.at((gaps, k))
            for other in (*(f(fills) for f in (np.round, np.floor, np.ceil) if is_whole), fills):
                is_out = (found < low) | (found > high) | ((found <= 0) & (levels[:1] > 0).all())
                found = np.where(is_out, other, found)
        filled[gaps, k] = np.where(np.isnan(fills), np.nan, found)
    return filled


def kind_of(known: np.ndarray) -> str:
    levels, counts = _levels(known)
    if len(levels) == 1:
        return "a constant"
    if _is_scale(counts):
        return ("{:g} or {:g}" if len(levels) == 2 else "a scale of {:g} to {:g}").format(
            *levels[[0, -1]]
        )
    sized = known / abs(levels).max()
    deviations = sized - sized.mean()
    is_skewed = abs(np.mean(deviations**3)) > np.mean(deviations**2) ** 1.5
    return (
        "skewed " * bool(is_skewed)
        + "whole " * bool((levels == np.round(levels)).all())
        + "numbers"
    )


def is_discrete(known: np.ndarray) -> bool:
    """A scale, or a column whose values pile up at an end, as those of rain do."""
    counts = _levels(known)[1]
    return _is_scale(counts) or max(counts[0], counts[-1]) >= max(_REPEATS, 5 * _PILED * len(known))


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The known values in order, and their counts. `np.unique` is slow for a short column."""
    values = np.sort(values[values == values])
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1] = values[1:] != values[:-1]
    (ends,) = is_edge.nonzero()
    return values[ends[:-1]], ends[1:] - ends[:-1]


def _is_scale(counts: np.ndarray) -> bool:
    """Whether a column whose levels are so frequent has no others, as answers from 1 to 6."""
    return 1 < len(counts) <= _MOST_LEVELS and counts.mean() >= _REPEATS


def _floor(levels: np.ndarray, counts: np.ndarray, zero: float) -> float:
    """A column that is always positive, such as an age, stays so."""
    if _is_scale(counts) or counts[0] >= max(_REPEATS, _PILED * counts.sum()):
        return float(levels[0])
    if levels[0] < zero or np.isinf(zero):
        return -np.inf
    return float(zero + (levels[0] - zero) / 100)


ByColumn = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _interpolation(xs: np.ndarray, ys: np.ndarray) -> ByColumn:
    """Each row's broken line. They are laid end to end, so that one search serves them all."""
    first = xs[:, 0]
    last = xs[:, -1]
    scale = 1 / np.where(last > first, last - first, 1)
    shift = 2.0 * np.arange(len(xs)) - first * scale
    knots = (xs * scale[:, None] + shift[:, None]).ravel()

    def interpolated(columns: np.ndarray, x: np.ndarray) -> np.ndarray:
        places = np.minimum(np.maximum(x, first[columns], order="C"), last[columns])
        places *= scale[columns]
        places += shift[columns]
        return np.interp(places, knots, ys.ravel()) if places.size else places

    return interpolated


def _expected(
    function: ByColumn, columns: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """By Gauss-Hermite quadrature."""
    found = np.empty(len(mean))
    weights = _WEIGHTS / _WEIGHTS.sum()
    for part in chunks(len(mean), _CELLS_AT_ONCE):
        nodes = mean[part] + deviation[part] * _NODES[:, None]
        found[part] = weights @ function(columns[part], nodes)
    return found
