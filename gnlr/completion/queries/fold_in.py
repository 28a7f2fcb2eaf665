"""Adding cells, rows and columns to a model, with no refit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Backend, Pattern, on_host, sorted_set
from gnlr.completion.factorization import Factorization
from gnlr.completion.queries.entries import Entries, effects
from gnlr.completion.queries.new_rows import Evidence, RowFinder, evidence_of, rule_of
from gnlr.completion.queries.other_ids import enlarged
from gnlr.completion.terms.features import GivenFeatures
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError
from gnlr.patterns import cells_of_rows, distinct_cells, has_cells, with_rows
from gnlr.solvers.row_rule import RowEstimates


class Changes(NamedTuple):
    """How many ids that already had cells were changed. Each is (rows, columns)."""

    updated: list[int]
    replaced: list[int]


def fold_in(
    backend: Backend,
    model: Factorization,
    counts: Sequence[np.ndarray],
    data: Cells | None,
    features: Sequence[GivenFeatures],
) -> tuple[Factorization, Changes]:
    """`counts` are of the cells that each row, and each column, has in the model."""
    rule_of(
        model if data is None or data.dtype.kind != "c" else replace(model, rule=None), "fold_in"
    )
    more = [] if data is None else [*enumerate(data.ids)]
    changes = Changes([0, 0], [0, 0])
    larger, places = enlarged(backend, model, more + [(x.side, x.ids) for x in features])
    before = [np.zeros(len(ids), np.int64) for ids in larger.ids]
    for side in (0, 1):
        before[side][places[side]] = counts[side]
    for given in features:
        larger.term(given.name).admit(backend, larger, given, before[given.side] == 0)
    if data is not None:
        sides = zip(model.ids, (data.rows(), data.cols()), strict=True)
        if not features and all((locate(known, ids) < 0).all() for known, ids in sides):
            raise InputError("none of the new cells is in a row or a column that the model has")
        larger = _NewCells(backend, larger, data, before, changes).folded_in()
    return larger.with_factors(larger.factors), changes


class _NewCells:
    """The model has room for them, and is changed in place. A pair is (of rows, of columns)."""

    def __init__(
        self,
        backend: Backend,
        model: Factorization,
        data: Cells,
        before: list[np.ndarray],
        changes: Changes,
    ) -> None:
        """`before` has how many cells each id had."""
        self._backend = backend
        self._model = model
        self._data = data
        self._before = before
        self._changes = changes
        model.likelihood.check(data.backend, data.values)
        own = on_host(data.backend.entry_rows(data.pattern)), on_host(data.pattern.indices)
        at = [locate(model.ids[k], on_host(data.ids[k]))[own[k]] for k in (0, 1)]
        given = on_host(data.values).astype(np.float64)
        added = np.zeros(data.pattern.size)
        model.likelihood.admit(at.__getitem__, given, [each == 0 for each in before])
        weights = None if data.weights is None else on_host(data.weights).astype(np.float64)
        if Entries(backend, model).has_effects(data.times):
            added += on_host(effects(backend, model, at[0], at[1], data.times)[0])
        self._cells = evidence_of(model, at, given, weights, added)
        self._touched, self._places = np.unique_inverse(at[0])
        self._old = cells_of_rows(model.seen, self._touched)
        self._is_repeat = has_cells(self._old, self._places, at[1])

    def folded_in(self) -> Factorization:
        """Rows are found from known columns, new columns from the rows, and then any rows left."""
        model = self._model
        rows, columns, *_ = self._cells
        is_repeat = self._is_repeat
        in_new_row, in_new_column = (self._before[k][self._cells[k]] == 0 for k in (0, 1))
        in_whole_row, in_whole_column = map(self._has_all_earlier, (0, 1))
        is_learning = self._learning_columns(~in_new_row & ~is_repeat, ~in_whole_row)[columns]
        self._solve(1, is_learning & in_whole_column & ~in_new_column)
        self._update(1, is_learning & ~in_whole_column & ~in_new_row)
        self._solve(0, in_whole_row & ~in_new_column)
        self._update(
            0, ~in_whole_row & ~in_new_column & ~(is_repeat & in_whole_column & is_learning)
        )
        self._solve(1, in_new_column)
        self._solve(0, in_new_row & ~np.isin(rows, rows[~in_new_column]))

        late = model.late_columns
        history = model.history
        data = self._data
        if in_new_column.any():
            if late is None:
                late = np.zeros(model.seen.shape[1], bool)
            late[columns[in_new_column]] = True
        if history and data.times is not None:
            cells = on_host(data.cell_of_each_event())
            times = on_host(data.events.times)[:]
            history = history.joined(rows[cells], columns[cells], times)
        bounds = model.bounds and model.bounds.admitting(self._cells.given, rows, columns)
        return replace(model, seen=self._seen(), history=history, late_columns=late, bounds=bounds)

    def _has_all_earlier(self, side: int) -> np.ndarray:
        """For each cell, whether every cell that its id had has come again."""
        at = self._cells[side]
        before = self._before[side]
        return (np.bincount(at[self._is_repeat], minlength=len(before)) >= before)[at]

    def _learning_columns(self, is_news: np.ndarray, in_partial_row: np.ndarray) -> np.ndarray:
        """Those that came after the fit, or that have more than doubled their cells. The others
        stay, and so does any index that was built of them."""
        columns = self._cells.columns
        before = self._before[1]
        late = self._model.late_columns
        is_learning = np.bincount(columns[is_news & in_partial_row], minlength=len(before)) > before
        if late is not None:
            is_learning[columns[is_news & late[columns]]] = True
        return is_learning & (before > 0)

    def _solve(self, side: int, is_used: np.ndarray) -> None:
        """Find afresh the rows (side 0) or columns that these cells lie in."""
        if is_used.any():
            cells = self._cells.where(is_used)
            self._changes.replaced[side] += int(
                np.sum(self._before[side][sorted_set(cells[side])] > 0)
            )
            self._store(side, cells, RowFinder.afresh)

    def _update(self, side: int, is_used: np.ndarray) -> None:
        """Add these cells to what is known of their ids. A repeat replaces the old cell."""
        if not is_used.any():
            return
        cells = self._cells.where(is_used)
        seen = self._model.seen
        wanted = sorted_set(cells[side])
        if side:
            (places,) = np.nonzero(np.isin(seen.indices, wanted))
            old = np.searchsorted(seen.offsets, places, "right") - 1, seen.indices[places]
        else:
            own = cells_of_rows(seen, wanted)
            old = wanted.repeat(own.counts), own.indices
        is_kept = ~has_cells(distinct_cells(cells.rows, cells.columns, seen.shape), *old)
        zeros = np.zeros(np.count_nonzero(is_kept))
        earlier = *(each[is_kept] for each in old), zeros, zeros, zeros, zeros + 1
        both = Evidence._make(
            x if x is None else np.r_[x, y] for x, y in zip(cells, earlier, strict=True)
        )
        is_earlier = np.arange(len(both.rows)) >= len(cells.rows)
        was_seen = np.r_[self._is_repeat[is_used], zeros == 0]
        self._changes.updated[side] += len(wanted)
        self._store(
            side, both, partial(RowFinder.updated, is_earlier=is_earlier, was_seen=was_seen)
        )

    def _store(self, side: int, cells: Evidence, find: Callable[..., RowEstimates]) -> None:
        backend = self._backend
        model = self._model
        at, counts = map(backend.asarray, np.unique_counts(cells[side]))
        finder = RowFinder(backend, model, side, model.likelihood.all_cells(backend, model, side))
        found = find(finder, cells, at)
        rule = rule_of(model, "fold_in")
        model.likelihood.count(side, at, counts[:, None])
        for kept, new in zip(
            (model.factors, rule.variances, rule.noise_scales), found, strict=True
        ):
            if kept and new is not None:
                kept[side][at] = new
        if rule.covariances:
            rule.covariances[side][at] = 0

    def _seen(self) -> Pattern:
        old = self._old
        columns = self._cells.columns
        both = np.r_[HOST.entry_rows(old), self._places], np.r_[old.indices, columns]
        return with_rows(self._model.seen, self._touched, distinct_cells(*both, old.shape))[0]
