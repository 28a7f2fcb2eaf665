"""Judging a model's lists, and those of popularity, by cells that were held out."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Backend, Pattern, chunks, on_host
from gnlr.completion.model import Model, entries_of, factorization_of
from gnlr.completion.queries.choices import Choices, ranked
from gnlr.completion.queries.recommend import recommend
from gnlr.data.cells import Cells
from gnlr.data.history import History
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn, whole_number
from gnlr.implicit.popularity import RecentCounts
from gnlr.implicit.repeats import dense_counts
from gnlr.patterns import cells_of_rows, has_cells
from gnlr.ranking import Ranking, hits, measures

_LISTED_AT_ONCE = 1 << 20
_MOST_CELLS = 1 << 31  # of those lists' rows, since a device may number them in int32


class ListFigures(NamedTuple):
    """Each array has a last axis for the lengths of the lists, if several were asked for."""

    backend: Backend  # whose sums run over the rows of every process
    ids: np.ndarray
    measures: dict[str, Array]  # of each of this process's rows
    coverage: np.ndarray

    def means(self) -> dict[str, Any]:
        means = dict(zip(self.measures, self._means(self.measures.values()), strict=True))
        return {name: x.tolist() for name, x in (means | {"coverage": self.coverage}).items()}

    def standard_errors(self) -> dict[str, Any]:
        others = max(self.backend.count(len(self.ids)) - 1, 1)
        means = map(self.backend.asarray, self._means(self.measures.values()))
        squares = [(x - mean) ** 2 for x, mean in zip(self.measures.values(), means, strict=True)]
        errors = (np.sqrt(variance / others).tolist() for variance in self._means(squares))
        return dict(zip(self.measures, errors, strict=True))

    def by_row(self, origin: Backend) -> dict[str, Array]:
        measures = {name: self.backend.move(x, origin) for name, x in self.measures.items()}
        return {"ids": self.ids} | measures

    def _means(self, figures: Iterable[Array]) -> np.ndarray:
        backend = self.backend
        sums = backend.allreduce(backend.xp.sum(backend.xp.stack(list(figures)), axis=1))
        return backend.to_host(sums) / backend.count(len(self.ids))


def list_lengths(n: Any) -> np.ndarray:
    if isinstance(n, list | tuple | range) or np.ndim(n) == 1:
        if not len(n):
            raise InputError("n must be a whole number, or a list that has some")
        return np.array([whole_number("each of n", each, 1) for each in n])
    return np.array(whole_number("n", n, 1))


def judged_lists(
    model: Model,
    cells: Cells,
    lengths: np.ndarray,
    history: History | None = None,
    keep_seen: bool = False,
) -> tuple[ListFigures, ListFigures]:
    """Judge the model's lists, and those of popularity, where the model lies.

    `history` is that of the model's data, if it was not given times.
    """
    entries = entries_of(model)
    backend = entries.backend
    history = entries.model.history or history
    (filled,) = np.nonzero(on_host(cells.pattern.counts))
    rows, wanted = _in_positions(model, cells, filled, keep_seen)
    choices = Choices(keep_seen=keep_seen)
    n = int(lengths.max())
    moments = history.now(rows) if history else np.full(len(rows), np.nan)
    if history and cells.events.times is not None and len(rows):
        starts = on_host(cells.events.pattern.offsets)[filled]
        moments = np.minimum.reduceat(on_host(cells.events.times)[:], starts)
    popularity = _popularity(backend, entries.counts[1], history)

    def by_model(part: slice) -> Ranking:
        return recommend(entries.for_lists, rows[part], n, choices, moments[part])

    def by_popularity(part: slice) -> Ranking:
        def scores(some: slice, *_: Any) -> Array:
            popular = popularity(moments[part][some])
            if not (keep_seen and entries.repeats):
                return popular
            own = dense_counts(backend, entries.repeats.of_rows(rows[part][some]))
            return own + popular / (2 * backend.xp.max(popular) + 1e-30)

        asked = backend.asarray(rows[part])
        return ranked(backend, scores, None, entries.seen, asked, n, choices)

    def judge(lists: Callable[[slice], Ranking]) -> ListFigures:
        shared = cells.shared(backend)
        measures, coverage = _figures(shared, lists, wanted, lengths)
        return ListFigures(shared, on_host(cells.row_ids)[filled], measures, coverage)

    return judge(by_model), judge(by_popularity)


def _figures(
    shared: Backend, lists: Callable[[slice], Ranking], wanted: Pattern, lengths: np.ndarray
) -> tuple[dict[str, Array], np.ndarray]:
    """Return each row's measures, and the share of the columns that are on any list."""
    backend = shared.local
    xp = backend.xp
    count = wanted.shape[0]
    width = wanted.shape[1] - 1
    depths = lengths.ravel().tolist()
    longest = min(max(depths), width)

    are_hits = [xp.zeros((0, longest), dtype=xp.bool)]
    is_covered = xp.zeros((len(depths), width + 1), dtype=xp.bool)
    for part in chunks(count, min(_LISTED_AT_ONCE // longest, _MOST_CELLS // (width + 1))):
        ranking = lists(part)
        are_hits.append(hits(backend, ranking, backend.place(cells_of_rows(wanted, np.r_[part]))))
        listed = xp.astype(xp.where(ranking.scores > -np.inf, ranking.columns, width), xp.int32)
        occurs = [backend.occurs(xp.reshape(listed[:, :k], (-1,)), width + 1) for k in depths]
        is_covered = is_covered | xp.stack(occurs)

    by_depth = [measures(xp.concat(are_hits), backend.asarray(wanted.counts), k) for k in depths]
    by_row = {
        name: xp.reshape(
            xp.stack([each[name] for each in by_depth], axis=1), (count, *lengths.shape)
        )
        for name in by_depth[0]
    }
    is_covered = shared.to_host(shared.allreduce(xp.astype(is_covered, xp.float32))) > 0
    return by_row, is_covered[:, :width].mean(axis=1).reshape(lengths.shape)


def _popularity(
    backend: Backend, counts: np.ndarray, history: History | None
) -> Callable[[np.ndarray], Array]:
    """Make a function that gives a row of scores for each moment."""
    xp = backend.xp
    if history is None:
        row = backend.asarray(counts[None, :], np.float32)
        return lambda moments: xp.tile(row, (len(moments), 1))
    recent = RecentCounts(history, history.half_life)

    def scores(moments: np.ndarray) -> Array:
        distinct, places = np.unique_inverse(np.minimum(moments, history.end))
        table = backend.asarray(np.array([*map(recent.at, distinct)], np.float32))
        return xp.take(table, backend.asarray(places), axis=0)

    return scores


def _in_positions(
    model: Model, cells: Cells, filled: np.ndarray, keep_seen: bool
) -> tuple[np.ndarray, Pattern]:
    """The model's rows for the filled ones, and their cells. Unknown columns lie past the last."""
    fitted = factorization_of(model)
    rows = locate(fitted.ids[0], on_host(cells.row_ids)[filled]).astype(np.int64)
    pattern = cells_of_rows(cells.pattern, filled)
    width = len(fitted.ids[1])
    columns = locate(fitted.ids[1], on_host(cells.col_ids))[pattern.indices]
    wanted = Pattern(pattern.offsets, np.where(columns < 0, width, columns), (len(rows), width + 1))
    if model.feedback == "implicit":  # otherwise the predictions warn
        entries_of(model).warn_of_unknown(rows < 0, "held-out rows are", cells.ids)
        seen = cells_of_rows(fitted.seen, np.full(len(rows), -1) if keep_seen else rows)
        repeated = has_cells(seen, HOST.entry_rows(wanted), columns) & (columns >= 0)
        for lost, why in (
            (columns < 0, "columns that the model lacks"),
            (repeated, "the training data too"),
        ):
            count = np.count_nonzero(lost)
            if count:
                warn(f"{count:,} of {len(lost):,} held-out cells are in {why}, and count as missed")
    return rows, wanted


def share_of_repeats(model: Model, cells: Cells) -> float:
    """Find the share of the cells, over every process, that the model has too."""
    fitted = factorization_of(model)
    own = on_host(cells.backend.entry_rows(cells.pattern)), on_host(cells.pattern.indices)[:]
    seen = cells_of_rows(fitted.seen, locate(fitted.ids[0], on_host(cells.row_ids)))
    columns = locate(fitted.ids[1], on_host(cells.col_ids))[own[1]]
    repeats = np.count_nonzero(has_cells(seen, own[0], columns) & (columns >= 0))
    return cells.backend.count(repeats) / cells.backend.count(cells.pattern.size)
