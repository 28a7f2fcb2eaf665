"""Making room in a model for more ids, and saying what can be said of them without any cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, on_host
from gnlr.completion.context.features import Features
from gnlr.completion.model_format import Contents
from gnlr.completion.queries.deviations import stranger_variance
from gnlr.completion.queries.entries import Entries
from gnlr.data.ids import joined, locate
from gnlr.solvers.problem import Factors
from gnlr.solvers.row_rule import RowRule


def enlarged(
    backend: Backend, model: Contents, more_ids: Sequence[Sequence[Array]]
) -> tuple[Contents, list[np.ndarray]]:
    """A copy, in which each new id is like an unknown one; and where the old ids now lie."""
    home, ids, places = backend_of(model.row_ids), [], []
    for known, lists in zip((model.row_ids, model.col_ids), more_ids, strict=True):
        known, old = on_host(known), np.arange(len(known))
        for added in lists:
            known, moved, _ = joined(known, on_host(added))
            old = moved[old]
        ids.append(known if known.dtype.kind == "U" else home.asarray(known))
        places.append(old)

    def with_room(side: int, array: Array, filler: Array) -> Array:
        place = backend_of(array)
        larger = place.xp.empty((len(ids[side]), *array.shape[1:]), dtype=array.dtype)
        larger[...] = filler
        larger[place.asarray(places[side])] = array
        return larger

    rule, time, entries = model.rule, model.time, Entries(backend, model)
    if rule is not None and (per_id := rule.per_id) is not None:
        fillers = [0 if model.is_implicit else stranger_variance(backend, model, k) for k in (0, 1)]
        rule = rule.with_per_id(Factors(*(with_room(k, per_id[k], fillers[k]) for k in (0, 1))))
    if time is not None:
        time = time._replace(
            owners=(with_room(0, time.owners[0], -1), with_room(1, time.owners[1], -1))
        )
    rows, columns = (
        each
        if each is None or each.prior is None
        else each._replace(
            prior_means=with_room(k, each.prior_means, backend.xp.mean(each.prior_means, axis=0))
        )
        for k, each in enumerate(model.features)
    )
    return replace(
        model,
        row_ids=ids[0],
        col_ids=ids[1],
        factors=Factors(*(with_room(k, model.factors[k], entries.stranger(k)) for k in (0, 1))),
        seen=_moved(backend, model.seen, places, (len(ids[0]), len(ids[1]))),
        rule=rule,
        time=time,
        features=(rows, columns),
    ), places


def with_features(
    backend: Backend, model: Contents, side: int, features: Features, is_bare: np.ndarray
) -> None:
    """Changes the model in place. Of the ids with features, the bare ones get their factors."""
    rule, ids = model.features[side], on_host((model.row_ids, model.col_ids)[side])
    assert rule is not None
    positions = np.unique(locate(ids, features.ids))
    design = features.design(backend, ids[positions], rule.alone.dtype)
    if rule.prior is not None:
        rule.prior_means[backend.asarray(positions)] = design.times(rule.prior)
    bare, stretch = (
        backend.asarray(positions[is_bare[positions]]),
        model.units.stretch(model.rank, model.biased),
    )
    factor = design.times(rule.alone)[backend.asarray(is_bare[positions])]
    model.factors[side][bare] = factor * backend.asarray(stretch)
    if isinstance(model.rule, RowRule) and (variances := model.rule.per_id) is not None:
        # The fitted rows that it was learned from were themselves uncertain.
        variances[side][bare] = rule.alone_variance + backend.xp.mean(variances[side], axis=0)


def _moved(
    backend: Backend, seen: Pattern, places: list[np.ndarray], shape: tuple[int, int]
) -> Pattern:
    (rows, columns), counts, indices = places, np.zeros(shape[0], np.int64), seen.indices
    counts[rows] = on_host(seen.counts)
    if (np.diff(rows) < 0).any():  # integer ids became text, which sorts otherwise
        order = np.argsort(np.repeat(rows, counts[rows]), kind="stable")
        indices = backend.asarray(np.asarray(on_host(indices))[order])
    if (columns != np.arange(len(columns))).any():
        indices = backend.asarray(columns.astype(np.int32)[np.asarray(on_host(indices))])
    return Pattern(
        backend_of(seen.offsets).asarray(np.cumulative_sum(counts, include_initial=True)),
        indices,
        shape,
    )
