"""A normal distribution of low rank for the rows of a table."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gnlr.backend import Backend, Pattern, select_backend, stretches
from gnlr.backend.threads import blas_threads
from gnlr.driver.supervisor import supervise
from gnlr.solvers.loop import Limits, Run
from gnlr.solvers.methods import ppca
from gnlr.solvers.parts.subspace import SPARE_VECTORS

_FRESH_DRAWS = 200  # iterations before a row meets the same normal numbers again
_LEAST_NOISE = 1e-6  # below which leverages, and differences of precisions, drown in rounding
_OFFSET = 3.0
_COPIES_HELD = 10
_NUMBERS_AT_ONCE = 1 << 20


class Fitting(NamedTuple):
    backend: Backend
    rank: int
    limits: Limits
    rng: np.random.Generator
    progress: bool


class Guess(NamedTuple):
    """Of each cell, given the other cells of its row."""

    mean: np.ndarray
    deviation: np.ndarray


class NormalModel(NamedTuple):
    """Of the standardised columns, kept on the host. Constant ones are left out of it.

    Pickled imputers hold these fields by name, so every later release must take them.
    """

    centres: np.ndarray  # 0 for a column with no values
    spreads: np.ndarray
    loadings: np.ndarray | None = None  # None if fewer than two columns vary
    mean: np.ndarray | None = None
    noise: float = 1.0
    iterations: int = 1

    def fill(self, table: np.ndarray, threads: int | None = None) -> np.ndarray:
        """With the means alone, which is all that the imputer of release 1.0.0 did."""
        with blas_threads(1):
            scores = self._fitted(select_backend("cpu", threads), table)
        filled = np.where(np.isnan(table), self.values(scores), table)
        return filled.astype(table.dtype)

    def doubts(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of how far the truth lies from the fills. It is 0 in the observed cells."""
        found, varied = np.zeros(table.shape), self.spreads > 0
        data, backend = self.scores(table)[:, varied], select_backend("cpu")
        if self.loadings is None:
            found[:, varied] = np.isnan(data) * rng.standard_normal(data.shape)
        else:
            normal = ppca.Normal(self.loadings, np.zeros(data.shape[1]), self.noise)
            draws = rng.standard_normal((len(data), sum(self.loadings.shape)))
            found[:, varied] = ppca.posterior(backend, _gappy(backend, 0 * data), normal, draws)
        return found * self.spreads

    def guess(self, backend: Backend, table: np.ndarray) -> Guess:
        """An observed cell is left out of its own guess, which so shows the error to expect."""
        fitted = self.values(self._fitted(backend, table))
        known, leverage = ~np.isnan(table), np.zeros(table.shape)
        if self.loadings is not None:
            varied = self.spreads > 0
            leverage[:, varied] = _leverages(known[:, varied], self.loadings, self.noise)
        inflation = np.where(known, 1 / np.maximum(1 - leverage, 1e-12), 1 + leverage)
        mean = np.where(known, table - inflation * (table - fitted), fitted)
        return Guess(mean, self.spreads * np.sqrt(self.noise * inflation))

    def correlations(self) -> np.ndarray:
        """A constant column gets 1 on the diagonal, and 0 elsewhere."""
        varied, found = self.spreads > 0, np.eye(len(self.spreads))
        if (W := self.loadings) is not None:
            found[np.ix_(varied, varied)] = W @ W.T + self.noise * np.eye(len(W))
        return found

    def scores(self, table: np.ndarray) -> np.ndarray:
        return (table - self.centres) / np.where(self.spreads > 0, self.spreads, np.inf)

    def values(self, scores: np.ndarray) -> np.ndarray:
        return self.centres + self.spreads * scores

    def _fitted(self, backend: Backend, table: np.ndarray) -> np.ndarray:
        scores, varied = np.zeros(table.shape), self.spreads > 0
        if self.loadings is not None:
            data = _gappy(backend, self.scores(table)[:, varied])
            normal = ppca.Normal(self.loadings, self.mean, self.noise)
            scores[:, varied] = self.mean + ppca.latent(backend, data, normal) @ self.loadings.T
        return scores


def column_scales(table: np.ndarray) -> NormalModel:
    """The model in which the columns are unrelated."""
    known = ~np.isnan(table)
    values, counts = np.where(known, table, np.float64(0)), np.maximum(known.sum(axis=0), 1)
    peaks = abs(values).max(axis=0) + np.finfo(float).tiny  # so that no square overflows
    centres = np.sum(values / peaks, axis=0) / counts
    spreads = np.sqrt(np.sum((values / peaks - centres) ** 2, axis=0, where=known) / counts)
    return NormalModel(centres * peaks, np.where(spreads > 1e-14, spreads * peaks, 0))


def fit_normal(table: np.ndarray, fitting: Fitting) -> NormalModel:
    fitting.backend.require_memory(
        _COPIES_HELD * 8 * table.size, "filling this table", "fit a part of it"
    )
    model = column_scales(table)
    scores = model.scores(table)[:, model.spreads > 0]
    if scores.shape[1] < 2:
        return model
    fit = _fit_by_columns if scores.shape[1] > len(scores) > 2 else _fit_by_rows
    (W, mean, noise), iterations = fit(scores, fitting)
    return model._replace(
        loadings=W, mean=mean, noise=max(noise, _LEAST_NOISE), iterations=iterations
    )


def _fit_by_rows(scores: np.ndarray, fitting: Fitting) -> tuple[ppca.Normal, int]:
    (backend, rank, limits, rng, progress), (rows, columns) = fitting, scores.shape
    rank = min(rank, columns - 1)  # which with the noise is already every covariance

    def answer(run: Run) -> tuple[ppca.Normal, int]:
        state = cast(ppca.PPCAState, run.state)
        W, mean = map(backend.to_host, (state.factors.V, state.mean))
        return ppca.Normal(W, mean, state.noise), state.steps

    block = backend.asarray(rng.standard_normal((columns, min(rank + SPARE_VECTORS, columns))))
    draws = backend.asarray(rng.standard_normal((rows + _FRESH_DRAWS, columns + rank)))
    begin = partial(ppca.begin, backend, block, rank)
    advance = partial(ppca.advance, backend, _gappy(backend, scores), draws)
    with blas_threads(1):
        return supervise("the imputer", backend, begin, advance, limits, answer, None, progress)


def _fit_by_columns(scores: np.ndarray, fitting: Fitting) -> tuple[ppca.Normal, int]:
    """For a table with more columns than rows, whose rows' covariance is far better determined.

    The columns are then the samples, and their posterior means give the loadings.
    """
    # A column's mean is not known to be 0. Large offsets make it a component like the others.
    offsets = _OFFSET * np.resize([1.0, -1.0], (scores.shape[1], 1))
    normal, iterations = _fit_by_rows(scores.T + offsets, fitting._replace(rank=fitting.rank + 1))
    cpu = select_backend("cpu", 1)
    completed = ppca.posterior(cpu, _gappy(cpu, scores.T + offsets), normal) - offsets
    mean = completed.mean(axis=1)
    vectors, values, _ = np.linalg.svd(completed - mean[:, None], full_matrices=False)
    rank = min(fitting.rank, len(scores) - 1)
    W = vectors[:, :rank] * values[:rank] / np.sqrt(len(scores))
    return ppca.Normal(W, mean, normal.noise), iterations


def _gappy(backend: Backend, scores: np.ndarray) -> ppca.Gappy:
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


def _leverages(known: np.ndarray, W: np.ndarray, noise: float) -> np.ndarray:
    """wⱼᵀ (Σ wₖwₖᵀ + noise · I)⁻¹ wⱼ, with the sum over each row's known cells."""
    found = np.empty(known.shape)
    for rows in stretches(len(known), _NUMBERS_AT_ONCE // W.size):
        grams = (W.T * known[rows, None, :]) @ W + noise * np.eye(W.shape[1])
        found[rows] = np.einsum("nkj,jk->nj", np.linalg.inv(grams) @ W.T, W)
    return found
