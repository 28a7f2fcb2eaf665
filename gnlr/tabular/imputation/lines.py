"""Straight lines in time across the gaps of a series. A fill leans on them where they do better."""

import numpy as np

from gnlr.tabular.imputation.table import MixedTable


def straight_lines(table: MixedTable) -> np.ndarray:
    """The answer is NaN but in the gaps that have a value on each side, within their chain."""
    assert table.chains is not None
    numbers = table.numbers
    steps = np.arange(len(numbers))
    moments = steps if table.moments is None else table.moments
    is_known = ~np.isnan(numbers)
    rows, columns = np.nonzero(~is_known)
    before = np.maximum.accumulate(np.where(is_known, steps[:, None], 0))[rows, columns]
    after = np.where(is_known, steps[:, None], len(steps) - 1)
    after = np.minimum.accumulate(after[::-1])[::-1][rows, columns]

    spans = moments[after] - moments[before]
    shares = np.divide(
        moments[rows] - moments[before], spans, np.full(len(rows), 0.5), where=spans > 0
    )
    between = (1 - shares) * numbers[before, columns] + shares * numbers[after, columns]
    lines = np.full(numbers.shape, np.nan)
    lines[rows, columns] = np.where(table.chains[before] == table.chains[after], between, np.nan)
    return lines
