"""Adding cells, rows and columns to a model, with no refit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gnlr.backend import Backend, on_host, sorted_set
from gnlr.completion.factorization import Factorization
from gnlr.completion.queries.entries import Entries, effects
from gnlr.completion.queries.merging import ADDED, UNCHANGED, Merged, merged_into
from gnlr.completion.queries.new_rows import Evidence, RowFinder, evidence_of, rule_of
from gnlr.completion.queries.other_ids import enlarged
from gnlr.completion.terms.features import GivenFeatures
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError
from gnlr.patterns import bounds_of_rows, cells_of_rows, column_counts, spans
from gnlr.solvers.row_rule import RowEstimates


class Changes(NamedTuple):
    """How many rows and columns that already had cells were found again."""

    rows: int = 0
    columns: int = 0


def fold_in(
    backend: Backend,
    model: Factorization,
    counts: Sequence[np.ndarray],
    data: Cells | None,
    features: Sequence[GivenFeatures],
    replaces: bool = False,
) -> tuple[Factorization, Changes]:
    """`counts` are of the cells that each row, and each column, has in the model."""
    is_complex = data is not None and data.dtype.kind == "c"
    rule_of(replace(model, rule=None) if is_complex else model, "fold_in")
    more = [] if data is None else [*enumerate(data.ids)]
    larger, places = enlarged(backend, model, more + [(x.side, x.ids) for x in features])
    before = [np.zeros(len(ids), np.int64) for ids in larger.ids]
    for side in (0, 1):
        before[side][places[side]] = counts[side]
    for given in features:
        larger.term(given.name).admit(backend, larger, given, before[given.side] == 0)

    changes = Changes()
    if data is not None:
        sides = zip(model.ids, (data.rows(), data.cols()), strict=True)
        if not features and all((locate(known, ids) < 0).all() for known, ids in sides):
            raise InputError("none of the new cells is in a row or a column that the model has")
        model.likelihood.check(data.backend, data.values)
        larger, changes = _Refit(backend, merged_into(larger, data, replaces), before).run()
    return larger.with_factors(larger.factors), changes


class _Refit:
    """It finds the ids that have news again, each from all its cells. It works in place."""

    def __init__(self, backend: Backend, merged: Merged, before: list[np.ndarray]) -> None:
        """`before` has how many cells each row had, and each column."""
        self._backend = backend
        self._model = merged.model
        self._states = merged.states
        self._is_new = [each == 0 for each in before]
        earlier = merged.model.fitted_counts
        self._fitted_counts = before[1] if earlier is None else earlier

    def run(self) -> tuple[Factorization, Changes]:
        model = self._model
        assert model.record is not None
        (news,) = np.nonzero(self._states != UNCHANGED)
        at = rows, columns = self._positions(news)
        values = model.record.values[news].astype(np.float64)
        model.likelihood.admit(at.__getitem__, values, self._is_new)

        is_new_row, is_new_column = self._is_new
        in_new_column = is_new_column[columns]
        learning = self._learning_columns(columns[~is_new_row[rows] & ~in_new_column])
        new_columns = sorted_set(columns[in_new_column])
        found_rows = sorted_set(rows[~in_new_column])
        self._find(1, learning, among=~is_new_row)
        self._find(0, found_rows, among=~is_new_column)
        self._find(1, new_columns)
        self._find(0, np.setdiff1d(self._only_in_new_columns(sorted_set(rows)), found_rows))

        placed = np.concat([learning, new_columns])
        model = replace(
            model,
            terms=tuple(term.with_new_columns(model.seen, placed) for term in model.terms),
            fitted_counts=self._fitted_counts,
            bounds=model.bounds and model.bounds.admitting(values, rows, columns),
            record=None if np.isnan(model.record.values).any() else model.record,
        )
        return model, Changes(int(np.sum(~is_new_row[found_rows])), len(learning))

    def _learning_columns(self, news: np.ndarray) -> np.ndarray:
        """They have more than twice the cells that they had in the fit, if they had any.

        The others stay, and so does any index that was built of them.
        """
        columns = sorted_set(news)
        return columns[column_counts(self._model.seen)[columns] > 2 * self._fitted_counts[columns]]

    def _only_in_new_columns(self, rows: np.ndarray) -> np.ndarray:
        cells = cells_of_rows(self._model.seen, rows)
        return rows[cells.where(np, ~self._is_new[1][cells.indices]).counts == 0]

    def _positions(self, places: np.ndarray) -> list[np.ndarray]:
        seen = self._model.seen
        return [np.searchsorted(seen.offsets, places, "right") - 1, seen.indices[places]]

    def _find(self, side: int, ids: np.ndarray, among: np.ndarray | None = None) -> None:
        """Find these ids from their cells, or from those `among` some ids of the other side."""
        if not len(ids):
            return
        seen = self._model.seen
        if side:
            (places,) = np.nonzero(np.isin(seen.indices, ids, kind="table"))
        else:
            _, places = spans(*bounds_of_rows(seen, ids))
        if among is not None:
            places = places[among[self._positions(places)[1 - side]]]
        cells = self._evidence(places)

        # An old model lacks its values, so the earlier cells of an id can only hold it back.
        is_partial = np.isin(cells[side], cells[side][np.isnan(cells.given)])
        if not is_partial.all():
            self._store(side, cells.where(~is_partial), RowFinder.afresh)
        if is_partial.any():
            states = self._states[places[is_partial]]
            is_earlier = states == UNCHANGED
            cells = cells.where(is_partial).blanked(is_earlier)
            find = partial(RowFinder.updated, is_earlier=is_earlier, was_seen=states != ADDED)
            self._store(side, cells, find)

    def _evidence(self, places: np.ndarray) -> Evidence:
        backend = self._backend
        model = self._model
        assert model.record is not None
        at = self._positions(places)
        given = model.record.values[places].astype(float)
        weights, times = (x if x is None else x[places].astype(float) for x in model.record[1:])
        added = np.zeros(len(places))
        if Entries(backend, model).has_effects(times):
            added += on_host(effects(backend, model, at[0], at[1], times)[0])
        with np.errstate(invalid="ignore"):
            return evidence_of(model, at, given, weights, added)

    def _store(self, side: int, cells: Evidence, find: Callable[..., RowEstimates]) -> None:
        backend = self._backend
        model = self._model
        at, counts = map(backend.asarray, np.unique_counts(cells[side]))
        finder = RowFinder(backend, model, side, model.likelihood.all_cells(backend, model, side))
        found = find(finder, cells, at)
        if find is RowFinder.afresh:
            for term in model.terms:
                found = found._replace(rows=term.topped_up(side, found.rows, at, counts[:, None]))
        rule = rule_of(model, "fold_in")
        model.likelihood.count(side, at, counts[:, None])
        for kept, new in zip(
            (model.factors, rule.variances, rule.noise_scales), found, strict=True
        ):
            if kept and new is not None:
                kept[side][at] = new
        if rule.covariances:
            rule.covariances[side][at] = 0
