"""A table's gaps, as a normal model fills them."""

from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, device_for, on_host, select_backend
from gnlr.errors import seeded
from gnlr.solvers.loop import Limits
from gnlr.tabular.components.tables import table_backend
from gnlr.tabular.imputation.normal import TABLE_RANK, TABLE_TOL, Fitting, NormalModel, fit_normal

_LIMITS = Limits(TABLE_TOL, 1000)
_SMALL = 300  # cells, below which the fit averages more draws, since each has so few
_MOST_ROWS = 50_000  # that the model is fitted to
_LEAST_DRAWN = 100_000  # cells, so that a small table's variances do not hang on the seed


class Gaps(NamedTuple):
    model: NormalModel
    doubts: np.ndarray  # rows whose Gram matrix is what the gaps may hide
    drawn: np.ndarray  # some rows of the table, with a draw in each gap
    known_share: float


def modelled_gaps(table: Array, count: int, machine: dict[str, Any]) -> Gaps:
    """Fit a sample of the rows, with room for at least so many components."""
    rank = max(TABLE_RANK, count)
    device = device_for(machine["device"], rank * table.size)
    backend = select_backend(device, machine["threads"])
    rng = seeded(machine["seed"])
    sample = table
    if len(table) > _MOST_ROWS:
        sample = table[table_backend(table).asarray(rng.permutation(len(table))[:_MOST_ROWS])]
    sample = on_host(sample)
    limits = _LIMITS._replace(tol=_LIMITS.tol * min(sample.size / _SMALL, 1))
    model = fit_normal(sample, Fitting(backend, rank, limits, rng, progress=False))

    copies = max(_LEAST_DRAWN // sample.size, 1)
    doubts = model.doubts(np.tile(sample, (copies, 1)), seeded(machine["seed"]))
    drawn = (model.fill(sample, machine["threads"]) + doubts[: len(sample)]).astype(sample.dtype)
    known_share = 1 - float(np.mean(np.isnan(sample)))
    return Gaps(model, doubts * (len(table) / len(doubts)) ** 0.5, drawn, known_share)
