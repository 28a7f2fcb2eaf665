"""Adding rows and columns to a model, with all its others held as they are."""

from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, on_host
from gnlr.completion.model_format import Contents
from gnlr.data.cells import Cells, cells_from
from gnlr.data.ids import joined
from gnlr.errors import InputError
from gnlr.solvers.problem import Factors
from gnlr.solvers.row_rule import NewRows


def fold_in(backend: Backend, model: Contents, data: Cells) -> Contents:
    """Rows are found from known columns, new columns from the rows, and then any rows left over."""
    if model.rule is None or data.dtype.kind == "c":
        raise InputError("fold_in takes real values, and a model fitted by least squares")
    growth = _Growth(backend, model, data)
    (rows, columns), (is_new_row, is_new_column) = growth.positions, growth.is_new
    in_new_column = is_new_column[columns]
    if np.all(in_new_column & is_new_row[rows]):
        raise InputError("none of the new cells is in a row or a column that the model has")
    is_anchored = np.zeros_like(is_new_row)
    is_anchored[rows[~in_new_column]] = True
    growth.solve(0, is_anchored | is_new_row, ~in_new_column)
    growth.solve(1, is_new_column, in_new_column)
    if (is_left_over := is_new_row & ~is_anchored)[rows].any():
        growth.solve(0, is_left_over, is_left_over[rows])
    return growth.contents()


class _Growth:
    """The model with room for the ids of the data. Each pair here is (of rows, of columns)."""

    def __init__(self, backend: Backend, model: Contents, data: Cells) -> None:
        assert model.rule is not None
        self._backend, self._model, self._rule = backend, model, model.rule
        pairs = (model.row_ids, data.row_ids), (model.col_ids, data.col_ids)
        self._ids, self._old, given = zip(*(joined(*map(on_host, p)) for p in pairs), strict=True)
        own = on_host(data.home.entry_rows(data.pattern)), on_host(data.pattern.indices)
        self.positions = [places[each] for places, each in zip(given, own, strict=True)]
        self._payloads = [on_host(each) for each in (data.values, data.weights) if each is not None]
        self.is_new = [np.ones(len(ids), bool) for ids in self._ids]
        for is_new, old in zip(self.is_new, self._old, strict=True):
            is_new[old] = False
        self._factors = self._with_room(model.factors)
        if self._rule.per_id is not None:
            self._rule = self._rule.with_per_id(self._with_room(self._rule.per_id))

    def solve(self, side: int, is_wanted: np.ndarray, is_used: np.ndarray) -> None:
        """Find the wanted rows (side 0) or columns afresh, from the cells that are used."""
        backend, model, wanted = self._backend, self._model, np.flatnonzero(is_wanted)
        if not len(wanted):
            return
        own = np.searchsorted(wanted, self.positions[side][is_used])
        fields = [own, *(each[is_used] for each in (self.positions[1 - side], *self._payloads))]
        rows = _new_rows(backend, fields, (len(wanted), len(self._ids[1 - side])))
        if rows.weights is not None:
            rows = rows._replace(weights=rows.weights / model.units.weight)
        rows = rows._replace(values=(rows.values - model.units.mean) / model.units.scale)
        stretch = backend.asarray(model.units.stretch(model.rank, model.biased))
        rule = self._rule.transposed() if side else self._rule
        found, per_id = rule.solve(backend, rows, self._factors[1 - side] / stretch, model.biased)
        self._factors[side][backend.asarray(wanted)] = found * stretch
        if self._rule.per_id is not None:
            self._rule.per_id[side][backend.asarray(wanted)] = per_id

    def contents(self) -> Contents:
        backend, model = self._backend, self._model
        ids_home, home = backend_of(model.row_ids), backend_of(model.result.U)
        row_ids, col_ids = (i if i.dtype.kind == "U" else ids_home.asarray(i) for i in self._ids)
        U, V = (backend.move(factor[:, : model.rank], home) for factor in self._factors)
        return replace(
            model,
            row_ids=row_ids,
            col_ids=col_ids,
            factors=self._factors,
            seen=backend.place(self._seen()),
            result=replace(model.result, U=U, V=V),
            rule=self._rule,
        )

    def _with_room(self, pair: Factors) -> Factors:
        backend, larger = self._backend, []
        for known, ids, old in zip(pair, self._ids, self._old, strict=True):
            larger.append(backend.xp.zeros((len(ids), known.shape[1]), dtype=known.dtype))
            larger[-1][backend.asarray(old)] = known
        return Factors(*larger)

    def _seen(self) -> Pattern:
        from scipy.sparse import csr_array

        seen, (rows, columns) = self._model.seen, self._old
        shape = len(self._ids[0]), len(self._ids[1])
        indices = columns.astype(np.int32)[np.asarray(on_host(seen.indices))]
        owners = np.repeat(rows.astype(np.int32), on_host(seen.counts))
        before, added = (
            csr_array((np.ones(len(cells[0]), bool), tuple(cells)), shape)
            for cells in ((owners, indices), self.positions)
        )
        both = before + added
        return Pattern(both.indptr.astype(np.int64), both.indices.astype(np.int32), shape)


def _new_rows(backend: Backend, fields: list[np.ndarray], shape: tuple[int, int]) -> NewRows:
    if not len(fields[0]):
        pattern = Pattern(np.zeros(shape[0] + 1, np.int64), np.zeros(0, np.int32), shape)
        return NewRows(backend.place(pattern), backend.asarray(np.zeros(0)), None)
    cells = cells_from(fields, shape)
    weights: Array = None if cells.weights is None else backend.asarray(cells.weights, np.float64)
    return NewRows(backend.place(cells.pattern), backend.asarray(cells.values, np.float64), weights)
