"""The range that values can have: stars stay on their scale, and amounts keep their sign."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import HOST, Array, Backend, backend_of, on_host
from gnlr.completion.renumbering import Renumbering
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.storage.archive import Saved

_FEWEST_CELLS = 30  # with fewer, one sign may be chance
_PILE = 1e-3  # the share of the values that lie at the end of a scale
_CLOSE = 0.15  # the relative residual of a fit
_OPEN = np.array([[-math.inf], [math.inf]])


@dataclass(frozen=True)
class Bounds:
    """All the cells have the same, unless the ids of one side have units of their own."""

    ends: np.ndarray  # (2, 1) or (2, ids): the least and the greatest, which may be infinite
    side: int | None = None

    @classmethod
    def of(cls, cells: Cells, side: int | None, residual: float | None) -> Self | None:
        """An end at which values pile up is that of a scale. It is None if nothing is bounded."""
        found = _of_all(cells) if side is None else _of_each(cells, side)
        least, greatest, at_least, at_greatest, counts = found
        pile = np.maximum(_PILE * counts, 2)
        is_positive = least >= 0
        is_negative = greatest <= 0
        if residual is not None and residual < _CLOSE:  # it knows better than one id's few signs
            is_positive = is_positive.all()
            is_negative = is_negative.all()
        low = np.where(at_least >= pile, least, np.where(is_positive, 0, -math.inf))
        high = np.where(at_greatest >= pile, greatest, np.where(is_negative, 0, math.inf))
        ends = np.where(counts >= _FEWEST_CELLS, np.stack([low, high]), _OPEN)
        return cls(ends, side) if np.isfinite(ends).any() else None

    def applied(self, values: Array, rows: Array, cols: Array) -> Array:
        """The positions broadcast against the values, and −1 is an unknown id."""
        backend = backend_of(values)
        if self.side is None:
            return backend.xp.clip(values, *self.ends[:, 0].tolist())
        at = backend.asarray((rows, cols)[self.side])
        low, high = (backend.asarray(x, values.dtype) for x in np.hstack([self.ends, _OPEN]))
        return backend.xp.minimum(backend.xp.maximum(values, low[at]), high[at])

    def renumbered(self, moves: Renumbering) -> Self:
        if self.side is None:
            return self
        return replace(self, ends=moves.rows(self.side, self.ends.T, _OPEN.T).T)

    def admitting(self, values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> Self:
        """Drop any end that one of these new values has passed."""
        at = np.zeros_like(rows) if self.side is None else (rows, cols)[self.side]
        ends = self.ends.copy()
        ends[0, at[values < ends[0, at]]] = -math.inf
        ends[1, at[values > ends[1, at]]] = math.inf
        return replace(self, ends=ends)

    def arrays(self) -> dict[str, Any]:
        """A file has only finite numbers, so it says which ends there are."""
        is_bounded = np.isfinite(self.ends)
        ends = np.where(is_bounded, self.ends, 0.0)
        return {"bounds": ends, "is_bounded": is_bounded, "bounds_side": self.side}

    @classmethod
    def loaded(cls, saved: Saved, shape: tuple[int, int]) -> Self | None:
        if "bounds" not in saved:
            return None
        side = int(saved("bounds_side", kinds="i") > 0) if "bounds_side" in saved else None
        length = 1 if side is None else shape[side]
        ends = np.where(
            saved("is_bounded", 2, length, kinds="b"), saved("bounds", 2, length), _OPEN
        )
        if (ends[0] > ends[1]).any():
            raise InputError("its bounds are impossible")
        return cls(ends, side)


def _of_all(cells: Cells) -> np.ndarray:
    """Find the least and the greatest value, how often each occurs, and how many were counted."""
    backend: Backend = cells.backend
    least = backend.smallest(cells.values)
    greatest = float(backend.largest(cells.values))
    sample = on_host(backend.sample(cells.values))
    found = least, greatest, np.sum(sample == least), np.sum(sample == greatest), len(sample)
    return np.array(found)[:, None]


def _of_each(cells: Cells, side: int) -> np.ndarray:
    """Find the same for each id of one side."""
    host = cells.shared(HOST)
    at = on_host(cells.positions(side))[:]
    values = on_host(cells.values)[:].astype(np.float64)
    ids = cells.shape[side]
    ends = []
    for extreme, start in ((np.minimum, math.inf), (np.maximum, -math.inf)):
        own = np.full(ids, start)
        extreme.at(own, at, values)
        ends.append(extreme.reduce(host.allgather(own[None])))
    counts = [np.bincount(at, values == end[at], ids) for end in ends] + [
        np.bincount(at, None, ids)
    ]
    return np.vstack([ends, host.allreduce(np.array(counts, float))])
