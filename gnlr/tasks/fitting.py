"""The arguments that every task shares, and one run of a method under them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from gnlr.backend import Backend
from gnlr.errors import InputError, one_of, real_number, warn, whole_number
from gnlr.solvers.loop import Ending, Method, Run, iterate
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import HISTORY_DTYPE, Result
from gnlr.solvers.starts import random_start
from gnlr.tasks.units import Units

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Fit(Generic[Answer]):
    """`answer` turns factors in the user's units, and the record of the run, into the output."""

    method: Method[Any]
    problem: Problem
    units: Units
    rank: int
    home: Backend  # where the data came from, and so where the result goes
    answer: Callable[[Factors, Result], Answer]

    def run(
        self,
        *,
        tol: float | None,
        max_iter: int | None,
        init: str | Factors | None,
        seed: int,
        callback: Callable[[Answer], Any] | None,
        progress: bool,
    ) -> Answer:
        method = self.method
        tol = method.default_tol if tol is None else real_number("tol", tol)
        max_iter = method.default_max_iter if max_iter is None else max_iter
        whole_number("max_iter", max_iter, 1)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        rng = np.random.default_rng(whole_number("seed", seed, 0))

        with _progress_bar(method.name, tol, max_iter, shown=progress) as show:

            def watch(run: Run) -> bool:
                show(run)
                wish = None if callback is None else callback(self._answer(run))
                return isinstance(wish, bool | np.bool_) and bool(wish)

            with self.problem.backend.trace("start"):
                start = self._start(init, rng)
            run = iterate(method, self.problem, start, tol, max_iter, watch)
        if run.ending in (Ending.EXHAUSTED, Ending.DIVERGED):
            warn(f"after {len(run.history)} iterations, {method.name} {run.ending.value}")
        return self._answer(run)

    def _start(self, init: str | Factors | None, rng: np.random.Generator) -> Factors:
        if isinstance(init, Factors):
            return self.units.to_solver(self.problem.map, init)
        if init is None or one_of("init", init, ("spectral", "random")) == "spectral":
            return self.method.spectral_start(self.problem, self.rank, rng)
        return random_start(self.problem, self.rank, rng)

    def _answer(self, run: Run) -> Answer:
        factors = self.units.to_user(self.problem.map, run.state.factors)
        history = np.array(run.history, HISTORY_DTYPE).view(np.recarray)
        if self.method.objective_has_unit:
            with np.errstate(all="ignore"):
                history["objective"] *= self.units.objective
        backend = self.problem.backend
        U, V = (backend.move(factor[:, : self.rank], self.home) for factor in factors)
        result = Result(
            U=U,
            V=V,
            iterations=len(history),
            converged=run.ending is Ending.CONVERGED,
            status=run.ending.value,
            history=history,
            backend=backend.name,
        )
        return self.answer(factors, result)


def checked_rank(rank: int, shape: tuple[int, int], backend: Backend) -> int:
    rank = whole_number("rank", rank, 1)
    if min(rank, *shape) > backend.highest_rank:
        raise InputError(
            f"the {backend.name} backend takes a rank of at most {backend.highest_rank}, not "
            f"{rank}; lower it, or use device='cpu'"
        )
    if rank > min(shape):
        warn(f"rank {rank} is more than a {shape[0]} × {shape[1]} matrix has; using {min(shape)}")
    return min(rank, *shape)


def checked_precision(dtype: Any, default: np.dtype) -> np.dtype:
    try:
        chosen = default if dtype is None else np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
    return chosen


@contextmanager
def _progress_bar(
    name: str, tol: float, max_iter: int, shown: bool
) -> Iterator[Callable[[Run], None]]:
    """The bar fills by iterations or, if that is sooner, as the change comes down to `tol`."""
    if not shown:
        yield lambda run: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (name, BarColumn(), "{task.description}", TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)

        def show(run: Run) -> None:
            done, change = len(run.history) / max_iter, run.state.change
            if 0 < tol < 1 and change < 1:
                done = max(done, float(np.log(max(change, tol)) / np.log(tol)))
            text = f"iteration {len(run.history)}, change {change:.1e}"
            bar.update(task, completed=max(done, bar.tasks[0].completed), description=text)

        yield show
