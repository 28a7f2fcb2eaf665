"""Judging a model's lists, and those of popularity, by cells that were held out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import HOST, Backend, Pattern, chunks, host_backend, on_host
from gnlr.completion.model import Model, entries_of, factorization_of
from gnlr.completion.queries.choices import Choices
from gnlr.completion.queries.recommend import recommend
from gnlr.data.cells import Cells
from gnlr.data.history import History
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn, whole_number
from gnlr.implicit.popularity import RecentCounts
from gnlr.patterns import cells_of_rows, has_cells
from gnlr.ranking import Ranking, best_columns, hits, measures

_LISTED_AT_ONCE = 1 << 20


class ListFigures(NamedTuple):
    """Each array has a last axis for the lengths of the lists, if several were asked for."""

    host: Backend  # whose sums run over the rows of every process
    ids: np.ndarray
    measures: dict[str, np.ndarray]  # of each of this process's rows
    coverage: np.ndarray

    def means(self) -> dict[str, Any]:
        means = {name: self._mean(each) for name, each in self.measures.items()}
        return {name: x.tolist() for name, x in (means | {"coverage": self.coverage}).items()}

    def standard_errors(self) -> dict[str, Any]:
        others = max(self.host.count(len(self.ids)) - 1, 1)
        spreads = {name: self._mean((x - self._mean(x)) ** 2) for name, x in self.measures.items()}
        return {name: np.sqrt(each / others).tolist() for name, each in spreads.items()}

    def by_row(self) -> dict[str, np.ndarray]:
        return {"ids": self.ids} | self.measures

    def _mean(self, figures: np.ndarray) -> np.ndarray:
        sums = self.host.allreduce(figures.sum(axis=0, keepdims=True))
        return sums[0] / self.host.count(len(figures))


def list_lengths(n: Any) -> np.ndarray:
    if isinstance(n, list | tuple | range) or np.ndim(n) == 1:
        if not len(n):
            raise InputError("n must be a whole number, or a list that has some")
        return np.array([whole_number("each of n", each, 1) for each in n])
    return np.array(whole_number("n", n, 1))


def judged_lists(
    model: Model, cells: Cells, lengths: np.ndarray, history: History | None = None
) -> tuple[ListFigures, ListFigures]:
    """The model's, and popularity's. `history` is that of its data, if it was not given times."""
    entries = entries_of(model)
    fitted = factorization_of(model)
    host = cells.shared(HOST)
    (filled,) = np.nonzero(on_host(cells.pattern.counts))
    history = fitted.history or history
    rows, wanted = _in_positions(model, cells, filled)
    moments = np.full(len(rows), history.end if history else np.nan)
    n = int(lengths.max())
    if history and (events := cells.events).times is not None and len(rows):
        starts = on_host(events.pattern.offsets)[filled]
        moments = np.minimum.reduceat(on_host(events.times)[:], starts)
    popular = _popularity(entries.counts[1], history)

    def own(part: slice) -> Ranking:
        return recommend(entries, entries.backend.asarray(rows[part]), n, Choices(), moments[part])

    def rival(part: slice) -> Ranking:
        seen = cells_of_rows(fitted.seen, rows[part])
        given = seen, np.arange(seen.shape[0]), n
        return best_columns(host_backend(), lambda some: popular(moments[part][some]), *given)

    def judged(lists: Callable[[slice], Ranking]) -> ListFigures:
        width = fitted.seen.shape[1]
        found = [np.zeros((0, min(n, width)), bool)]
        best_places = np.full(width, np.inf)
        for part in chunks(len(rows), _LISTED_AT_ONCE // min(n, width)):
            ranking = Ranking(*map(on_host, lists(part)))
            found.append(hits(ranking, cells_of_rows(wanted, np.r_[part])))
            is_listed = ranking.scores > -np.inf
            np.minimum.at(best_places, ranking.columns[is_listed], 1.0 * np.nonzero(is_listed)[1])
        each = [measures(np.concat(found), wanted.counts, k) for k in lengths.ravel().tolist()]
        shape = len(rows), *lengths.shape
        by_row = {name: np.stack([x[name] for x in each], 1).reshape(shape) for name in each[0]}
        is_covered = host.allreduce(1.0 * (best_places < lengths[..., None])) > 0
        return ListFigures(host, on_host(cells.row_ids)[filled], by_row, is_covered.mean(axis=-1))

    return judged(own), judged(rival)


def _popularity(counts: np.ndarray, history: History | None) -> Callable[[np.ndarray], np.ndarray]:
    """A row of scores for each moment."""
    if history is None:
        return lambda moments: np.tile(counts.astype(np.float32), (len(moments), 1))
    recent = RecentCounts(history, history.half_life)

    def scores(moments: np.ndarray) -> np.ndarray:
        distinct, places = np.unique_inverse(np.minimum(moments, history.end))
        return np.array([*map(recent.at, distinct)], np.float32)[places]

    return scores


def _in_positions(model: Model, cells: Cells, filled: np.ndarray) -> tuple[np.ndarray, Pattern]:
    """The model's rows for the filled ones, and their cells. Unknown columns lie past the last."""
    fitted = factorization_of(model)
    rows = locate(fitted.ids[0], on_host(cells.row_ids)[filled]).astype(np.int64)
    pattern = cells_of_rows(cells.pattern, filled)
    width = len(fitted.ids[1])
    columns = locate(fitted.ids[1], on_host(cells.col_ids))[pattern.indices]
    wanted = Pattern(pattern.offsets, np.where(columns < 0, width, columns), (len(rows), width + 1))
    if model.feedback == "implicit":  # otherwise the predictions warn
        entries_of(model).warn_of_unknown(rows < 0, "held-out rows are", cells.ids)
        seen = cells_of_rows(fitted.seen, rows)
        repeated = has_cells(seen, HOST.entry_rows(wanted), columns) & (columns >= 0)
        for lost, why in (
            (columns < 0, "columns that the model lacks"),
            (repeated, "the training data too"),
        ):
            count = np.count_nonzero(lost)
            if count:
                warn(f"{count:,} of {len(lost):,} held-out cells are in {why}, and count as missed")
    return rows, wanted
