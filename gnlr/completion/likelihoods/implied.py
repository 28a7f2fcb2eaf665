"""A loss whose predictions are not on the scale of the data, such as log-odds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, backend_of, on_host
from gnlr.completion.factorization import Factorization, Likelihood
from gnlr.data.cells import Cells
from gnlr.losses import Loss
from gnlr.storage.archive import Saved

_SCORES = np.sinh(np.linspace(-12, 12, 4001))
_NUDGE = 1e-4
_HALVINGS = 30


@dataclass(frozen=True)
class ImpliedByLoss(Likelihood):
    """A score stands for the value, or the mixture of two, for which the loss is least there.

    That is kept as a table, since a user's own loss cannot be saved.
    """

    name = "implied"

    table: np.ndarray  # scores, and below them their values

    def bounds(self, cells: Cells, residual: float | None) -> None:
        return None

    def expected(self, scores: Array) -> Array:
        return backend_of(scores).asarray(np.interp(on_host(scores), *self.table))

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"loss_scale": self.table}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        table = saved.optional("loss_scale", 2, None)
        if table is None or not table.size:
            return model
        return replace(model, likelihood=cls(table))


@np.errstate(all="ignore")
def implied_by(loss: Loss, data_backend: Backend, values: Any) -> Likelihood:
    """The normal likelihood, if the loss is least where the score is the value."""
    ends = [data_backend.smallest(values), float(data_backend.largest(values))]
    levels = np.unique(np.append(on_host(data_backend.sample(values)), ends)).astype(np.float64)

    def value(scores: np.ndarray, b: np.ndarray) -> np.ndarray:
        return on_host(loss.value(data_backend.asarray(scores), data_backend.asarray(b)))

    def slope(b: np.ndarray) -> np.ndarray:
        step = _NUDGE * (1 + abs(_SCORES))
        return value(_SCORES + step, b) - value(_SCORES - step, b)

    try:
        near = (value(levels + sign * _NUDGE * (np.ptp(ends) or 1), levels) for sign in (-1, 1))
        if not (np.fmin(*near) < value(levels, levels)).any():
            return Likelihood()
    except ValueError:  # the loss has numbers of its own for each cell
        return Likelihood()
    low, high = (np.full_like(_SCORES, end) for end in ends)
    for _ in range(_HALVINGS * (len(levels) > 2)):
        middle = (low + high) / 2
        is_above = slope(middle) > 0
        low = np.where(is_above, middle, low)
        high = np.where(is_above, high, middle)
    share = np.clip(slope(low) / (slope(low) - slope(high)), 0, 1)
    table = np.stack([_SCORES, low + share * (high - low)])
    return ImpliedByLoss(table[:, np.isfinite(table[1])])
