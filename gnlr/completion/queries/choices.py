"""Which columns a list may have, and ranking only those."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Compact, Pattern, on_host
from gnlr.data.ids import as_ids, locate
from gnlr.data.text import concatenated, is_text
from gnlr.errors import InputError, warn
from gnlr.patterns import cells_of_rows
from gnlr.ranking import Ranking, best_columns

_FEW = 8  # columns for each that may be chosen, from which it pays to score only those


class Choices(NamedTuple):
    """The patterns are on the host. Each has one row for all, or one for each."""

    among: Pattern | None = None
    exclude: Pattern | None = None
    keep_seen: bool = False
    needs_all_scores: bool = False

    @property
    def are_few(self) -> bool:
        if self.among is None or self.needs_all_scores:
            return False
        return _FEW * self.among.size < math.prod(self.among.shape)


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
    if len({each.dtype.kind for each in filled}) > 1 or is_text(filled[0]):
        filled = [concatenated(filled)]
    columns = on_host(locate(col_ids, np.concat(filled)))
    if name == "among" and (unknown := np.count_nonzero(columns < 0)):
        warn(f"{unknown:,} of {len(columns):,} ids in among are not in the model, and are left out")
    offsets = np.cumulative_sum([len(each) for each in ids], include_initial=True)
    return _renumbered(Pattern(offsets, columns, (len(ids), 0)), columns, len(col_ids))


def plain_ids(ids: Any) -> Any:
    """A list, in place of a set, a range or the like."""
    if isinstance(ids, range):
        return np.arange(ids.start, ids.stop, ids.step)
    if isinstance(ids, Mapping):
        raise InputError("ids must be a list, and not a mapping; give its keys")
    return list(ids) if _is_list(ids) and not hasattr(ids, "dtype") else ids


def _is_list(thing: Any) -> bool:
    is_text = isinstance(thing, str | bytes)
    return isinstance(thing, Iterable) and not is_text and getattr(thing, "ndim", 1) > 0


def _split_up(given: Any) -> list[Any]:
    given = plain_ids(given)
    first = next(iter(given), None) if _is_list(given) else None
    if _is_list(first):
        return [plain_ids(each) for each in given]
    return [given]


def ranked(
    backend: Backend,
    scored: Callable[[slice, Array, Any], Array],
    right: Array,
    seen: Pattern,
    rows: Array,
    n: int,
    choices: Choices,
) -> Ranking:
    """`scored` is given a chunk of the `rows`, a part of `right`, and which columns that has."""
    xp = backend.xp
    among, exclude, keep_seen, _ = choices
    places = backend.asarray(np.full(len(rows), -1)) if keep_seen else rows
    is_here = isinstance(seen.indices, (xp.ndarray, Compact) if xp is np else xp.ndarray)
    candidates: Any = slice(None)
    if choices.are_few or not is_here:
        seen = cells_of_rows(seen, on_host(places))
        places = xp.arange(len(rows), dtype=xp.int64)
    if among is not None and choices.are_few:
        numbers = np.full(seen.shape[1], -1)
        numbers[among.indices if among.size else 0] = 0
        candidates = np.flatnonzero(numbers == 0)
        numbers[candidates] = np.arange(len(candidates))
        seen, among = (_renumbered(p, numbers[p.indices], len(candidates)) for p in (seen, among))
        exclude = exclude and _renumbered(exclude, numbers[exclude.indices], len(candidates))
        candidates = backend.asarray(candidates)
        right = right[candidates]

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
    return Ranking(candidates[columns] if choices.are_few else columns, scores)


def _renumbered(pattern: Pattern, columns: np.ndarray, width: int) -> Pattern:
    """With these columns in place of its own, and without the cells whose column is −1."""
    kept = np.flatnonzero(columns >= 0)
    offsets = np.searchsorted(kept, pattern.offsets)
    return Pattern(offsets, columns[kept].astype(np.int32), (pattern.shape[0], width))


def _cells_in(backend: Backend, lists: Pattern, part: slice) -> tuple[Any, Array]:
    """An index into the scores of a chunk of rows."""
    if lists.shape[0] == 1:
        return slice(None), backend.asarray(lists.indices)
    offsets = lists.offsets[part.start : part.stop + 1]
    rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return backend.asarray(rows), backend.asarray(lists.indices[offsets[0] : offsets[-1]])
