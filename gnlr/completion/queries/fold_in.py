"""Adding rows and columns to a model, with all its others held as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, on_host
from gnlr.completion.context.centre import centred, uncentred
from gnlr.completion.context.features import Sides
from gnlr.completion.model_format import Contents
from gnlr.completion.queries.enlarge import enlarged, with_features
from gnlr.data.cells import Cells, cells_from
from gnlr.data.ids import locate
from gnlr.errors import InputError
from gnlr.ranking import cells_of_rows
from gnlr.solvers.row_rule import NewRows


def fold_in(
    backend: Backend,
    model: Contents,
    counts: Sequence[np.ndarray],
    data: Cells | None,
    features: Sides,
) -> Contents:
    """`counts` are of the cells that each row, and each column, has in the model."""
    if model.rule is None or (data is not None and data.dtype.kind == "c"):
        raise InputError("fold_in takes real values, and a model fitted by least squares")
    more = [[] if each is None else [each.ids] for each in features]
    if data is not None:
        more = [[data.row_ids, *more[0]], [data.col_ids, *more[1]]]
    larger, places = enlarged(backend, model, more)
    is_bare = [np.ones(len(ids), bool) for ids in (larger.row_ids, larger.col_ids)]
    for side in (0, 1):
        is_bare[side][places[side]] = counts[side] == 0
        if (given := features[side]) is not None:
            with_features(backend, larger, side, given, is_bare[side])
    if data is not None:
        sides = (model.row_ids, data.rows()), (model.col_ids, data.cols())
        if not any(features) and all((locate(known, ids) < 0).all() for known, ids in sides):
            raise InputError("none of the new cells is in a row or a column that the model has")
        larger = _NewCells(backend, larger, data).folded_in(*is_bare)
    home = backend_of(model.result.U)
    U, V = (backend.move(factor[:, : model.rank], home) for factor in larger.factors)
    return replace(larger, result=replace(model.result, U=U, V=V))


class _NewCells:
    """The model has room for them, and is changed in place. A pair is (of rows, of columns)."""

    def __init__(self, backend: Backend, model: Contents, data: Cells) -> None:
        self._backend, self._model = backend, model
        own = on_host(data.home.entry_rows(data.pattern)), on_host(data.pattern.indices)
        known, given = (model.row_ids, model.col_ids), (data.row_ids, data.col_ids)
        self._positions = [locate(known[k], on_host(given[k]))[own[k]] for k in (0, 1)]
        values = on_host(data.values).astype(np.float64)
        values = values if model.link is None else model.link.forward(np, values)
        values = (values - model.units.mean) / model.units.scale
        if data.times is not None and model.time is not None:
            values -= model.time.at(self._positions[0], self._positions[1], on_host(data.times))[0]
        weights = [] if data.weights is None else [on_host(data.weights) / model.units.weight]
        self._payloads = [values, *weights]

    def folded_in(self, is_bare_row: np.ndarray, is_bare_column: np.ndarray) -> Contents:
        """Rows are found from known columns, new columns from the rows, and then any rows left."""
        backend, model, (rows, columns) = self._backend, self._model, self._positions
        in_new_column = is_bare_column[columns]
        self._solve(0, ~in_new_column)
        self._solve(1, in_new_column)
        self._solve(0, is_bare_row[rows] & ~np.isin(rows, rows[~in_new_column]))
        return replace(model, seen=backend.place(self._seen()))

    def _solve(self, side: int, is_used: np.ndarray) -> None:
        """Find afresh the rows (side 0) or columns that these cells lie in."""
        backend, model = self._backend, self._model
        wanted, own = np.unique_inverse(self._positions[side][is_used])
        if not len(wanted):
            return
        fields = [own, *(each[is_used] for each in (self._positions[1 - side], *self._payloads))]
        cells = cells_from(fields, (len(wanted), model.seen.shape[1 - side]))
        weights: Array = (
            None if cells.weights is None else backend.asarray(cells.weights, np.float64)
        )
        wanted, features = backend.asarray(wanted), model.features[side]
        means = None if features is None or features.prior is None else features.prior_means[wanted]
        rows = NewRows(backend.place(cells.pattern), backend.asarray(cells.values), weights, means)

        assert model.rule is not None
        stretch = backend.asarray(model.units.stretch(model.rank, model.biased))
        rule = model.rule.transposed() if side else model.rule
        other = uncentred(backend, 1 - side, model.factors[1 - side], model.centre)
        found, per_id = rule.solve(backend, rows, other / stretch, model.biased)
        model.factors[side][wanted] = centred(backend, side, found * stretch, model.centre)
        if model.rule.per_id is not None:
            model.rule.per_id[side][wanted] = per_id

    def _seen(self) -> Pattern:
        """Only the rows with new cells are merged. The long runs between them are copied."""
        from scipy.sparse import csr_array

        seen, (rows, columns) = self._model.seen, self._positions
        offsets, indices = on_host(seen.offsets), np.asarray(on_host(seen.indices))
        touched, places = np.unique_inverse(rows)
        old = cells_of_rows(Pattern(offsets, indices, seen.shape), touched)
        both = csr_array((np.ones(old.size, bool), old.indices, old.offsets), old.shape)
        both += csr_array((np.ones(len(rows), bool), (places, columns)), old.shape)
        merged, counts = np.split(both.indices, both.indptr[1:]), np.diff(offsets)
        counts[touched] = np.diff(both.indptr)
        runs = np.split(indices, offsets[np.c_[touched, touched + 1].ravel()])[::2]
        pieces = [piece for pair in zip(runs, merged, strict=True) for piece in pair]
        offsets = np.cumulative_sum(counts, include_initial=True)
        return Pattern(offsets, np.concat(pieces, dtype=np.int32), seen.shape)
