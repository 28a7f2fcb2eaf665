"""The effects of time that a model has learned. They are on the host, in the solver's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import Backend, on_host
from gnlr.solvers.context.periods import COLUMNS, EVERYONE, ROWS, TIME_BITS, keys_of
from gnlr.solvers.context.time_effects import Effects
from gnlr.solvers.context.timeline import Timeline

_VANISHED = 1e-5  # the variance of a scale that is not worth keeping


class Scale(NamedTuple):
    kind: int
    scale: int
    prior_variance: float
    keys: np.ndarray
    means: np.ndarray
    variances: np.ndarray  # of each effect plus those of the coarser periods that it lies in


class TimeEffects(NamedTuple):
    origin: float
    scales: list[Scale]
    owners: tuple[np.ndarray, np.ndarray]  # each row's and column's place in the fit, or −1

    def at(
        self, rows: np.ndarray, cols: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the effects, and its variance. A period that had no cells has its prior."""
        seconds = times - self.origin
        is_inside = (seconds >= 0) & (seconds < 2**TIME_BITS)
        seconds = np.where(is_inside, seconds, 0)
        mean, *variance = np.zeros((1 + 3, len(times)))  # a variance for each kind
        owners = {
            ROWS: np.where(rows < 0, -1, self.owners[0][rows]),
            COLUMNS: np.where(cols < 0, -1, self.owners[1][cols]),
            EVERYONE: np.zeros_like(rows),
        }
        keys = {
            kind: np.where(is_inside, keys_of(each, seconds), -1) for kind, each in owners.items()
        }
        for kind, scale, prior_variance, known, means, variances in reversed(self.scales):
            places = np.minimum(
                np.searchsorted(known, sought := keys[kind] >> scale), len(known) - 1
            )
            found = known[places] == sought
            mean += np.where(found, means[places], 0)
            variance[kind] = np.where(found, variances[places], variance[kind] + prior_variance)
        return mean, np.sum(variance, axis=0)


def learned_effects(
    backend: Backend,
    timeline: Timeline,
    effects: Sequence[Effects],
    shape: tuple[int, int],
    biased: bool,
) -> tuple[TimeEffects, np.ndarray, np.ndarray]:
    """Also what to add to the biases of the rows, and of the columns.

    That is each owner's average effect, over its cells. It is taken out of the effects, so that a
    time of which nothing is known gets the owner's usual level.
    """
    scales, shifts = [], [np.zeros(shape[0]), np.zeros(shape[1])]
    for k, (periods, each) in enumerate(zip(timeline.periods, effects, strict=False)):
        is_spread = periods.kind == ROWS and backend.local is not backend
        average = timeline.averages(k, each.totals) * biased
        average = on_host(backend.allgather(average) if is_spread else average)
        found = zip(
            periods.scales, each.variances, periods.keys, each.means, each.doubts, strict=True
        )
        for scale, variance, *arrays in found:
            if variance < _VANISHED:
                continue
            if is_spread:
                arrays[0] = backend.asarray(arrays[0] + (backend.own(0).start << TIME_BITS - scale))
                arrays = [backend.allgather(array) for array in arrays]
            scales.append(Scale(periods.kind, scale, variance, *map(on_host, arrays)))
        if scales and (top := scales[-1]).kind == periods.kind:
            scales[-1] = top._replace(means=top.means - average[top.keys >> TIME_BITS - top.scale])
            shifts[periods.kind == COLUMNS] += average
    owners = np.arange(shape[0]), np.arange(shape[1])
    return TimeEffects(timeline.origin, scales, owners), shifts[0], shifts[1]
