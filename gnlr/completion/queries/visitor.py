"""A row that is not in the model, found from its columns with no copy of anything large."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Pattern, on_host
from gnlr.backend.threads import blas_threads
from gnlr.completion.factorization import Factorization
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
    counts: np.ndarray  # of each cell, for events


def visitor_of(entries: Entries, cols: Any, values: Any) -> Visitor | None:
    """None if it has no column that the model knows."""
    backend = entries.backend
    model = entries.model
    width = len(entries.model.ids[1])
    rule_of(model, "recommend_for")
    if isinstance(cols, Mapping) and values is None:
        cols, values = list(cols), list(cols.values())
    elif values is None and _is_indexed_by_columns(model, cols):
        raise InputError(
            "cols is a Series whose index has ids of columns, so its values may be counts; give "
            "its index with values=, or else the ids alone, as a list"
        )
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
    if not np.isfinite(merged).all():
        raise InputError("values count events, but their sum is infinite")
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
    distinct, in_order = (Pattern(np.array([0, len(x)]), x, (1, width)) for x in (columns, events))
    unit = 1.0 if values is None else getattr(model.likelihood, "small_count", 1.0)
    return Visitor(left, distinct, in_order, np.clip(merged / unit, 0, 1e9).astype(np.float32))


def _is_indexed_by_columns(model: Factorization, series: Any) -> bool:
    """A history that was picked out of a frame has only the numbers of its lines."""
    if not hasattr(series, "iloc") or series.ndim != 1 or series.dtype.kind not in "iuf":
        return False
    index = series.index
    is_of_lines = index.name is None and index.dtype.kind == "i" and series.name != "count"
    if is_of_lines or not index.is_unique or index.dtype.kind not in "iuOT":
        return False
    return bool((locate(model.ids[1], as_ids("the index", list(map(str, index)))) >= 0).any())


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
