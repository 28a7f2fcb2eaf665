"""Drawing each column's gaps in turn from a regression on all the others (van Buuren 2007).

Noise is not assumed to be normal or even. A gap takes the residual of a row with a similar
prediction (Schenker and Taylor 1996) or, in a discrete column, that row's value. A skewed column
has a model of its own, in `tilting`. Every row has a random weight, which is the Bayesian bootstrap
(Rubin 1981), and so the regressions vary as they should from one table to the next.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gnlr.backend import chunks
from gnlr.tabular.imputation.categories import Coding, Labels, discriminant
from gnlr.tabular.imputation.normal import column_scales
from gnlr.tabular.imputation.scales import Scales
from gnlr.tabular.imputation.table import MixedTable
from gnlr.tabular.imputation.tilting import Tilting

_SWEEPS = 3  # since the joint draw is a close start
_WIDEST = 200
_ROWS_FOR_EACH_TERM = 4  # that a column must have, or it keeps the joint draw
_WIDEST_TILTED = 1.5  # a deviation of logarithms, beyond which only they can be analysed
_SHARPEST_TILTED = 0.03  # the share of variance that is left, below which a grid is too coarse
_REACH = 2.0, 0.5  # of the donors of a residual, and of a value, in roots of their number
_RIDGE = 1e-8
_NUMBERS_AT_ONCE = 1 << 20


class _Regression(NamedTuple):
    target: int  # its place in the design
    coefficients: np.ndarray
    inflation: float  # by which its residuals are too small
    left: float  # the share of the target's variance


class Equations:
    """The design has a constant, the numbers, a second form of the logarithms, and the codes."""

    def __init__(
        self,
        table: MixedTable,
        scales: Scales,
        values: np.ndarray,
        codings: list[Coding],
        codes: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._table = table
        self._scales = scales
        self._rng = rng
        self._texts = list(table.texts)
        self._numeric = values.shape[1]
        self._logs = np.flatnonzero(scales.is_log)
        sizes = scales.unlogged(values)[:, self._logs]
        self._sizes = column_scales(sizes)  # which are the second forms
        means = np.nansum(codes, axis=0) / np.maximum(np.sum(~np.isnan(codes), axis=0), 1)
        centred_codes = np.nan_to_num(codes - means)
        ones = np.ones((len(codes), 1))
        self._design = np.hstack([values, self._sizes.scores(sizes), centred_codes, ones])
        self._weights = rng.exponential(size=len(codes))
        self._gram = np.zeros(0)
        self._steps: list[Callable[[], None]] = []
        self._tiltings: dict[int, Tilting] = {}
        first = 0
        for coding in codings:
            own = np.arange(first, first := first + coding.codes.shape[1])
            if (table.texts[coding.position].codes < 0).any():
                centred = coding._replace(codes=coding.codes - means[own])
                rows = rng.integers(len(codes), size=len(codes))
                own += self._numeric + len(self._logs)
                self._steps.append(partial(self._draw_levels, centred, own, rows))

    def add_numbers(self, gaps: np.ndarray, is_discrete: np.ndarray, bounds: np.ndarray) -> None:
        """Those columns that have gaps, and enough values for a regression of their own."""
        width = self._design.shape[1]
        if width <= _WIDEST:
            self._gram = self._products(slice(None))
            is_able = np.sum(~gaps, axis=0) >= _ROWS_FOR_EACH_TERM * width
            for k in np.flatnonzero(gaps.any(axis=0) & is_able & (self._scales.spreads > 0)):
                given = int(k), gaps[:, k], is_discrete[k], bounds[k]
                self._steps.append(partial(self._draw_numbers, *given))

    def drawn(self) -> tuple[np.ndarray, list[Labels]]:
        """The numbers in standard units, and the texts."""
        for step in self._steps * (_SWEEPS if self._steps[1:] else 1):
            step()
        return self._design[:, : self._numeric], self._texts

    def _draw_levels(self, coding: Coding, own: np.ndarray, rows: np.ndarray) -> None:
        levels, codes = text = self._table.texts[coding.position]
        places = coding.places(text)
        clues = np.delete(self._design, [*own, -1], axis=1)
        weights = discriminant(clues[rows], places[rows], len(coding.levels))
        gaps = np.flatnonzero(places < 0)
        for part in chunks(len(gaps), _NUMBERS_AT_ONCE // len(coding.levels)):
            odds = clues[gaps[part]] @ weights[:-1] + weights[-1]
            places[gaps[part]] = np.argmax(odds + self._rng.gumbel(size=odds.shape), axis=1)
        self._design[np.ix_(gaps, own)] = coding.codes[places[gaps]]
        if self._gram.size:
            self._gram = self._products(slice(None))
        codes = np.where(codes < 0, len(levels) + places, codes)
        self._texts[coding.position] = Labels([*levels, *coding.levels], codes)

    def _draw_numbers(
        self, column: int, gaps: np.ndarray, is_discrete: bool, bounds: np.ndarray
    ) -> None:
        design = self._design
        known = np.flatnonzero(~gaps)
        gram = self._gram - self._products(gaps)
        spread = self._scales.spreads[column]
        target, coefficients, inflation, left = self._regression(column, gram, known)
        is_skewed = self._scales.is_log[column] and spread < _WIDEST_TILTED and not is_discrete
        is_long = len(known) >= 2 * _ROWS_FOR_EACH_TERM * len(gram)
        if is_skewed and is_long and left > _SHARPEST_TILTED:
            values = self._tilted(column, gaps).clip(*bounds)
        else:
            predicted = design @ coefficients
            reach = _REACH[bool(is_discrete)] * len(known) ** 0.5
            donors = known[
                self._matched(predicted[known], self._weights[known], predicted[gaps], reach)
            ]
            shifted = predicted[gaps] + inflation * (design[donors, target] - predicted[donors])
            if target != column:
                shifted = self._logarithms(column, shifted)
            is_possible = (shifted >= bounds[0]) & (shifted <= bounds[1]) & ~is_discrete
            values = np.where(is_possible, shifted, design[donors, column])
        limits = self._table.bounds
        if limits is not None:
            low, high = self._scales.standard_bounds(limits.at(gaps))
            values = values.clip(low[:, column], high[:, column])
        design[gaps, column] = values
        for k in np.flatnonzero(self._logs == column):
            sizes = np.exp(np.minimum(values * spread, 300))
            sizes -= self._sizes.centres[k]
            design[gaps, self._numeric + k] = sizes / self._sizes.spreads[k]
        self._gram = gram + self._products(gaps)

    def _tilted(self, column: int, gaps: np.ndarray) -> np.ndarray:
        own = column, self._numeric + np.searchsorted(self._logs, column)
        terms = np.delete(self._design, own, axis=1)
        if column not in self._tiltings:
            known = self._design[~gaps, column]
            spread = self._scales.spreads[column]
            self._tiltings[column] = Tilting(known, spread, terms.shape[1])
        self._tiltings[column].fit(terms[~gaps], self._weights[~gaps])
        return self._tiltings[column].drawn(terms[gaps], self._rng)

    def _regression(self, column: int, gram: np.ndarray, known: np.ndarray) -> _Regression:
        """BIC chooses the column's form, and whether those that span most need both of theirs."""
        width = len(gram)
        count = len(known)
        weights = self._weights[known]
        sizes = self._numeric + np.arange(len(self._logs))
        targets = {column: 0.0}  # each with the mean logarithm of its slope against the first
        for k in np.flatnonzero(self._logs == column):
            spread = self._scales.spreads[column]
            mean = weights @ self._design[known, column] / weights.sum()
            targets[sizes[k]] = spread * mean + np.log(spread / self._sizes.spreads[k])
        found = {}
        widest = sizes[self._scales.spreads[self._logs] >= _WIDEST_TILTED]
        for left_out in {(), tuple(widest)}:
            terms = np.setdiff1d(np.arange(width), [*left_out, *targets])
            inner = gram[np.ix_(terms, terms)] + _RIDGE * count * np.eye(len(terms))
            for target, slope in targets.items():
                coefficients = np.zeros(width)
                coefficients[terms] = np.linalg.solve(inner, gram[terms, target])
                misfit = max(gram[target, target] - gram[target] @ coefficients, 1e-12)
                score = count * (np.log(misfit) - 2 * slope) + len(terms) * np.log(count)
                whole = gram[target, target] - gram[target, -1] ** 2 / gram[-1, -1] + 1e-12
                inflation = (1 - 2 * len(terms) / count) ** -0.5
                found[score] = _Regression(target, coefficients, inflation, misfit / whole)
        return found[min(found)]

    def _matched(
        self, known: np.ndarray, weights: np.ndarray, wanted: np.ndarray, reach: float
    ) -> np.ndarray:
        """For each wanted prediction, a known one within so much weight of it."""
        order = np.lexsort((self._rng.random(len(known)), known))
        known = known[order]
        ends = np.cumulative_sum(weights[order], include_initial=True)
        low, high = (ends[np.searchsorted(known, wanted, side)] for side in ("left", "right"))
        places = self._rng.uniform(np.maximum(low - reach, 0), np.minimum(high + reach, ends[-1]))
        return order[np.searchsorted(ends[1:-1], places)]

    def _logarithms(self, column: int, sizes: np.ndarray) -> np.ndarray:
        """From the second form of a column to its first. It is NaN where there is none."""
        k = np.searchsorted(self._logs, column)
        sizes = self._sizes.centres[k] + self._sizes.spreads[k] * sizes
        return np.log(np.where(sizes > 0, sizes, np.nan)) / self._scales.spreads[column]

    def _products(self, rows: np.ndarray | slice) -> np.ndarray:
        weighted = self._design[rows] * np.sqrt(self._weights[rows, None])
        return weighted.T @ weighted
