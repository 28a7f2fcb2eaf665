"""`gnlr fit`."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gnlr.backend import select_backend
from gnlr.cli.paths import check_output
from gnlr.errors import InputError, whole_number
from gnlr.io.files import ratings_file
from gnlr.io.read import read
from gnlr.losses import as_loss
from gnlr.observations import Observations
from gnlr.solvers import METHODS, as_method
from gnlr.tasks.completion import complete
from gnlr.tasks.model import Model


def fit(
    data: Annotated[Path, Argument(help="A ratings file, or a MovieLens zip or folder.")],
    test: Annotated[Path | None, Option(help="Report the error on these ratings.")] = None,
    holdout: Annotated[float | None, Option(help="Or on this share, kept out of the fit.")] = None,
    rank: Annotated[int, Option(help="The number of components.")] = 32,
    method: Annotated[str, Option(help=f"One of {', '.join(METHODS)}.")] = "vb",
    loss: Annotated[str, Option(help="squared, huber, logistic or l1.")] = "squared",
    reg: Annotated[float | None, Option(help="A fixed penalty; vb learns its own.")] = None,
    biases: Annotated[bool | None, Option(help="On by default for vb and als.")] = None,
    tol: Annotated[float | None, Option(help="Stop at this change; 0 never does.")] = None,
    max_iter: Annotated[int | None, Option(help="The most iterations to run.")] = None,
    seed: Annotated[int, Option(help="For the start, and for --holdout.")] = 0,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    dtype: Annotated[str, Option(help="float32 or float64.")] = "float32",
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    output: Annotated[Path | None, Option("-o", "--output", help="Save the model here.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Fit a model to a file of ratings, and report its error."""
    if test is not None and holdout is not None:
        raise InputError("give --test or --holdout, not both")
    # Refuse what can be refused before the long read.
    check_output(output, data, ratings_file(data), test, test and ratings_file(test))
    select_backend(device, threads)
    as_method(method)
    as_loss(loss)
    whole_number("rank", rank, 1)

    started = time.perf_counter()
    training = read(data)
    read_seconds = time.perf_counter() - started
    held_out = None if test is None else read(test)
    if holdout is not None:
        training, held_out = training.split(holdout, seed)

    started = time.perf_counter()
    model = complete(
        training,
        rank,
        method=method,
        loss=loss,
        reg=reg,
        biases=biases,
        tol=tol,
        max_iter=max_iter,
        seed=seed,
        device=device,
        dtype=dtype,
        threads=threads,
        progress=sys.stderr.isatty(),
    )
    fit_seconds = time.perf_counter() - started
    if output is not None:
        model.save(output)

    report = {
        "rows": training.shape[0],
        "cols": training.shape[1],
        "observed": len(training),
        "rank": model.result.U.shape[1],
        "method": method,
        "backend": model.result.backend,
        "iterations": model.result.iterations,
        "converged": model.result.converged,
        "train_rmse": _rmse(model, training),
        "test_rmse": None if held_out is None else _rmse(model, held_out),
        "read_seconds": read_seconds,
        "fit_seconds": fit_seconds,
    }
    print(json.dumps(report) if as_json else _in_words(report, output))


def _rmse(model: Model, cells: Observations) -> float:
    errors = model._errors(cells)
    peak = float(np.abs(errors).max()) or 1.0
    return peak * float(np.mean(np.square(errors / peak), dtype=np.float64)) ** 0.5


def _in_words(report: dict[str, Any], output: Path | None) -> str:
    ending = "converged" if report["converged"] else "stopped"
    lines = [
        "read   {observed:,} ratings, {rows:,} rows × {cols:,} columns, in {read_seconds:.2f} s",
        "fit    {method} at rank {rank} on the {backend} backend: "
        + ending
        + " after {iterations} iterations, in {fit_seconds:.2f} s",
        "RMSE   {train_rmse:.4f} on the training data"
        + ("" if report["test_rmse"] is None else ", {test_rmse:.4f} held out"),
    ]
    return "\n".join(lines).format(**report) + ("" if output is None else f"\nsaved  {output}")
