"""`gnlr fit`."""

import json
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gnlr.backend import select_backend
from gnlr.backend.threads import thread_count, threads_by_default
from gnlr.cli.job import Job
from gnlr.cli.messages import say
from gnlr.cli.plot import check_plot, plot_fit
from gnlr.cli.reading import ColFeatures, RowFeatures, reads_tables
from gnlr.cli.report import fit_in_words, fit_report, warn_if_no_better, what_was_read
from gnlr.completion.model import Model, load
from gnlr.driver.supervisor import Interrupted
from gnlr.errors import InputError, one_of, warn, whole_number
from gnlr.io.files import check_output
from gnlr.io.options import IF_ANY, ReadOptions
from gnlr.io.parts import data_files
from gnlr.losses import as_loss
from gnlr.solvers import IALS, METHODS, solver_for


@reads_tables()
def fit(
    data: Annotated[Path, Argument(help="A table or matrix, a folder of parts, or MovieLens.")],
    implicit: Annotated[
        bool, Option("--implicit", help="The data counts events, such as clicks.")
    ] = False,
    test: Annotated[Path | None, Option(help="Judge the model by these cells.")] = None,
    holdout: Annotated[float | None, Option(help="Or by this share, kept out of the fit.")] = None,
    holdout_by: Annotated[str, Option(help="random, or time to hold out the latest.")] = "random",
    row_features: RowFeatures = None,
    col_features: ColFeatures = None,
    n: Annotated[int, Option("-n", help="For events, the length of the judged lists.")] = 10,
    rank: Annotated[
        int | None, Option(help="By default 32, or chosen for events, or that of --init.")
    ] = None,
    method: Annotated[
        str | None, Option(help=f"{', '.join(METHODS)}; the first is the default.")
    ] = None,
    loss: Annotated[str, Option(help="squared, huber, logistic or l1.")] = "squared",
    reg: Annotated[float | None, Option(help="A fixed penalty; vb learns its own.")] = None,
    unseen_weight: Annotated[float | None, Option(help="For events; chosen by default.")] = None,
    popularity: Annotated[float | None, Option(help="Its correction, likewise.")] = None,
    biases: Annotated[bool | None, Option(help="On by default for vb and als.")] = None,
    tol: Annotated[float | None, Option(help="Stop at this change; 0 never does.")] = None,
    max_iter: Annotated[int | None, Option(help="The most iterations to run.")] = None,
    seed: Annotated[int, Option(help="For the start, and for --holdout.")] = 0,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    dtype: Annotated[str | None, Option(help="float32, the default, or float64.")] = None,
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    output: Annotated[Path | None, Option("-o", "--output", help="Save the model here.")] = None,
    init: Annotated[Path | None, Option(help="Go on from this saved model.")] = None,
    checkpoint: Annotated[Path | None, Option(help="Save here, and resume from here.")] = None,
    mpi: Annotated[bool, Option("--mpi", help="Share the fit among mpiexec's processes.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the fit in this picture.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report as JSON.")] = False,
    *,
    options: ReadOptions,
) -> None:
    """Fit a model to a file of ratings or of events, and report how good it is."""
    if mpi:
        from gnlr.parallel.job import MpiJob
    job = MpiJob() if mpi else Job()
    output, plot_here = (output, plot) if job.reports else (None, None)
    with _saving_if_interrupted(output, job), threads_by_default(threads), job.running():
        # Refuse what can be refused before the long read.
        if test is not None and holdout is not None:
            raise InputError("give --test or --holdout, not both")
        if one_of("--holdout-by", holdout_by, ("random", "time")) == "time" and holdout is None:
            raise InputError("--holdout-by goes with --holdout")
        if job.reports:
            _check_outputs([data, test, row_features, col_features], init, output, plot, checkpoint)
        select_backend(device, threads, job.gpu)
        if method not in (None, "ials"):
            solver_for(method)
        as_loss(loss)
        start = None if init is None else load(init)
        if start is not None:
            rank = start.result.U.shape[1] if rank is None else rank
            implicit = implicit or start.feedback == "implicit"
        whole_number("rank", 1 if rank is None else rank, 1)
        whole_number("-n", n, 1)
        for_events = IALS(unseen_weight=unseen_weight, popularity=popularity)
        os.environ.setdefault("POLARS_MAX_THREADS", str(thread_count(threads)))

        started = time.perf_counter()
        to_split = replace(options, time=options.time or holdout_by == "time")
        training, implicit = _read(job, data, to_split, implicit)
        read_seconds = time.perf_counter() - started
        if not implicit and for_events != IALS():
            raise InputError("--unseen-weight and --popularity go with --implicit")
        method = method or ("ials" if implicit else "vb")
        reading = what_was_read(job, training if options.wants_times else job.timeless(training))
        held_out = None
        if test is not None:
            for_test = replace(
                options, time=IF_ANY if options.time is True else options.time, skip_lines=None
            )
            held_out, _ = _read(job, test, for_test, implicit, is_test=True)
        if holdout is not None:
            training, held_out = job.split(training, holdout, seed, holdout_by)
        if not options.wants_times:
            training, headings = job.timeless(training), job.cells(training).headings
            if job.reports and method == "vb" and headings and headings.time is not None:
                say("note", f"the column {headings.time!r} has times, which --time would use")

        errors: dict[int, float] = {}
        started = time.perf_counter()

        def note_error(model: Model) -> None:
            nonlocal started
            paused = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):  # the report warns of unknown ids once
                figure = (
                    job.ranking(model, held_out, n)["ndcg"]
                    if implicit
                    else job.rmse(model, held_out)
                )
            errors[model.result.iterations] = figure
            started += time.perf_counter() - paused

        model = job.complete(
            training,
            rank=rank,
            feedback="implicit" if implicit else "explicit",
            method=for_events if method == "ials" else method,
            row_features=row_features,
            col_features=col_features,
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
            checkpoint=checkpoint,
        )
        seconds = {"read_seconds": read_seconds, "fit_seconds": time.perf_counter() - started}
        report = fit_report(job, model, method, training, held_out, n) | seconds
        warn_if_no_better(report, report["test_rmse"], report.get("baseline_rmse"))
        if output is not None:
            model.save(output)
        if plot_here is not None:
            plot_fit(plot_here, model.result, errors, f"NDCG@{n}" if implicit else "RMSE")
    if job.reports:
        print(json.dumps(report) if as_json else fit_in_words(report, reading, output))


def _read(
    job: Job, path: Path, options: ReadOptions, implicit: bool, is_test: bool = False
) -> tuple[Any, bool]:
    """The data, and whether it is of events."""
    data = job.read(path, options.for_events() if implicit else options)
    if not (implicit or job.cells(data).has_values):
        if is_test:
            raise InputError(f"{path} has no values to judge a model of ratings by")
        implicit = True
        if job.reports:
            say("note", f"{path} has no column of values, so it is read as implicit feedback")
    if not (implicit or is_test) and job.count(data) == math.prod(data.shape):
        zeros = sum(job.gathered(int((job.cells(data).values == 0).sum())))
        if 2 * zeros > job.count(data):
            warn(
                f"{path} has a value in every cell, and most are 0, so there is nothing to "
                "recommend; if 0 marks a gap pass --missing 0, and if these are events, --implicit"
            )
    return job.as_events(data) if implicit else data, implicit


def _check_outputs(
    sources: list[Path | None],
    init: Path | None,
    output: Path | None,
    plot: Path | None,
    checkpoint: Path | None,
) -> None:
    inputs = [file for source in filter(None, sources) for file in data_files(source)]
    check_output(output, *inputs)
    for path in (plot, checkpoint):
        check_output(path, *inputs, init)
    if plot is not None:
        check_plot(plot)
    written = [path.resolve() for path in (output, plot, checkpoint) if path is not None]
    if len(set(written)) < len(written):
        raise InputError("give -o, --plot and --checkpoint different files")


@contextmanager
def _saving_if_interrupted(output: Path | None, job: Job) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        message = "gnlr: interrupted"
        if isinstance(interruption, Interrupted) and output is not None:
            interruption.answer.save(output)
            steps = interruption.answer.result.iterations
            message += f" after {steps} iterations; saved {output}, which --init goes on from"
        if job.reports:
            print(message, file=sys.stderr)
        raise Exit(130) from None
