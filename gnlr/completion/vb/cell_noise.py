"""The noise of each cell, judged by the error that the fit would make if the cell were left out.

A cell's noise has the variance s · aᵢ bⱼ, where a and b are the scales of its row and its column.
Most cells are ordinary, and have s = σ²/w + f, for their weight w and a floor f. Some are rough,
and have a larger s. The rest are gross errors, with the tails of a Cauchy distribution. A left-out
error has the variance of the noise plus that of the score, and so says how likely each kind is.

Every variance is then refitted by MacKay's rule: the sum of the squared residuals, over that of the
freedom which the fit has left to the cells.
"""

import math
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, on_host
from gnlr.completion.vb.beliefs import own_shape, sums_by_id
from gnlr.solvers.problem import Problem

# These were chosen on synthetic matrices, and on the tables that come with scikit-learn.
_FIRST_SHARES = 0.9, 0.05, 0.05  # of the ordinary cells, the rough ones and the gross errors
_LEAST_SHARES = 0.5, 1e-6, 1e-6
_LEAST_RATIOS = 6.0, 9.0  # of each kind's variance to that of the one before
_FASTEST_FALL = 0.3  # of a variance in a sweep
_TRUST_IN_WEIGHTS = 0.8  # by which the floor falls in a sweep, if the errors allow
_GROWTH = 9.0  # of the scale of an id in a sweep, if none of its cells is ordinary
_FREEDOMS = 1.0, 4.0, 16.0, 64.0, 1e4  # of the priors that an id's scale may come from
_FIRST_TRUST = 0.01, 0.04, 0.15, 0.3, 0.5  # in each of those
_ROUNDS = 8  # in which that trust is learned

_CAUCHY = 2  # the place of that kind
NOMINAL = 0.9, 1.645  # the share that an interval should hold, and its reach in deviations
_GROSS = 15.0  # deviations, beyond which an error is nothing that an interval should hold
_FEWEST_FOR_A_QUANTILE = 200  # errors


class CellNoise(NamedTuple):
    variances: tuple[float, ...]  # of each kind of cell, of which the first is σ²
    shares: tuple[float, ...]
    floor: float  # it is 0 if there are no weights, or once they have proved true
    scales: tuple[Array, ...]  # (ids, 1): of the rows, and of the columns
    weights: Array = None  # (cells,): one over the variance that a fit should give each
    loss: float = math.inf  # minus the mean logarithm of the density of the left-out errors


class _Kind(NamedTuple):
    """Each array has a number for each cell."""

    chance: Array  # that it is of this kind
    freedom: Array  # the share of its error's variance that is noise
    squares: Array  # its squared residual, over its noise
    precision: Array  # of its error


def first_noise(cells: Problem, errors: Array, variance: float, has_outliers: bool) -> CellNoise:
    """Until the floor has fallen, what the factors have yet to explain drowns any weights."""
    xp = cells.backend.xp
    shares = _FIRST_SHARES if has_outliers else (1.0,)
    variances = variance * np.cumprod([1.0, *_LEAST_RATIOS])[: len(shares)]
    noise = CellNoise(
        tuple(variances.tolist()),
        shares,
        floor=0.0 if cells.weights is None else variance,
        scales=tuple(xp.ones((count, 1), dtype=errors.dtype) for count in own_shape(cells)),
    )
    return _weighed(cells, noise, errors, doubts=xp.zeros_like(errors))


def refitted(
    cells: Problem, noise: CellNoise, errors: Array, doubts: Array, side: int | None, least: float
) -> CellNoise:
    """Refit the kinds, and the scales of any side. The `doubts` are the variances of the scores."""
    backend = cells.backend
    kinds, _ = _kinds(cells, noise, errors, doubts)
    sums = [
        backend.total(each)
        for kind in kinds
        for each in (kind.chance, kind.chance * kind.squares, kind.chance * kind.freedom)
    ]
    counts, squares, freedoms = np.reshape(backend.floats(*sums), (-1, 3)).T
    factors = (squares + 1e-9) / (freedoms + 1e-9)
    shares = np.maximum(counts / cells.size, _LEAST_SHARES[: len(kinds)])

    floor = noise.floor
    if floor:
        reach = kinds[0].chance * kinds[0].precision * cells.map.apply(*noise.scales)
        misfit = reach * kinds[0].precision * errors**2
        above, below = backend.floats(backend.total(misfit), backend.total(reach))
        floor *= max(_TRUST_IN_WEIGHTS * above / below, _FASTEST_FALL)
        if floor * float(backend.largest(cells.weights)) < 0.1 * noise.variances[0]:
            floor = 0.0

    # The scales keep a median of 1.
    scales = list(noise.scales)
    typical = 1.0
    if side is not None:
        new = _scales(cells, side, scales[side], kinds, float(factors[0]), 1 - float(shares[0]))
        has_cells = on_host(backend.sample(cells.sides[side].counts[:, 0])) > 0
        typical = float(np.median(on_host(backend.sample(new[:, 0]))[has_cells]))
        scales[side] = new / typical

    variances = typical * np.maximum(factors, _FASTEST_FALL) * noise.variances
    variances[0] = max(variances[0], least)
    for k in range(1, len(kinds)):
        variances[k] = max(variances[k], _LEAST_RATIOS[k - 1] * variances[k - 1])
    noise = noise._replace(
        variances=tuple(variances.tolist()),
        shares=tuple((shares / shares.sum()).tolist()),
        floor=typical * floor,
        scales=tuple(scales),
    )
    return _weighed(cells, noise, errors, doubts)


def noise_for_intervals(cells: Problem, noise: CellNoise, errors: Array, doubts: Array) -> float:
    """Find the variance of normal noise with which 90% intervals would hold 90% of the errors."""
    usual = noise.variances[0] + noise.floor
    if cells.size < _FEWEST_FOR_A_QUANTILE:
        return usual
    arrays = errors, doubts, _variance(cells, noise, 0, cells.map.apply(*noise.scales))
    errors, doubts, own = (on_host(cells.backend.sample(each)) for each in arrays)
    share, reach = NOMINAL
    factors = ((errors / reach) ** 2 - doubts) / own
    is_held = errors**2 <= _GROSS**2 * (own + doubts)
    return usual * max(float(np.quantile(factors[is_held], share)), 1.0)


def _weighed(cells: Problem, noise: CellNoise, errors: Array, doubts: Array) -> CellNoise:
    """Give each cell the weight with which it pulls on its score as the mixture would."""
    backend = cells.backend
    kinds, log_densities = _kinds(cells, noise, errors, doubts)
    precision = sum(kind.chance * kind.precision for kind in kinds)
    weights = precision / sum(kind.chance * kind.freedom for kind in kinds)
    if noise.weights is not None:  # or two cells that disagree would swing to and fro
        weights = backend.xp.sqrt(weights * noise.weights)
    (total,) = backend.floats(backend.total(log_densities))
    return noise._replace(weights=weights, loss=-total / cells.size)


def _variance(cells: Problem, noise: CellNoise, kind: int, scale: Array) -> Array:
    """A gross error is no smaller for a claim that it is precise."""
    variance = noise.variances[kind] * scale
    if cells.weights is None:
        return variance
    weights = cells.backend.xp.minimum(cells.weights, 1.0) if kind else cells.weights
    return variance * (1 / weights + noise.floor / noise.variances[0])


def _kinds(
    cells: Problem, noise: CellNoise, errors: Array, doubts: Array
) -> tuple[list[_Kind], Array]:
    """Also return the logarithm of each error's density."""
    xp = cells.backend.xp
    scale = cells.map.apply(*noise.scales)
    squared = errors * errors
    kinds = []
    for k, share in enumerate(noise.shares):
        own = _variance(cells, noise, k, scale)
        total = own + doubts
        ratio = squared / total
        if k == _CAUCHY:
            density = share / (math.pi * (1 + ratio) * xp.sqrt(total))
            own = xp.maximum((total + squared) / 2 - doubts, own)
            total = own + doubts
        else:
            density = share * xp.exp(-xp.minimum(ratio, 100.0) / 2) / xp.sqrt(2 * math.pi * total)
        freedom = own / total
        kinds.append(_Kind(density, freedom, freedom * squared / total, 1 / total))
    density = sum(kind.chance for kind in kinds)
    return [kind._replace(chance=kind.chance / density) for kind in kinds], xp.log(density)


def _scales(
    cells: Problem, side: int, old: Array, kinds: list[_Kind], factor: float, odd_share: float
) -> Array:
    """Refit the scales of one side, beside the common `factor`.

    An id that has far more than its share of odd cells gets a larger scale instead.
    """
    xp = cells.backend.xp
    ones = xp.ones((own_shape(cells)[1 - side], 1), dtype=old.dtype)

    def summed(entries: Array) -> Array:
        return sums_by_id(cells, side, entries, ones)

    squares = summed(sum(kind.chance * kind.squares for kind in kinds[:_CAUCHY])) / factor
    freedom = summed(sum(kind.chance * kind.freedom for kind in kinds[:_CAUCHY]))
    expected = odd_share * xp.astype(cells.sides[side].counts, old.dtype)
    excess = xp.maximum(summed(1 - kinds[0].chance) - expected - 3 * xp.sqrt(expected + 1), 0.0)
    return shrunk_scales(cells.backend, old * (squares + _GROWTH * excess), freedom + excess)


def shrunk_scales(backend: Backend, squares: Array, freedom: Array) -> Array:
    """Estimate variances that are mostly near 1, from sums of squares and their degrees of freedom.

    The prior is a mixture of inverse gammas, whose shares are learned. So the scales fade to 1
    where ids do not differ, and one that is far out is still believed.
    """
    xp = backend.xp
    prior, first = backend.send([np.array(_FREEDOMS), np.array(_FIRST_TRUST)], squares.dtype)
    estimates = (prior + squares) / (prior + freedom)
    evidence = -((prior + freedom) * xp.log(estimates) + xp.log1p(freedom / prior)) / 2  # Stirling
    evidence = xp.exp(evidence - xp.max(evidence, axis=1, keepdims=True))
    trust = first
    for _ in range(_ROUNDS):
        chances = evidence * trust
        chances = chances / xp.sum(chances, axis=1, keepdims=True)
        trust = backend.total(chances, axis=0) + first
    return 1 / xp.sum(chances / estimates, axis=1, keepdims=True)
