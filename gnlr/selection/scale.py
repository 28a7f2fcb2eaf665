"""Deciding whether values are better fitted on a logarithmic scale.

With a heavy tail, such as that of play counts, least squares spends every component on a few
huge values, and predicts the rest worse than their mean does. But the product of two skewed
factors has a heavy tail too, and should be fitted as it is. So trial fits decide.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, on_host
from gnlr.data.cells import Cells
from gnlr.factorization.likelihoods.log import Log
from gnlr.selection import tuned

_FEWEST_CELLS, _HELD_OUT = 200, 0.2
_FEWEST_LEVELS = 5
_PLAINLY_GOOD = 0.5  # the squared error, as a share of that of the mean


def log_scale(cells: Cells, trial: Callable[[Cells, Cells], Array], seed: int) -> Log | None:
    """`trial` fits the first cells, and predicts the second."""
    home = cells.home
    size = home.count(cells.pattern.size)
    if size < _FEWEST_CELLS or not _is_heavy(home.local, sample := home.sample(cells.values)):
        return None
    sample = on_host(sample).astype(np.float64)
    if len(np.unique(sample)) < _FEWEST_LEVELS:  # rare ones among zeros are no tail
        return None
    rest, held_out = replace(cells, times=None).split(_HELD_OUT, seed)
    mean, truth = float(home.total(cells.values)) / size, on_host(home.allgather(held_out.values))

    def predictions(training: Cells) -> np.ndarray:
        return on_host(home.allgather(home.asarray(trial(training, held_out)))).astype(np.float64)

    def error(predicted: np.ndarray | float) -> float:
        return float(np.mean(((predicted - truth.astype(np.float64)) / spread) ** 2))

    spread, plain = np.ptp(sample), predictions(rest)
    if home.broadcast_object(error(plain) < _PLAINLY_GOOD * error(mean)):
        return None
    link = _uncalibrated(cells, sample)
    scores = predictions(replace(rest, values=link.forward(home.xp, rest.values)))
    link = _calibrated(link, scores, truth.astype(np.float64), mean)
    is_better = error(plain) < 0.9 * min(error(link.predicted(np, scores)), error(mean))
    return home.broadcast_object(None if is_better else link)


def _is_heavy(local: Backend, sample: Array) -> bool:
    """With the backend's own sums, since CuPy's are slow to compile."""
    sample = local.asarray(sample)
    peak = float(local.largest(sample, of=local.xp.abs)) or 1.0
    sample = sample / peak  # so that no power overflows
    centred = sample - float(local.total(sample)) / len(sample)
    second, fourth = (float(local.dots(each)[0, 0]) for each in (centred, centred * centred))
    return len(sample) * fourth > tuned.HEAVY_KURTOSIS * second**2


def _uncalibrated(cells: Cells, sample: np.ndarray) -> Log:
    """Values that are never negative get about their logarithm. Others get it in both tails."""
    ends = np.array([cells.home.smallest(cells.values), float(cells.home.largest(cells.values))])
    origin = 0.0 if ends[0] >= 0 else float(np.median(sample))
    sizes = abs(sample[sample != origin] - origin)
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
