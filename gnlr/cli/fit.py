"""`gnlr fit`."""

import json
import math
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gnlr.backend.threads import threads_by_default
from gnlr.cli.messages import REFUSALS, say
from gnlr.cli.plot import check_plot, plot_fit
from gnlr.cli.reading import ColFeatures, Lengths, RowFeatures, lengths_in, reads_tables
from gnlr.cli.report import fit_in_words, fit_report, main_figure, what_was_read
from gnlr.completion.complete import fit_model
from gnlr.completion.inputs import Communicator, more_cells, read_as
from gnlr.completion.likelihoods import BY_NAME
from gnlr.completion.model import Model, load
from gnlr.completion.plan import Arguments, default_method
from gnlr.completion.warm_up import expect_fit
from gnlr.data.cells import Cells
from gnlr.data.observations import wrap
from gnlr.data.splits import WAYS, checked_way, split
from gnlr.errors import InputError, one_of, quietly, warn
from gnlr.files import check_output
from gnlr.implicit.fit import history_of
from gnlr.io.options import IF_ANY, ReadOptions
from gnlr.io.parts import data_files
from gnlr.solvers import IALS, METHODS
from gnlr.solvers.driver.supervisor import Interrupted

_TIMED = "time", "last"


@reads_tables()
def fit(
    data: Annotated[Path, Argument(help="A table or matrix, a folder of parts, or MovieLens.")],
    implicit: Annotated[
        bool, Option("--implicit", help="The data counts events, such as clicks.")
    ] = False,
    test: Annotated[Path | None, Option(help="Judge the model by these cells.")] = None,
    holdout: Annotated[float | None, Option(help="Or by this share, kept out of the fit.")] = None,
    holdout_by: Annotated[
        str | None, Option(help="random; time, for the latest; last, for each row's last; or rows.")
    ] = None,
    holdout_from: Annotated[str | None, Option(help="Or by all from this date on.")] = None,
    row_features: RowFeatures = None,
    col_features: ColFeatures = None,
    n: Lengths = "10",
    rank: Annotated[
        str | None, Option(help="A number or auto. By default 32, or auto for events.")
    ] = None,
    likelihood: Annotated[
        str | None, Option(help=f"{', '.join(BY_NAME)}; chosen by default.")
    ] = None,
    nonnegative: Annotated[bool, Option("--nonnegative", help="No factor may be below 0.")] = False,
    method: Annotated[
        str | None, Option(help=f"{', '.join(METHODS)}; the first is the default.")
    ] = None,
    loss: Annotated[str, Option(help="squared, huber, logistic or l1.")] = "squared",
    reg: Annotated[float | None, Option(help="A fixed penalty; vb learns its own.")] = None,
    unseen_weight: Annotated[float | None, Option(help="For events; chosen by default.")] = None,
    popularity: Annotated[float | None, Option(help="Its correction, likewise.")] = None,
    neighbours: Annotated[float | None, Option(help="Their weight, likewise.")] = None,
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
    flags = {name: x for name, x in locals().items() if name in Arguments._fields}
    communicator = Communicator()
    if mpi:
        from gnlr.parallel.collectives import load_mpi
        from gnlr.parallel.communicator import MpiCommunicator

        communicator = MpiCommunicator(load_mpi().COMM_WORLD, shares_files=True)
    is_saved = output is not None
    if not communicator.leads:
        output = None
    with (
        _saving_if_interrupted(output, communicator),
        threads_by_default(threads),
        _with_one_voice(communicator),
    ):
        # Refuse what can be refused before the long read.
        way = _way_to_split(test, holdout, holdout_by, holdout_from)
        lengths = lengths_in(n)
        implicit |= options.event_weights is not None
        if communicator.leads:
            _check_outputs([data, test, row_features, col_features], init, output, plot, checkpoint)
        flags |= {"feedback": "implicit" if implicit else None, "init": init and load(init)}
        flags["rank"] = int(rank) if rank and rank.lstrip("+-").isdecimal() else rank
        flags["row_features"] = options.for_features(row_features)
        flags["col_features"] = options.for_features(col_features)
        arguments = Arguments(**flags, callback=None, progress=sys.stderr.isatty())
        stated = arguments.stated_feedback()
        settings = IALS(unseen_weight=unseen_weight, popularity=popularity, neighbours=neighbours)

        started = time.perf_counter()
        wait = expect_fit(communicator, data, arguments)
        to_split = replace(options, time=options.time or True) if way in _TIMED else options
        training, feedback = read_as(stated, data, to_split, communicator.read)
        uses_times = options.wants_times or (options.time is None and feedback == "implicit")
        whole = training if uses_times else training.without_times()
        read_seconds = time.perf_counter() - started
        held_out = None
        method = method or default_method(
            feedback, arguments.is_nonnegative, training.dtype.kind == "c"
        )
        if method != "ials" and settings != IALS():
            raise InputError("--unseen-weight, --popularity and --neighbours go with --implicit")
        is_inferred = stated is None and feedback == "implicit"
        _advise(communicator, data, whole, is_inferred, method == "vb" and options.time is None)
        reading = what_was_read(whole)
        if test is not None:
            timed = IF_ANY if options.time is True else options.time
            held_out = more_cells(
                feedback, test, replace(options, time=timed, skip_lines=None), communicator.read
            )
        if way is not None:
            training, held_out = split(training, holdout, seed, holdout_by, holdout_from)
        history = None
        if training.times is not None and not uses_times:
            history = history_of(training) if feedback == "implicit" else None
            training = training.without_times()
        to_refit = whole if is_saved and way is not None else None
        del whole

        errors: dict[int, float] = {}
        started = time.perf_counter()
        wait()

        def note_error(model: Model) -> None:
            nonlocal started
            paused = time.perf_counter()
            with quietly():  # the report warns of unknown ids once
                errors[model.result.iterations] = main_figure(model, held_out, lengths)  # type: ignore[arg-type]
            started += time.perf_counter() - paused

        chosen = settings if method == "ials" else method
        callback = note_error if plot is not None and held_out is not None else None
        arguments = arguments._replace(feedback=feedback, method=chosen, callback=callback)
        model = fit_model(communicator, wrap(training), arguments)
        seconds = {"read_seconds": read_seconds, "fit_seconds": time.perf_counter() - started}
        report = fit_report(model, method, training, held_out, lengths, history, way == "rows")
        report |= seconds
        if plot is not None and communicator.leads:
            plot_fit(
                plot, model.result, errors, f"NDCG@{lengths.flat[0]}" if model.settings else "RMSE"
            )
        if to_refit is not None:
            arguments = _for_all_the_data(arguments, model)
            del model, training, held_out
            started = time.perf_counter()
            with quietly():
                model = fit_model(communicator, wrap(to_refit), arguments)
            report["refit_seconds"] = time.perf_counter() - started
        if output is not None:
            model.save(output)
    if communicator.leads:
        print(json.dumps(report) if as_json else fit_in_words(report, reading, output))


def _for_all_the_data(arguments: Arguments, judged: Model) -> Arguments:
    """The model that is saved has the held-out cells too. Events keep the settings they found."""
    checkpoint = arguments.checkpoint and f"{arguments.checkpoint}.all"
    method = judged.settings or arguments.method
    return arguments._replace(method=method, callback=None, checkpoint=checkpoint)


def _way_to_split(
    test: Path | None, share: float | None, by: str | None, moment: str | None
) -> str | None:
    by = by and one_of("--holdout-by", by, WAYS)
    flags = {"--test": test, "--holdout": share, "--holdout-from": moment}
    flags["--holdout-by last"] = by if by == "last" else None
    given = [flag for flag, value in flags.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"give {given[0]} or {given[1]}, not both")
    if given in ([], ["--test"]):
        if by in ("time", "rows"):
            raise InputError("--holdout-by goes with --holdout")
        return None
    return checked_way(share, by, moment)


def _advise(
    communicator: Communicator, path: Path, cells: Cells, is_inferred: bool, may_use_times: bool
) -> None:
    data_backend = cells.backend
    size = cells.backend.count(cells.pattern.size)
    if communicator.leads:
        if is_inferred:
            lack = "no column of values" if cells.are_pairs else "no values but 1"
            say("note", f"{path} has {lack}, so it is read as implicit feedback")
        if may_use_times and cells.headings and cells.headings.time is not None:
            say("note", f"the column {cells.headings.time!r} has times, which --time would use")
    if size == math.prod(cells.shape) and 2 * data_backend.count((cells.values == 0).sum()) > size:
        warn(
            f"{path} has a value in every cell, and most are 0, so there is nothing to "
            "recommend; if 0 marks a gap pass --missing 0, and if these are events, --implicit"
        )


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
def _with_one_voice(communicator: Communicator) -> Iterator[None]:
    """The first process warns at once, and at the end adds what only the others met."""
    met: list[str] = []

    def note(message: Warning | str, *_: Any, **__: Any) -> None:
        met.append(str(message))
        if communicator.leads:
            say("warning", message)

    try:
        with warnings.catch_warnings(), communicator.together():
            warnings.showwarning = note
            yield
            others = [
                text for each in communicator.allgather(met) for text in each if text not in met
            ]
    except REFUSALS:
        if communicator.leads:
            raise
        raise Exit(2) from None
    for text in dict.fromkeys(others) if communicator.leads else ():
        say("warning", text)


@contextmanager
def _saving_if_interrupted(output: Path | None, communicator: Communicator) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        message = "gnlr: interrupted"
        if isinstance(interruption, Interrupted) and output is not None:
            if output.is_file():  # which may be a finished model
                output = output.with_name(f"{output.stem}.unfinished{output.suffix}")
            interruption.answer.save(output)
            steps = interruption.answer.result.iterations
            message += f" after {steps} iterations; saved {output}, which --init goes on from"
        if communicator.leads:
            print(message, file=sys.stderr)
        raise Exit(130) from None
