"""Judging a model by cells that it was not fitted to."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Pattern, backend_of, on_host, stretches
from gnlr.completion.model import Model, cells_for, contents_of, entries_of
from gnlr.completion.queries.recommend import Choices, rank_columns
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn, whole_number
from gnlr.ranking import cells_of_rows, has_cells, hits, ndcg

_LISTED_AT_ONCE = 1 << 20
_MEASURES = "recall", "precision", "ndcg", "hit_rate"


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
        columns that are on any list. Explicit feedback also has "rmse" and "mae", over the cells.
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
    cells = cells_for(model, held_out)
    figures = ranking_figures([tally_lists(model, cells, n)])
    if model.feedback == "explicit":
        errors = errors_at(model, cells), baseline_errors(model, cells)
        for found, each in zip((figures, figures["baseline"]), errors, strict=True):
            mae = float(np.mean(abs(each), dtype=np.float64))
            found |= {"rmse": root_mean_square([squares(each)]), "mae": mae}
    baseline = figures.pop("baseline")
    return figures | {"baseline": baseline}


class Tally(NamedTuple):
    """Of some rows, for the model and for the baseline. Those of several parts add up."""

    rows: int
    sums: np.ndarray  # of each measure
    is_listed: np.ndarray  # for each column


def ranking_figures(tallies: Sequence[Tally]) -> dict[str, Any]:
    rows, sums, is_listed = (np.sum(each, axis=0) for each in zip(*tallies, strict=True))
    own, baseline = (
        dict(zip(_MEASURES, (sums[k] / rows).tolist(), strict=True))
        | {"coverage": float(np.mean(is_listed[k] > 0))}
        for k in (0, 1)
    )
    return own | {"baseline": baseline}


def tally_lists(model: Model, cells: Cells, n: int) -> Tally:
    entries, contents = entries_of(model), contents_of(model)
    backend, right = entries.backend, entries.every_right
    rows, wanted = _in_positions(model, cells)
    popularity = backend.asarray(entries.counts[1][:, None], right.dtype)

    def ones(rows: Array) -> Array:
        return backend.xp.ones((len(rows), 1), dtype=right.dtype)

    rivals: list[tuple[Callable[[Array], Array], Array]] = [
        (entries.left, right),
        (ones, popularity),
    ]
    sums, is_listed = np.zeros((2, len(_MEASURES))), np.zeros((2, len(right)), bool)
    for part in stretches(len(rows), _LISTED_AT_ONCE // min(n, len(right))):
        own, sought = backend.asarray(rows[part]), cells_of_rows(wanted, np.r_[part])
        for k, scored in enumerate(rivals):
            ranking = rank_columns(backend, *scored, contents.seen, own, n, Choices())
            found = hits(ranking, sought)
            count, gain = found.sum(axis=1), ndcg(found, sought.counts, n)
            sums[k] += np.sum([count / sought.counts, count / n, gain, count > 0], axis=1)
            is_listed[k, on_host(ranking.columns)[on_host(ranking.scores) > -np.inf]] = True
    return Tally(len(rows), sums, is_listed)


def _in_positions(model: Model, cells: Cells) -> tuple[np.ndarray, Pattern]:
    """The model's rows that have cells, and those cells. Unknown columns lie past the last."""
    contents, (filled,) = contents_of(model), np.nonzero(on_host(cells.pattern.counts))
    rows = locate(contents.row_ids, on_host(cells.row_ids)[filled]).astype(np.int64)
    pattern, width = cells_of_rows(cells.pattern, filled), len(contents.col_ids)
    columns = locate(contents.col_ids, on_host(cells.col_ids))[pattern.indices]
    wanted = Pattern(pattern.offsets, np.where(columns < 0, width, columns), (len(rows), width + 1))
    if contents.is_implicit:  # otherwise the predictions warn
        entries_of(model).warn_of_unknown(
            rows < 0, "held-out rows are", (cells.row_ids, cells.col_ids)
        )
        seen = cells_of_rows(contents.seen, rows)
        repeated = has_cells(seen, HOST.entry_rows(wanted), columns) & (columns >= 0)
        for lost, why in (
            (columns < 0, "columns that the model lacks"),
            (repeated, "the training data too"),
        ):
            if count := np.count_nonzero(lost):
                warn(f"{count:,} of {len(lost):,} held-out cells are in {why}, and count as missed")
    return rows, wanted


def errors_at(model: Model, cells: Cells, first_row: int | None = None) -> np.ndarray:
    """Predicted less observed values.

    Cells that were split from the model's own data need no looking up of ids, if `first_row` says
    at which row of the model theirs start.
    """
    backend, contents = entries_of(model).backend, contents_of(model)
    U, V = contents.factors
    times = contents.time and cells.times
    if first_row is None or backend.is_complex(U) or times is not None or contents.link:
        predictions = model.predict(cells.rows(), cells.cols(), times=times)
        return on_host(predictions) - on_host(cells.values)
    centred = backend.asarray(cells.values - contents.units.mean, U.dtype)
    U, pattern = U[first_row:][: cells.shape[0]], backend.place(cells.pattern)
    return backend.to_host(backend.sampled_product(pattern, U, V, contents.biased, centred))


def baseline_errors(model: Model, cells: Cells) -> np.ndarray:
    return (contents_of(model).average or 0.0) - on_host(cells.values)


def squares(errors: np.ndarray) -> tuple[float, float, int]:
    """The largest size, the sum of squares in units of that, lest one overflow, and the count."""
    host = backend_of(errors)
    peak = (float(host.largest(errors, of=np.abs)) if len(errors) else 0.0) or 1.0
    return peak, float(host.total(errors, of=lambda x: abs(x / peak) ** 2)), len(errors)


def root_mean_square(parts: Sequence[tuple[float, float, int]]) -> float:
    peak = max((own for own, total, _ in parts if total), default=1.0)
    total = sum(total * (own / peak) ** 2 for own, total, _ in parts if total)
    return peak * (total / sum(count for *_, count in parts)) ** 0.5
