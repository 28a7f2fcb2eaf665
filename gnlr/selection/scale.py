"""Choosing the scale on which values are fitted: as they are, in each id's unit, or logarithmic.

Least squares spends every component on the largest numbers. Those may be the columns of a table
that have the smallest unit, or the tail of values such as play counts. But a matrix that really
has a low rank may show both, and should be fitted as it is. So trial fits decide.
"""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from gnlr.backend import HOST, on_host
from gnlr.data.cells import Cells
from gnlr.factorization.likelihoods.log import Log
from gnlr.factorization.likelihoods.own_units import InOwnUnits, moments_by_id
from gnlr.factorization.model import Likelihood
from gnlr.selection import tuned
from gnlr.selection.trials import Trials

_FEWEST_CELLS, _HELD_OUT = 200, 0.2
_FEWEST_LEVELS = 5  # with fewer, the rare ones among zeros are no tail
_MOST_RATINGS = 12  # distinct values, which are then one scale for all the ids
_FEWEST_FOR_A_UNIT = 4  # cells of an id
_PLAINLY_GOOD = 0.5  # the squared error, as a share of that of the mean


def chosen_scale(cells: Cells, trials: Trials, biased: bool, name: str | None) -> list[Any]:
    """What `on_scale` takes, which suits JSON. `name` is the likelihood that was asked for."""
    home = cells.home
    sample = on_host(home.sample(cells.values)).astype(np.float64)
    if name == "log":
        return [None, _log_scale(cells, sample, trials, None)]
    levels = len(np.unique(sample))
    side = _side_with_units(cells, trials, biased) if levels > _MOST_RATINGS else None
    is_large = home.count(cells.pattern.size) >= _FEWEST_CELLS and levels >= _FEWEST_LEVELS
    if name == "normal" or not (is_large and _is_heavy(sample)):
        return [side, None]
    normal = on_scale(cells, biased, side, None)
    log = _log_scale(cells, sample, trials, normal)
    if log and side is not None and _cost(cells, trials, normal) < _cost(cells, trials, Log(*log)):
        log = None
    return home.broadcast_object([side, log])


def on_scale(cells: Cells, biased: bool, side: int | None, log: Any) -> Likelihood:
    return (
        Log(*log) if log else Likelihood() if side is None else InOwnUnits.of(cells, side, biased)
    )


def _side_with_units(cells: Cells, trials: Trials, biased: bool) -> int | None:
    unevenness = [_unevenness(cells, side, biased) for side in (0, 1)]
    side = int(unevenness[1] >= unevenness[0])
    if unevenness[side] < tuned.UNEVEN_UNITS[0]:
        return None
    if unevenness[side] > tuned.UNEVEN_UNITS[1]:
        return side
    own, plain = (
        _cost(cells, trials, on_scale(cells, biased, each, None)) for each in (side, None)
    )
    return side if own + tuned.UNITS_MARGIN * cells.home.count(cells.pattern.size) < plain else None


def _unevenness(cells: Cells, side: int, centred: bool) -> float:
    """How far the mean of the ids' variances, or of their inverses, is from the geometric one."""
    host, at, values = cells.shared(HOST), on_host(cells.positions(side)), on_host(cells.values)
    counts, means, spreads = moments_by_id(host, at, values, cells.shape[side], centred)
    is_known = (counts >= _FEWEST_FOR_A_UNIT) & (spreads > 0)
    if 2 * counts[is_known].sum() < counts.sum():
        return 1.0
    weights, logarithms = counts[is_known], 2 * np.log(spreads[is_known])
    typical = np.average(logarithms, weights=weights)
    ratios = [np.exp(np.clip(sign * (logarithms - typical), -600, 600)) for sign in (1, -1)]
    apart = np.var(means[is_known] / math.exp(typical / 2)) / tuned.APART_ORIGINS**2
    return max(
        np.average(ratios[0], weights=weights), np.average(ratios[1], weights=weights) / 2, apart
    )


def _cost(cells: Cells, trials: Trials, likelihood: Likelihood) -> float:
    """The free energy of a trial, in the units of the data, so that any two can be compared."""
    model, host = trials.fitted(likelihood, cells), cells.shared(HOST)
    stretches = np.full(cells.pattern.size, model.units.scale)
    if isinstance(likelihood, Log):
        stretches *= np.hypot(likelihood.unit, on_host(cells.values) - likelihood.origin)
    cost = model.result.history.objective[-1]
    if isinstance(likelihood, InOwnUnits):
        stretches *= likelihood.scales[on_host(cells.positions(likelihood.side))]
        cost += len(likelihood.scales) * math.log(
            host.count(len(stretches)) / len(likelihood.scales)
        )
    return host.floats(host.total(np.log(stretches)) + cost)[0]


def _log_scale(
    cells: Cells, sample: np.ndarray, trials: Trials, rival: Likelihood | None
) -> tuple[float, ...] | None:
    """The fields of a `Log`, or None if the rival predicts held-out cells clearly better."""
    home, size = cells.home, cells.home.count(cells.pattern.size)
    rest, held_out = (
        cells.split(_HELD_OUT, trials.seed) if size >= _FEWEST_CELLS else (cells, cells)
    )
    mean, truth = float(home.total(cells.values)) / size, on_host(home.allgather(held_out.values))
    truth, spread = truth.astype(np.float64), np.ptp(sample) or 1.0

    def scores(likelihood: Likelihood) -> np.ndarray:
        own = trials.scores(trials.fitted(likelihood, rest), replace(held_out, times=None))
        return cells.shared(HOST).allgather(own).astype(np.float64)

    def error(predicted: np.ndarray | float) -> float:
        return float(np.mean(((predicted - truth) / spread) ** 2))

    plain = math.inf if rival is None else error(scores(rival))
    if home.broadcast_object(plain < _PLAINLY_GOOD * error(mean)):
        return None
    link = _uncalibrated(cells, sample)
    link = _calibrated(link, found := scores(link), truth, mean)
    is_better = plain < 0.9 * min(error(link.predicted(np, found)), error(mean))
    return home.broadcast_object(None if is_better else astuple(link))


def _is_heavy(sample: np.ndarray) -> bool:
    centred = (sample - sample.mean()) / (abs(sample).max() or 1.0)  # so that no power overflows
    return bool(np.mean(centred**4) > tuned.HEAVY_KURTOSIS * np.mean(centred**2) ** 2)


def _uncalibrated(cells: Cells, sample: np.ndarray) -> Log:
    """Values that are never negative get about their logarithm. Others get it in both tails."""
    ends = np.array([cells.home.smallest(cells.values), float(cells.home.largest(cells.values))])
    origin = 0.0 if ends[0] >= 0 else float(np.median(sample))
    sizes = abs(sample[sample != origin] - origin) if (sample != origin).any() else np.ones(1)
    link = Log(origin, float(np.quantile(sizes, 0.1 if ends[0] >= 0 else 0.9)), 0.0, 0.0)
    lowest, highest = link.forward(np, ends).tolist()
    return replace(link, lowest=lowest, highest=highest)


def _calibrated(link: Log, scores: np.ndarray, truth: np.ndarray, mean: float) -> Log:
    """The line that best predicts held-out values, kept from predicting outside their range."""
    link = replace(
        link, highest=min(link.highest, float(np.quantile(scores, tuned.TESTED_QUANTILE)))
    )
    raw = link.predicted(np, scores)
    centre, least = float(raw.mean()), link.origin + link.unit * np.sinh(link.lowest)
    slope = np.mean((raw - centre) * (truth - truth.mean())) / (raw.var() or 1.0)
    smeared = link.unit * np.mean(np.cosh(link.forward(np, truth) - scores))
    steepest = (mean - least) / (centre - np.sinh(link.lowest) or 1.0)
    slope = tuned.SLOPE_CAUTION * max(float(min(slope, smeared, steepest)), 1e-3 * link.unit)
    return replace(link, offset=mean - slope * centre, slope=slope)
