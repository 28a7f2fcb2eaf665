"""The best columns of rows that a model has, and of visitors."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Pattern, Sparse, backend_of, chunks, on_host
from gnlr.completion.queries.choices import Choices, ranked
from gnlr.completion.queries.entries import Entries, products
from gnlr.completion.queries.visitor import Visitor
from gnlr.data.text import is_text
from gnlr.implicit.reranking import Adjustment, asked_by_visitor, asked_of, combined
from gnlr.patterns import cells_of_rows
from gnlr.ranking import Ranking


class _Askers(NamedTuple):
    """Each function takes a chunk of the `rows`, which are those of `seen`."""

    rows: Array
    seen: Pattern
    left: Callable[[slice], Array] | None  # None stands for one unknown row
    adjustment: Callable[[slice], Adjustment]
    events: Callable[[slice], Sparse]


def recommend(
    entries: Entries, rows: Array, n: int, choices: Choices, moments: np.ndarray | None = None
) -> Ranking:
    """The scores are those that order the lists."""
    positions = on_host(rows)
    rows = entries.backend.asarray(rows, np.int64)
    is_cold = len(positions) == 1 and positions[0] < 0
    askers = _Askers(
        rows,
        entries.seen,
        left=None if is_cold else lambda part: entries.left(rows[part]),
        adjustment=lambda part: adjustment_of(
            entries, positions[part], None if moments is None else moments[part]
        ),
        events=lambda part: entries.repeats.of_rows(positions[part]),  # type: ignore[union-attr]
    )
    return _lists(entries, askers, n, choices)


def adjustment_of(entries: Entries, rows: np.ndarray, moments: np.ndarray | None) -> Adjustment:
    model = entries.model
    if not entries.rerankers:
        return Adjustment()
    asked = asked_of(rows, cells_of_rows(model.seen, rows), model.history, moments)
    return combined(entries.rerankers, asked)


def recommend_for(entries: Entries, visitor: Visitor | None, n: int, choices: Choices) -> Ranking:
    backend = entries.backend
    if visitor is None:
        return recommend(entries, backend.asarray(np.full(1, -1)), n, choices)
    asked = asked_by_visitor(visitor.oldest_first, visitor.cells, entries.model.history)
    askers = _Askers(
        backend.asarray(np.zeros(1, int)),
        visitor.cells,
        left=lambda _: entries.visitor(visitor.left, visitor.cells),
        adjustment=lambda _: combined(entries.rerankers, asked),
        events=lambda _: Sparse(visitor.cells, visitor.counts),
    )
    return _lists(entries, askers, n, choices)


def _lists(entries: Entries, askers: _Askers, n: int, choices: Choices) -> Ranking:
    backend = entries.backend
    rows, seen, left, adjustment, events = askers
    repeats = entries.repeats if choices.keep_seen else None
    if repeats:
        choices = choices._replace(needs_all_scores=True)
    elif left and len(rows) == 1 and not choices.are_few and entries.shortlist:
        hidden = cells_of_rows(seen, np.full(1, -1) if choices.keep_seen else rows)
        return _by_shortlist(entries, left(slice(1)), adjustment(slice(1)), hidden, n, choices)

    def scores_of(part: slice, right: Array, columns: Any) -> Array:
        if left is None:
            return adjustment(part).of(entries.cold_scores[:, columns].copy(), columns)
        scores = adjustment(part).of(products(left(part), right), columns)
        return repeats.added_to(backend, scores, events(part)) if repeats else scores

    return ranked(backend, scores_of, entries.every_right, seen, rows, n, choices)


def with_ratings(entries: Entries, ranking: Ranking, left: Callable[[slice], Array]) -> Ranking:
    """Keep the order of some lists, but give them the scores of these entries."""
    backend = entries.backend
    xp = backend.xp
    count, length = ranking.columns.shape
    scores = xp.empty_like(ranking.scores)
    for part in chunks(count, backend.cache_numbers // (length * entries.model.rank + 1)):
        right = entries.right(xp.reshape(ranking.columns[part], (-1,)))
        right = xp.reshape(right, (part.stop - part.start, length, right.shape[1]))
        scores[part] = (right @ left(part)[:, :, None])[:, :, 0]
    return ranking._replace(scores=xp.where(xp.isinf(ranking.scores), ranking.scores, scores))


def _by_shortlist(
    entries: Entries, left: Array, adjustment: Adjustment, hidden: Pattern, n: int, choices: Choices
) -> Ranking:
    assert entries.shortlist is not None
    is_out = np.full(hidden.shape[1], choices.among is not None)
    for cells, is_banned in ((choices.among, False), (choices.exclude, True), (hidden, True)):
        if cells is not None:
            is_out[cells.indices] = is_banned
    columns = entries.shortlist.of(left[0], n, adjustment, is_out)
    (scores,) = adjustment.of(left @ entries.every_right[columns].T, columns)
    best = np.argsort(-scores, kind="stable")[None, :n]
    return Ranking(columns[best], scores[best])


def as_lists(entries: Entries, ranking: Ranking, side: int, asked: Any) -> tuple[Any, Any]:
    """The ids and the scores of each line, where the ids that were `asked` for lie."""
    backend = entries.backend
    ids = entries.model.ids[side]
    data_backend = backend_of(asked)
    ids_backend = backend_of(ids)
    scores = backend.move(ranking.scores, data_backend)
    lengths = on_host(backend.xp.count_nonzero(ranking.scores != -math.inf, axis=1))
    found = ids[backend.move(ranking.columns, ids_backend)]
    if not is_text(found):
        found = ids_backend.move(found, data_backend)
    found = _lines(found, lengths)
    scores = _lines(scores, lengths)
    if entries.model.numbered[side]:
        found = [*map(partial(entries.model.as_given, side), found)]
    return (found[0], scores[0]) if asked.ndim == 0 else (found, scores)


def _lines(table: Array, lengths: np.ndarray) -> list[Array]:
    """Each row of a table, cut to its length. Nearly all are full, and need no second view."""
    lines = list(table)
    for row in np.flatnonzero(lengths < table.shape[1]).tolist():
        lines[row] = lines[row][: lengths[row]]
    return lines
