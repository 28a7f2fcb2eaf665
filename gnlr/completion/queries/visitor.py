"""A row that is not in the model, found from its columns with no copy of anything large."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Pattern, on_host
from gnlr.backend.threads import blas_threads
from gnlr.completion.queries.choices import plain_ids
from gnlr.completion.queries.entries import Entries, effects
from gnlr.completion.queries.new_rows import RowFinder, evidence_of, rule_of
from gnlr.data.ids import as_ids, locate
from gnlr.data.numbers import as_numbers
from gnlr.errors import InputError, warn


class Visitor(NamedTuple):
    left: Array  # as from `Entries.left`
    cells: Pattern
    oldest_first: Pattern  # with any repeats


def visitor_of(entries: Entries, cols: Any, values: Any) -> Visitor | None:
    """None if it has no column that the model knows."""
    backend = entries.backend
    model = entries.model
    width = len(entries.model.ids[1])
    rule_of(model, "recommend_for")
    ids = np.atleast_1d(on_host(as_ids("cols", plain_ids(cols))))
    if ids.ndim != 1:
        raise InputError(f"cols must be one list of ids, but has the shape {ids.shape}")
    is_implicit = model.likelihood.feedback == "implicit"
    events = locate(model.ids[1], ids)
    given = _values(entries, values, len(ids), is_implicit)
    unknown = np.count_nonzero(events < 0)
    if unknown:
        warn(f"{unknown:,} of {len(ids):,} ids in cols are not in the model, and are left out")
    is_kept = (events >= 0) & (given > 0 if is_implicit else True)
    events = events[is_kept].astype(np.int32)
    given = given[is_kept]
    if not len(events):
        return None
    columns, places = np.unique_inverse(events)
    merged = np.bincount(places, given)
    if not is_implicit:
        merged[places] = given  # the last stands
    likelihood = model.likelihood.for_visitor(merged)
    if likelihood is not model.likelihood:
        model = replace(model, likelihood=likelihood)
    row = np.zeros(len(columns), np.int64)
    added = np.zeros(len(columns))
    if entries.has_effects(None):
        added += on_host(effects(backend, model, row - 1, columns, None)[0])
    cells = evidence_of(model, [row, columns], merged, None, added)
    finder = RowFinder(backend, model, 0, entries.all_cells)
    with blas_threads(1):  # its others would still be spinning while the columns are scored
        found = finder.afresh(cells, None).rows
    found = backend.xp.astype(found, model.factors.U.dtype)
    left = model.extended(backend.xp, 0, found, backend.asarray(row[:1]))
    return Visitor(
        left, *(Pattern(np.array([0, len(x)]), x, (1, width)) for x in (columns, events))
    )


def _values(entries: Entries, values: Any, length: int, is_implicit: bool) -> np.ndarray:
    if values is None:
        if length and not is_implicit:
            raise InputError(
                "the model is of explicit feedback, so each of cols needs one of values"
            )
        return np.ones(length)
    given = np.atleast_1d(on_host(values))
    if given.shape != (length,):
        raise InputError(f"there are {length:,} cols, but values has the shape {given.shape}")
    given = as_numbers("values", given, HOST)[0][:] if length else np.zeros(0)
    if given.dtype.kind == "c" or (is_implicit and (given < 0).any()):
        raise InputError("values must be real" + ", and count events" * is_implicit)
    entries.model.likelihood.check(HOST, given)
    return given.astype(np.float64)
