"""Merging new cells into a model's own, so that data which comes twice counts once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnlr.backend import Pattern, on_host
from gnlr.completion.factorization import Factorization
from gnlr.completion.record import Record
from gnlr.data.cells import Cells
from gnlr.data.history import History
from gnlr.data.ids import locate
from gnlr.errors import InputError
from gnlr.patterns import bounds_of_rows, spans, with_rows

UNCHANGED, CHANGED, ADDED = range(3)  # what has become of a cell

_NO_TIME = -1e15  # of a rating that came with none


class Merged(NamedTuple):
    """The model's record has NaN for any values that an old model did not keep."""

    model: Factorization
    states: np.ndarray  # of each of its cells


def merged_into(model: Factorization, data: Cells, replaces: bool) -> Merged:
    """The model has all the ids. If the data `replaces`, it is the whole of each of its rows."""
    history = model.history
    if history:
        data, history = _with_new_events(model, history, data, replaces)
    rows, columns = _positions(model, data)
    touched, places = np.unique_inverse(rows)
    record = model.record or Record(np.full(model.seen.size, np.nan))
    record, new = _alike(model, record, Record(data.values, data.weights, data.times).on_host())

    # Number the cells that these rows will have, old and new.
    width = model.seen.shape[1]
    starts, counts = bounds_of_rows(model.seen, touched)
    counts = counts * (not replaces)
    _, sources = spans(starts, counts)
    old_keys = np.arange(len(touched)).repeat(counts) * width + model.seen.indices[sources]
    keys, at = np.unique_inverse(np.concat([old_keys, places * width + columns]))
    old_at, new_at = np.split(at, [len(sources)])

    own = Record._make(x if x is None else np.zeros(len(keys), x.dtype) for x in record)
    states = np.full(len(keys), ADDED, np.int8)
    states[old_at] = UNCHANGED
    for vector, whole in zip(own, record, strict=True):
        if vector is not None:
            vector[old_at] = whole[sources]
    _write(own, states, new_at, new, are_events=model.likelihood.feedback == "implicit")

    offsets = np.searchsorted(keys, np.arange(len(touched) + 1) * width)
    cells = Pattern(offsets, (keys % width).astype(np.int32), (len(touched), width))
    pairs = [pair for pair in zip(record, own, strict=True) if pair[0] is not None]
    unchanged = np.full(model.seen.size, UNCHANGED, np.int8)
    seen, (states, *vectors) = with_rows(model.seen, touched, cells, (unchanged, states), *pairs)
    record = Record._make(x if x is None else vectors.pop(0) for x in record)
    return Merged(replace(model, seen=seen, record=record, history=history), states)


def _positions(model: Factorization, data: Cells) -> list[np.ndarray]:
    own = on_host(data.backend.entry_rows(data.pattern)), on_host(data.pattern.indices)[:]
    return [locate(model.ids[k], on_host(data.ids[k]))[own[k]].astype(np.int64) for k in (0, 1)]


def _with_new_events(
    model: Factorization, history: History, data: Cells, replaces: bool
) -> tuple[Cells, History]:
    """Drop the events that the history has, and add the rest. Those with no times happen now."""
    rows, columns = _positions(model, data.events)
    if data.times is None:
        return data, history.joined(rows, columns, history.now(rows), replaces)
    times = on_host(data.events.times)[:]
    is_new = replaces | ~history.has(rows, columns, times)
    history = history.joined(rows[is_new], columns[is_new], times[is_new], replaces)
    return data.of_events(data.backend.asarray(is_new)), history


def _alike(model: Factorization, record: Record, new: Record) -> tuple[Record, Record]:
    """Give both the same vectors, of the same types."""
    usual_weight = 1.0 if model.likelihood.feedback == "implicit" else model.units.weight
    if not model.term("times"):
        new = new._replace(times=None)
    pairs = []
    for old, added, filler in zip(record, new, (0, usual_weight, _NO_TIME), strict=True):
        if old is not None or added is not None:
            old = np.full(model.seen.size, filler) if old is None else old
            added = np.full(len(new.values), filler) if added is None else added
            with np.errstate(over="ignore"):
                added = added.astype(old.dtype)
        pairs.append((old, added))
    return Record._make(old for old, _ in pairs), Record._make(added for _, added in pairs)


def _write(own: Record, states: np.ndarray, at: np.ndarray, new: Record, are_events: bool) -> None:
    """Counts add up, and of two ratings the later stands. This works in place."""
    is_added = states[at] == ADDED
    is_taken = np.ones(len(at), bool)
    if are_events:
        with np.errstate(over="ignore"):
            new = new._replace(values=own.values[at] + new.values)
        is_taken = ~np.isnan(new.values)
    elif new.times is not None:
        is_taken = is_added | (new.times >= own.times[at]) | (new.times == _NO_TIME)
    if np.isinf(new.values).any():
        raise InputError(f"the values are too large for the model's type, {own.values.dtype}")

    is_same = own.values[at] == new.values
    if new.weights is not None:
        is_same &= own.weights[at] == new.weights
    if new.times is not None:
        is_taken &= is_added | ~is_same | (new.times != _NO_TIME)
    states[at[is_taken & ~is_same & ~is_added]] = CHANGED
    for vector, added in zip(own, new, strict=True):
        if vector is not None:
            vector[at[is_taken]] = added[is_taken]
