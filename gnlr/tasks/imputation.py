"""Filling the gaps in a table whose columns have units of their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gnlr.backend import select_backend
from gnlr.observations import Observations
from gnlr.tasks.completion import complete
from gnlr.tasks.folding import new_rows
from gnlr.tasks.model import Model

_DEFAULT_RANK = 32


@dataclass(frozen=True)
class TableModel:
    """A model of the standardised columns. Those that do not vary are left out of it."""

    centres: np.ndarray  # 0 for a column with no values
    spreads: np.ndarray
    weights: np.ndarray
    model: Model | None

    def fill(self, table: np.ndarray) -> np.ndarray:
        """Each row is folded in by itself, so a row's answer does not depend on the others."""
        gaps, varied = np.isnan(table), self.spreads > 0
        guesses = np.zeros(table.shape)
        rows = np.flatnonzero(gaps.any(axis=1) & ~gaps[:, varied].all(axis=1))
        if self.model is not None and len(rows):
            contents, backend = self.model._contents, self.model._backend
            cells = _standardised(table[rows], self.centres, self.spreads, self.weights)
            U = backend.to_host(new_rows(backend, contents, cells)[0])
            V = backend.to_host(contents.factors.V)
            guesses[np.ix_(rows, varied)] = (
                U[:, :-1] @ V[:, :-1].T + U[:, -1:] + V[:, -1] + contents.units.mean
            )
        return np.where(gaps, self.centres + self.spreads * guesses, table).astype(table.dtype)


def fit_table(table: np.ndarray, rank: int | None = None, **settings: Any) -> TableModel:
    select_backend(settings.get("device", "auto"), settings.get("threads"))
    known = np.ma.masked_invalid(table.astype(np.float64))
    peaks = abs(known).max(axis=0).filled(0) + np.finfo(float).tiny  # so that no square overflows
    centres = (known / peaks).mean(axis=0).filled(0) * peaks
    spreads = (known / peaks).std(axis=0).filled(0) * peaks * (known.ptp(axis=0).filled(0) > 0)
    weights = np.ones(np.count_nonzero(spreads))
    if not spreads.any():
        return TableModel(centres, spreads, weights, None)
    cells = _standardised(table, centres, spreads, weights)
    rank = min(_DEFAULT_RANK, *cells.shape) if rank is None else rank
    return TableModel(centres, spreads, weights, complete(cells, rank, **settings))


def _standardised(
    table: np.ndarray, centres: np.ndarray, spreads: np.ndarray, weights: np.ndarray
) -> Observations:
    varied = spreads > 0
    scores = (table[:, varied] - centres[varied]) / spreads[varied]
    rows, cols = np.nonzero(~np.isnan(scores))
    return Observations(rows, cols, scores[rows, cols], weights=weights[cols], shape=scores.shape)
