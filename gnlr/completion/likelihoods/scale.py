"""Choosing the scale on which values are fitted: as they are, in each id's unit, or logarithmic.

Least squares spends every component on the largest numbers. Those may be the columns of a table
that have the smallest unit, or the tail of values such as play counts. But a matrix that really
has a low rank may show both, and should be fitted as it is. So trial fits decide.
"""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from gnlr.backend import HOST, Array, on_host
from gnlr.completion.factorization import Likelihood
from gnlr.completion.likelihoods.log import Log
from gnlr.completion.likelihoods.own_units import InOwnUnits, moments_by_id
from gnlr.completion.trials import Trials
from gnlr.data.cells import Cells
from gnlr.data.splits import split

# Chosen by trial on synthetic matrices from 12 × 7 up, and the tables that come with scikit-learn.
UNEVEN_UNITS = 3.0, 30.0  # the spreads of variances from which units are tried, and are certain
UNITS_MARGIN = 0.1  # in the free energy of each cell, by which they must then win
APART_ORIGINS = 5.0  # the spread of the ids' means, in their deviations, that counts as 1 of those

# Chosen by trial on the play counts of Last.fm 2K, and synthetic ones.
HEAVY_KURTOSIS = 10.0  # that of normal values is 3, and that of star ratings about the same
LOG_MARGIN = 0.25  # in the free energy of each cell, by which it must beat each id's own unit
TESTED_QUANTILE = 0.999  # of a trial's entries, beyond which too few are seen to trust the line
SLOPE_CAUTION = 0.8  # since only too steep a line can lose to the mean

_FEWEST_CELLS = 200
_HELD_OUT = 0.2
_FEWEST_LEVELS = 5  # with fewer, the rare ones among zeros are no tail
_MOST_RATINGS = 12  # distinct values, which are then one scale for all the ids
_FEWEST_FOR_A_UNIT = 4  # cells of an id
_RUNS = 32  # of neighbouring cells, from which the units of large data are judged
_RUN = 1 << 12  # cells in each
_SLIGHT_SMEAR = 1.1  # the factor up to which the logarithms are predicted closely
_PLAINLY_GOOD = 0.5  # the squared error, as a share of that of the mean


def chosen_scale(cells: Cells, trials: Trials, biased: bool, name: str | None) -> list[Any]:
    """What `on_scale` takes, which suits JSON. `name` is the likelihood that was asked for."""
    data_backend = cells.backend
    sample = cells.backend.to_float64(cells.backend.sample(cells.values))
    if name == "log":
        return [None, _log_scale(cells, on_host(sample), trials, None)]
    ordered = data_backend.xp.sort(sample)
    levels = 1 + int(data_backend.xp.count_nonzero(ordered[1:] != ordered[:-1]))
    side = _side_with_units(cells, trials, biased) if levels > _MOST_RATINGS else None
    is_large = data_backend.count(cells.pattern.size) >= _FEWEST_CELLS and levels >= _FEWEST_LEVELS
    if name == "normal" or not (is_large and _is_heavy(data_backend.xp, sample)):
        return [side, None]
    normal = on_scale(cells, biased, side, None)
    log = _log_scale(cells, on_host(sample), trials, normal if side is None else None)
    if log and side is not None:  # squared errors would be those of one or two ids
        gain = _cost(cells, trials, normal) - _cost(cells, trials, Log(*log))
        if not (gain > LOG_MARGIN * data_backend.count(cells.pattern.size)):
            log = None
    return data_backend.broadcast_object([side, log])


def on_scale(cells: Cells, biased: bool, side: int | None, log: Any) -> Likelihood:
    if log:
        return Log(*log)
    if side is None:
        return Likelihood()
    return InOwnUnits.of(cells, side, biased)


def _side_with_units(cells: Cells, trials: Trials, biased: bool) -> int | None:
    unevenness = [_unevenness(cells, side, biased) for side in (0, 1)]
    side = int(unevenness[1] >= unevenness[0])
    if unevenness[side] < UNEVEN_UNITS[0]:
        return None
    if unevenness[side] > UNEVEN_UNITS[1]:
        return side
    own, plain = (
        _cost(cells, trials, on_scale(cells, biased, each, None)) for each in (side, None)
    )
    if own + UNITS_MARGIN * cells.backend.count(cells.pattern.size) < plain:
        return side
    return None


def _unevenness(cells: Cells, side: int, centred: bool) -> float:
    """How far the mean of the ids' variances, or of their inverses, is from the geometric one."""
    data_backend = cells.backend
    xp = cells.backend.xp
    size = cells.pattern.size
    at = cells.positions(side)
    values = cells.values
    if size > 2 * _RUNS * _RUN:  # runs of neighbours keep rows whole
        starts = range(0, size - _RUN, size // _RUNS)
        at, values = (xp.concat([x[k : k + _RUN] for k in starts]) for x in (at, values))
    counts, means, spreads = moments_by_id(data_backend, at, values, cells.shape[side], centred)
    weights = counts * ((counts >= _FEWEST_FOR_A_UNIT) & (spreads > 0))
    total = float(xp.sum(weights))
    if 2 * total < float(xp.sum(counts)):
        return 1.0

    def average(terms: Array) -> float:
        return float(xp.sum(weights * terms)) / total

    logarithms = 2 * xp.log(xp.where(weights > 0, spreads, 1.0))
    typical = average(logarithms)
    above, below = (
        average(xp.exp(xp.clip(k * (logarithms - typical), -600, 600))) for k in (1, -1)
    )
    origins = means / math.exp(typical / 2)
    return max(above, below / 2, average((origins - average(origins)) ** 2) / APART_ORIGINS**2)


def _cost(cells: Cells, trials: Trials, likelihood: Likelihood) -> float:
    """The free energy of a trial, in the units of the data, so that any two can be compared."""
    model = trials.trial(likelihood, cells)
    data_backend = cells.backend
    size = cells.backend.count(len(cells.values))
    cost = model.result.history.objective[-1] + size * math.log(model.units.scale)
    if isinstance(likelihood, Log):
        distances = (data_backend.to_float64(cells.values) - likelihood.origin) / likelihood.unit
        cost += (
            size * math.log(likelihood.unit)
            + float(data_backend.total(data_backend.xp.log1p(distances**2))) / 2
        )
    if isinstance(likelihood, InOwnUnits):
        logarithms = data_backend.asarray(np.log(likelihood.scales))
        ids = len(likelihood.scales)
        cost += float(data_backend.total(logarithms[cells.positions(likelihood.side)]))
        cost += ids * math.log(size / ids)
    return data_backend.broadcast_object(float(cost))


def _log_scale(
    cells: Cells, sample: np.ndarray, trials: Trials, rival: Likelihood | None
) -> tuple[float, ...] | None:
    """The fields of a `Log`, or None if the rival predicts held-out cells clearly better."""
    data_backend = cells.backend
    size = cells.backend.count(cells.pattern.size)
    if size >= _FEWEST_CELLS:
        rest, held_out = split(cells, _HELD_OUT, trials.seed)
    else:
        rest = cells
        held_out = cells
    mean = float(data_backend.total(cells.values)) / size
    truth = on_host(data_backend.allgather(held_out.values))
    truth = truth.astype(np.float64)
    spread = np.ptp(sample) or 1.0

    def scores(likelihood: Likelihood) -> np.ndarray:
        own = trials.scores(trials.trial(likelihood, rest), held_out.without_times())
        return cells.shared(HOST).allgather(own).astype(np.float64)

    def error(predicted: np.ndarray | float) -> float:
        return float(np.mean(((predicted - truth) / spread) ** 2))

    plain = math.inf if rival is None else error(scores(rival))
    if data_backend.broadcast_object(plain < _PLAINLY_GOOD * error(mean)):
        return None
    link = _uncalibrated(cells, sample)
    found = scores(link)
    smeared = _smeared(link, found, truth)
    link = _calibrated(link, found, truth, mean)
    if smeared.slope < _SLIGHT_SMEAR * link.unit:
        link = smeared
    is_better = plain < 0.9 * min(error(link.predicted(np, found)), error(mean))
    return data_backend.broadcast_object(None if is_better else astuple(link))


def _is_heavy(xp: Any, sample: Array) -> bool:
    centred = (sample - xp.mean(sample)) / (float(xp.max(abs(sample))) or 1.0)  # lest it overflow
    return bool(xp.mean(centred**4) > HEAVY_KURTOSIS * xp.mean(centred**2) ** 2)


def _uncalibrated(cells: Cells, sample: np.ndarray) -> Log:
    """Values that are never negative get about their logarithm. Others get it in both tails."""
    ends = np.array(
        [cells.backend.smallest(cells.values), float(cells.backend.largest(cells.values))]
    )
    origin = 0.0 if ends[0] >= 0 else float(np.median(sample))
    sizes = abs(sample[sample != origin] - origin) if (sample != origin).any() else np.ones(1)
    link = Log(origin, float(np.quantile(sizes, 0.1 if ends[0] >= 0 else 0.9)), 0.0, 0.0)
    lowest, highest = link.forward(np, ends).tolist()
    return replace(link, lowest=lowest, highest=highest)


def _smeared(link: Log, scores: np.ndarray, truth: np.ndarray) -> Log:
    """The way back, times the mean factor by which the truth exceeds it: Duan's smearing."""
    factor = float(np.mean(np.cosh(link.forward(np, truth) - scores)))
    return replace(link, offset=link.origin, slope=link.unit * factor)


def _calibrated(link: Log, scores: np.ndarray, truth: np.ndarray, mean: float) -> Log:
    """The line that best predicts held-out values, kept from predicting outside their range."""
    link = replace(link, highest=min(link.highest, float(np.quantile(scores, TESTED_QUANTILE))))
    raw = link.predicted(np, scores)
    centre = float(raw.mean())
    least = link.origin + link.unit * np.sinh(link.lowest)
    slope = np.mean((raw - centre) * (truth - truth.mean())) / (raw.var() or 1.0)
    smeared = _smeared(link, scores, truth).slope
    steepest = (mean - least) / (centre - np.sinh(link.lowest) or 1.0)
    slope = SLOPE_CAUTION * max(float(min(slope, smeared, steepest)), 1e-3 * link.unit)
    return replace(link, offset=mean - slope * centre, slope=slope)
