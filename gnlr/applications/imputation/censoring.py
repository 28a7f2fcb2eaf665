"""Gaps whose values are known to lie within bounds, such as those below a limit of detection.

Each is a truncated normal, given the rest of its row. Draws of them in turn are Gibbs sampling, and
their means in turn are the mean-field approximation.
"""

from collections.abc import Callable

import numpy as np

from gnlr.applications.imputation.normal import (
    Fitting,
    NormalModel,
    completer,
    first_state,
    whitened,
)
from gnlr.applications.imputation.table import Bounds
from gnlr.backend import Backend, select_backend
from gnlr.solvers.methods import ppca

_ROUNDS_TO_FIT, _ROUNDS_TO_GUESS = 60, 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

Choice = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of a standard normal number in a range


def with_censored_drawn(
    table: np.ndarray, bounds: Bounds, fitting: Fitting, rows: np.ndarray | slice
) -> np.ndarray:
    """By stochastic EM on these rows. `bounds` are NaN for every cell that is not censored."""
    rng, cpu, width = fitting.rng, select_backend("cpu"), table.shape[1]
    if width == 1:  # the model needs two columns, and noise is as good as any
        noise, free = rng.standard_normal(table.shape), np.full(table.shape, np.nan)
        wider = Bounds(*(np.hstack([end, free]) for end in bounds))
        return with_censored_drawn(np.hstack([table, noise]), wider, fitting, rows)[:, :1]
    state, table = first_state(fitting._replace(backend=cpu), width), _started(table, bounds)
    rank, is_censored = state.factors.V.shape[1], ~np.isnan(bounds.low)
    for _ in range(_ROUNDS_TO_FIT):
        draws = rng.standard_normal((len(table), width + rank))
        completed = completer(cpu, table, rank)(state.normal, draws)
        _sweep(state.normal, completed, bounds, lambda a, b: _quantile(a, b, rng.random(len(a))))
        table[is_censored] = completed[is_censored]
        state = ppca.refitted(cpu, completed[rows], state, fitting.prior).unsettled()
    return table


def with_censored_guessed(
    backend: Backend, model: NormalModel, table: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """They get their means, given their rows and their bounds."""
    varied, table = model.spreads > 0, _started(table, bounds)
    rows = np.flatnonzero((~np.isnan(bounds.low[:, varied])).any(axis=1))
    if not len(rows):
        return table
    scores, *ends = (
        model.scores(each[rows])[:, varied]
        for each in (table, *(np.where(varied, end, np.nan) for end in bounds))
    )
    is_censored, normal = ~np.isnan(ends[0]), ppca.Normal(np.zeros((1, 1)), np.zeros(1), 1.0)
    if model.loadings is not None:
        normal = ppca.Normal(model.loadings, model.mean, model.noise)
    for _ in range(_ROUNDS_TO_GUESS):
        completed = completer(backend, scores, normal.W.shape[1])(normal)
        _sweep(normal, completed, Bounds(*ends), _mean)
        scores[is_censored] = completed[is_censored]
    guessed = model.centres[varied] + model.spreads[varied] * scores
    cells = np.ix_(rows, varied)
    table[cells] = np.where(is_censored, guessed, table[cells])
    return table


def _started(table: np.ndarray, bounds: Bounds) -> np.ndarray:
    return np.where(np.isnan(bounds.low), table, np.clip(0, *bounds))


def _sweep(normal: ppca.Normal, completed: np.ndarray, bounds: Bounds, choose: Choice) -> None:
    """Each censored cell gets a new value in turn, given all the others."""
    B = whitened(normal.W, normal.noise)
    components, is_censored = (completed - normal.mean) @ B, ~np.isnan(bounds.low)
    for k in np.flatnonzero(is_censored.any(axis=0)).tolist():
        rows, left = np.flatnonzero(is_censored[:, k]), max(1 - B[k] @ B[k], 1e-12)
        old, deviation = completed[rows, k], np.sqrt(normal.noise / left)
        mean = old - (old - normal.mean[k] - components[rows] @ B[k]) / left
        new = mean + deviation * choose(*((end[rows, k] - mean) / deviation for end in bounds))
        completed[rows, k] = new = new.clip(*bounds.at((rows, k)))
        components[rows] += np.outer(new - old, B[k])


def _mean(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return _WEIGHTS @ _quantile(low, high, (_NODES[:, None] + 1) / 2) / 2


def _quantile(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Of the standard normal between these. The upper tail is mirrored, as it would round to 1."""
    from scipy.special import log_ndtr, ndtri_exp

    sign = np.where(low > -high, -1, 1)
    near, far = log_ndtr(np.where(sign < 0, [-high, -low], [low, high]))
    return sign * ndtri_exp(np.logaddexp(near + np.log1p(-share), far + np.log(share + 1e-300)))
