"""What `gnlr fit` and `gnlr evaluate` print."""

from pathlib import Path
from typing import Any

from gnlr.cli.job import Job
from gnlr.completion.model import Model
from gnlr.errors import warn

_RANKING_NAMES = {
    "recall": "recall",
    "precision": "precision",
    "ndcg": "NDCG",
    "hit_rate": "hit rate",
    "coverage": "coverage",
}


def fit_report(
    job: Job, model: Model, method: str, training: Any, held_out: Any, n: int
) -> dict[str, Any]:
    headings, settings = job.cells(training).headings, model.settings
    report = {
        "rows": training.shape[0],
        "cols": training.shape[1],
        "observed": job.count(training),
        "columns": None if headings is None else list(headings[:3]),
        "feedback": model.feedback,
        "rank": model.result.U.shape[1],
        "method": method,
        "backend": model.result.backend,
        "iterations": model.result.iterations,
        "converged": model.result.converged,
        "train_rmse": None if settings else job.training_rmse(model, training),
        "test_rmse": None if settings or held_out is None else job.rmse(model, held_out),
    }
    if settings is None:
        baseline = None if held_out is None else job.baseline_rmse(model, held_out)
        return report | {"baseline_rmse": baseline}
    report["settings"] = vars(settings)
    return report if held_out is None else report | {"n": n} | job.ranking(model, held_out, n)


def what_was_read(job: Job, data: Any) -> str:
    cells, ends = job.cells(data), job.value_range(data)
    values = "" if ends is None else f" from {ends[0]:g} to {ends[1]:g}"
    if (headings := cells.headings) is None:
        return f"a matrix, with values{values}"

    def called(name: str | int | None) -> str:
        return f"column {name}" if isinstance(name, int) else repr(name)

    uses = [f"{called(headings.row)} as rows", f"{called(headings.col)} as columns"]
    uses += [f"{called(headings.value)} as values{values}"] * cells.has_values
    time = None if cells.times is None else headings.time
    uses += [f"{called(time)} as times"] * (time is not None)
    others = ", ".join(called(name) for name in headings.others if name != time)
    return ", ".join(uses) + f"; left out {others}" * bool(others)


def warn_if_no_better(
    figures: dict[str, Any], rmse: float | None, baseline_rmse: float | None
) -> None:
    if rmse is not None and baseline_rmse is not None and rmse >= baseline_rmse:
        warn(
            f"the model predicts no better than the mean, which has {baseline_rmse:.4g}; "
            "check which columns were read or, if the values count events, pass --implicit"
        )
    elif rmse is None and "baseline" in figures and figures["ndcg"] <= figures["baseline"]["ndcg"]:
        warn("the model ranks no better than popularity; check which columns were read")


def fit_in_words(report: dict[str, Any], reading: str, output: Path | None) -> str:
    ending = "converged" if report["converged"] else "stopped"
    cells = "ratings" if report["feedback"] == "explicit" else "cells with events"
    lines = [
        "read   {observed:,} "
        + cells
        + ", {rows:,} rows × {cols:,} columns, in {read_seconds:.2f} s",
        "using  {reading}",
        "fit    {method} at rank {rank} on the {backend} backend: "
        + ending
        + " after {iterations} iterations, in {fit_seconds:.2f} s",
    ]
    if report["feedback"] == "implicit":
        lines.append(
            "with   --reg {settings[reg]:.3g} --unseen-weight {settings[unseen_weight]:.3g} "
            "--popularity {settings[popularity]:.3g}"
        )
        lines += [figures_in_words(report, report["n"])] if "baseline" in report else []
    else:
        held_out = ", {test_rmse:.4f} held out, where the mean has {baseline_rmse:.4f}"
        lines.append(
            "RMSE   {train_rmse:.4f} on the training data"
            + held_out * (report["test_rmse"] is not None)
        )
    return "\n".join(lines).format(reading=reading, **report) + (
        "" if output is None else f"\nsaved  {output}"
    )


def figures_in_words(figures: dict[str, Any], n: int) -> str:
    """`figures` are as from `evaluate`."""
    rows: list[tuple[str, str, str]] = [
        (key.upper(), key, "the mean") for key in ("rmse", "mae") if key in figures
    ]
    rows += [(f"{name}@{n}", key, "popularity") for key, name in _RANKING_NAMES.items()]
    width = max(len(name) for name, *_ in rows)
    return "\n".join(
        f"{name:{width}}  {figures[key]:.4f}, where {rival} has {figures['baseline'][key]:.4f}"
        for name, key, rival in rows
    )
