"""The arguments that every task shares, and one run of a method under them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Backend, backend_of
from gnlr.errors import InputError, one_of, seeded, warn, whole_number
from gnlr.solvers import check_pairing
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.driver.supervisor import checked_limits, supervise
from gnlr.solvers.driver.units import Units, relative_residual
from gnlr.solvers.loop import Ending, Run, Solver, State, Traits
from gnlr.solvers.parts.starts import random_start, with_zero_biases
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import HISTORY_DTYPE, Result

_GATHERED_FACTORS = 4  # means and variances, and the kernels' packed copy
_DTYPES = (np.float32, np.float64, np.complex64, np.complex128)


Start = str | Factors | Callable[[], State] | None


class Controls(NamedTuple):
    """These are the arguments of the same names, as the user gave them."""

    tol: float | None
    max_iter: int | None
    seed: int
    callback: Callable[[Any], Any] | None = None
    progress: bool = False
    is_trial: bool = False  # then it does not warn


@dataclass(frozen=True)
class Fit:
    """One run of a solver on a problem, whose answer is in the user's units."""

    solver: Solver[Any, Any]
    problem: Problem
    units: Units
    rank: int
    backend: Backend  # where the result goes
    held_out_residual: float | None = None  # that a search for this problem's ridge found

    def answer(self, result: Result, factors: Factors, state: State) -> Any:
        """Make what a callback and the user get. Here `factors` have any biases too."""
        return result

    def run(
        self,
        init: Start,
        controls: Controls,
        checkpoint: Checkpoint | None = None,
        escape: Callable[[Run], State | None] | None = None,
    ) -> Any:
        return self.traced_run(init, controls, checkpoint, escape)[0]

    def traced_run(
        self,
        init: Start,
        controls: Controls,
        checkpoint: Checkpoint | None = None,
        escape: Callable[[Run], State | None] | None = None,
    ) -> tuple[Any, Run]:
        """Return the answer, and the run that it was made from."""
        solver = self.solver
        problem = self.problem
        traits = solver.traits
        check_pairing(solver, problem)
        limits = checked_limits(controls.tol, controls.max_iter, traits.tol, traits.max_iter)
        exact = controls.tol
        if exact is None:
            exact = max(traits.exact_residual, 8 * problem.epsilon)

        def begin() -> State:
            if callable(init):
                return init()
            with problem.backend.trace("start"), np.errstate(all="ignore"):  # the loop reports it
                return solver.begin(problem, self._start(init, seeded(controls.seed)))

        def advance(state: State) -> State:
            """An exact fit has no decrease to be small against, so its residual ends the run."""
            state = solver.advance(problem, state)
            if traits.objective_has_unit and problem.relative_error(state.objective) <= exact:
                return replace(state, change=0.0)
            return state

        latest: list[Run] = []

        def answer(run: Run) -> Any:
            latest[:] = [run]
            return self.answer_of(run)

        output = supervise(
            traits.name,
            problem.backend,
            begin,
            advance,
            limits,
            answer,
            callback=controls.callback,
            progress=controls.progress,
            checkpoint=checkpoint,
            escape=escape,
            is_trial=controls.is_trial,
        )
        return output, latest[0]

    def _start(self, init: str | Factors | None, rng: np.random.Generator) -> Factors:
        if isinstance(init, Factors):
            return self.problem.paired(*self.units.to_solver(self.problem.map, init))
        if init is None or one_of("init", init, ("spectral", "random")) == "spectral":
            return self.solver.default_start(self.problem, self.rank, rng)
        return random_start(self.problem, self.rank, rng)

    def answer_of(self, run: Run) -> Any:
        solver = self.solver
        problem = self.problem
        map = self.problem.map
        state = run.state
        factors = self.units.to_user(map, solver.factors_of(problem, state))
        residual = None
        U, V = (
            map.backend.local.move(X[:, : X.shape[1] - map.biased], self.backend) for X in factors
        )
        history = np.array(run.history, HISTORY_DTYPE).view(np.recarray)
        with np.errstate(all="ignore"):  # a run that diverged has said so
            history["objective"] *= self.units.objective if solver.traits.objective_has_unit else 1
            if problem.measured.raw is not None:
                left = solver.left_to_factors(problem, state)
                residual = relative_residual(problem, left, self.units, state.factors)
        result = Result(
            U=U,
            V=V,
            iterations=len(history),
            converged=run.ending is Ending.CONVERGED,
            status=run.ending.value,
            history=history,
            backend=map.backend.name,
            certificate=state.certificate,
            residual=residual,
            held_out_residual=self.held_out_residual,
        )
        return self.answer(result, factors, state)


def checked_rank(rank: int, shape: tuple[int, int], backend: Backend | None = None) -> int:
    """With a backend, the rank must also suit its per-row systems."""
    rank = whole_number("rank", rank, 1)
    if backend is not None and min(rank, *shape) > backend.highest_rank:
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


def precision_for(solver: Solver[Any, Any], dtype: np.dtype) -> np.dtype:
    if solver.traits.needs_double:
        return np.result_type(dtype, np.float64)
    return dtype


def require_memory(
    backend: Backend,
    traits: Traits,
    shape: tuple[int, int],
    size: int,
    rank: int,
    dtype: np.dtype,
    matrices: int = 0,
    processes: int = 1,
    index_bytes: int | None = None,
) -> None:
    """Refuse a fit whose estimated peak is more than is free. `size` is this process's."""
    factors = (traits.factors_held + traits.blocks_held * rank) // processes
    factors += _GATHERED_FACTORS * (processes > 1)
    numbers = traits.vectors_held * size + factors * (rank + 1) * sum(shape)
    numbers += matrices * shape[0] * shape[1]
    needed = size * (index_bytes or backend.index_bytes) + numbers * dtype.itemsize
    purpose = (
        f"a fit of {size:,} measurements of a {shape[0]:,} × {shape[1]:,} matrix at rank {rank}"
    )
    is_double = np.finfo(dtype).bits > 32
    backend.require_memory(
        needed, purpose, "lower the rank" + ", or use dtype='float32'" * is_double
    )


def rank_of(init: Any) -> int | None:
    """Return the rank of an earlier result, or of a pair (U, V)."""
    U: Any = init[0] if isinstance(init, tuple | list) and init else getattr(init, "U", None)
    return np.shape(U)[1] if np.ndim(U) == 2 else None


def warm_start(init: Any, problem: Problem, rank: int) -> str | Factors | None:
    """Check the factors of an earlier result, or a pair (U, V). Names pass through."""
    if init is None or isinstance(init, str):
        return init
    pair = (init.U, init.V) if isinstance(init, Result) else init
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"init must be 'spectral', 'random', an earlier result or (U, V), not {init!r:.60}"
        )
    backend = problem.backend
    xp = problem.backend.xp
    map = problem.map
    given = [backend_of(factor).asarray(factor) for factor in pair]
    wanted = [(side, rank) for side in map.shape]
    found = [factor.shape for factor in given]
    if found != wanted or any(factor.dtype.kind not in "iufc" for factor in given):
        raise InputError(f"init must have factors of numbers, of the shapes {wanted}, not {found}")
    if not map.is_complex and any(factor.dtype.kind == "c" for factor in given):
        raise InputError("init is complex, but the unknown is real; give a complex dtype")
    factors = [backend.asarray(factor, map.dtype) for factor in given]
    if not all(xp.all(xp.isfinite(factor)) for factor in factors):
        raise InputError("init must be finite")
    if not any(xp.any(factor != 0) for factor in factors) and problem.b_energy > 0:
        raise InputError("init is zero, a saddle point that no method leaves")
    return with_zero_biases(problem, *factors)
