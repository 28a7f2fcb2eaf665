"""Judging a model by cells that it was not fitted to."""

from collections.abc import Sequence
from typing import Any

from gnlr.backend import Array, answers_like, callers_library, on_host
from gnlr.completion.inputs import cells_for
from gnlr.completion.list_figures import judged_lists, list_lengths
from gnlr.completion.model import Model, entries_of, factorization_of, on_device_of
from gnlr.completion.newcomers import with_newcomers
from gnlr.completion.queries.entries import effects
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError, real_number, true_or_false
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


@answers_like("held_out")
def evaluate(
    model: Model,
    held_out: Any,
    *,
    n: int | Sequence[int] = 10,
    per_row: bool = False,
    keep_seen: bool = False,
    fold_in: float | None = None,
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
    keep_seen : bool, default False
        Whether columns that a row already had can be listed, and can be hits. For events, the
        baseline then lists a row's own most frequent columns first.
    fold_in : float, optional
        The share of the cells of each row that the model lacks to fold in, such as 0.8. The row is
        judged by the rest. With times, its earliest cells are folded in.

    Returns
    -------
    dict
        "recall" (the share of a row's cells that are on its list), "precision" (the share of `n`
        that are), "capped_recall" (the greater of those), "ndcg", "map", "mrr" and "hit_rate" are
        averages over the rows. "coverage" is the share of columns that are on any list.
        Explicit feedback also has "rmse" and "mae", over the cells and on the scale of the data,
        even if the loss makes predictions such as log-odds.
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
    keep_seen = true_or_false("keep_seen", keep_seen)
    if fold_in is not None and not 0 < real_number("fold_in", fold_in) < 1:
        raise InputError(f"fold_in must be a share between 0 and 1, not {fold_in!r}")
    entries_of(model).require_real("evaluate")
    with on_device_of(model):
        cells = cells_for(factorization_of(model), held_out)
        if fold_in is not None:
            model, cells = with_newcomers(model, cells, fold_in)
        judged = judged_lists(model, cells, lengths, keep_seen=keep_seen)
        errors = error_figures(model, cells)
        figures, baseline = (each.means() for each in judged)
        if per_row:
            library = callers_library()
            for means, each in zip((figures, baseline), judged, strict=True):
                rows = each.by_row(library.backend or cells.backend.local)
                means["rows"] = {name: library.restore(array) for name, array in rows.items()}
    baseline |= errors.pop("baseline")
    return Figures(figures | errors | {"baseline": baseline}, lengths.tolist())


def error_figures(model: Model, cells: Cells) -> dict[str, Any]:
    """Measure the errors of the model, and of the mean, over the cells of every process."""
    if model.feedback == "implicit":
        return {"baseline": {}}
    fitted = factorization_of(model)
    likelihood = fitted.likelihood
    likelihood.check(cells.backend, cells.values)
    backend = cells.shared(entries_of(model).backend)
    values = backend.kept(cells.values)
    figures = likelihood.errors(backend, predictions_at(model, cells), values)
    return figures | {"baseline": likelihood.errors(backend, fitted.average or 0.0, values)}


def predictions_at(model: Model, cells: Cells) -> Array:
    """They are on the scale of the data, and within its bounds."""
    fitted = factorization_of(model)
    predictions = fitted.likelihood.expected(scores_at(model, cells))
    if fitted.bounds is None or fitted.bounds.side is None:
        return fitted.bounded(predictions, rows=None, cols=None)
    rows, cols = (
        locate(fitted.ids[side], on_host(cells.ids[side]))[on_host(cells.positions(side))[:]]
        for side in (0, 1)
    )
    return fitted.bounded(predictions, rows, cols)


def scores_at(model: Model, cells: Cells) -> Array:
    """The scores lie where the model does. Ids are looked up once each, and not for each cell."""
    entries = entries_of(model)
    fitted = entries.model
    backend = entries.backend
    ids = cells.row_ids, cells.col_ids
    positions = [locate(fitted.ids[side], on_host(ids[side])) for side in (0, 1)]
    rows, cols = (backend.asarray(each) for each in positions)

    pattern = backend.place(cells.pattern)
    left = entries.left(rows)
    right = backend.conj(entries.right(cols))
    scores = sampled_map(backend, pattern, left.dtype, 1).apply(left, right)

    has_effects = entries.has_effects(cells.times)
    if has_effects or min(each.min(initial=0) for each in positions) < 0:
        rows = rows[backend.entry_rows(pattern)]
        cols = cols[pattern.indices]
        entries.warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is", ids)
    if has_effects:
        scores += entries.units(rows, cols) * effects(backend, fitted, rows, cols, cells.times)[0]
    return scores
