"""Multiple imputation: tables whose gaps are drawn, with the model's own uncertainty.

Each table has a normal model of its own, fitted to a bootstrap sample of the rows, which draws all
the gaps jointly. `chained_equations` then draws them again with fewer assumptions, where it can.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from gnlr.backend import host_backend
from gnlr.backend.threads import blas_threads
from gnlr.errors import quietly, seeded
from gnlr.solvers.driver.supervisor import progress_bar
from gnlr.tabular.imputation.categories import joined
from gnlr.tabular.imputation.chained_equations import Equations
from gnlr.tabular.imputation.marginals import SURE, is_discrete, marginals_of, nearest_possible
from gnlr.tabular.imputation.model import TableModel
from gnlr.tabular.imputation.normal import Fitting, drawn, drawn_by_columns, fit_normal
from gnlr.tabular.imputation.ordered import LONGEST_SHORT_RUN, chained, run_lengths, windows
from gnlr.tabular.imputation.panel import Panel
from gnlr.tabular.imputation.scales import scales_of
from gnlr.tabular.imputation.table import Bounds, MixedTable
from gnlr.tabular.imputation.training import Settings, coded, uncensored

# Shrinkage and an early stop suit a fill, but would bias an analysis.
_PRIOR = 0.2
_BURN_IN = 25
_TURNS = 3
_LEAST_SPAN = 2.0  # of a column for which logarithms are tried


def drawn_tables(
    model: TableModel, table: MixedTable, count: int, settings: Settings
) -> Iterator[MixedTable]:
    """They rest on this table, and on any rows that the model kept and the table lacks."""
    arranged, order = model.panel.arranged(table)
    evidence = _with_kept(model.without_slips(arranged), model, settings)
    sampler = _Sampler(evidence, model.panel, settings._replace(progress=False))
    with progress_bar("the draws", settings.progress) as show:
        source = seeded(settings.seed)
        for number in range(1, count + 1):
            with blas_threads(1):
                filled = sampler.draw(*source.spawn(1)).rows(slice(len(table.numbers)))
            numbers = np.where(np.isnan(arranged.numbers), filled.numbers, arranged.numbers)
            filled = filled._replace(numbers=numbers.astype(table.numbers.dtype))
            if not settings.fill_categories:
                filled = filled._replace(texts=arranged.texts)
            show(number / count, f"table {number}")
            yield model.restored(table, arranged, filled, order)


class _Sampler:
    """What the draws from one table share."""

    def __init__(self, table: MixedTable, panel: Panel, settings: Settings) -> None:
        self._table = table
        self._settings = settings
        self._scales = scales = scales_of(table, _LEAST_SPAN)
        self._coded = coded(table, panel, scales, slice(None))
        values = scales.standard(table.numbers)
        self._known = [np.sort(column[~np.isnan(column)]) for column in values.T]
        self._is_discrete = np.array([len(x) > 1 and is_discrete(x) for x in self._known], bool)
        self._marginals = marginals_of(values, scales.zeros(), np.zeros(values.shape[1], bool))

    def draw(self, rng: np.random.Generator) -> MixedTable:
        table = self._table
        codings, codes, *_ = self._coded
        fitting = self._settings.fitting(table, codes.shape[1], rng)
        length = len(codes)
        burn_in = 0 if table.chains is None else min(_BURN_IN, fitting.limits.max_iter // 2)
        fitting = fitting._replace(burn_in=burn_in, prior=_PRIOR)
        rows = rng.integers(length, size=length)
        values = uncensored(table, self._scales, codes, fitting, rows)
        gaps = np.isnan(values)
        if gaps.any():
            values = np.where(gaps, self._jointly(values, fitting, rows), values)
        equations = Equations(table, self._scales, values, codings, codes, rng)
        if table.chains is None:
            equations.add_numbers(gaps, self._is_discrete, self._marginals.bounds)
        values, texts = equations.drawn()
        numbers = self._scales.natural(values)
        for new, old in zip(numbers.T, table.numbers.T, strict=True):
            known = ~np.isnan(old)
            new[known] = old[known]
        return MixedTable(nearest_possible(numbers, table), texts)

    def _jointly(self, values: np.ndarray, fitting: Fitting, rows: np.ndarray) -> np.ndarray:
        """A discrete column is drawn as normal scores, which then pick one of its own values."""
        from scipy.special import ndtr

        length, numeric = values.shape
        _, codes, steady, _ = self._coded
        chains = self._table.chains
        is_uncensored = (np.isnan(values) == np.isnan(self._table.numbers)).all(axis=0)
        is_ranked = self._is_discrete & is_uncensored
        scores = np.where(is_ranked, self._marginals.to_scores(values), values)
        view = windows(scores, codes, chains)
        gaps = np.isnan(values)
        if chains is not None:
            model = fit_normal(view[rows], fitting)
            start = model.fill(view)[:, : -2 * numeric]
            found = chained(model, start, gaps, chains, steady, fitting.rng)
            is_long = run_lengths(gaps, chains) > LONGEST_SHORT_RUN
            if is_long.any():  # only the rest of its row can take such a draw out of range
                view[:, -2 * numeric :] = np.nan
                is_long &= model.guess(host_backend(), view).deviation[:, :numeric] > SURE
            found = np.where(is_long & ~is_ranked, found.clip(*self._marginals.seen.T), found)
        elif view.shape[1] > length > 2:
            columns = fitting.rng.choice(np.arange(view.shape[1]), view.shape[1])
            found = drawn_by_columns(view, fitting, columns)
        else:
            found = drawn(view, fitting, rows)
        found = found[:, :numeric]
        for k in np.flatnonzero(is_ranked).tolist():
            known = self._known[k]
            own = scores[~gaps[:, k], k]
            shares = ndtr((found[:, k] - own.mean()) / (own.std() or 1))
            found[:, k] = known[np.minimum(shares * len(known), len(known) - 1).astype(int)]
        return found.clip(*self._marginals.bounds.T)


def with_synthetic_rows(model: TableModel, settings: Settings) -> TableModel:
    """Replace every cell of the rows that it kept by a draw, a third of them at a time."""
    kept = model.kept
    if kept is None or model.kept_prints is not None:
        return model
    prints = _fingerprints(kept)
    rng = seeded(settings.seed)
    gaps = kept.gaps()
    turns = np.add.outer(rng.permutation(len(gaps)), np.arange(gaps.shape[1])) % _TURNS
    settings = settings._replace(progress=False, device="cpu")
    for turn in range(_TURNS):
        hidden = (turns == turn) & ~gaps
        with blas_threads(1), quietly():
            drawn = _Sampler(kept.hiding(hidden), model.panel, settings).draw(rng).hiding(gaps)
        kept = kept._replace(numbers=drawn.numbers.astype(kept.numbers.dtype), texts=drawn.texts)
    return model._replace(kept=kept, kept_prints=prints)


def _with_kept(table: MixedTable, model: TableModel, settings: Settings) -> MixedTable:
    if model.kept is None:
        return table
    prints = _fingerprints(model.kept) if model.kept_prints is None else model.kept_prints
    is_new = ~np.isin(prints, _fingerprints(table))
    if not is_new.any():
        return table
    kept = cast(MixedTable, with_synthetic_rows(model, settings).kept).rows(is_new)
    parts = (table, kept)
    bounds = None
    chains = None
    if table.bounds or kept.bounds:
        ends = [
            x.bounds or np.multiply.outer([-np.inf, np.inf], np.ones(x.numbers.shape))
            for x in parts
        ]
        bounds = Bounds(*np.concat(ends, axis=1))
    if table.chains is not None and kept.chains is not None:
        chains = np.append(table.chains, kept.chains + table.chains[-1] + 1)
    texts = list(map(joined, table.texts, kept.texts))
    return MixedTable(np.vstack([x.numbers for x in parts]), texts, table.names, bounds, chains)


def _fingerprints(table: MixedTable) -> np.ndarray:
    """Hash each row's numbers, into too few bits to tell what they were."""
    bits = np.nan_to_num(table.numbers.astype(np.float64), nan=np.pi).view(np.uint64)
    multipliers = 2 * seeded(0).integers(2**62, size=bits.shape[1], dtype=np.uint64) + 1
    return ((bits ^ bits >> 29) @ multipliers >> 48).astype(np.uint16)
