"""Gaps whose values are known to lie within bounds, such as those below a limit of detection.

Each is a truncated normal, given the rest of its row. Draws of them in turn are Gibbs sampling.
"""

import numpy as np
import scipy  # whose parts load on first use

from gnlr.backend import Backend, select_backend
from gnlr.errors import seeded
from gnlr.tabular import ppca
from gnlr.tabular.imputation.normal import (
    Fitting,
    NormalModel,
    completer,
    first_state,
    whitened,
)
from gnlr.tabular.imputation.table import Bounds

_ROUNDS_TO_FIT = 60
_SLOWEST = 8  # times as many
_ROUNDS_TO_GUESS = 40
_UNCOUNTED_ROUNDS = 4


def with_censored_drawn(
    table: np.ndarray, bounds: Bounds, fitting: Fitting, rows: np.ndarray | slice
) -> np.ndarray:
    """By stochastic EM on these rows. `bounds` are NaN for every cell that is not censored."""
    rng = fitting.rng
    cpu = select_backend("cpu")
    width = table.shape[1]
    if width == 1:  # the model needs two columns, and noise is as good as any
        noise = rng.standard_normal(table.shape)
        free = np.full(table.shape, np.nan)
        wider = Bounds(*(np.hstack([end, free]) for end in bounds))
        return with_censored_drawn(np.hstack([table, noise]), wider, fitting, rows)[:, :1]
    state = first_state(fitting._replace(backend=cpu), width)
    table = _started(table, bounds)
    rank = state.factors.V.shape[1]
    is_censored = ~np.isnan(bounds.low)
    known_share = 1 - is_censored.mean(axis=0).max()  # the less it is, the slower EM is
    for _ in range(int(_ROUNDS_TO_FIT * np.clip(0.3 / (known_share**2 + 1e-9), 1, _SLOWEST))):
        draws = rng.standard_normal((len(table), width + rank))
        completed = completer(cpu, table, rank)(state.normal, draws)
        _sweep(state.normal, completed, bounds, rng.random(table.shape))
        table[is_censored] = completed[is_censored]
        state = ppca.refit(cpu, completed[rows], state, fitting.prior).unsettled()
    return table


def with_censored_guessed(
    backend: Backend, model: NormalModel, table: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """They get their means. Every row is sampled with the same numbers, so none affects another."""
    varied = model.spreads > 0
    table = _started(table, bounds)
    rows = np.flatnonzero((~np.isnan(bounds.low[:, varied])).any(axis=1))
    if not len(rows):
        return table
    ends = [model.scores(end[rows])[:, varied] for end in bounds]
    scores = model.scores(table[rows])[:, varied]
    is_censored = ~np.isnan(ends[0])
    normal = ppca.Normal(np.zeros((1, 1)), np.zeros(1), 1.0)
    if model.loadings is not None:
        normal = ppca.Normal(model.loadings, model.mean, model.noise)
    strata = (np.arange(_ROUNDS_TO_GUESS) + 0.5) / _ROUNDS_TO_GUESS
    shares = seeded(0).permuted(np.tile(strata, (scores.shape[1], 1)), axis=1).T
    total = np.zeros(scores.shape)
    limits = Bounds(*ends)
    for number, share in enumerate([*shares[-_UNCOUNTED_ROUNDS:], *shares]):
        completed = completer(backend, scores, normal.W.shape[1])(normal)
        sums = total if number >= _UNCOUNTED_ROUNDS else None
        _sweep(normal, completed, limits, np.broadcast_to(share, scores.shape), sums)
        scores[is_censored] = completed[is_censored]
    guessed = model.centres[varied] + model.spreads[varied] * total / _ROUNDS_TO_GUESS
    cells = rows[:, None], np.flatnonzero(varied)
    table[cells] = np.where(is_censored, guessed, table[cells])
    return table


def _started(table: np.ndarray, bounds: Bounds) -> np.ndarray:
    return np.where(np.isnan(bounds.low), table, np.clip(0, *bounds))


def _sweep(
    normal: ppca.Normal,
    completed: np.ndarray,
    bounds: Bounds,
    shares: np.ndarray,
    sums: np.ndarray | None = None,
) -> None:
    """Each censored cell in turn gets that quantile, given all the others. `sums` gets its mean."""
    B = whitened(normal.W, normal.noise)
    components = (completed - normal.mean) @ B
    is_censored = ~np.isnan(bounds.low)
    for k in np.flatnonzero(is_censored.any(axis=0)).tolist():
        rows = np.flatnonzero(is_censored[:, k])
        left = max(1 - B[k] @ B[k], 1e-12)
        old = completed[rows, k]
        deviation = np.sqrt(normal.noise / left)
        mean = old - (old - normal.mean[k] - components[rows] @ B[k]) / left
        low, high = ((end[rows, k] - mean) / deviation for end in bounds)
        new = mean + deviation * _quantile(low, high, shares[rows, k])
        if sums is not None:
            sums[rows, k] += mean + deviation * _mean(low, high)
        completed[rows, k] = new = new.clip(*bounds.at((rows, k)))
        components[rows] += np.outer(new - old, B[k])


def _mean(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of the standard normal between these."""
    sign, ends, (near, far) = _lower_tail(low, high)
    mass = far + np.log(-np.expm1(np.minimum(near - far, -1e-300)))
    densities = np.exp(np.minimum(-(ends**2) / 2 - mass, 700)) / np.sqrt(2 * np.pi)
    return np.clip(sign * (densities[0] - densities[1]), low, high)


def _quantile(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    sign, _, (near, far) = _lower_tail(low, high)
    place = np.logaddexp(near + np.log1p(-share), far + np.log(share + 1e-300))
    return sign * scipy.special.ndtri_exp(place)


def _lower_tail(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A range in the upper tail, whose shares would round to 1, is mirrored by this sign."""
    sign = np.where(low > -high, -1, 1)
    ends = np.where(sign < 0, [-high, -low], [low, high])
    return sign, ends, scipy.special.log_ndtr(ends)
