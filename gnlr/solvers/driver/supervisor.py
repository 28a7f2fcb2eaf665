"""Running the loop for a user: its limits, its callback, its progress bar and its warnings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from gnlr.backend import Backend
from gnlr.errors import InputError, real_number, warn, whole_number
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.loop import Ending, Limits, Run, State, StateT, iterate

Answer = TypeVar("Answer")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the answer so far."""

    answer: Any


def checked_limits(
    tol: float | None, max_iter: int | None, default_tol: float, default_max_iter: int
) -> Limits:
    return Limits(
        default_tol if tol is None else real_number("tol", tol),
        default_max_iter if max_iter is None else whole_number("max_iter", max_iter, 1),
    )


def supervise(
    name: str,
    backend: Backend,
    begin: Callable[[], StateT],
    advance: Callable[[StateT], StateT],
    limits: Limits,
    answer: Callable[[Run], Answer],
    callback: Callable[[Answer], Any] | None,
    progress: bool,
    checkpoint: Checkpoint | None = None,
    escape: Callable[[Run], State | None] | None = None,
    is_trial: bool = False,
) -> Answer:
    """`escape` sees a run that has converged, and may give a better state to go on from."""
    check_callback(callback)
    with progress_bar(name, progress) as show:

        def watch(run: Run) -> bool:
            if progress:
                show(*_how_far(run, limits))
            if checkpoint is not None:
                checkpoint.note(run)
            return callback is not None and means_stop(callback(answer(run)))

        def start() -> Run:
            if checkpoint is None:
                return Run(begin(), [], Ending.RUNNING)
            return checkpoint.resume(begin, advance)

        run = iterate(backend, start(), advance, limits, watch)
        while escape and run.ending is Ending.CONVERGED and len(run.history) < limits.max_iter:
            better = escape(run)
            if better is None:
                break
            run = iterate(backend, Run(better, run.history, Ending.RUNNING), advance, limits, watch)
    if checkpoint is not None:
        checkpoint.note(run)
    output = answer(run)
    if run.ending is Ending.INTERRUPTED:
        interruption = Interrupted()
        interruption.answer = output
        raise interruption
    if not is_trial:
        warn_of_ending(name, run)
    return output


def warn_of_ending(name: str, run: Run) -> None:
    if run.ending in (Ending.EXHAUSTED, Ending.DIVERGED):
        warn(f"after {len(run.history)} iterations, {name} {run.ending.value}")


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")


def means_stop(wish: Any) -> bool:
    return isinstance(wish, bool | np.bool_) and bool(wish)


@contextmanager
def progress_bar(name: str, shown: bool) -> Iterator[Callable[[float, str], None]]:
    """Gives a function that takes the share of the work that is done, and some words on it."""
    if not shown:
        yield lambda done, text: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (name, BarColumn(), "{task.description}", TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda done, text: bar.update(
            task, completed=max(done, bar.tasks[0].completed), description=text
        )


def _how_far(run: Run, limits: Limits) -> tuple[float, str]:
    """By iterations or, if that is sooner, as the change comes down to `tol`."""
    done = len(run.history) / limits.max_iter
    change = run.state.change
    if 0 < limits.tol < 1 and change < 1:
        done = max(done, float(np.log(max(change, limits.tol)) / np.log(limits.tol)))
    return done, f"iteration {len(run.history)}" + f", change {change:.1e}" * (change < np.inf)
