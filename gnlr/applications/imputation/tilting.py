"""A skewed column given the others, with no need to choose between it and its logarithm.

Its log-density is a(t) + t · (β₁ᵀ row) + x · (β₂ᵀ row), where t = log x and a is a weighted sum of
t² and x². That holds a normal regression and a log-normal one, and also what follows for x when
it is log-normal and another column is linear in it. The density is taken on a grid, which makes the
fit a multinomial logit, by Newton's method.
"""

import numpy as np

from gnlr.backend import stretches

_POINTS = 64
_BELOW, _ABOVE = 0.3, 1.0  # how far the grid passes the known values, in deviations of t
_RIDGE = 0.01
_MOST_STEPS, _SETTLED = 25, 0.01  # a gain in log-likelihood; the far tail settles last
_ROWS_AT_ONCE = 4096


class Tilting:
    """`known` has t in standard units, of which one is `spread` in the logarithm."""

    def __init__(self, known: np.ndarray, spread: float, terms: int) -> None:
        self._grid = np.linspace(known.min() - _BELOW, known.max() + _ABOVE, _POINTS)
        sizes = np.exp(spread * known)
        forms = np.column_stack(
            [self._grid, (np.exp(spread * self._grid) - sizes.mean()) / sizes.std()]
        )
        self._statistics = np.hstack([forms, forms**2])
        self._points = np.rint((known - self._grid[0]) / np.diff(self._grid[:2])).astype(int)
        self._coefficients = np.append(np.zeros(2 * terms), [-0.5, 0])

    def fit(self, design: np.ndarray, weights: np.ndarray) -> None:
        """To the known rows, from where the last fit ended."""
        last, step = -np.inf, np.zeros(len(self._coefficients))
        for _ in range(_MOST_STEPS):
            score, gradient, curvature = self._expansion(design, weights)
            if score < last:
                step /= 2
                self._coefficients -= step
                continue
            last, step = score, np.linalg.solve(curvature, gradient)
            self._coefficients += step
            if gradient @ step < _SETTLED:
                return
        self._coefficients -= step

    def drawn(self, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        found = rng.uniform(-0.5, 0.5, len(design)) * np.diff(self._grid[:2])
        for rows in stretches(len(design), _ROWS_AT_ONCE):
            shares = np.cumsum(np.exp(self._log_shares(design[rows])), axis=1)[:, :-1]
            found[rows] += self._grid[np.sum(shares < rng.random((len(shares), 1)), axis=1)]
        return found

    def _log_shares(self, design: np.ndarray) -> np.ndarray:
        slopes, squares = self._coefficients[:-2].reshape(2, -1), self._coefficients[-2:]
        odds = design @ slopes.T @ self._statistics[:, :2].T + self._statistics[:, 2:] @ squares
        odds -= odds.max(axis=1, keepdims=True)
        return odds - np.log(np.sum(np.exp(odds), axis=1, keepdims=True))

    def _expansion(
        self, design: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The penalised log-likelihood, its gradient, and its negated Hessian."""
        gradient, statistics = -_RIDGE * self._coefficients, self._statistics
        score, curvature = gradient @ self._coefficients / 2, _RIDGE * np.eye(len(gradient))
        products = (statistics[:, :, None] * statistics[:, None]).reshape(_POINTS, -1)
        for rows in stretches(len(design), _ROWS_AT_ONCE):
            logs, own, weight = (
                self._log_shares(design[rows]),
                self._points[rows],
                weights[rows, None],
            )
            means = (shares := np.exp(logs)) @ statistics
            spreads = (shares @ products).reshape(-1, 4, 4) - means[:, :, None] * means[:, None]
            terms = [design[rows]] * 2 + [np.ones_like(weight)] * 2
            score += weights[rows] @ logs[np.arange(len(own)), own]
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
