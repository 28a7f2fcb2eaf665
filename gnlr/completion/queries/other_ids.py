"""A copy of a model with more ids, or with fewer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, backend_of, on_host, sorted_set
from gnlr.completion.factorization import Factorization
from gnlr.completion.queries.entries import Entries
from gnlr.completion.record import Record
from gnlr.completion.renumbering import Renumbering
from gnlr.data.ids import joined, locate
from gnlr.data.text import is_text
from gnlr.errors import InputError
from gnlr.patterns import cells_of_rows, column_counts
from gnlr.solvers.problem import Factors


def enlarged(
    backend: Backend, model: Factorization, more: Sequence[tuple[int, Array]]
) -> tuple[Factorization, list[np.ndarray]]:
    """Each new id, of a side, is like an unknown one. Also gives where the old ids now lie."""
    ids = [*map(on_host, model.ids)]
    places = [*map(np.arange, model.seen.shape)]
    for side, added in more:
        ids[side], moved, _ = joined(ids[side], on_host(added))
        places[side] = moved[places[side]]
    return _renumbered(backend, model, ids, places), places


def without(backend: Backend, model: Factorization, gone: Sequence[np.ndarray]) -> Factorization:
    """`gone` has the positions of rows, and of columns. Any that only those rows had go too."""
    counts = np.bincount(cells_of_rows(model.seen, sorted_set(gone[0])).indices)
    (private,) = np.nonzero((counts > 0) & (counts == column_counts(model.seen)[: len(counts)]))
    gone = [gone[0], np.concat([gone[1], private])]
    ids = []
    places = []
    for side, name in enumerate(("row", "column")):
        is_kept = np.ones(model.seen.shape[side], bool)
        is_kept[gone[side]] = False
        if not is_kept.any():
            raise InputError(f"that would leave the model with no {name}")
        ids.append(_trimmed(on_host(model.ids[side])[is_kept]))
        places.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1))
    smaller = _renumbered(backend, model, ids, places)
    labels = [
        each._replace(ids=_trimmed(each.ids[locate(kept, each.ids) >= 0]))
        for each, kept in zip(model.labels, ids, strict=False)
    ]
    terms = tuple(term.after_forgetting(smaller) for term in smaller.terms)
    smaller = replace(smaller, terms=terms, labels=tuple(labels))
    return smaller.with_factors(smaller.factors)


def _trimmed(ids: np.ndarray) -> np.ndarray:
    """The width of text would tell the length of an id that is gone."""
    if ids.dtype.kind == "U":
        return ids.astype(f"U{np.strings.str_len(ids).max(initial=1)}")
    return ids


def _renumbered(
    backend: Backend, model: Factorization, ids: list[np.ndarray], places: list[np.ndarray]
) -> Factorization:
    moves = Renumbering(places, (len(ids[0]), len(ids[1])))
    rule = model.rule
    entries = Entries(backend, model)
    if rule and rule.variances:
        variances = (moves.rows(k, rule.variances[k], entries.cold_variances(k)) for k in (0, 1))
        rule = rule._replace(variances=Factors(*variances))
    if rule and rule.noise_scales:
        noise_scales = (
            moves.rows(k, rule.noise_scales[k], entries.cold_noise_scale(k)) for k in (0, 1)
        )
        rule = rule._replace(noise_scales=Factors(*noise_scales))
    if rule and rule.covariances:
        covariances = (moves.rows(k, rule.covariances[k], 0) for k in (0, 1))
        rule = rule._replace(covariances=Factors(*covariances))
    history = model.history
    if history:
        events, (times,) = moves.cells(history.pattern, history.times)
        history = replace(history, pattern=events, times=times)
    fitted_counts = model.fitted_counts
    record = model.record and model.record.on_host()
    seen, moved = moves.cells(model.seen, *(x for x in record or () if x is not None))
    if record:
        record = Record._make(x if x is None else moved.pop(0) for x in record)
    rows, columns = (x if is_text(x) else backend_of(model.ids[0]).asarray(x) for x in ids)
    were_integers = (model.numbered[k] or not is_text(model.ids[k]) for k in (0, 1))
    return replace(
        model,
        ids=(rows, columns),
        numbered=tuple(x and is_text(y) for x, y in zip(were_integers, ids, strict=True)),
        factors=Factors(*(moves.rows(k, model.factors[k], entries.cold_row(k)) for k in (0, 1))),
        likelihood=model.likelihood.renumbered(moves),
        terms=tuple(term.renumbered(moves) for term in model.terms),
        seen=seen,
        record=record,
        history=history,
        bounds=model.bounds and model.bounds.renumbered(moves),
        fitted_counts=fitted_counts if fitted_counts is None else moves.rows(1, fitted_counts, 0),
        rule=rule,
    )
