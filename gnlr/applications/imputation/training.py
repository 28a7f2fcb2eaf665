"""Fitting the imputer's model."""

import numpy as np

from gnlr.applications.imputation.categories import discriminant, is_category, learn_coding
from gnlr.applications.imputation.marginals import ENOUGH, Marginal, marginal_of
from gnlr.applications.imputation.model import MixedTable, TableModel
from gnlr.applications.imputation.neighbours import Donors, relevance_of
from gnlr.applications.imputation.normal import Fitting, column_scales, fit_normal
from gnlr.backend import Backend, device_for, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.driver.supervisor import checked_limits
from gnlr.errors import seeded, true_or_false, whole_number
from gnlr.selection import tuned

_DEFAULT_MAX_ITER = 1000
_MOST_ROWS = 50_000  # that are fitted, since more would hardly change a covariance
_MOST_DONORS, _WIDEST_WITH_DONORS = 1500, 200
_LEAST_GAIN = 0.01  # in squared error, for which the donors are worth their time in a long table


def fit_table(
    table: MixedTable,
    rank: int | None = None,
    *,
    ordered: bool = False,
    fill_categories: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> TableModel:
    device = device_for(device, tuned.TABLE_RANK * table.numbers.size)
    backend, rng = select_backend(device, threads), seeded(seed)
    limits = checked_limits(tol, max_iter, tuned.TABLE_TOL, _DEFAULT_MAX_ITER)
    ordered, scales = true_or_false("ordered", ordered), column_scales(table.numbers)
    values, none = scales.scores(table.numbers), np.zeros(table.numbers.shape[1])
    marginals = list(map(marginal_of, values.T, scales.scores(none)))
    model = TableModel(scales, marginals, [], ordered, scales, scales, none, none)
    rows = _sample(values, _MOST_ROWS, rng)
    codes = np.zeros((len(rows), 0))
    with blas_threads(1):
        for position, text in enumerate(table.texts):
            if is_category(text):
                coding, own = learn_coding(position, text, values)
                model.codings.append(coding)
                codes = np.hstack([codes, own[rows]])
        if rank is None:
            rank = tuned.TABLE_RANK * (3 if ordered else 1) + codes.shape[1]
        fitting = Fitting(backend, whole_number("rank", rank, 1), limits, rng, progress)
        views = model.views(values, rows, codes)
        linear, copula = (fit_normal(view, fitting) for view in views)
        model = model._replace(linear=linear, copula=copula)
        donors = _sample(values[rows], _MOST_DONORS, rng)
        plain, scored = (view[donors] for view in views)
        least_gain = _LEAST_GAIN * (len(rows) < len(values))
        model = _blended(model, plain, scored, least_gain, select_backend("cpu", threads))
        if true_or_false("fill_categories", fill_categories):
            model = _with_classifiers(model, table.rows(rows), threads)
    return model


def _sample(values: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Random rows, and then more for each column that has few values among them."""
    if len(values) <= size:
        return np.arange(len(values))
    order, enough = rng.permutation(len(values)), max(size // 50, 4 * ENOUGH)
    rare = np.flatnonzero(np.count_nonzero(~np.isnan(values[order[:size]]), axis=0) < enough)
    more = (order[~np.isnan(values[order, column])][:enough] for column in rare)
    return np.unique(np.concat([order[:size], *more]))


def _blended(
    model: TableModel, plain: np.ndarray, scored: np.ndarray, least_gain: float, cpu: Backend
) -> TableModel:
    """With the shares that best guess each observed cell of these rows from the others."""
    numeric = len(model.marginals)
    truth, width = plain[:, :numeric], plain.shape[1] - 2 * numeric * model.ordered
    if model.ordered:  # a window guesses as well as the chain only if it has both neighbours
        before, after = np.split(np.isnan(plain[:, width:]), 2, axis=1)
        truth = np.where(before | after, np.nan, truth)
    line, curve = model.linear.guess(cpu, plain), model.copula.guess(cpu, scored)
    straight = model.by_column(Marginal.within_range, *line)
    steps = model.by_column(Marginal.from_scores, *curve) - straight
    shares = _best_shares(truth - straight, steps, 0.5)
    shares *= np.count_nonzero(~np.isnan(truth), axis=0) >= ENOUGH
    model = model._replace(copula_shares=shares)
    if not numeric or width > min(_WIDEST_WITH_DONORS, len(truth)):
        return model
    guesses, scores = straight + shares * steps, model.copula.scores(scored)[:, :width]
    donors = Donors(
        np.where(np.isnan(scores), model.copula.scores(curve.mean)[:, :width], scores),
        guesses,
        truth - guesses,
        relevance_of(model.copula.correlations()[:numeric, :width]),
    )
    for column, known in enumerate(~np.isnan(truth.T)):
        steps[known, column] = donors.corrections(
            column, scores[known], guesses[known, column], are_donors=True
        )
    shares = _best_shares(donors.errors, steps, 0.0)
    alone, helped = (np.nansum((donors.errors - s * steps) ** 2, axis=0) for s in (0, shares))
    shares *= helped < (1 - least_gain) * alone
    return model._replace(donors=donors, donor_shares=shares) if shares.any() else model


def _best_shares(errors: np.ndarray, steps: np.ndarray, first_guess: float) -> np.ndarray:
    """Of each column's steps, from 0 to 1, to make its errors least."""
    known = ~np.isnan(errors)
    errors, steps = np.where(known, errors, 0), np.where(known, steps, 0)
    misfit = np.minimum(np.sum(errors**2, axis=0), np.sum((errors - steps) ** 2, axis=0))
    doubt = tuned.BLEND_PSEUDO_COUNT * misfit / np.maximum(known.sum(axis=0), 1) + 1e-300
    gain = np.sum(errors * steps, axis=0) + doubt * first_guess
    return np.clip(gain / (np.sum(steps**2, axis=0) + doubt), 0, 1)


def _with_classifiers(model: TableModel, table: MixedTable, threads: int | None) -> TableModel:
    """The numbers are filled with no help from the categories, which would give them away."""
    blank = [text._replace(codes=np.full_like(text.codes, -1)) for text in table.texts]
    numbers = model.fill(MixedTable(table.numbers, blank), threads).numbers
    places = [coding.places(table.texts[coding.position]) for coding in model.codings]
    classifiers = [
        discriminant(model.clues(numbers, places, k), places[k], len(coding.levels))
        for k, coding in enumerate(model.codings)
    ]
    return model._replace(classifiers=classifiers)
