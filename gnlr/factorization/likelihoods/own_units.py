"""Normal noise on a table whose columns, or rows, each have a unit of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import HOST, Array, Backend, backend_of, on_host
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.factorization.model import SIDES, At, Factorization, Likelihood, Outcome, Room
from gnlr.io.formats.archive import Saved

_CONSTANT = 1e-3  # the scale of an id whose values are all one, as a share of the least other


@dataclass(frozen=True)
class InOwnUnits(Likelihood):
    """A value is its id's origin, plus its id's scale times the score. Both lie on the host."""

    side: int
    origins: np.ndarray  # all zero if there are no biases
    scales: np.ndarray

    @classmethod
    def of(cls, cells: Cells, side: int = 1, centred: bool = True) -> Self:
        host, at, values = cells.shared(HOST), on_host(cells.positions(side)), on_host(cells.values)
        counts, origins, spreads = moments_by_id(host, at, values, cells.shape[side], centred)
        known = spreads[spreads > 0] if spreads.any() else np.ones(1)
        typical = np.exp(np.mean(np.log(known)))
        scales = np.where(counts > centred, np.maximum(spreads, _CONSTANT * known.min()), typical)
        return cls(side, np.where(counts > 0, origins, np.median(origins[counts > 0])), scales)

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        home, places = backend_of(values), at(self.side)
        origins, scales = (home.asarray(each)[places] for each in (self.origins, self.scales))
        return xp.astype((values - origins) / scales, values.dtype), weights

    def finished(self, model: Factorization, outcome: Outcome, learned: Any) -> Factorization:
        backend, home = outcome.problem.backend.local, outcome.inputs.cells.home.local
        return model.with_factors(backend, home, model.factors)

    def in_data_units(self, side: int, rows: Array, at: Array = None) -> Array:
        return rows * self._at(self.scales, at, rows) if side == self.side else rows

    def extended(self, xp: Any, model: Factorization, side: int, rows: Array, at: Array) -> Array:
        last = self._at(self.origins, at, rows) if side == self.side else xp.ones_like(rows[:, :1])
        return xp.concat([self.in_data_units(side, rows, at), last], axis=1)

    def enlarged(self, room: Room) -> Self:
        origins, scales = (room(self.side, x, np.median(x)) for x in (self.origins, self.scales))
        return replace(self, origins=origins, scales=scales)

    def admit(self, at: At, values: np.ndarray, is_cold: Sequence[np.ndarray]) -> None:
        centred, cold = bool(self.origins.any()), is_cold[self.side]
        counts, origins, spreads = moments_by_id(HOST, at(self.side), values, len(cold), centred)
        np.copyto(self.origins, origins, where=cold & (counts > 0))
        np.copyto(self.scales, spreads, where=cold & (spreads > 0))

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {f"{SIDES[self.side]}_units": np.stack([self.origins, self.scales])}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        for side, name in enumerate(SIDES):
            if (own := saved.optional(f"{name}_units", 2, len(model.ids[side]))) is not None:
                if own[1].min() <= 0:
                    raise InputError("its units are impossible")
                return replace(model, likelihood=cls(side, *own)).with_factors(
                    HOST, HOST, model.factors
                )
        return model

    def _at(self, numbers: np.ndarray, at: Array, like: Array) -> Array:
        """As a column. An unknown id gets the median."""
        if at is not None:
            at = on_host(at)
            numbers = (
                np.where(at < 0, np.median(numbers), numbers[at]) if (at < 0).any() else numbers[at]
            )
        return backend_of(like).asarray(numbers[:, None], like.dtype)


def moments_by_id(
    host: Backend, at: np.ndarray, values: np.ndarray, ids: int, centred: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each id's count; its mean, or zero; and its root mean square about that."""

    def sums(terms: Any) -> np.ndarray:
        return host.allreduce(np.bincount(at, terms, ids))

    counts, peak = sums(None), float(host.largest(values, of=np.abs)) or 1.0
    values = values.astype(np.float64) / peak  # so that no square overflows
    means = sums(values) / np.maximum(counts, 1) * centred
    spreads = np.sqrt(sums((values - means[at]) ** 2) / np.maximum(counts - centred, 1))
    return counts, peak * means, peak * spreads * (spreads > 1e-14 * abs(means))
