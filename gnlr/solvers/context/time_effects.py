"""An effect for each period, with a variance for each scale that is learned.

The periods of one owner form a tree, with the owner's bias at its root. So their joint posterior
is exact after one pass up the tree and one pass down.
"""

from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.solvers.context.periods import ROWS, Periods

FIRST_VARIANCE = 0.006  # of an effect, for data of variance 1
_LEAST_VARIANCE = 1e-9
_BOLDNESS, _MOST_GROWTH = 1.5, 10.0


class Effects(NamedTuple):
    """For one kind of owner. Each tuple has an entry for each scale."""

    means: tuple[Array, ...]
    evidence: tuple[Array, ...]  # the precision that the data alone gives each effect
    variances: tuple[float, ...]  # of the priors
    totals: Array  # for each of the finest periods, the sum of all the effects that it lies in
    freedom: float  # how many of the effects the data determines
    divergence: float  # their part of the free energy


class Root(NamedTuple):
    """The prior of the change in each owner's bias."""

    mean: Array | float
    variance: float


def refitted(
    backend: Backend,
    periods: Periods,
    mass: Array,
    old: Effects | None,
    errors: Array,
    root: Root,
    noise: float,
) -> tuple[Effects, Array]:
    """From the weighted errors of all the cells, new effects and what they take from each leaf."""
    xp, levels = backend.xp, periods.levels
    variances = (FIRST_VARIANCE,) * len(levels) if old is None else old.variances

    precision, pull = mass / noise, leaf_sums(backend, periods, errors)
    pull = (pull if old is None else pull + mass * old.totals) / noise
    messages = []
    for level, variance, size in zip(levels, variances, periods.sizes_above, strict=True):
        passed = 1 / (1 + variance * precision)
        messages.append((precision, passed, passed * precision, passed * pull))
        precision, pull = (backend.group_sums(level.parents, x, size) for x in messages[-1][2:])

    doubt = root.variance / (1 + root.variance * precision)
    total = root.mean + doubt * (pull - precision * root.mean)
    alone, means, evidence, sums = xp.zeros_like(total), [], [], []
    for level, variance in zip(levels[::-1], variances[::-1], strict=True):
        evident, passed, precision, pull = messages.pop()
        total, doubt, alone = (backend.look_up(x, level.parents) for x in (total, doubt, alone))
        mean = variance * (pull - precision * total)
        freedom = precision * (1 - precision * doubt)
        sums += [xp.vecdot(mean, mean), variance * xp.sum(freedom), -xp.sum(xp.log(passed))]
        total += mean
        alone += mean
        doubt = passed * (passed * doubt + variance)
        means.append(mean)
        evidence.append(evident)

    own = xp.astype(xp.stack(sums), xp.float64)
    fetched = backend.fetch(backend.allreduce(own) if periods.kind == ROWS else own)
    squares, freedom, logarithms = backend.broadcast_object(fetched[0]).reshape(-1, 3)[::-1].T
    divergence = float(np.sum(squares / variances - freedom + logarithms)) / 2
    # MacKay's update. It is slow where periods have few cells, so it is taken further.
    change = (squares / np.maximum(freedom, _LEAST_VARIANCE) / variances) ** _BOLDNESS
    learned = np.maximum(variances * np.minimum(change, _MOST_GROWTH), _LEAST_VARIANCE).tolist()
    effects = Effects(
        tuple(means[::-1]),
        tuple(evidence[::-1]),
        tuple(learned),
        alone,
        float(freedom.sum()),
        divergence,
    )
    return effects, total if old is None else total - old.totals


def leaf_sums(backend: Backend, periods: Periods, entries: Array) -> Array:
    sums = backend.group_sums(periods.leaves, entries, len(periods.levels[0].keys))
    return sums if periods.kind == ROWS else backend.allreduce(sums)
