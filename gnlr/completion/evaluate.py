"""Judging a model by cells that it was not fitted to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend import HOST, Array, Pattern, on_host, select_backend, stretches, takes_any_array
from gnlr.completion.model import Model, cells_for, entries_of, factorization_of, home_of
from gnlr.completion.queries.entries import effects
from gnlr.completion.queries.recommend import Choices, rank_columns
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn, whole_number
from gnlr.operators.sampled_maps import sampled_map
from gnlr.ranking import cells_of_rows, has_cells, hits, ndcg

_LISTED_AT_ONCE = 1 << 20
_MEASURES = "recall", "precision", "ndcg", "hit_rate"


@takes_any_array
def evaluate(model: Model, held_out: Any, *, n: int = 10) -> dict[str, Any]:
    """How well a model finds, and predicts, cells that it was not fitted to.

    Each row that has held-out cells gets its `n` best columns, from all those that it does not
    have in the training data. Every held-out cell is one to be found, whatever its rating.

    Parameters
    ----------
    model : Model
        It must be real.
    held_out : anything that `complete` takes
        An unknown row is served as `recommend` serves it, and a cell in an unknown column counts
        as missed. Both warn. Weights are not used. Times count in the errors, if the model has any.
    n : int, default 10
        The length of each row's list.

    Returns
    -------
    dict
        "recall" (the share of a row's cells that are on its list), "precision" (the share of `n`
        that are), "ndcg" and "hit_rate" are averages over the rows. "coverage" is the share of
        columns that are on any list. Explicit feedback also has "rmse" and "mae", over the cells
        and on the scale of the data, even if the loss makes predictions such as log-odds. The
        likelihoods "binary" and "counts" add the means "log_loss" and "deviance".
        "baseline" has the same keys, for lists of the popular columns and for predicting the mean.

    Raises
    ------
    InputError
        If the model is complex, the data cannot be read, or `n` is not a positive whole number.

    Examples
    --------
    >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
    >>> figures = gnlr.evaluate(model, gnlr.Observations([2], [2], [9]), n=1)
    >>> print(figures["recall"], round(figures["rmse"], 2), figures["baseline"]["rmse"])
    1.0 0.0 6.0
    """
    if not isinstance(model, Model):
        raise InputError(f"evaluate takes a Model first, not {type(model).__name__}")
    n = whole_number("n", n, 1)
    entries_of(model).require_real("evaluate")
    with home_of(model):
        cells = cells_for(model, held_out)
        lists, errors = ranking_figures(model, cells, n), error_figures(model, cells)
    baseline = lists.pop("baseline") | errors.pop("baseline")
    return lists | errors | {"baseline": baseline}


def error_figures(model: Model, cells: Cells) -> dict[str, Any]:
    """Like `ranking_figures`, they are over the cells of every process."""
    fitted, host, values = (
        factorization_of(model),
        cells.shared(select_backend("cpu")),
        on_host(cells.values),
    )
    if model.feedback == "implicit":
        return {"baseline": {}}
    fitted.likelihood.check(cells.home, cells.values)
    predictions = fitted.likelihood.expected(scores_at(model, cells)), fitted.average or 0.0
    own, baseline = (fitted.likelihood.errors(host, each, values) for each in predictions)
    return own | {"baseline": baseline}


def scores_at(model: Model, cells: Cells) -> np.ndarray:
    """Ids are looked up once each, and not once for each cell."""
    entries, fitted, ids = (
        entries_of(model),
        factorization_of(model),
        (cells.row_ids, cells.col_ids),
    )
    backend, pattern = entries.backend, entries.backend.place(cells.pattern)
    rows, cols = (backend.asarray(locate(fitted.ids[k], on_host(ids[k]))) for k in (0, 1))
    left, right = entries.left(rows), backend.conj(entries.right(cols))
    scores = on_host(sampled_map(backend, pattern, left.dtype, 1).apply(left, right))
    if entries.has_effects(cells.times) or min(on_host(x).min(initial=0) for x in (rows, cols)) < 0:
        rows, cols = rows[backend.entry_rows(pattern)], cols[pattern.indices]
        entries.warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is", ids)
        scores += (
            on_host(entries.units(rows, cols))
            * effects(backend, fitted, rows, cols, cells.times)[0]
        )
    return scores


def ranking_figures(model: Model, cells: Cells, n: int) -> dict[str, Any]:
    entries, seen = entries_of(model), factorization_of(model).seen
    backend, right = entries.backend, entries.every_right
    rows, wanted = _in_positions(model, cells)
    popularity = backend.asarray(entries.counts[1][:, None], right.dtype)

    def ones(rows: Array) -> Array:
        return backend.xp.ones((len(rows), 1), dtype=right.dtype)

    rivals: list[tuple[Callable[[Array], Array], Array]] = [
        (entries.left, right),
        (ones, popularity),
    ]
    sums, is_listed = np.zeros((2, len(_MEASURES))), np.zeros((2, len(right)))
    for part in stretches(len(rows), _LISTED_AT_ONCE // min(n, len(right))):
        asked, sought = backend.asarray(rows[part]), cells_of_rows(wanted, np.r_[part])
        for k, scored in enumerate(rivals):
            ranking = rank_columns(backend, *scored, seen, asked, n, Choices())
            found = hits(ranking, sought)
            count, gain = found.sum(axis=1), ndcg(found, sought.counts, n)
            sums[k] += np.sum([count / sought.counts, count / n, gain, count > 0], axis=1)
            is_listed[k, on_host(ranking.columns)[on_host(ranking.scores) > -np.inf]] = 1
    host = cells.shared(HOST)
    means, coverage = host.allreduce(sums) / host.count(len(rows)), host.allreduce(is_listed) > 0
    figures = np.column_stack([means, coverage.mean(axis=1)]).tolist()
    own, baseline = (dict(zip((*_MEASURES, "coverage"), each, strict=True)) for each in figures)
    return own | {"baseline": baseline}


def _in_positions(model: Model, cells: Cells) -> tuple[np.ndarray, Pattern]:
    """The model's rows that have cells, and those cells. Unknown columns lie past the last."""
    fitted, (filled,) = factorization_of(model), np.nonzero(on_host(cells.pattern.counts))
    rows = locate(fitted.ids[0], on_host(cells.row_ids)[filled]).astype(np.int64)
    pattern, width = cells_of_rows(cells.pattern, filled), len(fitted.ids[1])
    columns = locate(fitted.ids[1], on_host(cells.col_ids))[pattern.indices]
    wanted = Pattern(pattern.offsets, np.where(columns < 0, width, columns), (len(rows), width + 1))
    if model.feedback == "implicit":  # otherwise the predictions warn
        entries_of(model).warn_of_unknown(
            rows < 0, "held-out rows are", (cells.row_ids, cells.col_ids)
        )
        seen = cells_of_rows(fitted.seen, rows)
        repeated = has_cells(seen, HOST.entry_rows(wanted), columns) & (columns >= 0)
        for lost, why in (
            (columns < 0, "columns that the model lacks"),
            (repeated, "the training data too"),
        ):
            if count := np.count_nonzero(lost):
                warn(f"{count:,} of {len(lost):,} held-out cells are in {why}, and count as missed")
    return rows, wanted
