"""Each row's best columns, among those that it may have."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Compact, Pattern, backend_of, on_host
from gnlr.completion.queries.entries import Entries
from gnlr.data.ids import as_ids, locate
from gnlr.errors import InputError, warn
from gnlr.factorization.reranking import Adjustment, asked_of, combined
from gnlr.patterns import cells_of_rows
from gnlr.ranking import Ranking, best_columns


class Choices(NamedTuple):
    """The patterns are on the host. Each has one row for all, or one for each."""

    among: Pattern | None = None
    exclude: Pattern | None = None
    keep_seen: bool = False


def column_lists(name: str, given: Any, col_ids: Array, rows: int) -> Pattern | None:
    """From the ids that a user gave as `among` or `exclude`."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        raise InputError(f"{name} must be one list of ids, or a list for each row, not a mapping")
    lists = _split_up(given)
    if len(lists) not in (1, rows):
        raise InputError(f"{name} has {len(lists):,} lists, but there are {rows:,} rows")
    ids = [on_host(as_ids(name, each)).ravel() for each in lists]
    filled = [each for each in ids if len(each)] or [np.zeros(0, np.int64)]
    if len({each.dtype.kind for each in filled}) > 1:
        filled = [each.astype(str) for each in filled]
    columns = on_host(locate(col_ids, np.concat(filled)))
    if name == "among" and (unknown := np.count_nonzero(columns < 0)):
        warn(f"{unknown:,} of {len(columns):,} ids in among are not in the model, and are left out")
    offsets = np.cumulative_sum([len(each) for each in ids], include_initial=True)
    return _renumbered(Pattern(offsets, columns, (len(ids), 0)), columns, len(col_ids))


def _split_up(given: Any) -> list[Any]:
    def is_list(thing: Any) -> bool:
        is_text = isinstance(thing, str | bytes)
        return isinstance(thing, Iterable) and not is_text and getattr(thing, "ndim", 1) > 0

    def plain(ids: Any) -> Any:
        return list(ids) if is_list(ids) and not hasattr(ids, "dtype") else ids

    given = plain(given)
    first = next(iter(given), None) if is_list(given) else None
    return [plain(each) for each in given] if is_list(first) else [given]


def recommend(
    entries: Entries, rows: Array, n: int, choices: Choices, moments: np.ndarray | None = None
) -> Ranking:
    backend, right, model = entries.backend, entries.every_right, entries.model
    rerankers, positions = entries.rerankers, on_host(rows)

    def adjustment(part: slice) -> Adjustment:
        if not rerankers:
            return Adjustment()
        own = positions[part], cells_of_rows(model.seen, positions[part]), model.history
        return combined(rerankers, asked_of(*own, None if moments is None else moments[part]))

    if len(rows) != 1 or choices.among is not None or entries.shortlist is None:

        def scores_of(part: slice, right: Array, columns: Any) -> Array:
            return adjustment(part).of(backend, entries.left(rows[part]) @ right.T, columns)

        return _ranked(backend, scores_of, right, model.seen, rows, n, choices)
    hidden = cells_of_rows(model.seen, np.full(1, -1) if choices.keep_seen else rows).indices
    hidden = hidden if choices.exclude is None else np.append(hidden, choices.exclude.indices)
    (left,), adjusted = entries.left(rows), adjustment(slice(1))
    columns = entries.shortlist.of(left, n + len(hidden), adjusted)
    columns = columns[~np.isin(columns, hidden)]
    (scores,) = adjusted.of(backend, (right[columns] @ left)[None], columns)
    best = np.argsort(-scores, kind="stable")[None, :n]
    return Ranking(columns[best], scores[best])


def _ranked(
    backend: Backend,
    scored: Callable[[slice, Array, Any], Array],
    right: Array,
    seen: Pattern,
    rows: Array,
    n: int,
    choices: Choices,
) -> Ranking:
    """`scored` is given a stretch of the `rows`, a part of `right`, and which columns that has."""
    xp, (among, exclude, keep_seen) = backend.xp, choices
    candidates: Any = slice(None)
    places = backend.asarray(np.full(len(rows), -1)) if keep_seen else rows
    is_here = isinstance(seen.indices, (xp.ndarray, Compact) if xp is np else xp.ndarray)
    if among is not None or not is_here:
        seen, places = cells_of_rows(seen, on_host(places)), xp.arange(len(rows), dtype=xp.int64)
    if among is not None:  # only these columns are scored at all
        candidates = np.unique(among.indices if among.size else 0)
        numbers = np.full(seen.shape[1], -1)
        numbers[candidates] = np.arange(len(candidates))
        seen, among = (_renumbered(p, numbers[p.indices], len(candidates)) for p in (seen, among))
        exclude = exclude and _renumbered(exclude, numbers[exclude.indices], len(candidates))
        right = right[backend.asarray(candidates)]

    def scores_of(part: slice) -> Array:
        scores = scored(part, right, candidates)
        if among is not None:
            allowed = _cells_in(backend, among, part)
            scores, every = xp.full_like(scores, -math.inf), scores
            scores[allowed] = every[allowed]
        if exclude is not None:
            scores[_cells_in(backend, exclude, part)] = -math.inf
        return scores

    columns, scores = best_columns(backend, scores_of, backend.place(seen), places, n)
    return Ranking(columns if among is None else backend.asarray(candidates)[columns], scores)


def as_lists(backend: Backend, ranking: Ranking, ids: Array, asked: Any) -> tuple[Any, Any]:
    """The ids and the scores of each line, where the ids that were `asked` for lie."""
    home, ids_home = backend_of(asked), backend_of(ids)
    scores = backend.move(ranking.scores, home)
    lengths = home.to_host(home.xp.count_nonzero(scores != -math.inf, axis=1)).tolist()
    found = ids[backend.move(ranking.columns, ids_home)]
    found = found if found.dtype.kind == "U" else ids_home.move(found, home)
    found, scores = (
        [line[:length] for line, length in zip(table, lengths, strict=True)]
        for table in (found, scores)
    )
    return (found[0], scores[0]) if asked.ndim == 0 else (found, scores)


def _renumbered(pattern: Pattern, columns: np.ndarray, width: int) -> Pattern:
    """With these columns in place of its own, and without the cells whose column is −1."""
    kept = np.flatnonzero(columns >= 0)
    offsets = np.searchsorted(kept, pattern.offsets)
    return Pattern(offsets, columns[kept].astype(np.int32), (pattern.shape[0], width))


def _cells_in(backend: Backend, lists: Pattern, part: slice) -> tuple[Any, Array]:
    """An index into the scores of a stretch of rows."""
    if lists.shape[0] == 1:
        return slice(None), backend.asarray(lists.indices)
    offsets = lists.offsets[part.start : part.stop + 1]
    rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return backend.asarray(rows), backend.asarray(lists.indices[offsets[0] : offsets[-1]])
