"""Adding rows to a model, with its columns held as they are."""

from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, Pattern, Rescaled, backend_of, on_host
from gnlr.completion.model_format import Contents
from gnlr.data.cells import Cells, cells_from
from gnlr.data.ids import joined, locate
from gnlr.errors import InputError, warn
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side


def fold_in(backend: Backend, model: Contents, data: Cells) -> Contents:
    xp, rule = backend.xp, model.rule
    if rule is None or data.dtype.kind == "c":
        raise InputError("fold_in takes real values, and a model fitted by least squares")
    cells = _among_known_columns(model, data)
    rows, variances = _new_rows(backend, model, cells)

    ids_home, home = backend_of(model.row_ids), backend_of(model.result.U)
    row_ids, old, new = joined(on_host(model.row_ids), on_host(data.row_ids))
    sources = np.empty(len(row_ids), np.int64)
    sources[old], sources[new] = np.arange(len(old)), len(old) + np.arange(len(new))

    def merged(known: Array, fresh: Array) -> Array:
        return xp.concat([known, xp.astype(fresh, known.dtype)])[backend.asarray(sources)]

    U = merged(model.factors.U, rows)
    if rule.uncertainty is not None:
        known = rule.uncertainty.variances
        uncertainty = rule.uncertainty._replace(
            variances=Factors(merged(known.U, variances), known.V)
        )
        rule = rule._replace(uncertainty=uncertainty)
    return replace(
        model,
        row_ids=row_ids if row_ids.dtype.kind == "U" else ids_home.asarray(row_ids),
        factors=Factors(U, model.factors.V),
        seen=backend.place(_with_cells(model.seen, old, cells.pattern, new, len(row_ids))),
        result=replace(model.result, U=backend.move(U[:, : model.rank], home)),
        rule=rule,
    )


def _new_rows(backend: Backend, model: Contents, cells: Cells) -> tuple[Array, Array]:
    """The rows of U for cells in the model's own columns, and their variances if it has any."""
    units, stretch = model.units, backend.asarray(model.units.stretch(model.rank, model.biased))
    values = (backend.asarray(cells.values, np.float64) - units.mean) / units.scale
    weights = cells.weights
    weights = None if weights is None else backend.asarray(weights, np.float64) / units.weight
    side = Side(backend, backend.place(cells.pattern), Rescaled(values), weights, values.dtype)
    assert model.rule is not None
    rows, variances = model.rule.solve(backend, side, model.factors.V / stretch, model.biased)
    return rows * stretch, variances


def _among_known_columns(model: Contents, data: Cells) -> Cells:
    pattern = data.pattern
    columns = on_host(locate(model.col_ids, data.col_ids))[on_host(pattern.indices)]
    rows = np.repeat(np.arange(pattern.shape[0]), on_host(pattern.counts))
    known = columns >= 0
    if not known.any():
        raise InputError("none of the new cells is in a column that the model has")
    if not known.all():
        warn(
            f"{np.sum(~known):,} of {len(known):,} new cells are in columns that "
            "are not in the model, and are left out"
        )
    payloads = (on_host(each)[known] for each in (data.values, data.weights) if each is not None)
    return cells_from(
        [rows[known], columns[known], *payloads], (pattern.shape[0], model.seen.shape[1])
    )


def _with_cells(
    seen: Pattern, old: np.ndarray, added: Pattern, new: np.ndarray, rows: int
) -> Pattern:
    """Both patterns in one, with their rows at the positions `old` and `new`."""
    offsets, indices = on_host(seen.offsets), np.asarray(on_host(seen.indices))
    counts = np.zeros(rows, np.int64)
    counts[old] = np.diff(offsets)
    ends = np.cumsum(counts)
    if (np.diff(old) < 0).any():  # integer ids became text, which sorts otherwise
        indices = indices[np.argsort(np.repeat(old, np.diff(offsets)), kind="stable")]
    order = np.argsort(np.repeat(new, added.counts), kind="stable")
    indices = np.insert(indices, np.repeat(ends[new], added.counts)[order], added.indices[order])
    counts[new] += added.counts
    return Pattern(np.cumulative_sum(counts, include_initial=True), indices, (rows, seen.shape[1]))
