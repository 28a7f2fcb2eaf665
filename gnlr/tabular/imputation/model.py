"""The imputer's model.

Two normal models guess each gap: one of the values, and one of their normal scores, which is a
Gaussian copula. Each column blends the two, and corrects the blend by the errors on similar rows.

A fill stays in its column's range unless the values are few, or a linear relation is sure to leave
it. Even then it keeps their sign, and does not pass the end of a scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import Backend, chunks, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.solvers.driver.supervisor import progress_bar
from gnlr.tabular.imputation.categories import Coding, Labels
from gnlr.tabular.imputation.censoring import with_censored_guessed
from gnlr.tabular.imputation.clocks import Clock, clock_codes
from gnlr.tabular.imputation.lines import straight_lines
from gnlr.tabular.imputation.marginals import Marginals
from gnlr.tabular.imputation.neighbours import Donors
from gnlr.tabular.imputation.normal import Guess, NormalModel
from gnlr.tabular.imputation.ordered import (
    LONGEST_SHORT_RUN,
    MARGIN,
    chained,
    run_lengths,
    windows,
)
from gnlr.tabular.imputation.panel import Panel
from gnlr.tabular.imputation.scales import Scales, is_censored
from gnlr.tabular.imputation.slips import Fences
from gnlr.tabular.imputation.table import Bounds, MixedTable

_CELLS_AT_ONCE = 1 << 18

Cells = tuple[np.ndarray, np.ndarray]  # their rows and their columns


class TableModel(NamedTuple):
    scales: Scales  # all else is in the standard units that it gives
    marginals: Marginals
    codings: list[Coding]
    panel: Panel
    linear: NormalModel
    copula: NormalModel
    copula_shares: np.ndarray  # for each numeric column
    donor_shares: np.ndarray
    steady: np.ndarray  # as `ordered.steady_codes` has it
    donors: Donors | None = None
    classifiers: list[np.ndarray] | None = None  # one for each coding, if categories are filled
    max_gap: int | None = None
    kept: MixedTable | None = None  # some fitted rows, for draws from a table that lacks them
    kept_prints: np.ndarray | None = None  # of the true rows, once those are replaced by draws
    fences: Fences | None = None
    clocks: Sequence[Clock] = ()  # whose codes follow those of the codings
    line_shares: np.ndarray | None = None  # of straight lines, for each column of a series
    is_empty: np.ndarray | None = None  # whether each numeric column had no values

    def fill(
        self, table: MixedTable, threads: int | None = None, progress: bool = False
    ) -> MixedTable:
        """Unless rows are ordered or grouped, a row's answer does not depend on the others."""
        arranged, order = self.panel.arranged(table)
        with blas_threads(1):
            filled = self.fill_arranged(arranged, select_backend("cpu", threads), progress)
        return self.restored(table, arranged, filled, order)

    def fill_arranged(self, table: MixedTable, backend: Backend, progress: bool) -> MixedTable:
        length, width = table.numbers.shape
        margin = MARGIN * self.panel.ordered
        codings = list(self.codings)
        for k, coding in enumerate(codings if self.panel.is_named else ()):
            if coding.position == self.panel.unit_text(table):
                units = table.texts[coding.position]
                codings[k] = coding.extended(units, self.scales.standard(table.numbers))
        places = [coding.places(table.texts[coding.position]) for coding in codings]
        numbers = table.numbers.copy()
        bare = self.without_slips(table)._replace(texts=[])
        times = clock_codes(self.clocks, table)
        count = -(-length // max(_CELLS_AT_ONCE // max(width, 1), 8 * margin, 1))
        parts = chunks(length, -(-length // max(count, 1)))

        def fill_stretch(rows: slice) -> None:
            wider = slice(max(rows.start - margin, 0), rows.stop + margin)
            part = bare.rows(wider)
            encoded = (c.encoded(each[wider]) for c, each in zip(codings, places, strict=True))
            codes = np.hstack([*encoded, times[wider]])
            filled = self._filled(backend.serial() if parts[1:] else backend, part, codes)
            filled = filled[rows.start - wider.start : rows.stop - wider.start]
            np.copyto(numbers[rows], self.scales.natural(filled), where=np.isnan(numbers[rows]))
            show(rows.stop / length, f"{rows.stop:,} rows")

        with progress_bar("the fills", progress) as show:
            backend.for_each(fill_stretch, parts)
        if self.line_shares is not None and self.line_shares.any():
            steps = np.nan_to_num(straight_lines(bare) - numbers) * np.isnan(table.numbers)
            if table.bounds is not None:  # such a gap is unlike the values beside it
                steps *= ~is_censored(table.numbers, table.bounds, *_extremes(table.numbers))
            numbers += self.line_shares * steps
        return MixedTable(numbers, self._with_categories(numbers, table.texts))

    def without_slips(self, table: MixedTable) -> MixedTable:
        if self.fences is None:
            return table
        return table._replace(numbers=self.fences.without_slips(table.numbers))

    def restored(
        self, table: MixedTable, arranged: MixedTable, filled: MixedTable, order: np.ndarray | None
    ) -> MixedTable:
        """The fills keep to their bounds, leave long runs empty, and go back to their own rows."""
        numbers = filled.numbers
        texts = filled.texts[: len(table.texts)]
        if arranged.bounds is not None:
            np.clip(numbers, *arranged.bounds, out=numbers, where=np.isnan(arranged.numbers))
        if self.is_empty is not None:
            numbers[:, self.is_empty] = arranged.numbers[:, self.is_empty]
        if self.max_gap is not None:
            is_long = run_lengths(arranged.gaps(), arranged.chains) > self.max_gap
            numbers[is_long[:, : numbers.shape[1]]] = np.nan
            texts = [
                Labels(levels, np.where(is_long[:, k], -1, codes))
                for k, (levels, codes) in enumerate(texts, numbers.shape[1])
            ]
        filled = table._replace(numbers=numbers, texts=texts, bounds=None)
        return filled if order is None else filled.rows(np.argsort(order))

    def views(
        self, values: np.ndarray, codes: np.ndarray, chains: np.ndarray | None
    ) -> list[np.ndarray]:
        """What the linear model and the copula see."""
        forms = self.scales.unlogged(values), self.marginals.to_scores(values)
        return [windows(form, codes, chains) for form in forms]

    def two_guesses(
        self, line: Guess, curve: Guess, cells: Cells
    ) -> tuple[np.ndarray, np.ndarray, Guess]:
        """The linear model's expected values and the copula's, and the former's distribution."""
        columns = cells[1]
        mean = line.mean[cells]
        deviation = line.deviation[cells]
        is_log = self.scales.is_log[columns]
        if is_log.any():
            spreads = self.scales.spreads[columns[is_log]]
            least = np.exp(spreads * self.marginals.usual[columns[is_log], 0])
            sizes = np.maximum(mean[is_log], least)
            mean[is_log] = np.log(sizes) / spreads
            deviation[is_log] = deviation[is_log] / sizes / spreads
        straight = self.marginals.within_range(columns, mean, deviation * ~is_log)
        curved = self.marginals.from_scores(columns, curve.mean[cells], curve.deviation[cells])
        return straight, curved, Guess(mean, deviation)

    def clues(self, numbers: np.ndarray, places: list[np.ndarray], coding: int) -> np.ndarray:
        """To one column of categories: the scores of the filled numbers, and the other codes."""
        others = [
            np.where(each[:, None] < 0, 0, other.codes[each] - other.codes.mean(axis=0))
            for k, (other, each) in enumerate(zip(self.codings, places, strict=True))
            if k != coding
        ]
        return np.hstack([self.marginals.to_scores(self.scales.standard(numbers)), *others])

    def _filled(self, backend: Backend, table: MixedTable, codes: np.ndarray) -> np.ndarray:
        values = self.scales.standard(table.numbers)
        chains = table.chains
        if table.bounds is not None:
            values = self._with_censored(backend, values, codes, table)
        gaps = np.isnan(values)
        if not gaps.any():
            return values
        rows = np.flatnonzero(gaps.any(axis=1) | self.panel.ordered)
        plain, scored = self.views(values[rows], codes[rows], chains)
        line = self._guess(backend, self.linear, plain, chains)
        curve = self._guess(backend, self.copula, scored, chains)
        columns, places = np.nonzero(gaps[rows].T)
        straight, curved, (mean, doubt) = self.two_guesses(line, curve, (places, columns))
        guess = straight + self.copula_shares[columns] * (curved - straight)
        if self.donors is not None:
            scores = self.copula.scores(scored)[:, : values.shape[1] + codes.shape[1]]
            guess += self.donors.corrections(
                backend, self.donor_shares, scores, (places, columns), guess
            )
        doubt[self.copula_shares[columns] > 0.5] = np.inf
        guess = self.marginals.run_unwatched(columns, guess, mean, doubt)
        if chains is not None:
            is_long = run_lengths(gaps, chains)[places, columns] > LONGEST_SHORT_RUN
            lowest, highest = self.marginals.seen[columns].T
            (far,) = np.nonzero(is_long & ((guess <= lowest) | (guess >= highest)))
            guess[far] = self._by_own_row(backend, plain[places[far]], columns[far], guess[far])
        values[rows[places], columns] = guess
        return values

    def _by_own_row(
        self, backend: Backend, views: np.ndarray, columns: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """In a long run of gaps, only the rest of its row can take a fill out of range."""
        if not len(guess):
            return guess
        views[:, -2 * len(self.copula_shares) :] = np.nan
        line = self.linear.guess(backend, views)
        _, _, (mean, doubt) = self.two_guesses(line, line, (np.arange(len(guess)), columns))
        doubt[self.copula_shares[columns] > 0.5] = np.inf
        guess = guess.clip(*self.marginals.seen[columns].T)
        return self.marginals.run_unwatched(columns, guess, mean, doubt)

    def _with_censored(
        self, backend: Backend, values: np.ndarray, codes: np.ndarray, table: MixedTable
    ) -> np.ndarray:
        """Those gaps are guessed first, by the copula, and then count as known."""
        assert table.bounds is not None
        bounds = self.scales.standard_bounds(table.bounds)
        to_scores = self.marginals.to_scores
        censored = is_censored(values, bounds, *self.marginals.seen.T)
        ends = (np.where(censored, np.where(np.isinf(x), x, to_scores(x)), np.nan) for x in bounds)
        bounds = Bounds(*(windows(end, codes * np.nan, table.chains) for end in ends))
        scored = windows(to_scores(values), codes, table.chains)
        scores = with_censored_guessed(backend, self.copula, scored, bounds)
        cells = np.nonzero(censored)
        values[cells] = self.marginals.from_scores(cells[1], scores[cells], np.zeros(len(cells[1])))
        return values

    def _guess(
        self, backend: Backend, model: NormalModel, view: np.ndarray, chains: np.ndarray | None
    ) -> Guess:
        guess = model.guess(backend, view)
        numeric = len(self.copula_shares)
        if chains is None:
            return guess
        filled = np.where(np.isnan(view), guess.mean, view)[:, : -2 * numeric]
        means = chained(model, filled, np.isnan(view[:, :numeric]), chains, self.steady)
        # A window overstates the doubt in a long gap, since it cannot see the gap's ends.
        deviations = guess.deviation[:, :numeric]
        return Guess(means, np.minimum(deviations, np.median(deviations, axis=0)))

    def _with_categories(self, numbers: np.ndarray, texts: list[Labels]) -> list[Labels]:
        texts = list(texts)
        places = [c.places(texts[c.position]) for c in self.codings] if self.classifiers else []
        for k, weights in enumerate(self.classifiers or ()):
            coding = self.codings[k]
            levels, codes = texts[coding.position]
            gaps = np.flatnonzero(codes < 0)
            codes = codes.copy()
            for part in chunks(len(gaps), _CELLS_AT_ONCE // weights.shape[1]):
                clues = self.clues(numbers[gaps[part]], [each[gaps[part]] for each in places], k)
                codes[gaps[part]] = len(levels) + np.argmax(clues @ weights[:-1] + weights[-1], 1)
            texts[coding.position] = Labels([*levels, *coding.levels], codes)
        return texts


def _extremes(numbers: np.ndarray) -> list[np.ndarray]:
    return [extreme.reduce(numbers) for extreme in (np.fmin, np.fmax)]
