"""`gnlr fit`."""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from typer import Argument, Exit, Option

from gnlr.backend import select_backend
from gnlr.cli.paths import check_output
from gnlr.cli.plot import check_plot, plot_fit
from gnlr.cli.reading import reads_tables
from gnlr.errors import InputError, whole_number
from gnlr.io.files import ratings_file
from gnlr.io.options import ReadOptions
from gnlr.io.read import read_with
from gnlr.losses import as_loss
from gnlr.observations import Observations
from gnlr.solvers import METHODS, as_method
from gnlr.tasks.completion import complete
from gnlr.tasks.model import Model, load
from gnlr.tasks.running import Interrupted


@reads_tables()
def fit(
    data: Annotated[Path, Argument(help="A table or matrix, or a MovieLens zip or folder.")],
    test: Annotated[Path | None, Option(help="Report the error on these ratings.")] = None,
    holdout: Annotated[float | None, Option(help="Or on this share, kept out of the fit.")] = None,
    rank: Annotated[int | None, Option(help="By default 32, or that of --init.")] = None,
    method: Annotated[str, Option(help=f"One of {', '.join(METHODS)}.")] = "vb",
    loss: Annotated[str, Option(help="squared, huber, logistic or l1.")] = "squared",
    reg: Annotated[float | None, Option(help="A fixed penalty; vb learns its own.")] = None,
    biases: Annotated[bool | None, Option(help="On by default for vb and als.")] = None,
    tol: Annotated[float | None, Option(help="Stop at this change; 0 never does.")] = None,
    max_iter: Annotated[int | None, Option(help="The most iterations to run.")] = None,
    seed: Annotated[int, Option(help="For the start, and for --holdout.")] = 0,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    dtype: Annotated[str | None, Option(help="float32, the default, or float64.")] = None,
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    output: Annotated[Path | None, Option("-o", "--output", help="Save the model here.")] = None,
    init: Annotated[Path | None, Option(help="Go on from this saved model.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the fit in this picture.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report as JSON.")] = False,
    *,
    options: ReadOptions,
) -> None:
    """Fit a model to a file of ratings, and report its error."""
    if test is not None and holdout is not None:
        raise InputError("give --test or --holdout, not both")
    # Refuse what can be refused before the long read.
    inputs = data, ratings_file(data), test, test and ratings_file(test)
    check_output(output, *inputs)
    check_output(plot, *inputs, init)
    if plot is not None:
        check_plot(plot)
        if output is not None and plot.resolve() == output.resolve():
            raise InputError("give --plot and -o different files")
    select_backend(device, threads)
    as_method(method)
    as_loss(loss)
    start = None if init is None else load(init)
    if rank is None:
        rank = 32 if start is None else start.result.U.shape[1]
    whole_number("rank", rank, 1)

    started = time.perf_counter()
    training = read_with(data, options)
    read_seconds = time.perf_counter() - started
    held_out = None if test is None else read_with(test, options)
    if holdout is not None:
        training, held_out = training.split(holdout, seed)

    errors: list[float] = []

    def note_error(model: Model) -> None:
        with warnings.catch_warnings(action="ignore"):  # the report warns of unknown ids once
            errors.append(_rmse(model, cast(Observations, held_out)))

    started = time.perf_counter()
    with _saving_if_interrupted(output):
        model = complete(
            training,
            rank,
            method=method,
            loss=loss,
            reg=reg,
            biases=biases,
            tol=tol,
            max_iter=max_iter,
            init=start,
            seed=seed,
            device=device,
            dtype=dtype,
            threads=threads,
            callback=note_error if plot is not None and held_out is not None else None,
            progress=sys.stderr.isatty(),
        )
    fit_seconds = time.perf_counter() - started
    if output is not None:
        model.save(output)
    if plot is not None:
        plot_fit(plot, model.result, errors)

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


@contextmanager
def _saving_if_interrupted(output: Path | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        message = "gnlr: interrupted"
        if isinstance(interruption, Interrupted) and output is not None:
            interruption.answer.save(output)
            steps = interruption.answer.result.iterations
            message += f" after {steps} iterations; saved {output}, which --init goes on from"
        print(message, file=sys.stderr)
        raise Exit(130) from None


def _rmse(model: Model, cells: Observations) -> float:
    errors = np.abs(model._errors(cells))
    peak = float(errors.max()) or 1.0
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
