"""Cells that lie far from all the rest of their column, as when a decimal point was lost."""

from typing import NamedTuple, Self

import numpy as np

_FEWEST_VALUES = 20
_MOST_SLIPS = 0.01  # the share of a column, at each end
_REACH = 3.0  # in lengths of the tail, if that is a normal one
_NORMAL_TAIL = 1.23  # from the upper quartile to the 99th percentile, over the quartiles' range


class Fences(NamedTuple):
    """Each has the low ends of the columns, and the high ones."""

    usual: np.ndarray  # within which nearly all values lie
    far: np.ndarray  # beyond which one may be a slip

    @classmethod
    def of(cls, numbers: np.ndarray) -> Self:
        """The heavier a tail, the further it may go on."""
        counts = np.count_nonzero(~np.isnan(numbers), axis=0)
        ordered = np.sort(numbers, axis=0).astype(np.float64)
        skipped = np.ceil(_MOST_SLIPS * counts).astype(int)
        places = [skipped, counts // 4, counts - 1 - counts // 4, counts - 1 - skipped]
        places = np.clip(places, 0, len(numbers) - 1)
        low, lower, upper, high = np.take_along_axis(ordered, places, axis=0)
        with np.errstate(all="ignore"):
            normal = _NORMAL_TAIL * (upper - lower)
            tails = np.maximum([lower - low, high - upper], normal)
            reaches = _REACH * tails * (tails / normal) ** 2
            reaches = np.where((counts >= _FEWEST_VALUES) & (normal > 0), reaches, np.inf)
            far = np.array([low - reaches[0], high + reaches[1]])
            slack = 1e-3 * normal  # or the ends might spell some row
        return cls(np.array([low - slack, high + slack]), far)

    def without_slips(self, numbers: np.ndarray) -> np.ndarray:
        """Make them gaps. A far cell stands if its row has no other, or another that is unusual."""
        is_far = (numbers < self.far[0]) | (numbers > self.far[1])
        (rows,) = np.nonzero(is_far.any(axis=1))
        if not len(rows):
            return numbers
        own = numbers[rows]
        unusual = np.count_nonzero((own < self.usual[0]) | (own > self.usual[1]), axis=1)
        known = np.count_nonzero(~np.isnan(own), axis=1)
        is_lone = (unusual - 1 <= (known - 1) // 3) & (known > 1)
        numbers = numbers.copy()
        numbers[rows] = np.where(is_far[rows] & is_lone[:, None], np.nan, own)
        return numbers
