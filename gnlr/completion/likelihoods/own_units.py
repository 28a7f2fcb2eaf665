"""Normal noise on a table whose columns, or rows, each have a unit of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gnlr.backend import HOST, Array, Backend, backend_of, on_host
from gnlr.completion.bounds import Bounds
from gnlr.completion.factorization import SIDES, At, Factorization, Likelihood, Outcome
from gnlr.completion.renumbering import Renumbering
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.storage.archive import Saved

# These were chosen on synthetic matrices, and on the tables that come with scikit-learn.
_APART_ORIGINS = 5.0  # the spread of the ids' means, in deviations, that is an unevenness of 1
_ODD_RATIOS = 0.02, 12.0, 30.0  # to the usual deviation: a small one, a large one, and a far mean
_HUGE = 100.0  # times the usual deviation
_RARE = 0.01  # a share of the ids
_MOST_ODD = 0.2  # the share of the cells, beyond which no unit is the usual one
_FEWEST_FOR_A_UNIT = 4  # cells of an id
_FEWEST_FOR_AN_ODD_UNIT = 20
_GROSS = 4.0  # times the range between the quartiles
_SPOILT = 2.0  # the factor by which such values must have raised a deviation, to be left out

_RUNS = 16  # of neighbouring cells, from which the units of large data are judged
_RUN = 1 << 12  # cells in each
_CONSTANT = 1e-3  # the scale of an id whose values are all one, as a share of the least other


@dataclass(frozen=True)
class InOwnUnits(Likelihood):
    """A value is its id's origin, plus its id's scale times the score. Both lie on the host."""

    vectors_held = 16  # while the moments are found, in float64

    side: int
    origins: np.ndarray  # all zero if there are no biases
    scales: np.ndarray

    @classmethod
    def of(cls, cells: Cells, side: int = 1, centred: bool = True, only_odd: bool = False) -> Self:
        """With `only_odd`, the ids that are not far from the others share one unit."""
        given = cells.backend, cells.positions(side), cells.values, cells.shape[side], centred
        moments = Moments(*map(on_host, moments_by_id(*given)))
        counts, origins, spreads = moments
        known = spreads[spreads > 0] if spreads.any() else np.ones(1)
        typical = np.exp(np.mean(np.log(known)))
        scales = np.where(counts > centred, np.maximum(spreads, _CONSTANT * known.min()), typical)
        origins = np.where(counts > 0, origins, np.median(origins[counts > 0]))
        if only_odd:
            is_odd = moments.are_odd()
            origins = np.where(is_odd, origins, np.median(origins))
            scales = np.where(is_odd, scales, np.median(known))
        return cls(side, origins, scales)

    @property
    def has_a_usual_unit(self) -> bool:
        return bool(np.mean(self.scales == np.median(self.scales)) > 0.5)

    def bounds(self, cells: Cells, residual: float | None) -> Bounds | None:
        return Bounds.of(cells, self.side, residual)

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        data_backend = backend_of(values)
        places = at(self.side)
        origins, scales = (
            data_backend.asarray(each)[places] for each in (self.origins, self.scales)
        )
        return xp.astype((values - origins) / scales, values.dtype), weights

    def unmeasured(self, scores: np.ndarray, at: At) -> np.ndarray:
        places = at(self.side)
        return self.origins[places] + self.scales[places] * scores

    def finished(self, model: Factorization, outcome: Outcome, learned: Any) -> Factorization:
        return model.with_factors(model.factors)

    def in_data_units(self, side: int, rows: Array, at: Array = None) -> Array:
        if side == self.side:
            return rows * self._at(self.scales, at, rows)
        return rows

    def extended(self, xp: Any, model: Factorization, side: int, rows: Array, at: Array) -> Array:
        last = self._at(self.origins, at, rows) if side == self.side else xp.ones_like(rows[:, :1])
        return xp.concat([self.in_data_units(side, rows, at), last], axis=1)

    def renumbered(self, moves: Renumbering) -> Self:
        origins, scales = (
            moves.rows(self.side, x, np.median(x)) for x in (self.origins, self.scales)
        )
        return replace(self, origins=origins, scales=scales)

    def admit(self, at: At, values: np.ndarray, is_cold: Sequence[np.ndarray]) -> None:
        centred = bool(self.origins.any())
        cold = is_cold[self.side]
        counts, origins, spreads = moments_by_id(HOST, at(self.side), values, len(cold), centred)
        np.copyto(self.origins, origins, where=cold & (counts > 0))
        np.copyto(self.scales, spreads, where=cold & (spreads > 0))

    def for_visitor(self, values: np.ndarray) -> Self:
        if self.side:
            return self
        own = replace(
            self, origins=np.median(self.origins)[None], scales=np.median(self.scales)[None]
        )
        own.admit(lambda _: np.zeros(len(values), np.int64), values, [np.ones(1, bool)])
        return own

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {f"{SIDES[self.side]}_units": np.stack([self.origins, self.scales])}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        for side, name in enumerate(SIDES):
            own = saved.optional(f"{name}_units", 2, len(model.ids[side]))
            if own is not None:
                if own[1].min() <= 0:
                    raise InputError("its units are impossible")
                return replace(model, likelihood=cls(side, *own)).with_factors(model.factors)
        return model

    def _at(self, numbers: np.ndarray, at: Array, like: Array) -> Array:
        """As a column. An unknown id gets the median."""
        if at is not None:
            at = on_host(at)
            if (at < 0).any():
                numbers = np.where(at < 0, np.median(numbers), numbers[at])
            else:
                numbers = numbers[at]
        return backend_of(like).asarray(numbers[:, None], like.dtype)


class Moments(NamedTuple):
    """Each array has a number for each id."""

    counts: Array
    means: Array  # or zeros
    spreads: Array  # the root mean squares about those

    def are_odd(self) -> np.ndarray:
        """Find the ids that are constant, or whose unit or origin is far from that of the rest."""
        counts, means, spreads = self
        is_known = (counts >= _FEWEST_FOR_A_UNIT) & (spreads > 0)
        if not is_known.any():
            return is_known
        typical = np.median(spreads[is_known])
        is_large = spreads > _ODD_RATIOS[1] * typical
        is_small = spreads < _ODD_RATIOS[0] * typical
        is_far = abs(means - np.median(means[is_known])) > _ODD_RATIOS[2] * typical
        enough = min(_FEWEST_FOR_AN_ODD_UNIT, max(len(counts) / 2, _FEWEST_FOR_A_UNIT))
        is_odd = (is_large | is_small | is_far) & (counts >= enough)

        # Even a few cells show a huge unit, unless it is so common that gross errors may feign it.
        is_huge = (spreads > _HUGE * typical) & (counts > _FEWEST_FOR_A_UNIT + 1)
        return is_odd | (is_huge & (is_huge.mean() < _RARE))

    def unevenness(self) -> float:
        """Say how far the mean of the variances, or of their inverses, is from the geometric one.

        A few odd ids do not count.
        """
        counts, means, spreads = self
        is_odd = self.are_odd()
        if np.sum(counts[is_odd & (spreads > 0)]) > _MOST_ODD * np.sum(counts):
            return math.inf
        weights = counts * ((counts >= _FEWEST_FOR_A_UNIT) & (spreads > 0) & ~is_odd)
        if 2 * weights.sum() < counts.sum():
            return 1.0
        weights = weights / weights.sum()
        logarithms = 2 * np.log(np.where(weights > 0, spreads, 1.0))
        typical = weights @ logarithms
        above, below = (
            weights @ np.exp(np.clip(k * (logarithms - typical), -99, 99)) for k in (1, -1)
        )
        origins = np.where(weights > 0, means, 0) / math.exp(typical / 2)
        apart = weights @ (origins - weights @ origins) ** 2 / _APART_ORIGINS**2
        return float(max(above, below / 2, apart))


def sampled_moments(cells: Cells, side: int, centred: bool) -> Moments:
    """Find them on the host. Of large data, runs of neighbours are taken, which keep rows whole."""
    xp = cells.backend.xp
    size = cells.pattern.size
    at = cells.positions(side)
    values = cells.values
    if size > 2 * _RUNS * _RUN:
        starts = range(0, size - _RUN, size // _RUNS)
        at, values = (xp.concat([x[k : k + _RUN] for k in starts]) for x in (at, values))
    moments = moments_by_id(cells.backend, at, values, cells.shape[side], centred)
    return Moments(*map(on_host, moments))


def moments_by_id(backend: Backend, at: Array, values: Array, ids: int, centred: bool) -> Moments:
    """Values that lie very far from the rest of their id are left out, as gross errors may."""
    xp = backend.xp
    peak = float(backend.largest(values, of=abs)) or 1.0  # lest squares overflow
    values = backend.to_float64(values[:]) / peak
    at = xp.astype(at[:], xp.int32)
    add = backend.local.adder(at, ids)

    def moments(is_kept: Array) -> Moments:
        counts = backend.allreduce(add(is_kept))
        means = backend.allreduce(add(is_kept * values)) / xp.maximum(counts, 1.0) * centred
        squares = backend.allreduce(add(is_kept * (values - xp.take(means, at)) ** 2))
        spreads = xp.sqrt(squares / xp.maximum(counts - centred, 1.0))
        return Moments(counts, means, xp.where(spreads > 1e-14 * abs(means), spreads, 0.0))

    whole = moments(xp.ones_like(values))
    found = moments(xp.astype(_are_usual(backend.local, at, values, ids), values.dtype))
    is_spoilt = (whole.spreads > _SPOILT * found.spreads) & (found.spreads > 0)
    means, spreads = (xp.where(is_spoilt, found[k], whole[k]) for k in (1, 2))
    return Moments(whole.counts, peak * means, peak * spreads)


def _are_usual(backend: Backend, at: Array, values: Array, ids: int) -> Array:
    """Compare each value with the quartiles of its id, as far as this process has them."""
    xp = backend.xp
    if not values.shape[0]:
        return values > 0
    order = xp.argsort(values)
    offsets, (ordered,) = backend.group_by(xp.take(at, order), ids, xp.take(values, order))
    quarters = (offsets[1:] - offsets[:-1]) // 4
    places = offsets[:-1] + quarters, offsets[1:] - 1 - quarters
    low, high = (xp.take(xp.take(ordered, xp.clip(x, 0, len(ordered) - 1)), at) for x in places)
    reach = _GROSS * (high - low)
    return (reach == 0) | ((low - reach <= values) & (values <= high + reach))
