"""The imputer's model.

Two normal models guess each gap: one of the values, and one of their normal scores, which is a
Gaussian copula. Each column blends the two, and corrects the blend by the errors on similar rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnlr.applications.imputation.categories import Coding, Labels
from gnlr.applications.imputation.marginals import Marginal
from gnlr.applications.imputation.neighbours import Donors
from gnlr.applications.imputation.normal import Guess, NormalModel
from gnlr.applications.imputation.ordered import MARGIN, beside, smoothed
from gnlr.backend import Backend, select_backend, stretches
from gnlr.backend.threads import blas_threads

_CELLS_AT_ONCE = 1 << 19
_PARTS = {kind.__name__: kind for kind in (Coding, Donors, Marginal, NormalModel)}


class MixedTable(NamedTuple):
    numbers: np.ndarray  # with NaN in the gaps
    texts: list[Labels]

    def rows(self, rows: Any) -> "MixedTable":
        return MixedTable(self.numbers[rows], [text.rows(rows) for text in self.texts])


class TableModel(NamedTuple):
    """Pickled imputers hold these fields, and those of their parts, by name."""

    scales: NormalModel  # all else is in the standard units that it gives
    marginals: list[Marginal]
    codings: list[Coding]
    ordered: bool
    linear: NormalModel
    copula: NormalModel
    copula_shares: np.ndarray  # for each numeric column
    donor_shares: np.ndarray
    donors: Donors | None = None
    classifiers: list[np.ndarray] | None = None  # one for each coding, if categories are filled

    def fill(self, table: MixedTable, threads: int | None = None) -> MixedTable:
        """Unless they are `ordered`, a row's answer does not depend on the other rows."""
        backend, (length, width) = select_backend("cpu", threads), table.numbers.shape
        places = [coding.places(table.texts[coding.position]) for coding in self.codings]
        numbers, margin = table.numbers.copy(), MARGIN * self.ordered

        def fill_stretch(rows: slice) -> None:
            wider = slice(max(rows.start - margin, 0), rows.stop + margin)
            values = self.scales.scores(table.numbers[wider])
            codes = self._codes([each[wider] for each in places], len(values))
            filled = self._filled(backend.serial(), values, codes)
            filled = filled[rows.start - wider.start : rows.stop - wider.start]
            np.copyto(numbers[rows], self.scales.values(filled), where=np.isnan(numbers[rows]))

        step = max(_CELLS_AT_ONCE // max(width, 1), 4 * margin)
        with blas_threads(1):
            backend.for_each(fill_stretch, stretches(length, step))
        return MixedTable(numbers, self._with_categories(numbers, table.texts, places))

    def views(self, values: np.ndarray, rows: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
        """What the linear model and the copula see of these rows, whose codes are given."""
        parts = [values[rows], *(beside(values, rows, step) for step in (-1, 1) if self.ordered)]
        scores = [self.by_column(Marginal.to_scores, part) for part in parts]
        return [np.hstack([own, codes, *others]) for own, *others in (parts, scores)]

    def by_column(self, method: Callable[..., np.ndarray], *tables: np.ndarray) -> np.ndarray:
        found = np.empty((len(tables[0]), len(self.marginals)))
        for column, marginal in enumerate(self.marginals):
            found[:, column] = method(marginal, *(table[:, column] for table in tables))
        return found

    def clues(self, numbers: np.ndarray, places: list[np.ndarray], coding: int) -> np.ndarray:
        """To one column of categories: the scores of the filled numbers, and the other codes."""
        scores = self.by_column(Marginal.to_scores, self.scales.scores(numbers))
        others = [
            np.where(each[:, None] < 0, 0, other.codes[each] - other.codes.mean(axis=0))
            for k, (other, each) in enumerate(zip(self.codings, places, strict=True))
            if k != coding
        ]
        return np.hstack([scores, *others])

    def _codes(self, places: list[np.ndarray], length: int) -> np.ndarray:
        return np.hstack([np.zeros((length, 0)), *map(Coding.encoded, self.codings, places)])

    def _filled(self, backend: Backend, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        gaps = np.isnan(values)
        if not gaps.any():
            return values
        rows = np.flatnonzero(gaps.any(axis=1) | self.ordered)
        plain, scored = self.views(values, rows, codes[rows])
        line = self._guess(backend, self.linear, plain)
        curve = self._guess(backend, self.copula, scored)
        scores = self.copula.scores(scored)[:, : values.shape[1] + codes.shape[1]]
        for column in np.flatnonzero(gaps.any(axis=0)).tolist():
            these, marginal = np.flatnonzero(gaps[rows, column]), self.marginals[column]
            mean, deviation = (each[these, column] for each in line)
            guess = marginal.within_range(mean, deviation)
            curved = marginal.from_scores(*(each[these, column] for each in curve))
            guess += self.copula_shares[column] * (curved - guess)
            if self.donors is not None and (share := self.donor_shares[column]):
                guess += share * self.donors.corrections(column, scores[these], guess)
            doubt = deviation if self.copula_shares[column] <= 0.5 else np.full(len(mean), np.inf)
            values[rows[these], column] = marginal.settled(guess, mean, doubt)
        return values

    def _guess(self, backend: Backend, model: NormalModel, view: np.ndarray) -> Guess:
        guess, numeric = model.guess(backend, view), len(self.marginals)
        if not self.ordered:
            return guess
        filled = np.where(np.isnan(view), guess.mean, view)[:, : -2 * numeric]
        means = smoothed(model, filled, np.isnan(view[:, :numeric]))
        # A window overstates the doubt in a long gap, since it cannot see the gap's ends.
        return Guess(means, np.minimum(guess.deviation, np.median(guess.deviation, axis=0)))

    def _with_categories(
        self, numbers: np.ndarray, texts: list[Labels], places: list[np.ndarray]
    ) -> list[Labels]:
        texts = list(texts)
        for k, weights in enumerate(self.classifiers or ()):
            coding = self.codings[k]
            levels, codes = texts[coding.position]
            gaps, codes = np.flatnonzero(codes < 0), codes.copy()
            for part in stretches(len(gaps), _CELLS_AT_ONCE // weights.shape[1]):
                clues = self.clues(numbers[gaps[part]], [each[gaps[part]] for each in places], k)
                codes[gaps[part]] = len(levels) + np.argmax(clues @ weights[:-1] + weights[-1], 1)
            texts[coding.position] = Labels([*levels, *coding.levels], codes)
        return texts


def as_plain(part: Any) -> Any:
    """Dicts, lists and arrays, so that a pickle names no private class."""
    if hasattr(part, "_asdict"):
        fields = {name: as_plain(field) for name, field in part._asdict().items()}
        return {"kind": type(part).__name__, "fields": fields}
    return list(map(as_plain, part)) if isinstance(part, list) else part


def from_plain(part: Any) -> Any:
    if isinstance(part, dict):
        fields = {name: from_plain(field) for name, field in part["fields"].items()}
        return _PARTS.get(part["kind"], TableModel)(**fields)
    return list(map(from_plain, part)) if isinstance(part, list) else part
