"""Rows that follow one another in time.

The normal model is fitted to windows of three rows. It then says how a row follows from the two
before it, and that Markov chain gives the mean of all the gaps together, however long they run.
"""

import numpy as np

from gnlr.applications.imputation.normal import NormalModel

MARGIN = 500  # rows on each side of a stretch that is solved by itself
_RIDGE = 1e-9


def beside(values: np.ndarray, rows: np.ndarray, step: int) -> np.ndarray:
    """The rows that are `step` on from these. Beyond the ends they are all gaps."""
    inside = (rows + step >= 0) & (rows + step < len(values))
    return np.where(inside[:, None], values.take(rows + step, axis=0, mode="clip"), np.nan)


def smoothed(model: NormalModel, filled: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The likeliest values for the gaps in the numeric columns, which come first in `filled`.

    A window has a row of `filled`, and then the numeric cells of the rows before and after it.
    """
    from scipy.linalg import solveh_banded

    (length, numeric), width, (rows, columns) = gaps.shape, filled.shape[1], np.nonzero(gaps)
    values = filled[:, :numeric].copy()
    if length < 3 or not len(rows) or model.loadings is None:
        return values
    starts = width, 0, width + numeric  # of the three rows in a window, in the order of time
    opening, following = _precisions(model, np.r_[:numeric, width : width + numeric])
    centres = model.centres.copy()
    centres[model.spreads > 0] += model.spreads[model.spreads > 0] * model.mean
    windows = np.hstack([filled[1:-1], values[:-2], values[2:]]) - centres
    pulls, gradient = windows @ following, np.zeros(gaps.shape)
    pulls[0] += windows[0] @ opening
    for step, start in enumerate(starts):
        gradient[step : length - 2 + step] += pulls[:, start : start + numeric]

    reach = np.searchsorted(rows, rows + 2, side="right") - np.arange(len(rows))
    band = np.zeros((reach.max(), len(rows)))
    for offset, diagonal in enumerate(band):
        (these,) = np.nonzero(reach > offset)
        row, apart = rows[these], rows[these + offset] - rows[these]
        for step, start in enumerate(starts):
            pair = start + columns[these], np.take(starts, step + apart, mode="clip")
            pair = pair[0], pair[1] + columns[these + offset]
            inside = (step + apart <= 2) & (row >= step) & (row - step < length - 2)
            diagonal[these] += inside * (following[pair] + (row == step) * opening[pair])
    band[0] += _RIDGE * (1 + band[0])
    values[gaps] -= solveh_banded(band, gradient[gaps], lower=True)
    return values


def _precisions(model: NormalModel, first_two: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the first two rows of a window, and of the rest given those."""
    correlations, part = model.correlations(), np.ix_(first_two, first_two)
    opening = np.zeros_like(correlations)
    opening[part] = np.linalg.inv(correlations[part])
    units = 1 / np.where(model.spreads > 0, model.spreads, np.inf)
    units = np.outer(units, units)
    return opening * units, (np.linalg.inv(correlations) - opening) * units
