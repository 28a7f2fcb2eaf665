"""Correcting a guess by the errors that the model made on similar rows.

That catches what no normal distribution can: clusters, kinks and interactions.
"""

from typing import NamedTuple

import numpy as np

from gnlr.backend import Backend, chunks

_FEWEST_DONORS = 24
_NEAR = 0.05  # a mean squared distance below which rows count as much the same
_BLUR = 0.1  # of a column's deviation
_FEW_LEVELS = 20
_LEAST_RELEVANCE = 0.1
_ROWS_AT_ONCE = 64
_THREADED_PAIRS = 1 << 22


class Donors(NamedTuple):
    """Some fitted rows. The model keeps them only once they are `blurred`."""

    scores: np.ndarray  # with their gaps filled; their precision is that of the distances
    guesses: np.ndarray  # of each numeric cell from the others
    errors: np.ndarray  # of those, and NaN for a gap
    relevance: np.ndarray  # of each score to each numeric column

    def blurred(self, rng: np.random.Generator) -> "Donors":
        """Add noise, so that no record can be read back."""
        values = (self.guesses + self.errors).T.round(6)
        is_coarse = all(len(np.unique(column)) <= _FEW_LEVELS for column in values)
        donors = self._mixed(rng) if is_coarse else self  # whose noise could be rounded away
        scores, guesses = (x + _BLUR * rng.standard_normal(x.shape) for x in donors[:2])
        return donors._replace(scores=scores.astype(self.scores.dtype), guesses=guesses)

    def _mixed(self, rng: np.random.Generator) -> "Donors":
        """Give each row one number of the row that is most like it."""
        is_known = ~np.isnan(self.errors)
        rows = np.arange(len(is_known))
        columns = np.argmax(is_known * rng.random(is_known.shape), axis=1)
        scores = self.scores.copy()
        others = scores.copy()
        others[rows, columns] = 0
        distances = np.sum(scores**2, axis=1) - scores.T[columns] ** 2 - 2 * others @ scores.T
        distances[~is_known.T[columns]] = np.inf
        np.fill_diagonal(distances, np.inf)
        lent = np.argmin(distances, axis=1), columns

        guesses = self.guesses.copy()
        errors = self.errors.copy()
        for array in (scores, guesses, errors):
            array[rows, columns] = array[lent]
        return self._replace(scores=scores, guesses=guesses, errors=errors)

    def corrections(
        self,
        backend: Backend,
        shares: np.ndarray,
        scores: np.ndarray,
        cells: tuple[np.ndarray, np.ndarray],
        guesses: np.ndarray,
        are_donors: bool = False,
    ) -> np.ndarray:
        """These shares of the errors on similar rows, for cells that come column by column."""
        rows, columns = cells
        found = np.zeros(len(guesses))

        def correct(part: slice) -> None:
            column = columns[part.start]
            given = column, scores[rows[part]], guesses[part], are_donors
            found[part] = shares[column] * self._mean_errors(*given)

        ends = np.searchsorted(columns, np.arange(len(shares) + 1)).tolist()
        parts = [slice(*ends[k : k + 2]) for k in np.flatnonzero(shares * np.diff(ends))]
        is_long = len(guesses) * len(self.scores) > _THREADED_PAIRS
        (backend if is_long else backend.serial()).for_each(correct, parts)
        return found

    def _mean_errors(
        self, column: int, scores: np.ndarray, guesses: np.ndarray, are_donors: bool
    ) -> np.ndarray:
        """The donors' mean error, weighted by the eighth power of their nearness.

        Nearness is in a row's known scores, and in its guess. If `are_donors`, the rows are those
        of the donors that have this column, and each leaves itself out.
        """
        (able,) = np.nonzero(~np.isnan(self.errors[:, column]))
        found = np.zeros(len(scores))
        if len(able) < _FEWEST_DONORS:
            return found
        donors = self.scores[able]
        donors[:, column] = self.guesses[able, column]
        scores[:, column] = guesses
        weights = np.where(np.isnan(scores), 0, self.relevance[column])
        weights /= weights.sum(axis=1, keepdims=True)
        scores = np.nan_to_num(scores)
        own = np.sum(weights * scores**2, axis=1, keepdims=True) + _NEAR
        left = np.hstack([weights, -2 * weights * scores, own])
        ones = np.ones((len(able), 1))
        right = np.hstack([donors**2, donors, ones]).T.copy()
        errors = np.hstack([self.errors[able, column, None], ones])
        left, right, errors = (each.astype(self.scores.dtype) for each in (left, right, errors))
        for rows in chunks(len(scores), _ROWS_AT_ONCE):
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
