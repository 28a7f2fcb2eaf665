"""Completing a matrix from some of its entries."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend import Backend, Pattern, answers_like, callers_library, device_for, select_backend
from gnlr.backend.threads import blas_threads, threads_by_default
from gnlr.completion import identifiability
from gnlr.completion.factorization import Factorization, Inputs, Likelihood
from gnlr.completion.fitter import CompletionFit, Fitter
from gnlr.completion.inputs import Communicator, read_as, read_features
from gnlr.completion.model import Model
from gnlr.completion.plan import Arguments, plan_for
from gnlr.completion.preparation import prepared
from gnlr.completion.record import Record
from gnlr.completion.warm_up import expect_fit
from gnlr.data.cells import Cells, table_order
from gnlr.data.ids import locate
from gnlr.docstrings import documented
from gnlr.errors import InputError
from gnlr.files import PathLike
from gnlr.implicit.fit import EventChoices
from gnlr.implicit.ials import IALSSolver
from gnlr.implicit.search import highest_rank
from gnlr.losses import Loss
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.driver.run import Controls, warm_start
from gnlr.solvers.driver.supervisor import check_callback, checked_limits, means_stop
from gnlr.solvers.driver.tuning import run_tuned
from gnlr.solvers.loop import Ending, Method
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result
from gnlr.solvers.search import FEWEST_MEASUREMENTS

_GPU_HURDLES = {"explicit": 0.25, "implicit": 1.0}


@documented
@answers_like("data")
def complete(
    data: Any,
    rank: int | str | None = None,
    *,
    feedback: str | None = None,
    likelihood: str | None = None,
    nonnegative: bool = False,
    row_features: Any = None,
    col_features: Any = None,
    method: str | Method | None = None,
    loss: str | Loss = "squared",
    reg: float | None = None,
    biases: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Model | Result | tuple[Any, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[Model], Any] | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    comm: Any = None,
) -> Model:
    """Fit a low-rank model to the observed cells of a matrix. The defaults need no tuning.

    It warns, with counts, if the cells cannot determine the answer: if there is no penalty and
    they are fewer than the degrees of freedom, or if they fall into groups that share no row
    or column. It also warns of a fit that is no better than the mean. The answer
    does not depend on the number of threads.

    Parameters
    ----------
    data : Observations, path, data frame, sparse matrix or array
        A frame has the columns (row, column, value). In a SciPy or CuPy sparse matrix, stored
        zeros are observed. In a dense or masked array, NaN is missing. Ids are then positions.
        If Observations have times, "vb" uses them, and the other methods refuse them.
    rank : int or "auto", optional
        By default it is that of `init` or `method`, or else 32 for explicit feedback and chosen
        from the data for implicit. "vb" raises that 32 if it gains much. A rank is lowered, with
        a warning, to the smaller side. For "vb" it is only an upper limit: on exact data the
        components that are not needed are dropped. With "auto" it grows for as long as that
        helps on cells that are held out.
    feedback : {"explicit", "implicit"}, optional
        Explicit values, such as ratings, are to be predicted. Implicit ones count events, such as
        clicks, and the model ranks the columns that a row has not met. Repeated events add up,
        a zero is no event, and the fit is in float32 unless `dtype` says otherwise. By default
        it is that of `init` or `method`, or else implicit if there are no values but ones.
    likelihood : {"normal", "log", "binary", "counts"}, optional
        How the values vary about the model. "normal" lets each row and column have its own noise,
        and its own unit. "log" is for heavy tails. "binary" takes 0 and 1, Booleans, or ±1.
        "counts" are Poisson, with any overdispersion learned. All but the first need "vb". By
        default, that takes "binary" if the values are just 0 and 1, and else the one that best
        predicts cells which are left out.
    nonnegative : bool, default False
        Whether both factors must be at least 0, so that the values are sums of parts. There are
        then no biases, the method is "als", and the likelihood is "normal" or "counts".
    row_features, col_features : path, data frame or matrix, optional
        What is known of the ids, for "vb" or implicit feedback. In a table, the first column or a
        named index has the ids, and the others may be numbers, dates, categories or lists such as
        "Action|Comedy". The rows of a dense or sparse matrix are positions. An id with features
        but no cells joins the model.
    method : str or settings from gnlr.solvers, optional
        "vb", which is the default, "als", "gn", "admm-gn", "rc-admm", "ama" or "varpro". Complex
        data gets "gn" by default, and implicit feedback has only "ials".
    loss : str or Loss, default "squared"
        "squared", "huber", "logistic" or "l1". "vb" takes the first two.
    reg : float, optional
        The penalty reg/2 (‖U‖² + ‖V‖²), on biases too. By default "vb" learns it, and refuses 0.
        "als" takes σ√count for each row and column, where σ is the spread of the data. "ials"
        searches for it. The others have none.
    biases : bool, optional
        Whether to fit a mean, and a bias for each row and column. By default they are on for
        "vb" and "als" with real data, unless "vb" finds that they only repeat its components.
    {stopping}
    {init}
        A Model is matched to the data by id, and brings its rank, feedback, biases, settings and
        `nonnegative`. Implicit feedback starts at random or from a Model.
    {machine}
    {dtype}
    {watching}
    checkpoint : path, optional
        A file to save to after every third iteration, and to resume from if it exists.
    comm : mpi4py communicator, optional
        Its processes share the fit. Each gives its own data, or None, or all give the same path.

    Returns
    -------
    Model

    Raises
    ------
    {errors}

    Examples
    --------
    >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]], 1, method="gn")
    >>> print(model.predict(2, 2).round(3))
    9.0
    >>> clicks = gnlr.Observations([1, 1, 2, 2, 2, 3], ["a", "b", "a", "b", "c", "d"])
    >>> print(gnlr.complete(clicks).recommend(1, n=1)[0])
    ['c']
    """
    arguments = Arguments(**{name: x for name, x in locals().items() if name in Arguments._fields})
    return fit_model(communicator_for(comm), data, arguments)


def communicator_for(comm: Any) -> Communicator:
    if comm is None:
        return Communicator()
    from gnlr.parallel.communicator import MpiCommunicator

    return MpiCommunicator(comm)


def fit_model(communicator: Communicator, data: Any, arguments: Arguments) -> Model:
    """This is the one path from data to a `Model`, for any feedback and any number of processes."""
    # The dense steps are thin. On one thread they leave the cores to the kernels, and round the
    # same way whatever `threads` is.
    with threads_by_default(arguments.threads), communicator.together(), blas_threads(1):
        # Read the data, while any GPU warms up.
        feedback = arguments.stated_feedback()
        wait_for_gpu = expect_fit(communicator, data, arguments)
        _check_agreement(communicator, {"feedback": feedback})
        all_cells, feedback = read_as(feedback, data, read=communicator.read)
        cells = all_cells.with_weight()
        wait_for_gpu()

        # Choose the device, and fill in the defaults.
        work = cells.backend.count(all_cells.pattern.size) * arguments.likely_rank(feedback)
        data_backend = _data_backend(cells, feedback, arguments)
        device = device_for(arguments.device, work, data_backend, _GPU_HURDLES[feedback])
        backend = select_backend(device, arguments.threads, communicator.gpu)
        plan = plan_for(arguments, feedback, all_cells, backend)
        rank = plan.rank or 1
        if plan.rank is None and feedback == "implicit":
            rank = highest_rank(cells.shape, cells.pattern.size * communicator.size)
        plan.require_memory(backend, cells, rank, Likelihood())

        # Read any features, and make sure that all the processes and any checkpoint agree.
        sources = enumerate((arguments.row_features, arguments.col_features))
        features = [read_features(k, x, cells.ids[k]) for k, x in sources if x is not None]
        described = plan.described | {"row_features": None, "col_features": None}
        described |= {each.name: each for each in features}
        controls = _shared_controls(communicator, arguments, described)
        checkpoint = None
        if arguments.checkpoint is not None:
            checkpoint = communicator.checkpoint(
                arguments.checkpoint, backend, all_cells, described
            )

        # Choose the likelihood and the rank, by trial fits if need be.
        inputs = Inputs(cells.shared(backend), cells, features)
        fitter = Fitter(plan, inputs, seen=_seen_cells(all_cells, cells, backend))
        choose_once = checkpoint.chosen if checkpoint else _choose
        fit = prepared(fitter, arguments, rank, choose_once)
        fit = replace(fit, record=Record.of(_as_recorded(all_cells, feedback)))
        identifiability.check_data(fit.plan, cells, fit.rank, _is_rank_searched(fit, arguments))
        model = _run(fit, arguments, controls, checkpoint)
        identifiability.check_model(plan, fit.inputs.cells, model, fit.problem)
        return model


def _data_backend(cells: Cells, feedback: str, arguments: Arguments) -> Backend:
    """Ratings go back to a device that only the array API can reach. The rest stays on the host."""
    has_features = arguments.row_features is not None or arguments.col_features is not None
    is_plain = feedback == "explicit" and cells.times is None and cells.shard is None
    if is_plain and not has_features:
        return callers_library().backend or cells.backend
    return cells.backend


def _choose(name: str, choose: Callable[[], Any]) -> Any:
    return choose()


def _check_agreement(communicator: Communicator, settings: dict[str, Any]) -> None:
    everyones = communicator.allgather({name: str(value) for name, value in settings.items()})
    for name in settings:
        values = sorted({each[name] for each in everyones})
        if len(values) > 1:
            raise InputError(f"every process must give the same {name}, not {' and '.join(values)}")


def _shared_controls(
    communicator: Communicator, arguments: Arguments, described: dict[str, Any]
) -> Controls:
    """It takes every process to make a model for a callback, and any of them may stop the run."""
    callback = arguments.callback
    checked_limits(arguments.tol, arguments.max_iter, default_tol=0.0, default_max_iter=1)
    check_callback(callback)
    others = {
        "use of checkpoint": bool(arguments.checkpoint),
        "kind of init": type(arguments.init),
        "tol": arguments.tol,
        "max_iter": arguments.max_iter,
    }
    _check_agreement(communicator, described | others)

    def watch(model: Model) -> bool:
        return any(communicator.allgather(callback is not None and means_stop(callback(model))))

    is_watched = any(communicator.allgather(callback is not None))
    return Controls(
        arguments.tol,
        arguments.max_iter,
        arguments.seed,
        callback=watch if is_watched else None,
        progress=arguments.progress and communicator.leads,
    )


def _seen_cells(all_cells: Cells, fitted: Cells, backend: Backend) -> Pattern | None:
    """Find the cells that the model's lists leave out. None stands for those on the backend."""
    if all_cells.shard is not None:
        return all_cells.shard.whole_pattern(all_cells.pattern)
    if all_cells.backend.xp is np:  # even beside a GPU, since they are only sliced and saved
        return all_cells.pattern
    if all_cells is not fitted:
        return backend.place(all_cells.pattern)
    return None


def _as_recorded(cells: Cells, feedback: str) -> Cells:
    return cells.without_times() if feedback == "implicit" else cells


def _is_rank_given(arguments: Arguments) -> bool:
    return isinstance(arguments.rank, numbers.Integral) or arguments.init is not None


def _is_rank_searched(fit: CompletionFit, arguments: Arguments) -> bool:
    is_possible = fit.problem.size >= FEWEST_MEASUREMENTS and arguments.tol != 0
    return is_possible and not _is_rank_given(arguments)


def _run(
    fit: CompletionFit, arguments: Arguments, controls: Controls, checkpoint: Checkpoint | None
) -> Model:
    cells = fit.inputs.cells
    earlier = arguments.earlier
    init = arguments.init
    start = earlier and _matched_by_id(earlier, cells, fit)
    if earlier and (fit.recipe.is_careful or earlier.rank < fit.rank):
        start = init = None  # the earlier model then gives only the axes of the embeddings
    controls = controls._replace(seed=fit.seed)
    has_defaults = controls == Controls(tol=None, max_iter=None, seed=fit.seed) and not checkpoint
    has_defaults &= init is None
    if checkpoint and fit.recipe.is_hurried:  # so that a longer fit starts afresh, with its trials
        checkpoint = checkpoint.for_stage("hurried")
    if fit.finished_run and fit.finished_run.ending is Ending.CONVERGED and has_defaults:
        return fit.answer_of(fit.finished_run)
    if not isinstance(fit.solver, IALSSolver):
        first = start or _sorted_by_id(warm_start(init, fit.problem, fit.rank), cells, fit.backend)
        if not fit.plan.needs_search:
            return fit.run(first, controls, checkpoint)
        is_rank_given = _is_rank_given(arguments)
        keeps_width = fit.plan.rank is not None
        return run_tuned(fit, first, controls, is_rank_given, checkpoint, keeps_width=keeps_width)

    if not (earlier or init is None or (isinstance(init, str) and init == "random")):
        raise InputError("for implicit feedback, init must be 'random' or an earlier Model")
    choices = EventChoices(fit.solver, fit.problem, cells, controls, checkpoint)
    fit = replace(fit, event_choices=choices)
    return fit.run(start or choices.first_state, controls, checkpoint)


def _sorted_by_id(start: str | Factors | None, cells: Cells, backend: Backend) -> Any:
    """Factors are given as a model gives them, and so in the order of a wide table."""
    if not (isinstance(start, Factors) and cells.labels):
        return start
    for side, labels in enumerate(cells.labels):
        order = table_order(cells.ids[side], labels)
        if order is not None:
            start = start.with_side(side, start[side][backend.asarray(np.argsort(order))])
    return start


def _matched_by_id(model: Factorization, cells: Cells, fit: CompletionFit) -> Factors:
    """Arrange an earlier model's factors by the ids of these cells. New ids get zeros."""
    map = fit.problem.map
    backend = fit.backend
    if (model.rank, model.biased) != (fit.plan.rank, map.biased):
        raise InputError(
            f"init has rank {model.rank} and biases={model.biased}, but this fit has "
            f"rank {fit.rank} and biases={map.biased}; make them the same"
        )
    if model.result.U.dtype.kind == "c" and not map.is_complex:
        raise InputError("init is complex, but this fit is real")

    factors = []
    for side, factor in enumerate(model.factors):
        positions = backend.asarray(locate(model.ids[side], cells.ids[side]))
        if not backend.xp.any(positions >= 0):
            raise InputError("init has no row ids, or no column ids, in common with the data")
        factor = model.shifted(backend, side, backend.asarray(factor[:]), back=True)
        factors.append(backend.xp.where(positions[:, None] < 0, 0, factor[positions]))
    if map.biased:
        factors[1][:, -1] += model.units.mean - fit.units.mean
    return Factors(*factors)
