"""The one loop: it counts iterations, keeps time, and decides how a run ends."""

import enum
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from gnlr.backend import Backend
from gnlr.solvers.learner import Learner
from gnlr.solvers.parts.dense import zero_row
from gnlr.solvers.parts.staged_start import staged_start
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.row_rule import RowRule


@dataclass(frozen=True)
class State:
    """Where a method stands. Each method adds what it carries between iterations."""

    factors: Factors
    objective: float
    change: float  # has no unit, and the run has converged once it falls to `tol`
    certificate: float | None = field(default=None, kw_only=True)
    learned: tuple[Any, ...] = field(default=(), kw_only=True)  # by each of the `learners`


StateT = TypeVar("StateT", bound=State)
MethodT = TypeVar("MethodT", bound="Method")


class Method:
    """The frozen settings of a method, which are all that a user sees of it."""


class Traits(NamedTuple):
    name: str
    tol: float  # these two are the defaults
    max_iter: int
    biased_by_default: bool = False
    chooses_penalty: bool = False  # if reg is None
    needs_penalty: bool = False
    seeks_least_misfit: bool = False  # then no search gives it a penalty
    reads_raw_values: bool = False  # then b is rescaled as the kernels read it
    caps_weights: bool = False  # since a diagonal posterior cannot hold one cell tightly
    needs_double: bool = False
    exact_residual: float = 1e-11  # at which, by default, a float64 fit is done
    objective_has_unit: bool = True
    # At its peak, how many arrays it holds of the size of b, and of the size of both factors.
    vectors_held: int = 6
    factors_held: int = 12
    blocks_held: int = 0  # and of an r × r block for every row and column


@dataclass(frozen=True)
class Solver(ABC, Generic[MethodT, StateT]):
    """The step that a method's settings define. All that it carries between steps is a State."""

    traits: ClassVar[Traits]
    settings: MethodT
    learners: tuple[Learner, ...] = ()

    @property
    @abstractmethod
    def capabilities(self) -> set[Capability]:
        """A problem that needs anything else is refused."""

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        return staged_start(problem, rank, rng)

    @abstractmethod
    def begin(self, problem: Problem, start: Factors) -> StateT: ...

    @abstractmethod
    def advance(self, problem: Problem, state: StateT) -> StateT: ...

    def factors_of(self, problem: Problem, state: StateT) -> Factors:
        return state.factors

    def left_to_factors(self, problem: Problem, state: StateT) -> Problem:
        """The problem, less whatever the state explains by other means."""
        return problem

    def row_rule(self, problem: Problem, state: StateT) -> RowRule:
        """Say how a new row is found, for least squares on real sampled entries."""
        zeros = zero_row(problem.backend, state.factors.U)
        by_count = problem.ridge is None and self.traits.chooses_penalty
        ridge = zeros + float(by_count) if problem.ridge is None else problem.ridge
        return RowRule((ridge, ridge), by_count)


class Ending(enum.Enum):
    RUNNING = "still running"
    CONVERGED = "converged"
    COMPLETED = "ran all max_iter iterations, as tol=0 asks; give a tol to stop on convergence"
    STOPPED = "stopped by the callback; pass this result as init to go on"
    INTERRUPTED = "interrupted; pass this result as init to go on"
    EXHAUSTED = "ran out of iterations; raise max_iter or tol, or pass this result as init to go on"
    DIVERGED = (
        "diverged, so this is the last finite iterate; try a larger reg, dtype='float64' or the "
        "method's default settings"
    )


class Limits(NamedTuple):
    tol: float  # 0 runs on to max_iter
    max_iter: int


@dataclass(frozen=True)
class Run:
    state: State
    history: list[tuple[float, float]]  # the objective after each iteration, and its seconds
    ending: Ending


def iterate(
    backend: Backend,
    start: Run,
    advance: Callable[[Any], State],
    limits: Limits,
    watch: Callable[[Run], bool],
) -> Run:
    """Run a method. `watch` sees each iteration, off the clock, and may return True to stop."""
    state = start.state
    history = start.history
    stop = False
    del start  # or the first state's arrays would be held to the end
    try:
        while not (limits.tol > 0 and state.change <= limits.tol):
            if stop:
                return Run(state, history, Ending.STOPPED)
            if len(history) >= limits.max_iter:
                return Run(state, history, Ending.EXHAUSTED if limits.tol else Ending.COMPLETED)
            started = time.perf_counter()
            following = _finite_step(backend, advance, state)
            if following is None:
                return Run(state, history, Ending.DIVERGED)
            state = following
            history.append((state.objective, time.perf_counter() - started))
            stop = watch(Run(state, history, Ending.RUNNING))
    except KeyboardInterrupt:
        if not history:
            raise
        return Run(state, history, Ending.INTERRUPTED)
    return Run(state, history, Ending.CONVERGED)


def run_unwatched(
    solver: Solver[Any, Any],
    problem: Problem,
    start: Factors | State,
    limits: Limits,
    exact: float = 1e-6,
) -> State:
    """Run a method with no callback or warning. It also ends at the relative error `exact`."""

    def is_exact(run: Run) -> bool:
        return problem.relative_error(run.state.objective) < exact

    first = start if isinstance(start, State) else solver.begin(problem, start)
    advance = partial(solver.advance, problem)
    run = iterate(problem.backend, Run(first, [], Ending.RUNNING), advance, limits, is_exact)
    if run.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    return run.state


def _finite_step(
    backend: Backend, advance: Callable[[StateT], StateT], state: StateT
) -> StateT | None:
    try:
        with backend.trace("iteration"), np.errstate(all="ignore"):  # the objective shows overflow
            following = advance(state)
    except Exception as error:
        if backend.is_numerical_failure(error):
            return None
        raise
    return following if math.isfinite(following.objective) else None


def relative_decrease(before: float, after: float) -> float:
    if 0 < abs(before) < math.inf:
        return (before - after) / abs(before)
    return float(before != after)
