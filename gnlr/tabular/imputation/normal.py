"""A normal distribution of low rank for the rows of a table."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from gnlr.backend import (
    Array,
    Backend,
    Pattern,
    backend_of,
    chunks,
    host_backend,
    on_host,
    select_backend,
)
from gnlr.backend.cpu.host import Host
from gnlr.backend.threads import blas_threads
from gnlr.solvers.driver.supervisor import supervise
from gnlr.solvers.loop import Limits, Run
from gnlr.solvers.parts.subspace import SPARE_VECTORS
from gnlr.tabular import ppca

# Chosen by trial on 23 public tables, among them those of docs/benchmarks.md.
TABLE_RANK = 32
TABLE_TOL = 2e-3

_FRESH_DRAWS = 200  # iterations before a row meets the same normal numbers again
_LEAST_NOISE = 1e-6  # below which leverages, and differences of precisions, drown in rounding
_OFFSET = 3.0
_COPIES_HELD = 10
_WIDEST_INVERTED = 1000
_NUMBERS_AT_ONCE = 1 << 20


class Fitting(NamedTuple):
    backend: Backend
    rank: int
    limits: Limits
    rng: np.random.Generator
    progress: bool
    burn_in: int = 0  # iterations before any are averaged
    prior: float = 1.0  # as `ppca.refit` has it


class Guess(NamedTuple):
    """Of each cell, given the other cells of its row."""

    mean: np.ndarray
    deviation: np.ndarray


class NormalModel(NamedTuple):
    """Of the standardised columns, kept on the host. Constant ones are left out of it."""

    centres: np.ndarray  # 0 for a column with no values
    spreads: np.ndarray
    loadings: np.ndarray | None = None  # None if fewer than two columns vary
    mean: np.ndarray | None = None
    noise: float = 1.0
    iterations: int = 1

    def fill(self, table: Array, threads: int | None = None) -> Array:
        """Put the conditional mean of each gap in its place, where the table lies."""
        backend = backend_of(table) if backend_of(table).is_device else host_backend(threads)
        xp = backend.xp
        with blas_threads(1):
            scores = self._fitted(backend, table)
        return xp.astype(xp.where(xp.isnan(table), self.values(scores), table), table.dtype)

    def doubts(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of how far the truth lies from the fills. It is 0 in the observed cells."""
        found = np.zeros(table.shape)
        varied = self.spreads > 0
        data = 0 * self.scores(table)[:, varied]
        if self.loadings is None:
            found[:, varied] = np.isnan(data) * rng.standard_normal(data.shape)
        else:
            normal = ppca.Normal(self.loadings, np.zeros(data.shape[1]), self.noise)
            draws = rng.standard_normal((len(data), sum(self.loadings.shape)))
            complete = completer(select_backend("cpu"), data, self.loadings.shape[1])
            found[:, varied] = complete(normal, draws)
        return found * self.spreads

    def guess(self, backend: Backend, table: np.ndarray) -> Guess:
        """An observed cell is left out of its own guess, which so shows the error to expect."""
        varied = slice(None) if self.spreads.all() else self.spreads > 0
        means = np.zeros(table.shape)
        variances = np.ones(table.shape)
        if self.loadings is not None and self.mean is not None:
            data = self.scores(table)[:, varied] - self.mean
            by_gaps = _suits_the_gaps(backend, data, self.loadings.shape[1])
            guess = _guess_by_gaps if by_gaps else _guess_by_components
            means[:, varied], variances[:, varied] = guess(backend, data, self.loadings, self.noise)
            means[:, varied] += self.mean
        return Guess(self.values(means), self.spreads * np.sqrt(variances))

    def correlations(self) -> np.ndarray:
        """A constant column gets 1 on the diagonal, and 0 elsewhere."""
        varied = self.spreads > 0
        found = np.eye(len(self.spreads))
        W = self.loadings
        if W is not None:
            found[np.ix_(varied, varied)] = W @ W.T + self.noise * np.eye(len(W))
        return found

    def scores(self, table: Array) -> Array:
        place = backend_of(table).asarray
        return (table - place(self.centres)) / place(
            np.where(self.spreads > 0, self.spreads, np.inf)
        )

    def values(self, scores: Array) -> Array:
        place = backend_of(scores).asarray
        return place(self.centres) + place(self.spreads) * scores

    def _fitted(self, backend: Backend, table: Array) -> Array:
        if self.loadings is None or self.mean is None:
            return backend.xp.zeros(table.shape, dtype=backend.xp.float64)
        xp = backend.xp
        is_varied = self.spreads > 0
        varied = xp.take(self.scores(table), backend.asarray(np.flatnonzero(is_varied)), axis=1)
        normal = ppca.Normal(backend.asarray(self.loadings), backend.asarray(self.mean), self.noise)
        completed = completer(backend, varied, self.loadings.shape[1])(normal)
        # A constant column takes its neighbour's scores, which its spread of 0 then cancels.
        places = np.maximum(np.cumsum(is_varied) - 1, 0)
        return xp.take(completed, backend.asarray(places), axis=1)


def column_scales(table: Array) -> NormalModel:
    """Fit the model in which the columns are unrelated."""
    xp = backend_of(table).xp
    is_known = ~xp.isnan(table)
    values = xp.where(is_known, xp.astype(table, xp.float64, copy=False), 0.0)
    counts = xp.maximum(xp.sum(is_known, axis=0), 1)
    peaks = xp.max(abs(values), axis=0) + float(xp.finfo(xp.float64).tiny)  # lest squares overflow
    values = values / peaks
    centres = xp.sum(values, axis=0) / counts
    spreads = xp.sqrt(xp.sum(xp.where(is_known, values - centres, 0.0) ** 2, axis=0) / counts)
    rounding = 45 * float(xp.finfo(xp.float64).eps)
    spreads = xp.where(spreads > rounding, spreads * peaks, 0.0)
    centres = on_host(centres * peaks).astype(np.float64)
    return NormalModel(centres, on_host(spreads).astype(np.float64))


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


def drawn(table: np.ndarray, fitting: Fitting, rows: np.ndarray) -> np.ndarray:
    """A table in standard units, with its gaps drawn from a model that is fitted to these rows."""
    model = fit_normal(table[rows], fitting)
    with blas_threads(1):
        return model.fill(table) + model.doubts(table, fitting.rng)


def drawn_by_columns(table: np.ndarray, fitting: Fitting, columns: np.ndarray) -> np.ndarray:
    """The same for a table whose columns are the samples, as in `_fit_by_columns`."""
    offsets = _offsets(table)
    return (drawn(table.T + offsets, fitting, columns) - offsets).T


def completer(backend: Backend, scores: np.ndarray, rank: int) -> Callable[..., Any]:
    """`ppca.posterior` of this table, as a function of the distribution and any draws."""
    if not _suits_the_gaps(backend, scores, rank):
        return partial(ppca.posterior, backend, _gappy(backend, scores))

    scores = np.ascontiguousarray(scores)

    def complete(normal: ppca.Normal, draws: np.ndarray | None = None) -> np.ndarray:
        # A draw is one of a whole row, plus the mean of what the known cells say it is off by.
        W, centres, noise = normal
        columns = scores.shape[1]
        if draws is not None:
            centres = backend.matmul(draws[:, columns:], W.T) + centres
            centres += noise**0.5 * draws[:, :columns]
        misses, _ = cast(Host, backend).condition_rows(_precision(W, noise), scores - centres)
        misses += centres
        return misses

    return complete


def first_state(fitting: Fitting, columns: int) -> ppca.PPCAState:
    rank = min(fitting.rank, columns - 1)  # which with the noise is already every covariance
    block = fitting.rng.standard_normal((columns, min(rank + SPARE_VECTORS, columns)))
    return ppca.begin(fitting.backend, fitting.backend.asarray(block), rank)


def whitened(W: np.ndarray, noise: float) -> np.ndarray:
    """B, such that the precision is (I − B Bᵀ) / noise."""
    return np.linalg.solve(np.linalg.cholesky(W.T @ W + noise * np.eye(W.shape[1])), W.T).T


def _fit_by_rows(scores: np.ndarray, fitting: Fitting) -> tuple[ppca.Normal, int]:
    backend, _, limits, rng, progress, burn_in, prior = fitting
    rows, columns = scores.shape
    first = first_state(fitting, columns)
    rank = first.factors.V.shape[1]
    complete = completer(backend, scores, rank)
    draws = backend.asarray(rng.standard_normal((rows + _FRESH_DRAWS, columns + rank)))

    def advance(state: ppca.PPCAState) -> ppca.PPCAState:
        top = state.steps % _FRESH_DRAWS
        completed = complete(state.normal, draws[top : top + rows, :])
        state = ppca.refit(backend, completed, state, prior)
        return state.unsettled() if state.steps < burn_in else state

    def answer(run: Run) -> tuple[ppca.Normal, int]:
        state = cast(ppca.PPCAState, run.state)
        W, mean, noise = state.normal
        return ppca.Normal(backend.to_host(W), backend.to_host(mean), noise), state.steps

    with blas_threads(1):
        return supervise(
            "the imputer", backend, lambda: first, advance, limits, answer, None, progress
        )


def _fit_by_columns(scores: np.ndarray, fitting: Fitting) -> tuple[ppca.Normal, int]:
    """For a table with more columns than rows, whose rows' covariance is far better determined.

    The columns are then the samples, and their posterior means give the loadings.
    """
    offsets = _offsets(scores)
    normal, iterations = _fit_by_rows(scores.T + offsets, fitting._replace(rank=fitting.rank + 1))
    complete = completer(select_backend("cpu", 1), scores.T + offsets, fitting.rank)
    completed = complete(normal) - offsets
    mean = completed.mean(axis=1)
    vectors, values, _ = np.linalg.svd(completed - mean[:, None], full_matrices=False)
    rank = min(fitting.rank, len(scores) - 1)
    W = vectors[:, :rank] * values[:rank] / np.sqrt(len(scores))
    return ppca.Normal(W, mean, normal.noise), iterations


def _offsets(scores: np.ndarray) -> np.ndarray:
    """A column's mean is not known to be 0. Large offsets make it a component like the others."""
    return _OFFSET * np.resize([1.0, -1.0], (scores.shape[1], 1))


def _suits_the_gaps(backend: Backend, scores: np.ndarray, rank: int) -> bool:
    """Whether a row's system is better solved for its gaps than for its components."""
    if not isinstance(backend, Host) or (width := scores.shape[1]) > _WIDEST_INVERTED:
        return False
    gaps = np.count_nonzero(np.isnan(scores[:: len(scores) // 1000 + 1]), axis=1)
    return bool(np.sum(gaps**3) <= 6 * len(gaps) * width * rank**2)


def _precision(W: np.ndarray, noise: float) -> np.ndarray:
    noise = max(noise, _LEAST_NOISE / 100)
    B = whitened(W, noise)
    return (np.eye(len(W)) - B @ B.T) / noise


def _guess_by_gaps(
    backend: Backend, data: np.ndarray, W: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    precision = _precision(W, noise)
    completed, variances = cast(Host, backend).condition_rows(precision, data, True)
    return completed - ~np.isnan(data) * variances * (completed @ precision), variances


def _guess_by_components(
    backend: Backend, data: np.ndarray, W: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(data)
    normal = ppca.Normal(W, np.zeros(len(W)), noise)
    fitted = ppca.latent(backend, _gappy(backend, data), normal) @ W.T
    leverages = _leverages(known, W, noise)
    inflation = np.where(known, 1 / np.maximum(1 - leverages, 1e-12), 1 + leverages)
    return np.where(known, data - inflation * (data - fitted), fitted), noise * inflation


def _gappy(backend: Backend, scores: Array) -> ppca.Gappy:
    xp = backend.xp
    scores = backend.asarray(scores)
    is_known = ~xp.isnan(scores)
    counts = xp.sum(xp.astype(is_known, xp.int8), axis=1, dtype=xp.int64)
    (cells,) = xp.nonzero(xp.reshape(is_known, (-1,)))
    columns = xp.astype(cells % scores.shape[1], xp.int32)
    pattern = Pattern(xp.cumulative_sum(counts, include_initial=True), columns, scores.shape)
    return ppca.Gappy(xp.where(is_known, scores, 0.0), is_known, pattern, cells)


def _leverages(known: np.ndarray, W: np.ndarray, noise: float) -> np.ndarray:
    """wⱼᵀ (Σ wₖwₖᵀ + noise · I)⁻¹ wⱼ, with the sum over each row's known cells."""
    found = np.empty(known.shape)
    for rows in chunks(len(known), _NUMBERS_AT_ONCE // W.size):
        is_single = rows.stop - rows.start == 1
        own = W[None, known[rows.start]] if is_single else W * known[rows, :, None]
        grams = own.mT @ own + noise * np.eye(W.shape[1])
        found[rows] = np.vecdot(W @ np.linalg.inv(grams), W)
    return found
