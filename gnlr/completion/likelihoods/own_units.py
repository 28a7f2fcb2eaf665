"""Normal noise on a table whose columns, or rows, each have a unit of their own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import HOST, Array, Backend, Pattern, backend_of, on_host
from gnlr.completion.factorization import SIDES, At, Factorization, Likelihood, Outcome
from gnlr.completion.renumbering import Renumbering
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.storage.archive import Saved

_AT_ONCE = 1 << 17  # cells
_CONSTANT = 1e-3  # the scale of an id whose values are all one, as a share of the least other


@dataclass(frozen=True)
class InOwnUnits(Likelihood):
    """A value is its id's origin, plus its id's scale times the score. Both lie on the host."""

    vectors_held = 3

    side: int
    origins: np.ndarray  # all zero if there are no biases
    scales: np.ndarray

    @classmethod
    def of(cls, cells: Cells, side: int = 1, centred: bool = True) -> Self:
        given = cells.backend, cells.positions(side), cells.values, cells.shape[side], centred
        counts, origins, spreads = map(on_host, moments_by_id(*given))
        known = spreads[spreads > 0] if spreads.any() else np.ones(1)
        typical = np.exp(np.mean(np.log(known)))
        scales = np.where(counts > centred, np.maximum(spreads, _CONSTANT * known.min()), typical)
        return cls(side, np.where(counts > 0, origins, np.median(origins[counts > 0])), scales)

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        data_backend = backend_of(values)
        places = at(self.side)
        origins, scales = (
            data_backend.asarray(each)[places] for each in (self.origins, self.scales)
        )
        return xp.astype((values - origins) / scales, values.dtype), weights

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


def moments_by_id(
    data_backend: Backend, at: Array, values: Array, ids: int, centred: bool
) -> tuple[Array, Array, Array]:
    """Each id's count; its mean, or zero; and its root mean square about that."""
    xp = data_backend.xp
    peak = float(data_backend.largest(values, of=abs)) or 1.0  # lest squares overflow

    def sums(term: Callable[[Array, Array], Array]) -> Array:
        total = xp.zeros(ids)
        one = xp.ones((1, 1))
        step = max(_AT_ONCE, ids)
        for start in range(0, len(values), step):
            own = xp.astype(at[start : start + step], xp.int32)
            terms = term(data_backend.to_float64(values[start : start + step]) / peak, own)
            offsets, (terms,) = data_backend.local.group_by(own, ids, terms)
            groups = Pattern(offsets, xp.zeros_like(own), (ids, 1))
            total += data_backend.local.sparse_product(groups, terms, one, False)[:, 0]
        return data_backend.allreduce(total)

    counts = sums(lambda x, _: xp.ones_like(x))
    means = sums(lambda x, _: x) / xp.maximum(counts, 1.0) * centred
    squares = sums(lambda x, own: (x - means[own]) ** 2)
    spreads = xp.sqrt(squares / xp.maximum(counts - centred, 1.0))
    return counts, peak * means, peak * spreads * (spreads > 1e-14 * abs(means))
