"""The prior that `vb` learns for the rows of one factor. Its arrays are small, and in float64.

It is normal, with a diagonal variance that all rows share. Its mean is a regression on what is
known of a row before any of its values: how many entries it has, and which. People choose what
to rate, so both say much about them. Where the choice says nothing, the regression shrinks away.
"""

from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Backend
from gnlr.backend.noise_scales import ScaleSums
from gnlr.backend.rows import damping

# These were chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
PATTERN_SHRINKAGE = 100.0  # the least pseudo-count of rows whose choice of cells says nothing
COUNT_SHRINKAGE = 3.0  # the pseudo-count of rows whose number of cells says nothing
PSEUDO_VARIANCE = 1 / 8  # times the noise's deviation, the variance of a prior's pseudo-rows

NO_PATTERN = 1e12  # the shrinkage at which the choice of cells is ignored for good
_MOST_SHRINKAGE = 1e11
_LEAST_RIDGE = 1e-11
_LEAST_BIAS = 1e-5  # its prior variance, as a share of the noise


class PatternRegression(NamedTuple):
    coefficients: Array
    covariance: Array  # of a row about its fitted mean
    shrinkage: Array  # a scalar, for the next fit


class PosteriorSums(NamedTuple):
    """Sums over the rows of a factor that have data."""

    size: int
    gram: Array  # of their features and their means, side by side
    regression: PatternRegression | None  # of those means on those features, if priors are learned
    binned: Array  # Σ weighted count · variance in each bin
    spread: Array  # the average variance of each column
    ridge: Array  # that they were found with
    entropy: float
    parameters: float  # how many of their numbers the data determine
    misfit: float  # expected over the other factor's posterior
    scale_sums: ScaleSums

    @property
    def second_moments(self) -> Array:
        return self.gram.diagonal()[-len(self.spread) :] / self.size + self.spread


class FittedPrior(NamedTuple):
    variance: Array  # one for each column
    coefficients: Array  # that give the mean from the features
    energy: float  # its part of the free energy


def planner_for(backend: Backend, width: int) -> Backend:
    """Choose where the priors are worked out. The host does it, unless they are wide."""
    is_alone = backend.local is backend
    return backend if is_alone and width >= backend.least_side_for_algebra else HOST


def regress(
    xp: Any, gram: Array, count: int, spread: Array, shrinkage: float, precision: np.dtype
) -> PatternRegression:
    """Fit the means of so many rows to their features. They were summed in `precision`."""
    width = len(spread)
    inputs = width + 2  # the features are 1, the logarithm of the count, and the neighbours
    diagonal = gram.diagonal()
    scatter = xp.abs(diagonal[:inputs] / count - (gram[0, :inputs] / count) ** 2)

    # Each diagonal entry is raised by its rounding error, and those of the features by a ridge.
    epsilon = float(np.finfo(precision).eps)
    added = xp.where(diagonal > 0, damping(epsilon, inputs) * diagonal, 1.0)
    added[:inputs] += _LEAST_RIDGE * diagonal[:inputs]  # with no gaps, they are all constants
    added[2:inputs] += count * epsilon**1.5  # and some may be only rounding
    added[1] += COUNT_SHRINKAGE * scatter[1]
    added[2:inputs] += shrinkage * scatter[2:]
    added[inputs:] += count * spread
    raised = gram + xp.diag(added)

    cross = raised[:inputs, inputs:]
    coefficients = xp.linalg.solve(raised[:inputs, :inputs], cross)
    covariance = (raised[inputs:, inputs:] - cross.T @ coefficients) / count
    if shrinkage >= NO_PATTERN:
        return PatternRegression(coefficients, covariance, shrinkage)

    # MacKay's update: the coefficients that the data determine, over their total size.
    variance = covariance.diagonal()
    informative_rows = count * xp.abs(1 - spread / variance)
    determined = width * (informative_rows / (informative_rows + shrinkage)).sum()
    size = scatter[2:] @ coefficients[2:] ** 2 @ (1 / variance)
    ratio = (determined + 1e-9) / (size + 1e-9 / PATTERN_SHRINKAGE)
    return PatternRegression(
        coefficients, covariance, ratio.clip(PATTERN_SHRINKAGE, _MOST_SHRINKAGE)
    )


def rotated_prior(
    xp: Any, count: int, fit: PatternRegression, rotation: Array, noise: float, pseudo_count: float
) -> FittedPrior:
    """Find the best prior for the rotated factor, given the features as they were before.

    The pseudo-count keeps weak components from collapsing on small data sets, which would
    make later sweeps worse. It fades with the noise, so exact data is fitted exactly.
    """
    spread = (rotation * (fit.covariance @ rotation)).sum(axis=0)
    assumed = PSEUDO_VARIANCE * noise**0.5
    variance = (count * spread + pseudo_count * assumed) / (count + pseudo_count)
    energy = (count * xp.log(variance) + pseudo_count * xp.log(variance / assumed)).sum() / 2
    return FittedPrior(variance, fit.coefficients @ rotation, float(energy))


def with_strict_biases(
    xp: Any, prior: FittedPrior, rows: PosteriorSums, noise: float
) -> FittedPrior:
    """Find their variance by MacKay's rule, with no pseudo-count, so that needless ones vanish."""
    assert rows.regression is not None
    whole = rows.regression.covariance[-1, -1]
    left = rows.spread[-1]
    determined = xp.maximum(1 - left * rows.ridge[0, -1] / noise, 1e-9)
    variance = xp.minimum(xp.maximum((whole - left) / determined, whole / 4), whole)
    variance = xp.maximum(variance, _LEAST_BIAS * noise)
    energy = prior.energy + rows.size / 2 * float(xp.log(whole / prior.variance[-1]))
    return prior._replace(variance=xp.concat([prior.variance[:-1], variance[None]]), energy=energy)
