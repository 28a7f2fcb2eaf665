"""Deciding whether values are better fitted on a logarithmic scale.

With a heavy tail, such as that of play counts, least squares spends every component on a few
huge values, and predicts the rest worse than their mean does. But the product of two skewed
factors has a heavy tail too, and should be fitted as it is. So trial fits decide.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, on_host
from gnlr.completion.context.link import Link
from gnlr.completion.model import Model
from gnlr.completion.placed import Placed
from gnlr.data.cells import Cells
from gnlr.data.splitting import split_cells

_HEAVY = 10.0  # kurtosis; that of normal values is 3, and that of star ratings about the same
_FEWEST_CELLS, _HELD_OUT = 200, 0.2
_FEWEST_LEVELS = 5
_PLAINLY_GOOD = 0.5  # the squared error, as a share of that of the mean
_TESTED = 0.999  # beyond this quantile of a trial's entries, too few are seen to trust the line
_CAUTION = 0.8  # of the slope, since only too steep a one can lose to the mean


def chosen_link(data: Placed, trial_fit: Callable[[Cells], Model], seed: int) -> Link | None:
    home, cells = data.home, data.cells.with_weight()
    size = home.count(cells.pattern.size)
    if size < _FEWEST_CELLS or not _is_heavy(home.local, sample := home.sample(cells.values)):
        return None
    sample = on_host(sample).astype(np.float64)
    if len(np.unique(sample)) < _FEWEST_LEVELS:  # rare ones among zeros are no tail
        return None
    first = int(home.allgather(cells.pattern.counts)[: home.own(0).start].sum())
    rest, held_out = split_cells(replace(cells, times=None), _HELD_OUT, seed, "random", first, size)
    mean, truth = float(home.total(cells.values)) / size, on_host(home.allgather(held_out.values))

    def predictions(training: Cells) -> np.ndarray:
        own = trial_fit(training).predict(held_out.rows(), held_out.cols())
        return on_host(home.allgather(home.asarray(own))).astype(np.float64)

    def error(predicted: np.ndarray | float) -> float:
        return float(np.mean(((predicted - truth.astype(np.float64)) / spread) ** 2))

    spread, plain = np.ptp(sample), predictions(rest)
    if home.broadcast_object(error(plain) < _PLAINLY_GOOD * error(mean)):
        return None
    link = _uncalibrated(data, cells, sample)
    entries = predictions(on_scale(link, rest))
    link = _calibrated(link, entries, truth.astype(np.float64), mean)
    is_better = error(plain) < 0.9 * min(error(link.back(np, entries)), error(mean))
    return home.broadcast_object(None if is_better else link)


def on_scale(link: Link | None, cells: Cells) -> Cells:
    return (
        cells if link is None else replace(cells, values=link.forward(cells.home.xp, cells.values))
    )


def _is_heavy(local: Backend, sample: Array) -> bool:
    """With the backend's own sums, since CuPy's are slow to compile."""
    sample = local.asarray(sample)
    peak = float(local.largest(sample, of=local.xp.abs)) or 1.0
    sample = sample / peak  # so that no power overflows
    centred = sample - float(local.total(sample)) / len(sample)
    second, fourth = (float(local.dots(each)[0, 0]) for each in (centred, centred * centred))
    return len(sample) * fourth > _HEAVY * second**2


def _uncalibrated(data: Placed, cells: Cells, sample: np.ndarray) -> Link:
    """Values that are never negative get about their logarithm. Others get it in both tails."""
    home, xp = data.home, data.home.xp
    ends = np.array(
        [-float(home.largest(cells.values, of=xp.negative)), float(home.largest(cells.values))]
    )
    origin = 0.0 if ends[0] >= 0 else float(np.median(sample))
    sizes = abs(sample[sample != origin] - origin)
    link = Link(origin, float(np.quantile(sizes, 0.1 if ends[0] >= 0 else 0.9)), 0.0, 0.0)
    lowest, highest = link.forward(np, ends).tolist()
    return link._replace(lowest=lowest, highest=highest)


def _calibrated(link: Link, entries: np.ndarray, truth: np.ndarray, mean: float) -> Link:
    """The line that best predicts held-out values, kept from predicting outside their range."""
    link = link._replace(highest=min(link.highest, float(np.quantile(entries, _TESTED))))
    raw = link.back(np, entries)
    centre, least = float(raw.mean()), link.origin + link.unit * np.sinh(link.lowest)
    slope = np.mean((raw - centre) * (truth - truth.mean())) / (raw.var() or 1.0)
    smeared = link.unit * np.mean(np.cosh(link.forward(np, truth) - entries))
    steepest = (mean - least) / (centre - np.sinh(link.lowest) or 1.0)
    slope = _CAUTION * max(float(min(slope, smeared, steepest)), 1e-3 * link.unit)
    return link._replace(offset=mean - slope * centre, slope=slope)
