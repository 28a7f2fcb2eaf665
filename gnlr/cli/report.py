"""What `gnlr fit` and `gnlr evaluate` print."""

from pathlib import Path
from typing import Any

import numpy as np

from gnlr.completion.evaluate import error_figures
from gnlr.completion.factorization import Likelihood
from gnlr.completion.list_figures import judged_lists, share_of_repeats
from gnlr.completion.model import Model, entries_of, factorization_of
from gnlr.completion.newcomers import USUAL_SHARE, with_newcomers
from gnlr.completion.shrunk_biases import rmse_of_biases
from gnlr.data.cells import Cells
from gnlr.data.history import History
from gnlr.errors import quietly, warn

_COMMON = 0.1  # the share of held-out cells that are repeats, from which those are judged too
_LONG = 500_000  # cells
_OWN_FAVOURITES = "each row's most frequent"
_LOSS_NAMES = {"log_loss": "log loss", "deviance": "deviance"}
_RANKING_NAMES = {
    "recall": "recall",
    "capped_recall": "capped recall",
    "precision": "precision",
    "ndcg": "NDCG",
    "map": "MAP",
    "mrr": "MRR",
    "hit_rate": "hit rate",
    "coverage": "coverage",
}


def fit_report(
    model: Model,
    method: str,
    cells: Cells,
    held_out: Cells | None,
    n: np.ndarray,
    history: History | None,
    folds_in: bool,
) -> dict[str, Any]:
    """It also warns if the model does no better than its baseline, which any `history` makes
    recent popularity."""
    result = factorization_of(model).result
    settings = model.settings
    report = {
        "rows": cells.shape[0],
        "cols": cells.shape[1],
        "observed": cells.backend.count(cells.pattern.size),
        "columns": None if cells.headings is None else list(cells.headings[:3]),
        "feedback": model.feedback,
        "likelihood": model.likelihood,
        "rank": result.U.shape[1],
        "method": method,
        "backend": result.backend,
        "iterations": result.iterations,
        "converged": result.converged,
        "train_rmse": None if settings else _training_rmse(model, cells),
        "test_rmse": None,
    } | (
        {"settings": vars(settings), "terms": factorization_of(model).term_names}
        if settings
        else {"baseline_rmse": None}
    )
    if held_out is None:
        return report
    if folds_in:
        model, held_out = with_newcomers(model, held_out, USUAL_SHARE)
    if settings:
        figures = {"n": n.tolist()} | list_report(model, held_out, n, history)
        figures["baseline_is"] = baseline_name(model, history)
        if np.all(np.less_equal(figures["ndcg"], figures["baseline"]["ndcg"])):
            timeless = history and not factorization_of(model).history
            advice = "leave out --no-time" if timeless else "check which columns were read"
            warn(f"the model ranks no better than {figures['baseline_is']}; {advice}")
        if share_of_repeats(model, held_out) > _COMMON:
            with quietly():
                figures["keep_seen"] = list_report(model, held_out, n, history, keep_seen=True)
        return report | figures
    figures = error_figures(model, held_out)
    baseline = figures["baseline"]
    measure = factorization_of(model).likelihood.measure
    if figures[measure] >= baseline[measure]:
        warn(
            f"the model predicts no better than the mean, which has {baseline[measure]:.4g}; "
            "check which columns were read or, if the values count events, pass --implicit"
        )
    for name in figures.keys() & {"rmse", *_LOSS_NAMES}:
        report |= {f"test_{name}": figures[name], f"baseline_{name}": baseline[name]}
    if cells.dtype.kind != "c" and not folds_in:
        report["biases_rmse"] = rmse_of_biases(cells, held_out)
    return report


def list_report(
    model: Model,
    cells: Cells,
    n: np.ndarray,
    history: History | None = None,
    keep_seen: bool = False,
) -> dict[str, Any]:
    own, rival = judged_lists(model, cells, n, history, keep_seen)
    return own.means() | {"standard_errors": own.standard_errors(), "baseline": rival.means()}


def baseline_name(model: Model, history: History | None = None, keep_seen: bool = False) -> str:
    if keep_seen and entries_of(model).repeats:
        return _OWN_FAVOURITES
    if history or factorization_of(model).history:
        return "recent popularity"
    return "popularity"


def main_figure(model: Model, cells: Cells, n: np.ndarray) -> float:
    """The NDCG of the first length of list, or the RMSE."""
    if model.feedback == "explicit":
        return error_figures(model, cells)["rmse"]
    return judged_lists(model, cells, np.array(n.flat[0]))[0].means()["ndcg"]


def _training_rmse(model: Model, cells: Cells) -> float:
    """For long data, from the fit's own residual, which spares a pass over it."""
    fitted = factorization_of(model)
    likelihood = fitted.likelihood
    residual = fitted.result.residual or 0.0
    if type(likelihood) is not Likelihood or cells.backend.count(cells.pattern.size) < _LONG:
        return error_figures(model, cells)["rmse"]
    data_backend = cells.backend
    peak = float(cells.backend.largest(cells.values, of=abs)) or 1.0
    squares = float(data_backend.total(cells.values, of=lambda x: abs(x / peak) ** 2))
    return residual * peak * (squares / data_backend.count(cells.pattern.size)) ** 0.5


def what_was_read(cells: Cells) -> str:
    data_backend = cells.backend
    values = ""
    if cells.dtype.kind != "c":
        least = data_backend.smallest(cells.values)
        values = f" from {least:g} to {float(data_backend.largest(cells.values)):g}"
    headings = cells.headings
    if headings is None:
        return f"a matrix, with values{values}"

    def called(name: str | int | None) -> str:
        return f"column {name}" if isinstance(name, int) else repr(name)

    uses = [f"{called(headings.row)} as rows", f"{called(headings.col)} as columns"]
    uses += [f"{called(headings.value)} as values{values}"] * cells.has_values
    time = None if cells.times is None else headings.time
    uses += [f"{called(time)} as times"] * (time is not None)
    others = ", ".join(called(name) for name in headings.others if name != time)
    return ", ".join(uses) + f"; left out {others}" * bool(others)


def fit_in_words(report: dict[str, Any], reading: str, output: Path | None) -> str:
    ending = "converged" if report["converged"] else "stopped"
    cells = "ratings" if report["feedback"] == "explicit" else "cells with events"
    lines = [
        "read   {observed:,} "
        + cells
        + ", {rows:,} rows × {cols:,} columns, in {read_seconds:.2f} s",
        "using  {reading}",
        "fit    {method} at rank {rank}"
        + " with the {likelihood} likelihood" * (report["likelihood"] not in (None, "normal"))
        + " on the {backend} backend: "
        + ending
        + " after {iterations} iterations, in {fit_seconds:.2f} s",
    ]
    if report["feedback"] == "implicit":
        lines.append(
            "with   --reg {settings[reg]:.3g} --unseen-weight {settings[unseen_weight]:.3g} "
            "--popularity {settings[popularity]:.3g}"
            + " --neighbours {settings[neighbours]:.3g}"
            * (report["settings"]["neighbours"] is not None)
        )
        lines += ["terms  " + ", ".join(report["terms"])] * bool(report["terms"])
        lines += [figures_in_words(report)] if "baseline" in report else []
        if "keep_seen" in report:
            again = report["keep_seen"] | {"n": report["n"], "baseline_is": _OWN_FAVOURITES}
            lines += ["with repeats counting, as for --keep-seen:", figures_in_words(again)]
    else:
        held_out = ", {test_rmse:.4f} held out, where the mean has {baseline_rmse:.4f}"
        held_out += " and shrunk biases {biases_rmse:.4f}" * ("biases_rmse" in report)
        lines.append(
            "RMSE   {train_rmse:.4f} on the training data"
            + held_out * (report["test_rmse"] is not None)
        )
        key = "log_loss" if report["likelihood"] == "binary" else "deviance"
        if f"test_{key}" in report:
            own = report[f"test_{key}"]
            mean = report[f"baseline_{key}"]
            lines.append(f"{_LOSS_NAMES[key]} {own:.4f} held out, where the mean has {mean:.4f}")
    if "refit_seconds" in report:
        lines.append("refit  to all the data, in {refit_seconds:.2f} s")
    if output is not None:
        lines.append("saved  {output}")
    return "\n".join(lines).format(reading=reading, output=output, **report)


def figures_in_words(figures: dict[str, Any]) -> str:
    """`figures` are as from `list_report`, with any errors, `n` and `baseline_is`."""
    baseline = figures["baseline"]
    lines = {}
    for key in filter(figures.__contains__, ("rmse", "mae", *_LOSS_NAMES)):
        name = _LOSS_NAMES.get(key, key.upper())
        lines[name] = f"{figures[key]:.4f}, where the mean has {baseline[key]:.4f}"
    for k, n in enumerate(np.ravel(figures["n"])):
        for key, name in _RANKING_NAMES.items():
            own, rival = (np.ravel(each[key])[k] for each in (figures, baseline))
            errors = figures["standard_errors"].get(key)
            error = "" if errors is None else f" ± {np.ravel(errors)[k]:.4f}"
            lines[f"{name}@{n}"] = (
                f"{own:.4f}{error}, where {figures['baseline_is']} has {rival:.4f}"
            )
    width = max(map(len, lines))
    return "\n".join(f"{name:{width}}  {words}" for name, words in lines.items())
