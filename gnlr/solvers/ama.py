"""Alternating minimisation of the Gauss-Newton surrogate (Tran-Dinh, section 6.2)."""

import math
from dataclasses import dataclass

from gnlr.backend import Array
from gnlr.solvers.loop import Method, Solver, State, Traits, relative_decrease
from gnlr.solvers.parts.dense import multiplied
from gnlr.solvers.parts.directions import design_gram, inverse_curvature
from gnlr.solvers.problem import ANY_MATRIX, Demand, Factors, Problem


@dataclass(frozen=True)
class AMAState(State):
    residual: Array


@dataclass(frozen=True)
class AMA(Method):
    """Alternating minimisation of the Gauss-Newton surrogate, named "ama". It is slower than "gn".

    It minimises ‖U Vᴴ − (Uₖ Vₖᴴ − G/L)‖² over U and then over V.

    Examples
    --------
    >>> method = gnlr.solvers.AMA()
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
    """


class AMASolver(Solver[AMA, AMAState]):
    traits = Traits("ama", tol=1e-7, max_iter=5000)

    @property
    def abilities(self) -> set[Demand]:
        return ANY_MATRIX | {Demand.ANY_LOSS, Demand.NO_PROX, Demand.DISTRIBUTED}

    def begin(self, problem: Problem, start: Factors) -> AMAState:
        return AMAState(start, math.inf, math.inf, problem.residual(start))

    def advance(self, problem: Problem, state: AMAState) -> AMAState:
        backend = problem.backend
        U, V = state.factors
        G = problem.map.pull_back(problem.weigh(problem.slopes(state.residual)))

        def step(own: Array, other: Array, slope: Array) -> Array:
            if problem.ridge is not None:
                slope = slope + problem.ridge * own
            inverse = inverse_curvature(problem, design_gram(problem, other))
            return multiplied(backend, slope, -inverse)

        dU = step(U, V, G.matmat(V))
        U = U + dU
        moved = multiplied(backend, V, problem.smoothness * backend.gram(dU, U))
        factors = Factors(U, V + step(V, U, G.rmatmat(U) + moved))

        residual = problem.residual(factors)
        objective = problem.objective(factors, residual)
        return AMAState(factors, objective, relative_decrease(state.objective, objective), residual)
