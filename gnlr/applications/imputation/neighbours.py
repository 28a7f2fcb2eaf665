"""Correcting a guess by the errors that the model made on similar rows.

That catches what no normal distribution can: clusters, kinks and interactions.
"""

from typing import NamedTuple

import numpy as np

from gnlr.backend import stretches

_FEWEST_DONORS = 24
_NEAR = 0.05  # a mean squared distance below which rows count as much the same
_LEAST_RELEVANCE = 0.1
_ROWS_AT_ONCE = 64


class Donors(NamedTuple):
    """Some fitted rows, which the model keeps."""

    scores: np.ndarray  # with their gaps filled
    guesses: np.ndarray  # of each numeric cell from the others
    errors: np.ndarray  # of those, and NaN for a gap
    relevance: np.ndarray  # of each score to each numeric column

    def corrections(
        self, column: int, scores: np.ndarray, guesses: np.ndarray, are_donors: bool = False
    ) -> np.ndarray:
        """The donors' mean error, weighted by the eighth power of their nearness.

        Nearness is in a row's known scores, and in its guess. If `are_donors`, the rows are those
        of the donors that have this column, and each leaves itself out.
        """
        (able,), found = np.nonzero(~np.isnan(self.errors[:, column])), np.zeros(len(scores))
        if len(able) < _FEWEST_DONORS:
            return found
        donors, scores = self.scores[able], scores.copy()
        donors[:, column], scores[:, column] = self.guesses[able, column], guesses
        weights = np.where(np.isnan(scores), 0, self.relevance[column])
        weights /= weights.sum(axis=1, keepdims=True)
        scores = np.nan_to_num(scores)
        own = np.sum(weights * scores**2, axis=1, keepdims=True) + _NEAR
        left, ones = np.hstack([weights, -2 * weights * scores, own]), np.ones((len(able), 1))
        right = np.hstack([donors**2, donors, ones]).T.copy()
        errors = np.hstack([self.errors[able, column, None], ones])
        for rows in stretches(len(scores), _ROWS_AT_ONCE):
            shares = left[rows] @ right  # the squared distances, at first
            for step in (np.reciprocal, np.square, np.square):
                step(shares, out=shares)
            if are_donors:
                np.fill_diagonal(shares[:, rows], 0)
            found[rows] = np.divide(*(shares @ errors).T)
        return found


def relevance_of(correlations: np.ndarray) -> np.ndarray:
    """From those of the numeric columns with all. A cell's own guess weighs most."""
    found = abs(correlations) + _LEAST_RELEVANCE
    np.fill_diagonal(found, 0)
    np.fill_diagonal(found, 2 * found.max(axis=1) + _LEAST_RELEVANCE)
    return found
