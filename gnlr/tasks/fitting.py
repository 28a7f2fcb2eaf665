"""The arguments that every task shares, and one run of a method under them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from gnlr.backend import Backend, backend_of
from gnlr.errors import InputError, one_of, real_number, warn, whole_number
from gnlr.solvers import check_pairing
from gnlr.solvers.loop import Ending, Limits, Method, Run, iterate
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import HISTORY_DTYPE, Result
from gnlr.solvers.starts import random_start
from gnlr.tasks.units import Units

Answer = TypeVar("Answer")

_EXACT = 1e-11  # the relative residual at which, by default, a fit in double precision is done
_INDEX_BYTES = 32  # for each entry: both patterns, and the sort that makes the second
_DTYPES = (np.float32, np.float64, np.complex64, np.complex128)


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
        check_pairing(method, self.problem)
        exact_tol = max(_EXACT, 8 * self.problem.epsilon)
        if tol is not None:
            exact_tol = real_number("tol", tol)
        tol = method.default_tol if tol is None else exact_tol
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

            with self.problem.backend.trace("start"), np.errstate(all="ignore"):
                start = self._start(init, rng)
            run = iterate(method, self.problem, start, Limits(max_iter, tol, exact_tol), watch)
        if run.ending in (Ending.EXHAUSTED, Ending.DIVERGED):
            warn(f"after {len(run.history)} iterations, {method.name} {run.ending.value}")
        return self._answer(run)

    def _start(self, init: str | Factors | None, rng: np.random.Generator) -> Factors:
        if isinstance(init, Factors):
            return self.problem.paired(*self.units.to_solver(self.problem.map, init))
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
            certificate=run.state.certificate,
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
    if chosen not in _DTYPES:
        raise InputError(f"dtype must be float32, float64, complex64 or complex128, not {dtype!r}")
    return chosen


def require_memory(
    backend: Backend,
    method: Method[Any],
    shape: tuple[int, int],
    size: int,
    rank: int,
    dtype: np.dtype,
    matrices: int = 0,
) -> None:
    """Refuse a fit whose estimated peak is more than is free."""
    numbers = method.vectors_held * size + method.factors_held * (rank + 1) * sum(shape)
    needed = size * _INDEX_BYTES + (numbers + matrices * shape[0] * shape[1]) * dtype.itemsize
    purpose = (
        f"a fit of {size:,} measurements of a {shape[0]:,} × {shape[1]:,} matrix at rank {rank}"
    )
    backend.require_memory(needed, purpose, "lower the rank, or use dtype='float32'")


def warm_start(init: Any, problem: Problem, rank: int) -> str | Factors | None:
    """The factors of an earlier result, or a pair (U, V), checked. Names pass through."""
    if init is None or isinstance(init, str):
        return init
    pair = (init.U, init.V) if isinstance(init, Result) else init
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"init must be 'spectral', 'random', an earlier result or (U, V), not {init!r:.60}"
        )
    backend, xp, map = problem.backend, problem.backend.xp, problem.map
    given = [backend_of(factor).asarray(factor) for factor in pair]
    wanted, found = [(side, rank) for side in map.shape], [factor.shape for factor in given]
    if found != wanted or any(factor.dtype.kind not in "iufc" for factor in given):
        raise InputError(f"init must have factors of numbers, of the shapes {wanted}, not {found}")
    if not map.is_complex and any(factor.dtype.kind == "c" for factor in given):
        raise InputError("init is complex, but the unknown is real; give a complex dtype")
    factors = [backend.asarray(factor, map.dtype) for factor in given]
    if not all(xp.all(xp.isfinite(factor)) for factor in factors):
        raise InputError("init must be finite")
    if not any(xp.any(factor != 0) for factor in factors) and problem.b_energy > 0:
        raise InputError("init is zero, a saddle point that no method leaves")
    if map.biased:
        factors = [xp.concat([X, xp.zeros_like(X[:, :1])], axis=1) for X in factors]
    return Factors(*factors)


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
