"""Filling the gaps in a table whose columns have units of their own."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from gnlr.backend import Backend, Pattern, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.driver.supervisor import checked_limits, supervise
from gnlr.errors import seeded, whole_number
from gnlr.solvers.loop import Run
from gnlr.solvers.methods import ppca
from gnlr.solvers.parts.subspace import SPARE_VECTORS

_DEFAULT_RANK = 32
_DEFAULT_TOL = 2e-3
_DEFAULT_MAX_ITER = 1000
_FRESH_DRAWS = 200  # iterations before a row meets the same normal numbers again
_COPIES_HELD = 10


@dataclass(frozen=True)
class TableModel:
    """A model of the standardised columns, kept on the host. Constant ones are left out of it.

    Pickled imputers hold these fields by name, so every later release must take them.
    """

    centres: np.ndarray  # 0 for a column with no values
    spreads: np.ndarray
    loadings: np.ndarray | None = None  # None if fewer than two columns vary
    mean: np.ndarray | None = None
    noise: float = 1.0
    iterations: int = 1

    def fill(self, table: np.ndarray, threads: int | None = None) -> np.ndarray:
        """A row's answer does not depend on the other rows."""
        scores, backend = np.zeros(table.shape), select_backend("cpu", threads)
        if self.loadings is not None:
            data = self.gappy(backend, table)
            normal = ppca.Normal(self.loadings, self.mean, self.noise)
            with blas_threads(1):
                scores[:, self.spreads > 0] = ppca.posterior(backend, data, normal)
        filled = np.where(np.isnan(table), self.centres + self.spreads * scores, table)
        return filled.astype(table.dtype)

    def gappy(self, backend: Backend, table: np.ndarray) -> ppca.Gappy:
        varied = self.spreads > 0
        scores = (table[:, varied] - self.centres[varied]) / self.spreads[varied]
        known = ~np.isnan(scores)
        offsets = np.cumulative_sum(known.sum(axis=1), dtype=np.int64, include_initial=True)
        cells = np.flatnonzero(known)
        columns = (cells % known.shape[1]).astype(np.int32)
        return ppca.Gappy(
            backend.asarray(np.where(known, scores, 0)),
            backend.asarray(known),
            backend.place(Pattern(offsets, columns, known.shape)),
            backend.asarray(cells),
        )


def fit_table(
    table: np.ndarray,
    rank: int | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> TableModel:
    backend, rng = select_backend(device, threads), seeded(seed)
    limits = checked_limits(tol, max_iter, _DEFAULT_TOL, _DEFAULT_MAX_ITER)
    rank = _DEFAULT_RANK if rank is None else whole_number("rank", rank, 1)
    backend.require_memory(_COPIES_HELD * 8 * table.size, "filling this table", "fit a part of it")
    scales = _column_scales(table)
    data = scales.gappy(backend, table)
    rows, columns = data.table.shape
    rank = min(rank, columns - 1)  # which with the noise is already every covariance
    if rank < 1:
        return scales

    def answer(run: Run) -> TableModel:
        state = cast(ppca.PPCAState, run.state)
        W, mean = map(backend.to_host, (state.factors.V, state.mean))
        return TableModel(scales.centres, scales.spreads, W, mean, state.noise, state.steps)

    block = backend.asarray(rng.standard_normal((columns, min(rank + SPARE_VECTORS, columns))))
    draws = backend.asarray(rng.standard_normal((rows + _FRESH_DRAWS, columns + rank)))
    begin = partial(ppca.begin, backend, block, rank)
    advance = partial(ppca.advance, backend, data, draws)
    with blas_threads(1):
        return supervise("the imputer", backend, begin, advance, limits, answer, None, progress)


def _column_scales(table: np.ndarray) -> TableModel:
    known = ~np.isnan(table)
    values, counts = np.where(known, table, np.float64(0)), np.maximum(known.sum(axis=0), 1)
    peaks = abs(values).max(axis=0) + np.finfo(float).tiny  # so that no square overflows
    centres = np.sum(values / peaks, axis=0) / counts
    spreads = np.sqrt(np.sum((values / peaks - centres) ** 2, axis=0, where=known) / counts)
    return TableModel(centres * peaks, np.where(spreads > 1e-14, spreads * peaks, 0))
