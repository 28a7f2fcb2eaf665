"""The prior that `vb` learns for the rows of one factor.

It is normal, with a diagonal variance that all rows share. Its mean is a regression on what is
known of a row before any of its values: how many entries it has, and which. People choose what
to rate, so both say much about them. Where the choice says nothing, the regression shrinks away.
"""

from typing import NamedTuple

from gnlr.backend import Array, Backend
from gnlr.solvers.dense import damped, plus_diagonal, times
from gnlr.solvers.problem import Side

# Each of these is a number of imagined rows.
LEAST_SHRINKAGE = 100.0  # in which the choice of entries says nothing
_MOST_SHRINKAGE = 1e12
_COUNT_SHRINKAGE = 3.0  # in which the count says nothing
_IMAGINED_ROWS = 100.0  # whose variance is the next constant times the noise's deviation
_IMAGINED_VARIANCE = 1 / 8


class Prior(NamedTuple):
    mean: Array | None  # in the shape of the factor; None is zero
    variance: Array  # one for each column
    shrinkage: Array | float = LEAST_SHRINKAGE
    coefficients: Array | None = None  # that give the mean from the `features`


class Regression(NamedTuple):
    features: Array
    coefficients: Array
    covariance: Array  # of a row about its fitted mean
    shrinkage: Array  # for the next fit


def features(backend: Backend, side: Side, neighbours: Array) -> Array:
    xp = backend.xp
    mass = xp.where(side.mass > 0, side.mass, 1)
    return xp.concat([xp.ones_like(mass), xp.log(mass), neighbours / xp.sqrt(mass)], axis=1)


def regress(
    backend: Backend, side: Side, mean: Array, spread: Array, neighbours: Array, prior: Prior
) -> Regression:
    """Fit posteriors with these means, and the average variance `spread`, to the features."""
    xp, count = backend.xp, side.count
    inputs = features(backend, side, neighbours)
    known, fitted = side.observed(inputs), side.observed(mean)
    gram, cross = backend.gram(known, known), backend.gram(known, fitted)

    scatter = xp.abs(xp.linalg.diagonal(gram) / count - (gram[0, :] / count) ** 2)
    ridge = xp.concat(
        [0 * scatter[:1], _COUNT_SHRINKAGE * scatter[1:2], prior.shrinkage * scatter[2:]]
    )
    system = plus_diagonal(backend, damped(backend, gram, mean.dtype), ridge)
    coefficients = xp.linalg.solve(system, cross)
    unexplained = damped(backend, backend.gram(fitted, fitted), mean.dtype) - cross.T @ coefficients
    covariance = plus_diagonal(backend, unexplained / count, spread)

    # MacKay's update: the coefficients that the data determine, over their total size.
    variance = xp.linalg.diagonal(covariance)
    informative_rows = count * xp.abs(1 - spread / variance)
    determined = mean.shape[1] * xp.sum(informative_rows / (informative_rows + prior.shrinkage))
    size = xp.sum(coefficients[2:, :] ** 2 * scatter[2:, None] / variance)
    shrinkage = (determined + 1e-9) / (size + 1e-9 / LEAST_SHRINKAGE)
    shrinkage = xp.minimum(xp.maximum(shrinkage, LEAST_SHRINKAGE), _MOST_SHRINKAGE)  # clip waits
    return Regression(inputs, coefficients, covariance, shrinkage)


def turned_prior(
    backend: Backend, side: Side, regression: Regression, turn: Array, noise: float
) -> tuple[Prior, Array]:
    """The best prior for the turned factor, and its part of the free energy.

    The imagined rows keep weak components from collapsing on small data sets, which would
    make later sweeps worse. They fade with the noise, so exact data is fitted exactly.
    """
    xp = backend.xp
    spread = xp.sum(turn * (regression.covariance @ turn), axis=0)
    imagined, rows = _IMAGINED_VARIANCE * noise**0.5, side.count + _IMAGINED_ROWS
    variance = (side.count * spread + _IMAGINED_ROWS * imagined) / rows
    coefficients = regression.coefficients @ turn
    mean = times(backend, regression.features, coefficients)
    coefficients[2:, :] = turn.T @ coefficients[2:, :]  # the neighbours have turned too
    energy = xp.sum(side.count * xp.log(variance) + _IMAGINED_ROWS * xp.log(variance / imagined))
    return Prior(mean, variance, regression.shrinkage, coefficients), energy / 2
