"""Adding rows and columns to a model, with all its others held as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnlr.backend import HOST, Array, Backend, Pattern, Rescaled, backend_of, on_host
from gnlr.completion.queries.entries import Entries, effects
from gnlr.data.cells import Cells
from gnlr.data.ids import joined, locate
from gnlr.errors import InputError
from gnlr.factorization.model import Factorization, NewRows
from gnlr.factorization.renumbering import Renumbering
from gnlr.factorization.terms.features import GivenFeatures
from gnlr.patterns import cells_of_rows, distinct_cells, with_rows
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side


def fold_in(
    backend: Backend,
    model: Factorization,
    counts: Sequence[np.ndarray],
    data: Cells | None,
    features: Sequence[GivenFeatures],
) -> Factorization:
    """`counts` are of the cells that each row, and each column, has in the model."""
    if model.rule is None or (data is not None and data.dtype.kind == "c"):
        raise InputError("fold_in takes real values, and a model fitted by least squares")
    more = [] if data is None else [*enumerate(data.ids)]
    larger, places = _enlarged(backend, model, more + [(x.side, x.ids) for x in features])
    is_cold = [np.ones(len(ids), bool) for ids in larger.ids]
    for side in (0, 1):
        is_cold[side][places[side]] = counts[side] == 0
    for given in features:
        larger.term(given.name).admit(backend, larger, given, is_cold[given.side])
    if data is not None:
        sides = zip(model.ids, (data.rows(), data.cols()), strict=True)
        if not features and all((locate(known, ids) < 0).all() for known, ids in sides):
            raise InputError("none of the new cells is in a row or a column that the model has")
        larger = _NewCells(backend, larger, data, is_cold).folded_in(*is_cold)
    return larger.with_factors(backend, backend_of(model.result.U), larger.factors)


def _enlarged(
    backend: Backend, model: Factorization, more: Sequence[tuple[int, Array]]
) -> tuple[Factorization, list[np.ndarray]]:
    """A copy, in which each new id is like an unknown one; and where the old ids now lie."""
    ids, places = [*map(on_host, model.ids)], [*map(np.arange, model.seen.shape)]
    for side, added in more:
        ids[side], moved, _ = joined(ids[side], on_host(added))
        places[side] = moved[places[side]]

    moves = Renumbering(places, (len(ids[0]), len(ids[1])))
    rule, entries = model.rule, Entries(backend, model)
    if rule and rule.variances:
        variances = (moves.rows(k, rule.variances[k], entries.cold_variances(k)) for k in (0, 1))
        rule = rule._replace(variances=Factors(*variances))
    if rule and rule.levels:
        levels = (moves.rows(k, rule.levels[k], entries.cold_level(k)) for k in (0, 1))
        rule = rule._replace(levels=Factors(*levels))
    if history := model.history:
        events, (times,) = moves.cells(history.pattern, history.times)
        history = replace(history, pattern=events, times=times)
    rows, columns = (x if x.dtype.kind == "U" else backend_of(model.ids[0]).asarray(x) for x in ids)
    return replace(
        model,
        ids=(rows, columns),
        factors=Factors(*(moves.rows(k, model.factors[k], entries.cold_row(k)) for k in (0, 1))),
        likelihood=model.likelihood.renumbered(moves),
        terms=tuple(term.renumbered(moves) for term in model.terms),
        seen=moves.cells(model.seen)[0],
        history=history,
        rule=rule,
    ), places


class _NewCells:
    """The model has room for them, and is changed in place. A pair is (of rows, of columns)."""

    def __init__(
        self, backend: Backend, model: Factorization, data: Cells, is_cold: list[Array]
    ) -> None:
        self._backend, self._model = backend, model
        units, likelihood = model.units, model.likelihood
        likelihood.check(data.home, data.values)
        own = on_host(data.home.entry_rows(data.pattern)), on_host(data.pattern.indices)
        self._positions = [locate(model.ids[k], on_host(data.ids[k]))[own[k]] for k in (0, 1)]
        given, at = on_host(data.values).astype(np.float64), self._positions.__getitem__
        likelihood.admit(at, given, is_cold)
        weights = None if data.weights is None else on_host(data.weights).astype(np.float64)
        values, weights = likelihood.measured(np, given, weights, at)
        values = np.ones(len(given)) if values is None else (values - units.mean) / units.scale
        added = np.zeros(len(given))
        if Entries(backend, model).has_effects(data.times):
            added += effects(backend, model, at(0), at(1), data.times)[0]
        if weights is not None:
            weights = np.minimum(weights, units.heaviest or np.inf) / units.weight
        self._payloads = values - added, weights, given, added
        self._history = model.history
        if model.history and data.times is not None:
            cells = on_host(data.cell_of_each_event())
            times = on_host(data.events.times)[:]
            self._history = model.history.joined(at(0)[cells], at(1)[cells], times)

    def folded_in(self, is_cold_row: np.ndarray, is_cold_column: np.ndarray) -> Factorization:
        """Rows are found from known columns, new columns from the rows, and then any rows left."""
        model, (rows, columns) = self._model, self._positions
        in_new_column = is_cold_column[columns]
        self._solve(0, ~in_new_column)
        self._solve(1, in_new_column)
        self._solve(0, is_cold_row[rows] & ~np.isin(rows, rows[~in_new_column]))
        return replace(model, seen=self._seen(), history=self._history)

    def _solve(self, side: int, is_used: np.ndarray) -> None:
        """Find afresh the rows (side 0) or columns that these cells lie in."""
        backend, model = self._backend, self._model
        wanted, own = np.unique_inverse(self._positions[side][is_used])
        if not len(wanted):
            return
        order = np.flatnonzero(is_used)[np.argsort(own, kind="stable")]
        offsets = np.cumulative_sum(np.bincount(own), include_initial=True)
        met, shape = (
            self._positions[1 - side][order].astype(np.int32),
            (len(wanted), model.seen.shape[1 - side]),
        )
        values, weights, *given = (
            x if x is None else backend.asarray(x[order]) for x in self._payloads
        )
        cells = Side(
            backend,
            backend.place(Pattern(offsets, met, shape)),
            Rescaled(values),
            weights,
            np.float64,
        )
        at, stretch = backend.asarray(wanted), model.stretch(backend)
        means = [x for term in model.terms if (x := term.prior_means(side, at)) is not None]
        other = model.shifted(backend, 1 - side, model.factors[1 - side], back=True) / stretch
        new = NewRows(side, at, cells, given[0], given[1], other, sum(means) if means else None)
        found, variances, levels = model.likelihood.solved(model, new)
        model.factors[side][at] = model.shifted(backend, side, found * stretch)
        if model.rule and model.rule.variances:
            model.rule.variances[side][at] = variances
        if model.rule and model.rule.levels:
            model.rule.levels[side][at] = levels

    def _seen(self) -> Pattern:
        seen, (rows, columns) = self._model.seen, self._positions
        touched, places = np.unique_inverse(rows)
        old = cells_of_rows(seen, touched)
        both = np.r_[HOST.entry_rows(old), places], np.r_[old.indices, columns]
        return with_rows(seen, touched, distinct_cells(*both, old.shape))[0]
