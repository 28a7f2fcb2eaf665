"""The posterior of a small dense matrix, by Gibbs sampling on the host.

Variational Bayes charges each number of a factor for its uncertainty as if the others were known.
With only a few cells for each number, it therefore drops real components. A sampler does not.
Each array has a first axis for the chains, which run side by side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Between which the floor of the noise falls in the burn-in.
_FIRST_NOISE = 0.1
_LEAST_NOISE = 1e-6
_SPIKE = 0.01  # a prior's least sum of squares, as a share of the noise
_CHAINS = 3
_STUCK = 1.5  # a chain's noise, as a multiple of the least of any chain


class Sampled(NamedTuple):
    mean: np.ndarray  # of each cell
    variance: np.ndarray
    noise: float  # of an entry of weight 1


def sampled_posterior(
    values: np.ndarray,
    weights: np.ndarray,
    guess: Sequence[np.ndarray],
    biased: bool,
    sweeps: int,
    seed: int,
) -> Sampled:
    """For values of variance 1, where a missing one has the weight 0.

    The first chain starts from the factors of the `guess`, and the others at random.
    """
    chains = _Chains(values, weights, guess, biased, np.random.default_rng(seed))
    burn_in = sweeps // 3
    for floor in np.geomspace(_FIRST_NOISE, _LEAST_NOISE, burn_in):  # they mix faster while warm
        chains.sweep(floor)
    means, squares = np.zeros((2, _CHAINS, *values.shape))
    noises = np.zeros(_CHAINS)
    for _ in range(sweeps - burn_in):
        scores = chains.sweep(_LEAST_NOISE)
        means += scores
        squares += scores * scores
        noises += chains.noise[:, 0, 0]
    kept = noises <= _STUCK * noises.min()
    mean, square, noise = (
        x[kept].mean(axis=0) / (sweeps - burn_in) for x in (means, squares, noises)
    )
    return Sampled(mean, np.maximum(square - mean**2, 0), float(noise))


class _Chains:
    """A factor ends with its biases. A component has one prior variance for both factors."""

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        guess: Sequence[np.ndarray],
        biased: bool,
        rng: np.random.Generator,
    ) -> None:
        rank = guess[0].shape[1] - biased
        count = _CHAINS
        self._values = values
        self._weights = weights
        self._roots = weights**0.5
        self._rng = rng
        self._rank = rank
        self._width = rank + biased
        self._size = np.count_nonzero(weights)
        is_component = np.arange(rank + 1) < rank
        self._factors = [
            rng.normal(0, 0.3, (count, n, rank + 1)) * is_component for n in values.shape
        ]
        for own, given in zip(self._factors, guess, strict=True):
            own[0] /= 3
            own[0, :, : self._width] += given
        self._precisions = [np.full((count, 1, rank + 1), 3.0) for _ in values.shape]
        self._mean = np.zeros((count, 1, 1))
        self.noise = np.full((count, 1, 1), _FIRST_NOISE)

    def sweep(self, floor: float) -> np.ndarray:
        rng = self._rng
        U, V = self._factors
        weights = self._weights
        shape = self.noise.shape
        self._draw(0, self._values - self._mean, weights, self._roots)
        self._draw(1, self._values.T - self._mean, weights.T, self._roots.T)
        scores = U[..., :-1] @ V[..., :-1].mT + U[..., -1:] + V[..., -1:].mT
        if self._width > self._rank:
            weighted_counts = weights.sum()
            self._mean = _total(weights * (self._values - scores)) / weighted_counts
            self._mean += rng.standard_normal(shape) * np.sqrt(self.noise / weighted_counts)
            scores += self._mean
        misfit = _total(weights * (self._values - scores) ** 2)
        self.noise = np.maximum(misfit / rng.chisquare(self._size, shape), floor)
        sizes = [(each * each).sum(axis=1, keepdims=True) + _SPIKE * self.noise for each in (U, V)]
        shared = rng.chisquare(sum(weights.shape), sizes[0].shape) / (sizes[0] + sizes[1])
        for precision, size, length in zip(self._precisions, sizes, weights.shape, strict=True):
            precision[...] = shared
            precision[..., -1:] = rng.chisquare(length, shape) / size[..., -1:]
        return scores

    def _draw(self, side: int, values: np.ndarray, weights: np.ndarray, roots: np.ndarray) -> None:
        """A ridge regression on disturbed values, from a disturbed prior, is an exact draw."""
        width = self._width
        other = self._factors[1 - side]
        normal = self._rng.standard_normal
        design = other[..., :width].copy()
        ridge = self.noise * self._precisions[side][..., :width]
        design[..., self._rank :] = 1
        grams = weights @ (design[..., None] * design[..., None, :]).reshape(*other.shape[:2], -1)
        grams[..., :: width + 1] += ridge
        deviation = np.sqrt(self.noise)
        targets = weights * (values - other[..., -1:].mT) + normal(values.shape) * (
            roots * deviation
        )
        pulls = targets @ design
        pulls += normal(pulls.shape) * (np.sqrt(ridge) * deviation)
        solved = np.linalg.solve(grams.reshape(*pulls.shape, width), pulls[..., None])
        self._factors[side][..., :width] = solved[..., 0]


def _total(array: np.ndarray) -> np.ndarray:
    return array.sum(axis=(1, 2), keepdims=True)
