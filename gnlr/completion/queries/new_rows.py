"""Finding rows of one factor from their cells, with the other factor held as it is."""

from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, Rescaled
from gnlr.backend.noise_scales import precision_of
from gnlr.completion.factorization import AllCells, Factorization, NewRows
from gnlr.errors import InputError
from gnlr.solvers.row_rule import RowEstimates, RowRule
from gnlr.solvers.side import Side


class Evidence(NamedTuple):
    """Cells in any order, on the host."""

    rows: np.ndarray
    columns: np.ndarray
    given: np.ndarray
    values: np.ndarray  # as the solver has them, less the effects
    effects: np.ndarray
    weights: Array  # or None

    def where(self, chosen: np.ndarray) -> "Evidence":
        return Evidence._make(x if x is None else x[chosen] for x in self)

    def blanked(self, is_earlier: np.ndarray) -> "Evidence":
        """Give these cells no value, no effect, and the usual weight."""
        given, values, effects = (np.where(is_earlier, 0.0, x) for x in self[2:5])
        weights = None if self.weights is None else np.where(is_earlier, 1.0, self.weights)
        return Evidence(self.rows, self.columns, given, values, effects, weights)


def rule_of(model: Factorization, action: str) -> RowRule:
    if model.rule is None:
        raise InputError(f"{action} takes real values, and a model fitted by least squares")
    return model.rule


def evidence_of(
    model: Factorization, at: list[np.ndarray], given: np.ndarray, weights: Any, effects: np.ndarray
) -> Evidence:
    units = model.units
    values, weights = model.likelihood.measured(np, given, weights, at.__getitem__)
    values = np.ones(len(given)) if values is None else (values - units.mean) / units.scale
    if weights is not None:
        weights = np.minimum(weights, units.heaviest or np.inf) / units.weight
    return Evidence(at[0], at[1], given, values - effects, effects, weights)


class RowFinder:
    """Its answers are in the order of the ids' positions, and as the model keeps them."""

    def __init__(
        self, backend: Backend, model: Factorization, side: int, all_cells: AllCells | None
    ) -> None:
        self._backend = backend
        self._model = model
        self._side = side
        self._all_cells = all_cells

    def afresh(self, cells: Evidence, at: Array) -> RowEstimates:
        """`at` has those positions, or is None for a stranger."""
        means = [term.prior_means(self._side, at) for term in self._model.terms]
        means = [each for each in means if each is not None]
        new = self._arranged(cells)[0]._replace(means=sum(means) if means else None)
        return self._as_kept(self._model.likelihood.solve_rows(self._model, new))

    def updated(
        self, cells: Evidence, at: Array, is_earlier: np.ndarray, was_seen: Any
    ) -> RowEstimates:
        """An old model has no values, but a row is the sum of what its earlier cells said.

        So those only hold it back, while the errors of the new cells move it.
        """
        backend = self._backend
        xp = self._backend.xp
        model = self._model
        side = self._side
        new, order = self._arranged(cells)
        rows = new.cells
        rule = new.rule
        units = model.units
        earlier, was_seen = (backend.asarray(each[order]) for each in (is_earlier, was_seen))
        current = model.as_solved(backend, side, model.factors[side][at])
        scores = backend.sampled_product(rows.pattern, current, new.other, model.biased)
        fitted = xp.round(model.likelihood.predicted(xp, units.mean + units.scale * scores))
        weights = xp.astype(was_seen, scores.dtype) * (1 if rows.weights is None else rows.weights)
        before = Side(backend, rows.pattern, rows.measured, weights, np.float64)
        spread = 1 / precision_of(xp, rule.noise_scales[side][at]) if rule.noise_scales else 1.0
        moved = rule.prior_means(side, rows, new.other) - rule.prior_means(side, before, new.other)
        if rule.by_count:
            slackened = current * (1 - rule.ridge(side, before) / rule.ridge(side, rows))
        else:
            slackened = 0
        if model.biased:
            new.other[:, -1] = 0  # since the scores have it
        change = new._replace(
            cells=rows.with_values(xp.where(earlier, 0.0, rows.values - scores)),
            values=xp.where(earlier, fitted, new.values),
            effects=new.effects + scores,
            rule=rule._replace(priors=(None, None), scale_priors=()),
            means=moved * spread**0.5 - slackened + xp.zeros_like(current),
            earlier=earlier,
            current=current,
        )
        found = model.likelihood.solve_rows(model, change)
        variances = None if found.variances is None else found.variances * spread
        return self._as_kept(RowEstimates(current + found.rows, variances))

    def _arranged(self, cells: Evidence) -> tuple[NewRows, np.ndarray]:
        backend = self._backend
        model = self._model
        side = self._side
        own = cells[side]
        others = cells[1 - side]
        order = np.argsort(own, kind="stable")
        met, columns = np.unique_inverse(others)
        starts = np.flatnonzero(np.diff(own[order], prepend=-1, append=-1))
        pattern = Pattern(starts, columns[order].astype(np.int32), (len(starts) - 1, len(met)))
        given, values, effects, weights = (
            x if x is None else backend.asarray(x[order]) for x in cells[2:]
        )
        rows = Side(backend, backend.place(pattern), Rescaled(values), weights, np.float64)
        at = backend.asarray(met)
        other = model.as_solved(backend, 1 - side, model.factors[1 - side][at])
        rule = rule_of(model, "a new row").among(1 - side, at)
        return NewRows(side, rows, given, effects, at, other, rule, None, self._all_cells), order

    def _as_kept(self, found: RowEstimates) -> RowEstimates:
        backend = self._backend
        model = self._model
        return found._replace(
            rows=model.shifted(backend, self._side, found.rows * model.factor_scales(backend))
        )
