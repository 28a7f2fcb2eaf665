"""Alternating minimisation of the Gauss-Newton surrogate (Tran-Dinh, section 6.2).

With G = A*(∇φ), the surrogate is L/2 ‖U Vᴴ − (Uₖ Vₖᴴ − G/L)‖². Its minimum over each factor is

    ΔU = −G V (L VᴴV)⁻¹
    ΔV = −(Gᴴ U + L V ΔUᴴ U) (L UᴴU)⁻¹         with the new U
"""

import math
from dataclasses import dataclass

from gnlr.backend import Array
from gnlr.solvers.loop import Method, Solver, State, Traits, relative_decrease
from gnlr.solvers.parts.dense import matmul_small
from gnlr.solvers.parts.directions import design_gram, inverse_curvature
from gnlr.solvers.problem import ANY_MATRIX, Capability, Factors, Problem


@dataclass(frozen=True)
class AMAState(State):
    residual: Array


@dataclass(frozen=True)
class AMA(Method):
    """Alternating minimisation of the Gauss-Newton surrogate, named "ama". It is slower than "gn".

    It minimises ‖U Vᴴ − (Uₖ Vₖᴴ − G/L)‖² over U and then over V.
    """


class AMASolver(Solver[AMA, AMAState]):
    traits = Traits("ama", tol=1e-7, max_iter=5000)

    @property
    def capabilities(self) -> set[Capability]:
        return ANY_MATRIX | {Capability.ANY_LOSS, Capability.NO_PROX, Capability.DISTRIBUTED}

    def begin(self, problem: Problem, start: Factors) -> AMAState:
        residual = problem.residual(start)
        return AMAState(start, objective=math.inf, change=math.inf, residual=residual)

    def advance(self, problem: Problem, state: AMAState) -> AMAState:
        backend = problem.backend
        U, V = state.factors
        G = problem.map.adjoint(problem.weigh(problem.loss_gradient(state.residual)))

        dU = _best_change(problem, U, other=V, gradient=G.matmat(V))
        U = U + dU
        coupling = matmul_small(backend, V, problem.smoothness * backend.gram(dU, U))
        dV = _best_change(problem, V, other=U, gradient=G.rmatmat(U) + coupling)
        factors = Factors(U, V + dV)

        residual = problem.residual(factors)
        objective = problem.objective(factors, residual)
        change = relative_decrease(state.objective, objective)
        return AMAState(factors, objective, change, residual)


def _best_change(problem: Problem, factor: Array, other: Array, gradient: Array) -> Array:
    if problem.ridge is not None:
        gradient = gradient + problem.ridge * factor
    inverse = inverse_curvature(problem, design_gram(problem, other))
    return matmul_small(problem.backend, gradient, -inverse)
