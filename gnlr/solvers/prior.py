"""The prior that `vb` learns for the rows of one factor. All of this is small, and on the host.

It is normal, with a diagonal variance that all rows share. Its mean is a regression on what is
known of a row before any of its values: how many entries it has, and which. People choose what
to rate, so both say much about them. Where the choice says nothing, the regression shrinks away.
"""

from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST
from gnlr.solvers.dense import damped

# Each of these is a number of imagined rows.
LEAST_SHRINKAGE = 100.0  # in which the choice of entries says nothing
_MOST_SHRINKAGE = 1e12
_COUNT_SHRINKAGE = 3.0  # in which the count says nothing
_IMAGINED_ROWS = 100.0  # whose variance is the next constant times the noise's deviation
_IMAGINED_VARIANCE = 1 / 8


class Posteriors(NamedTuple):
    """Sums over the rows of a factor that have data."""

    size: int
    gram: np.ndarray  # of their features and their means, side by side
    binned: np.ndarray  # Σ mass · variance in each bin
    spread: np.ndarray  # the average variance of each column
    ridge: np.ndarray  # that they were found with
    entropy: float
    freedom: float  # how many of their numbers the data determine
    misfit: float  # expected over the other factor's posterior

    @property
    def second_moments(self) -> np.ndarray:
        return self.gram.diagonal()[-len(self.spread) :] / self.size + self.spread


class Regression(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray  # of a row about its fitted mean
    shrinkage: float  # for the next fit


class FittedPrior(NamedTuple):
    variance: np.ndarray  # one for each column
    coefficients: np.ndarray  # that give the mean from the features
    energy: float  # its part of the free energy


def regress(rows: Posteriors, shrinkage: float, precision: np.dtype) -> Regression:
    """Fit the means to the features. `precision` is that in which they were summed."""
    count, spread, width = rows.size, rows.spread, len(rows.spread)
    gram, cross = rows.gram[:-width, :-width], rows.gram[:-width, -width:]

    scatter = np.abs(gram.diagonal() / count - (gram[0] / count) ** 2)
    ridge = np.array([0, _COUNT_SHRINKAGE, *[shrinkage] * width]) * scatter
    coefficients = np.linalg.solve(damped(HOST, gram, precision) + np.diag(ridge), cross)
    unexplained = damped(HOST, rows.gram[-width:, -width:], precision) - cross.T @ coefficients
    covariance = unexplained / count + np.diag(spread)

    # MacKay's update: the coefficients that the data determine, over their total size.
    variance = covariance.diagonal()
    informative_rows = count * np.abs(1 - spread / variance)
    determined = width * np.sum(informative_rows / (informative_rows + shrinkage))
    size = np.sum(coefficients[2:] ** 2 * scatter[2:, None] / variance)
    shrinkage = (determined + 1e-9) / (size + 1e-9 / LEAST_SHRINKAGE)
    shrinkage = float(np.clip(shrinkage, LEAST_SHRINKAGE, _MOST_SHRINKAGE))
    return Regression(coefficients, covariance, shrinkage)


def turned_prior(count: int, regression: Regression, turn: np.ndarray, noise: float) -> FittedPrior:
    """The best prior for the turned factor, given the features as they were before the turn.

    The imagined rows keep weak components from collapsing on small data sets, which would
    make later sweeps worse. They fade with the noise, so exact data is fitted exactly.
    """
    spread = np.sum(turn * (regression.covariance @ turn), axis=0)
    imagined = _IMAGINED_VARIANCE * noise**0.5
    variance = (count * spread + _IMAGINED_ROWS * imagined) / (count + _IMAGINED_ROWS)
    energy = np.sum(count * np.log(variance) + _IMAGINED_ROWS * np.log(variance / imagined)) / 2
    energy -= count * np.linalg.slogdet(turn)[1]  # a turn moves entropy
    return FittedPrior(variance, regression.coefficients @ turn, float(energy))
