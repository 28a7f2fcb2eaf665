"""A skewed column given the others, with no need to choose between it and its logarithm.

Its log-density is a(t) + t · (β₁ᵀ row) + x · (β₂ᵀ row), where t = log x and a is a weighted sum of
t² and x². That holds a normal regression and a log-normal one, and also what follows for x when
it is log-normal and another column is linear in it. The density is taken on a grid, which makes the
fit a multinomial logit, by Newton's method.
"""

import numpy as np

from gnlr.backend import chunks

_POINTS = 64
# How far the grid passes the known values, in deviations of t.
_BELOW = 0.3
_ABOVE = 1.0
_FEW = 300  # known values, beyond which ever less of the tail is unseen
_RIDGE = 0.01
_MOST_STEPS = 25
_SETTLED = 0.01  # a gain in log-likelihood; the far tail settles last
_ROWS_AT_ONCE = 1024
_ROWS_TO_START = 4000
_LEAST_ODDS = -300.0  # as a logarithm, since subnormal numbers are slow


class Tilting:
    """`known` has t in standard units, of which one is `spread` in the logarithm."""

    def __init__(self, known: np.ndarray, spread: float, terms: int) -> None:
        above = _ABOVE * min(_FEW / len(known), 1) ** 0.25
        self._grid = np.linspace(known.min() - _BELOW, known.max() + above, _POINTS)
        sizes = np.exp(spread * known)
        forms = np.column_stack(
            [self._grid, (np.exp(spread * self._grid) - sizes.mean()) / sizes.std()]
        )
        self._statistics = np.hstack([forms, forms**2])
        self._points = np.rint((known - self._grid[0]) / np.diff(self._grid[:2])).astype(int)
        self._coefficients = np.append(np.zeros(2 * terms), [-0.5, 0])

    def fit(self, design: np.ndarray, weights: np.ndarray) -> None:
        """To the known rows, from where the last fit ended. A first one starts on a few of them."""
        every = len(design) // _ROWS_TO_START
        if every > 1 and not self._coefficients[:-2].any():
            self._maximise(design[::every], weights[::every], self._points[::every])
        self._maximise(design, weights, self._points)

    def _maximise(self, *rows: np.ndarray) -> None:
        last = -np.inf
        step = np.zeros(len(self._coefficients))
        for _ in range(_MOST_STEPS):
            score, gradient, curvature = self._expansion(*rows)
            if score < last:
                step /= 2
                self._coefficients -= step
                continue
            last = score
            step = np.linalg.solve(curvature, gradient)
            self._coefficients += step
            if gradient @ step < _SETTLED:
                return
        self._coefficients -= step

    def drawn(self, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        found = rng.uniform(-0.5, 0.5, len(design)) * np.diff(self._grid[:2])
        for rows in chunks(len(design), _ROWS_AT_ONCE):
            shares = np.cumsum(self._shares(design[rows]), axis=0)[:-1]
            found[rows] += self._grid[np.sum(shares < rng.random(shares.shape[1]), axis=0)]
        return found

    def _shares(self, design: np.ndarray) -> np.ndarray:
        """Of each point of the grid, with a column for each row."""
        slopes = self._coefficients[:-2].reshape(2, -1)
        squares = self._coefficients[-2:]
        odds = self._statistics @ np.vstack(
            [slopes @ design.T, np.outer(squares, np.ones(len(design)))]
        )
        odds -= odds.max(axis=0)
        np.exp(np.maximum(odds, _LEAST_ODDS, out=odds), out=odds)
        odds *= 1 / odds.sum(axis=0)
        return odds

    def _expansion(
        self, design: np.ndarray, weights: np.ndarray, points: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The penalised log-likelihood, its gradient, and its negated Hessian."""
        gradient = -_RIDGE * self._coefficients
        statistics = self._statistics
        score = gradient @ self._coefficients / 2
        curvature = _RIDGE * np.eye(len(gradient))
        products = (statistics[:, :, None] * statistics[:, None]).reshape(_POINTS, -1)
        for rows in chunks(len(design), _ROWS_AT_ONCE):
            shares = self._shares(design[rows]).T
            own = points[rows]
            weight = weights[rows, None]
            means = shares @ statistics
            spreads = (shares @ products).reshape(-1, 4, 4) - means[:, :, None] * means[:, None]
            terms = [design[rows]] * 2 + [np.ones_like(weight)] * 2
            score += weights[rows] @ np.log(shares[np.arange(len(own)), own])
            residuals = weight * (statistics[own] - means)
            gradient += np.concat([each.T @ residuals[:, i] for i, each in enumerate(terms)])
            spreads *= weight[..., None]
            curvature += np.block(
                [
                    [(a.T * spreads[:, i, j]) @ b for j, b in enumerate(terms)]
                    for i, a in enumerate(terms)
                ]
            )
        return score, gradient, curvature
