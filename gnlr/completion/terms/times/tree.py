"""An effect for each period, with a variance for each scale that is learned.

The periods of one owner form a tree, with the owner's bias at its root. So their joint posterior
is exact after one pass up the tree and one pass down. An owner's average effect ends up in its
bias, so a period with no data gets the owner's usual level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, chunks
from gnlr.completion.terms.times.periods import ROWS, Block, Periods

# Chosen by trial on MovieLens-100K, -1M and latest-small.
FIRST_TIME_VARIANCE = 0.006

_LEAST_VARIANCE = 1e-9
_OVERRELAXATION = 1.5
_MOST_GROWTH = 10.0


class Effects(NamedTuple):
    """For one kind of owner. Each tuple has an entry for each scale."""

    means: tuple[Array, ...]
    spreads: tuple[Array, ...]  # the variance of each effect plus all those above it
    variances: tuple[float, ...]  # of the priors
    totals: Array  # for each of the finest periods, the sum of all the effects that it lies in
    parameters: float  # how many of the effects the data determines
    divergence: float  # their part of the free energy


class Root(NamedTuple):
    """The prior of the change in each owner's bias."""

    mean: Array
    variance: Array | float


def refit(
    backend: Backend,
    periods: Periods,
    weighted_counts: Array,
    old: Effects | None,
    errors: Array,
    root: Root,
    noise: float,
) -> tuple[Effects, Array]:
    """From the weighted errors of all the cells, new effects and what they take from each leaf."""
    xp = backend.xp
    first = (FIRST_TIME_VARIANCE,) * len(periods.scales)
    variances = first if old is None else old.variances
    means, spreads = (
        (*(xp.empty(len(x), dtype=weighted_counts.dtype) for x in periods.keys),) for _ in (0, 1)
    )
    totals = xp.empty_like(weighted_counts)
    taken = leaf_sums(backend, periods, errors)

    def solve(part: slice) -> Array:
        block = periods.blocks[part.start]
        leaves = block.spans[0]
        before = 0.0 if old is None else old.totals[block.spans[0]]
        data = (
            weighted_counts[leaves] / noise,
            (taken[leaves] + weighted_counts[leaves] * before) / noise,
        )
        with_root, totals[leaves], sums = _posterior(
            backend.serial(), block, *data, variances, root, means, spreads
        )
        taken[leaves] = with_root - before
        return xp.astype(xp.stack(sums), xp.float64)

    own = sum(backend.for_each(solve, chunks(len(periods.blocks), 1)))
    fetched = backend.fetch(backend.allreduce(own) if periods.kind == ROWS else own)
    squares, parameters, logarithms = backend.broadcast_object(fetched[0]).reshape(-1, 3)[::-1].T
    divergence = float(np.sum(squares / variances - parameters + logarithms)) / 2
    # MacKay's update. It is slow where periods have few cells, so it is taken further.
    change = (squares / np.maximum(parameters, _LEAST_VARIANCE) / variances) ** _OVERRELAXATION
    learned = np.maximum(variances * np.minimum(change, _MOST_GROWTH), _LEAST_VARIANCE).tolist()
    return Effects(
        means, spreads, tuple(learned), totals, float(parameters.sum()), divergence
    ), taken


def _posterior(
    backend: Backend,
    block: Block,
    precision: Array,
    rhs: Array,
    variances: Sequence[float],
    root: Root,
    means: Sequence[Array],
    spreads: Sequence[Array],
) -> tuple[Array, Array, list[Array]]:
    """Fills in a block's means and spreads, from what the data says of the total of each leaf.

    Gives those totals with the root and without, and three sums for each scale, from the top.
    """
    xp = backend.xp
    messages = []
    sums = []
    for add, variance in zip(block.adders, variances, strict=True):
        passed = 1 / (1 + variance * precision)
        messages.append((passed, passed * precision, passed * rhs))
        precision, rhs = map(add, messages[-1][1:])

    spread = root.variance / (1 + root.variance * precision)
    expected = root.mean[block.spans[-1]]
    total = moved = expected + spread * (rhs - precision * expected)
    for k in reversed(range(len(variances))):
        passed, precision, rhs = messages.pop()
        variance = variances[k]
        total, spread, moved = (
            backend.look_up(x, block.parents[k]) for x in (total, spread, moved)
        )
        mean = variance * (rhs - precision * total)
        parameters = variance * xp.sum(precision * (1 - precision * spread))
        sums += [xp.sum(mean * mean), parameters, -xp.sum(xp.log(passed))]
        total = total + mean
        spread = passed * (passed * spread + variance)
        means[k][block.spans[k]] = mean
        spreads[k][block.spans[k]] = spread
    return total, total - moved, sums


def leaf_sums(backend: Backend, periods: Periods, entries: Array) -> Array:
    sums = backend.xp.zeros(len(periods.keys[0]), dtype=entries.dtype)

    def summed(part: slice) -> Array:
        leaves = periods.leaves[part.start]
        own = leaves.add(entries[leaves.cells])
        if periods.kind != ROWS:
            return own
        sums[leaves.span] = own  # no other chunk has these periods
        return None

    for own in backend.for_each(summed, chunks(len(periods.leaves), 1)):
        if own is not None:
            sums += own
    return sums if periods.kind == ROWS else backend.allreduce(sums)


def subtract(backend: Backend, periods: Periods, totals: Array, entries: Array) -> None:
    """Takes its leaf's total from each entry."""

    def take(part: slice) -> None:
        cells, span, places, _ = periods.leaves[part.start]
        entries[cells] -= backend.serial().look_up(totals[span], places)

    backend.for_each(take, chunks(len(periods.leaves), 1))
