"""Judging a model by cells that it was not fitted to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnlr.backend import on_host, select_backend, takes_any_array
from gnlr.completion.inputs import cells_for
from gnlr.completion.list_figures import judged_lists, list_lengths
from gnlr.completion.model import Model, entries_of, factorization_of, on_device_of
from gnlr.completion.queries.entries import effects
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError, true_or_false
from gnlr.operators.sampled_maps import sampled_map
from gnlr.summaries import as_html


class Figures(dict[str, Any]):
    """A plain dict, but for how a notebook shows it."""

    def __init__(self, figures: Any = (), n: Any = None) -> None:
        super().__init__(figures)
        self._n = n

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _repr_html_(self) -> str:
        baseline = self.get("baseline", {})
        rows = [(x, self[x], baseline[x]) for x in self if x in baseline and x != "rows"]
        return as_html(f"Held-out figures, with n = {self._n}", rows, ("", "model", "baseline"))


@takes_any_array
def evaluate(
    model: Model, held_out: Any, *, n: int | Sequence[int] = 10, per_row: bool = False
) -> dict[str, Any]:
    """How well a model finds, and predicts, cells that it was not fitted to.

    Each row that has held-out cells gets its `n` best columns, from all those that it does not
    have in the training data. Every held-out cell is one to be found, whatever its rating.

    Parameters
    ----------
    model : Model
        It must be real.
    held_out : anything that `complete` takes
        An unknown row is served as `recommend` serves it, and a cell in an unknown column counts
        as missed. Both warn. Weights are not used. If the model has times, those here
        count in the errors, and each row of events is asked for its list at its first.
    n : int, or a list of them, default 10
        The length of each row's list. With several, each figure of the lists is a list too.
    per_row : bool, default False
        Whether to add the key "rows", which has arrays of the "ids" and of each row's figures.

    Returns
    -------
    dict
        "recall" (the share of a row's cells that are on its list), "precision" (the share of `n`
        that are), "ndcg", "map", "mrr" and "hit_rate" are averages over the rows. "coverage" is the
        share of columns that are on any list. Explicit feedback also has "rmse" and "mae", over the
        cells and on the scale of the data, even if the loss makes predictions such as log-odds.
        The likelihoods "binary" and "counts" add the means "log_loss" and "deviance".
        "baseline" has the same keys, for lists of the popular columns and for predicting the mean.
        For a model of events with times, those are the columns that have lately been popular.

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
    lengths = list_lengths(n)
    per_row = true_or_false("per_row", per_row)
    entries_of(model).require_real("evaluate")
    with on_device_of(model):
        cells = cells_for(factorization_of(model), held_out)
        judged = judged_lists(model, cells, lengths)
        errors = error_figures(model, cells)
    own, baseline = (each.means() | ({"rows": each.by_row()} if per_row else {}) for each in judged)
    baseline |= errors.pop("baseline")
    return Figures(own | errors | {"baseline": baseline}, lengths.tolist())


def error_figures(model: Model, cells: Cells) -> dict[str, Any]:
    """Like `ranking_figures`, they are over the cells of every process."""
    fitted = factorization_of(model)
    host = cells.shared(select_backend("cpu"))
    values = on_host(cells.values)
    if model.feedback == "implicit":
        return {"baseline": {}}
    fitted.likelihood.check(cells.backend, cells.values)
    predictions = fitted.likelihood.expected(scores_at(model, cells)), fitted.average or 0.0
    own, baseline = (fitted.likelihood.errors(host, each, values) for each in predictions)
    return own | {"baseline": baseline}


def scores_at(model: Model, cells: Cells) -> np.ndarray:
    """Ids are looked up once each, and not once for each cell."""
    entries = entries_of(model)
    fitted = factorization_of(model)
    ids = (cells.row_ids, cells.col_ids)
    backend = entries.backend
    pattern = entries.backend.place(cells.pattern)
    rows, cols = (backend.asarray(locate(fitted.ids[k], on_host(ids[k]))) for k in (0, 1))
    left = entries.left(rows)
    right = backend.conj(entries.right(cols))
    scores = on_host(sampled_map(backend, pattern, left.dtype, 1).apply(left, right))
    if entries.has_effects(cells.times) or min(on_host(x).min(initial=0) for x in (rows, cols)) < 0:
        rows = rows[backend.entry_rows(pattern)]
        cols = cols[pattern.indices]
        entries.warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is", ids)
        scores += (
            on_host(entries.units(rows, cols))
            * effects(backend, fitted, rows, cols, cells.times)[0]
        )
    return scores
