"""Alternating least squares (Li, Zhu and Tang): exact ridge solves for U, then for V."""

import math
from dataclasses import dataclass

import numpy as np

from gnlr.backend import Array, RowSystems
from gnlr.solvers.loop import Method, State, relative_decrease
from gnlr.solvers.problem import Factors, Problem, Side
from gnlr.solvers.starts import sweep_start


@dataclass(frozen=True)
class ALS(Method[State]):
    """Alternating least squares.

    Unless `reg` is given, the penalty of a row or column is σ √count, where σ is the spread of
    the data, and count its number of entries.
    """

    name = "als"
    default_tol = 1e-4
    default_max_iter = 200
    biased_by_default = True

    def spectral_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        return sweep_start(problem, rank, rng)

    def begin(self, problem: Problem, start: Factors) -> State:
        return State(start, math.inf, math.inf)

    def advance(self, problem: Problem, state: State) -> State:
        backend, (rows, columns) = problem.backend, problem.sides
        U, _, row_penalty = solve_side(problem, rows, state.factors.V)
        V, misfit, column_penalty = solve_side(problem, columns, U)
        misfit, penalty = backend.floats(misfit, row_penalty + column_penalty)
        if not problem.resolves(misfit + penalty):
            (misfit,) = backend.floats(problem.energy(problem.residual(Factors(U, V))))
        objective = (misfit + penalty) / 2
        return State(Factors(U, V), objective, relative_decrease(state.objective, objective))


def solve_side(problem: Problem, side: Side, other: Array) -> tuple[Array, Array, Array]:
    """The best factor for this side, with twice its misfit and twice its penalty."""
    backend = problem.backend
    ridge = backend.xp.sqrt(side.mass) if problem.ridge is None else problem.ridge
    factor, misfit, *_ = backend.solve_rows(
        RowSystems(side.pattern, other, ridge, problem.map.biased, side.values, side.weights)
    )
    return factor, backend.total(misfit), backend.dots(factor, ridge * factor)[0, 1]
