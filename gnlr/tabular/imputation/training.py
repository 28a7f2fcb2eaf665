"""Fitting the imputer's model."""

from typing import NamedTuple

import numpy as np

from gnlr.backend import Backend, device_for, select_backend, sorted_set
from gnlr.backend.threads import blas_threads
from gnlr.errors import seeded, true_or_false, whole_number
from gnlr.holdout import like_the_gaps
from gnlr.solvers.driver.supervisor import checked_limits
from gnlr.tabular.imputation.categories import (
    Coding,
    Labels,
    discriminant,
    is_category,
    joined,
    learn_coding,
)
from gnlr.tabular.imputation.censoring import with_censored_drawn
from gnlr.tabular.imputation.clocks import Clock, clock_codes, clocks_of
from gnlr.tabular.imputation.lines import straight_lines
from gnlr.tabular.imputation.marginals import ENOUGH, marginals_of
from gnlr.tabular.imputation.model import TableModel
from gnlr.tabular.imputation.neighbours import Donors, relevance_of
from gnlr.tabular.imputation.normal import TABLE_RANK, TABLE_TOL, Fitting, NormalModel, fit_normal
from gnlr.tabular.imputation.ordered import steady_codes, windows
from gnlr.tabular.imputation.panel import Panel, notice
from gnlr.tabular.imputation.scales import Scales, is_censored, scales_of
from gnlr.tabular.imputation.slips import Fences
from gnlr.tabular.imputation.table import Bounds, MixedTable, numbered_runs

# Chosen by trial on 23 public tables, among them those of docs/benchmarks.md.
BLEND_PSEUDO_COUNT = 4.0  # cells' worth of belief in the first guess at a share

_HIGHEST_LOG_STAKE = 4.0
_DEFAULT_MAX_ITER = 1000
_MOST_ROWS = 50_000  # that are fitted, since more would hardly change a covariance
_BLOCKS = 100  # in which a sample of ordered rows is taken
_SHORT_UNIT = 8  # rows
_MOST_DONORS = 1500
_WIDEST_WITH_DONORS = 200
_MOST_KEPT_CELLS = 100_000
_MOST_JUDGED_CELLS = 1_500_000
_LEAST_GAIN = 0.01  # in squared error, for which the donors are worth their time in a long table
_MOST_JUDGED_ROWS = 10_000
_ENOUGH_HIDDEN = 30  # cells of each column
_SLIGHT_SHARE = 0.15
_LONG = 5000  # rows, from which a table is worth the rounding of donors in single precision


class Settings(NamedTuple):
    """As `LowRankImputer` has them, but for `group`, which counts the columns of a `MixedTable`."""

    rank: int | None = None
    ordered: bool = False
    fill_categories: bool = False
    group: int | None = None
    max_gap: int | None = None
    tol: float | None = None
    max_iter: int | None = None
    seed: int = 0
    device: str = "auto"
    threads: int | None = None
    progress: bool = False

    def fitting(self, table: MixedTable, codes: int, rng: np.random.Generator) -> Fitting:
        rank = TABLE_RANK * (3 if self.ordered else 1) + codes
        device = device_for(self.device, TABLE_RANK * table.numbers.size)
        return Fitting(
            select_backend(device, self.threads),
            rank if self.rank is None else whole_number("rank", self.rank, 1),
            checked_limits(self.tol, self.max_iter, TABLE_TOL, _DEFAULT_MAX_ITER),
            rng,
            self.progress,
        )


class Coded(NamedTuple):
    codings: list[Coding]
    codes: np.ndarray  # of some rows, side by side
    steady: np.ndarray
    clocks: list[Clock]


def fit_table(table: MixedTable, settings: Settings) -> TableModel:
    rng = seeded(settings.seed)
    cpu = select_backend("cpu", settings.threads)
    max_gap = None if settings.max_gap is None else whole_number("max_gap", settings.max_gap, 0)
    panel = notice(table, true_or_false("ordered", settings.ordered), settings.group)
    whole, _ = panel.arranged(table)
    rows = _sample(whole.numbers, _MOST_ROWS, rng, panel.ordered)
    fences = Fences.of(whole.numbers[rows])
    whole = whole._replace(numbers=fences.without_slips(whole.numbers))
    table = whole.rows(rows)
    scales = scales_of(table)
    with blas_threads(1):
        codings, codes, steady, clocks = coded(whole, panel, scales, rows)
        fitting = settings.fitting(whole, codes.shape[1], rng)
        values = uncensored(table, scales, codes, fitting, slice(None))
        marginals = marginals_of(values, scales.zeros(), scales.is_log)
        none = np.zeros(values.shape[1])
        unfitted = NormalModel(none, none)
        model = TableModel(
            scales, marginals, codings, panel, unfitted, unfitted, none, none, steady
        )
        views = model.views(values, codes, table.chains)
        linear, copula = (fit_normal(view, fitting) for view in views)
        model = model._replace(linear=linear, copula=copula, fences=fences, clocks=clocks)
        donors = _donor_rows(values, rng)
        views = [view[donors] for view in views]
        model = _blended(cpu, model, values[donors], views, len(whole.numbers), rng)
        if panel.ordered:
            model = model._replace(line_shares=_line_shares(cpu, model, table, rng))
        if true_or_false("fill_categories", settings.fill_categories):
            model = _with_classifiers(cpu, model, table)
    is_empty = np.isnan(table.numbers).all(axis=0)
    return model._replace(kept=_kept(table, codings, rng), max_gap=max_gap, is_empty=is_empty)


def coded(table: MixedTable, panel: Panel, scales: Scales, rows: np.ndarray | slice) -> Coded:
    """The codings of an arranged table's categories, and the codes of these rows."""
    numeric = table.numbers.shape[1]
    clocks = clocks_of(table, skipped={k - numeric for k in (*panel.times, panel.unit or 0)})
    timed = {clock.position for clock in clocks}
    positions = [k for k, text in enumerate(table.texts) if is_category(text)]
    positions = [k for k in positions if k not in timed or _has_rows_to_spare(table.texts[k])]
    values = scales.standard(table.numbers) if positions else table.numbers
    learned = [learn_coding(k, table.texts[k], values, rows) for k in positions]
    learned = [each for each in learned if not _adds_only_noise(each[0], table, panel)]
    codes = np.hstack(
        [values[rows, :0], *(x for _, x in learned), clock_codes(clocks, table)[rows]]
    )
    positions = [x.position for x, _ in learned]
    chains = np.arange(len(values)) if table.chains is None else table.chains
    categories = [table.texts[k].codes for k in positions]
    widths = [x.shape[1] for _, x in learned]
    steady = np.append(steady_codes(categories, widths, chains), np.zeros(len(clocks), bool))
    return Coded([coding for coding, _ in learned], codes, steady, clocks)


def _has_rows_to_spare(dates: Labels) -> bool:
    """Then what a day's rows share is worth learning, beside the passing of time."""
    return len(dates.codes) > _SHORT_UNIT * len(dates.levels)


def _adds_only_noise(coding: Coding, table: MixedTable, panel: Panel) -> bool:
    """Beside a chain: the means of a short unit, or indicators of dates that few rows share."""
    if table.chains is None:
        return False
    size = len(table.chains) / len(coding.levels)
    if coding.axes is None:
        return size < 2 * ENOUGH and coding.position + table.numbers.shape[1] in panel.times
    runs = numbered_runs(table.texts[coding.position].codes)
    return size < _SHORT_UNIT and bool(runs[-1] <= table.chains[-1])


def uncensored(
    table: MixedTable, scales: Scales, codes: np.ndarray, fitting: Fitting, rows: np.ndarray | slice
) -> np.ndarray:
    """The numbers in standard units, with a draw in each censored gap from a fit to these rows."""
    values = scales.standard(table.numbers)
    if table.bounds is None:
        return values
    bounds = scales.standard_bounds(table.bounds)
    censored = is_censored(values, bounds, np.fmin.reduce(values), np.fmax.reduce(values))
    if not censored.any():
        return values

    # The other columns enter by their normal scores, since a skewed one would bend the relation.
    is_cut = censored.any(axis=0)
    scores = marginals_of(values, scales.zeros(), scales.is_log).to_scores(values)
    view = windows(np.where(is_cut, values, scores), codes, table.chains)
    ends = [np.where(censored, end, np.nan) for end in bounds]
    ends = [windows(end, codes * np.nan, table.chains) for end in ends]
    drawn = with_censored_drawn(view, Bounds(*ends), fitting, rows)
    return np.where(is_cut, drawn[:, : values.shape[1]], values)


def _sample(
    values: np.ndarray, size: int, rng: np.random.Generator, in_blocks: bool = False
) -> np.ndarray:
    """Random rows, and then more for each column that has few values among them."""
    if len(values) <= size:
        return np.arange(len(values))
    block = max(size // _BLOCKS, 10) if in_blocks else 1
    enough = max(size // 50, 4 * ENOUGH)
    order = (block * rng.permutation(-(-len(values) // block))[:, None] + np.arange(block)).ravel()
    order = order[order < len(values)]
    rare = np.flatnonzero(np.count_nonzero(~np.isnan(values[order[:size]]), axis=0) < enough)
    more = (order[~np.isnan(values[order, column])][:enough] for column in rare)
    beside = (each[:, None] + in_blocks * np.arange(-1, 2) for each in more)
    return sorted_set(np.concat([order[:size], *beside], axis=None).clip(0, len(values) - 1))


def _donor_rows(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if values.shape[1] * _MOST_DONORS <= _MOST_JUDGED_CELLS:
        return _sample(values, _MOST_DONORS, rng)
    return _sample(values[:, :0], max(_MOST_JUDGED_CELLS // values.shape[1], 2 * ENOUGH), rng)


def _kept(table: MixedTable, codings: list[Coding], rng: np.random.Generator) -> MixedTable:
    """Without its ids and free text."""
    size = min(_MOST_DONORS, _MOST_KEPT_CELLS // max(table.numbers.shape[1], 1))
    rows = _sample(table.numbers[:, :0], size, rng, table.chains is not None)
    table = table.rows(rows)
    nothing = Labels([], rows[:0])
    used = {x.position for x in codings}
    blank = Labels([], np.full(len(rows), -1))
    texts = [joined(text, nothing) if k in used else blank for k, text in enumerate(table.texts)]
    return table._replace(texts=texts, names=(), moments=None)


def _blended(
    cpu: Backend,
    model: TableModel,
    truth: np.ndarray,
    views: list[np.ndarray],
    length: int,
    rng: np.random.Generator,
) -> TableModel:
    """With the shares that best guess each observed cell of these rows from the others."""
    plain, scored = views
    numeric = truth.shape[1]
    width = plain.shape[1] - 2 * numeric * model.panel.ordered
    if model.panel.ordered:  # a window guesses as well as the chain only if it has both neighbours
        before, after = np.split(np.isnan(plain[:, width:]), 2, axis=1)
        truth = np.where(before | after, np.nan, truth)
    line = model.linear.guess(cpu, plain)
    curve = model.copula.guess(cpu, scored)
    columns, rows = np.nonzero(~np.isnan(truth.T))
    cells = (rows, columns)
    straight, curved, _ = model.two_guesses(line, curve, cells)
    stakes = _stakes(model.scales, columns, truth[cells], straight, curved)
    errors = stakes * (truth[cells] - straight)
    shares = _best_shares(columns, errors, stakes * (curved - straight), np.full(numeric, 0.5))
    is_known = np.bincount(columns, minlength=numeric) >= ENOUGH
    model = model._replace(copula_shares=np.where(is_known, shares, model.scales.is_log))
    if not numeric or width > min(_WIDEST_WITH_DONORS, len(truth)):
        return model
    guesses = np.zeros(truth.shape)
    scores = model.copula.scores(scored)[:, :width]
    guesses[cells] = straight + model.copula_shares[columns] * (curved - straight)
    filled = np.where(np.isnan(scores), model.copula.scores(curve.mean)[:, :width], scores)
    donors = Donors(
        filled.astype(np.float32 if length >= _LONG else np.float64),
        guesses,
        truth - guesses,
        relevance_of(model.copula.correlations()[:numeric, :width]),
    )
    steps = stakes * donors.corrections(cpu, np.ones(numeric), scores, cells, guesses[cells], True)
    errors = stakes * donors.errors[cells]
    shares = _best_shares(columns, errors, steps, np.zeros(numeric))
    alone, helped = (
        np.bincount(columns, (errors - s * steps) ** 2, numeric) for s in (0, shares[columns])
    )
    shares *= helped < (1 - _LEAST_GAIN * (length > _MOST_ROWS)) * alone
    if shares.any():
        return model._replace(donors=donors.blurred(rng), donor_shares=shares)
    return model


def _stakes(
    scales: Scales, columns: np.ndarray, truth: np.ndarray, straight: np.ndarray, curved: np.ndarray
) -> np.ndarray:
    """Weigh the errors of logarithms, which alone would judge a column by its values near zero.

    The errors of the logarithms and those of the values then count alike, each as a share of what
    the better guess leaves.
    """
    log_spreads = (scales.spreads * scales.is_log)[columns]
    sizes = np.exp(np.minimum(log_spreads * (curved + truth) / 2, _HIGHEST_LOG_STAKE))

    def least_misfit(weights: np.ndarray | float) -> np.ndarray:
        misfits = [np.bincount(columns, (weights * (truth - x)) ** 2) for x in (straight, curved)]
        return np.minimum(*misfits)[columns] + 1e-300

    return np.sqrt((1 + sizes**2 * least_misfit(1.0) / least_misfit(sizes)) / 2)


def _line_shares(
    cpu: Backend, model: TableModel, table: MixedTable, rng: np.random.Generator
) -> np.ndarray:
    """Hide some cells as the gaps lie, and see how far straight lines improve their fills."""
    table = table.rows(slice(_MOST_JUDGED_ROWS))
    gaps = np.isnan(table.numbers)
    shares = np.zeros(gaps.shape[1])
    if not gaps.any():
        return shares
    is_hidden = like_the_gaps(gaps, gaps.any(axis=0), True, rng)
    if np.count_nonzero(is_hidden & ~gaps) < _ENOUGH_HIDDEN * gaps.shape[1]:
        is_hidden |= np.roll(gaps, len(gaps) // 2 + 1, axis=0)
    is_hidden &= ~gaps
    hidden = table.hiding(np.pad(is_hidden, ((0, 0), (0, len(table.texts)))))
    fills = model.fill_arranged(hidden, cpu, False).numbers
    lines = straight_lines(hidden)
    cells = np.nonzero(is_hidden & ~np.isnan(lines))
    units = np.fmax.reduce(abs(table.numbers))[cells[1]] + 1e-300
    errors, steps = ((each - fills)[cells] / units for each in (table.numbers, lines))
    shares = _best_shares(cells[1], errors, steps, shares)
    return np.where(shares > _SLIGHT_SHARE, shares, 0.0)


def _best_shares(
    columns: np.ndarray, errors: np.ndarray, steps: np.ndarray, first_guess: np.ndarray
) -> np.ndarray:
    """Of each column's steps, from 0 to 1, to make its errors least."""

    def total(terms: np.ndarray | None) -> np.ndarray:
        return np.bincount(columns, terms, len(first_guess))

    misfit = np.minimum(total(errors**2), total((errors - steps) ** 2))
    doubt = BLEND_PSEUDO_COUNT * misfit / np.maximum(total(None), 1) + 1e-300
    return np.clip((total(errors * steps) + doubt * first_guess) / (total(steps**2) + doubt), 0, 1)


def _with_classifiers(cpu: Backend, model: TableModel, table: MixedTable) -> TableModel:
    """The numbers are filled with no help from the categories, which would give them away."""
    blank = [text._replace(codes=np.full_like(text.codes, -1)) for text in table.texts]
    numbers = model.fill_arranged(table._replace(texts=blank), cpu, False).numbers
    places = [coding.places(table.texts[coding.position]) for coding in model.codings]
    classifiers = [
        discriminant(model.clues(numbers, places, k), places[k], len(coding.levels))
        for k, coding in enumerate(model.codings)
    ]
    return model._replace(classifiers=classifiers)
