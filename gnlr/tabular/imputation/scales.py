"""The scale on which each column is modelled: standard units, of its values or their logarithms."""

from typing import NamedTuple

import numpy as np

from gnlr.tabular.imputation.normal import NormalModel, column_scales
from gnlr.tabular.imputation.table import Bounds, MixedTable

_WIDE_SPAN = 50.0  # the ratio of the 95th percentile to the 5th
_FEWEST_LEVELS = 8
_MOST_ZEROS = 0.5
_FAR_FROM_NORMAL = 0.1  # the misfit of the logarithms of a series that rests near zero, as by night


class Scales(NamedTuple):
    centres: np.ndarray  # of the values or, where `is_log`, of their logarithms
    spreads: np.ndarray
    least: np.ndarray  # the least positive value of a logarithmic column, and otherwise 0
    offsets: np.ndarray  # added before the logarithm, if the column has zeros

    @property
    def is_log(self) -> np.ndarray:
        return self.least > 0

    def standard(self, numbers: np.ndarray) -> np.ndarray:
        """A value that has no logarithm counts as the least that had one."""
        return self._linear.scores(self.logged(numbers, self.least))

    def standard_bounds(self, bounds: Bounds) -> Bounds:
        with np.errstate(divide="ignore", invalid="ignore"):
            low = self._linear.scores(self.logged(bounds.low, 0 * self.least))
            high = self._linear.scores(self.logged(bounds.high, self.least / 100))
        varies = self.spreads > 0
        return Bounds(np.where(varies, low, -np.inf), np.where(varies, high, np.inf))

    def natural(self, values: np.ndarray) -> np.ndarray:
        numbers = self._linear.values(values)
        is_log = self.is_log
        numbers[:, is_log] = np.maximum(np.exp(numbers[:, is_log]) - self.offsets[is_log], 0)
        return numbers

    def zeros(self) -> np.ndarray:
        """Where 0 lies in each column, which for logarithms is below everything."""
        return np.where(self.is_log, -np.inf, self._linear.scores(0 * self.centres))

    def unlogged(self, values: np.ndarray) -> np.ndarray:
        """Logarithms become multiples of their geometric mean, so that sums hold among them."""
        is_log = self.is_log
        if is_log.any():
            values = values.copy()
            values[:, is_log] = np.exp(np.minimum(values[:, is_log] * self.spreads[is_log], 300))
        return values

    def logged(self, numbers: np.ndarray, instead: np.ndarray) -> np.ndarray:
        is_log = self.is_log
        if is_log.any():
            numbers = numbers.astype(np.float64)
            shifted = numbers[:, is_log] + self.offsets[is_log]
            numbers[:, is_log] = np.log(np.where(shifted <= 0, instead[is_log], shifted))
        return numbers

    @property
    def _linear(self) -> NormalModel:
        return NormalModel(self.centres, self.spreads)


def scales_of(table: MixedTable, least_span: float = _WIDE_SPAN) -> Scales:
    """Logarithms are taken where they are nearer to normal, of a column that spans that much.

    A censored column needs no span, since its unseen tail depends on the choice.
    """
    numbers = table.numbers
    least, offsets = np.zeros((2, table.numbers.shape[1]))
    lowest, highest = (end.reduce(numbers, axis=0) for end in (np.fmin, np.fmax))
    below, above = np.zeros((2, numbers.shape[1]), int)
    if table.bounds is not None:
        is_cut = is_censored(numbers, table.bounds, lowest, highest)
        low, high = table.bounds
        below, above = (np.sum(is_cut & x, axis=0) for x in (high < highest, high >= highest))
        may_be_negative = (high <= 0) | (np.isfinite(low) & (low < 0))
        lowest[(is_cut & may_be_negative).any(axis=0)] = -np.inf
    spans = np.where(below + above > 0, 1, least_span)
    for k in np.flatnonzero((lowest >= 0) & (highest / spans > lowest)).tolist():
        values = np.sort(numbers[:, k][~np.isnan(numbers[:, k])]).astype(np.float64)
        positive = values[np.searchsorted(values, 0, "right") :]
        if (
            np.count_nonzero(np.diff(positive)) >= _FEWEST_LEVELS
            and len(positive) > (1 - _MOST_ZEROS) * len(values)
            and positive[-1 - len(positive) // 20] / spans[k] > positive[len(positive) // 20]
        ):
            offset = positive[0] * (values[0] == 0)
            misfits = [
                _misfit(x, below[k], above[k])
                for x in (values / values[-1], np.log(values + offset))
            ]
            has_a_floor = table.chains is not None and misfits[1] > _FAR_FROM_NORMAL
            if misfits[1] < misfits[0] and not has_a_floor:
                least[k] = positive[0]
                offsets[k] = offset
    scales = Scales(least, least, least, offsets)
    logged = scales.logged(numbers, least)
    centres, spreads, *_ = column_scales(logged)
    return scales._replace(centres=centres, spreads=spreads)


def is_censored(
    values: np.ndarray, bounds: Bounds, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """The gaps whose bounds rule out some of the values that their columns have."""
    return np.isnan(values) & ((bounds.low > lowest) | (bounds.high < highest))


def _misfit(values: np.ndarray, below: int, above: int) -> float:
    """How far sorted values are from a straight normal probability plot, with more unseen."""
    from scipy.special import ndtri

    normal = ndtri((below + 0.5 + np.arange(len(values))) / (below + len(values) + above))
    normal = normal - normal.mean()
    values = values - values.mean()
    return float(1 - (normal @ values) ** 2 / (normal @ normal) / (values @ values))
