"""Gauss-Newton directions: the gradient, preconditioned by a model of the curvature."""

from gnlr.backend import Array, Pattern, RowSystems
from gnlr.operators.sampling import SampledMap
from gnlr.solvers.dense import damped, plus_diagonal, times
from gnlr.solvers.problem import Factors, Problem


def closed_form(problem: Problem, factors: Factors, gradient: Factors) -> Factors:
    """Tran-Dinh's D_U = (I − ½P_U) Z V (VᴴV)⁻¹ with Z = −G/L, and the like for D_V."""
    backend, xp = problem.backend, problem.backend.xp
    designs = [problem.map.design(factor) for factor in factors]
    grams = [damped(backend, backend.gram(X, X), X.dtype) for X in designs]
    ridge = 0.0 if problem.ridge is None else problem.ridge

    def direction(own: int, other: int) -> Array:
        curvature = plus_diagonal(backend, problem.smoothness * grams[other], ridge)
        whole = times(backend, gradient[own], -xp.linalg.inv(curvature))
        inside = xp.linalg.solve(grams[own], backend.gram(designs[own], whole))
        return whole - times(backend, designs[own], inside / 2)

    return Factors(direction(0, 1), direction(1, 0))


def row_blocks(problem: Problem, factors: Factors, gradient: Factors) -> Factors:
    """Solve with each row's own block of the normal equations, Σⱼ vⱼvⱼᵀ + reg·I.

    One shared matrix cannot serve rows of both 1 and 60,000 entries.
    """
    assert isinstance(problem.map, SampledMap)
    backend, xp, curvature = problem.backend, problem.backend.xp, problem.loss.smoothness
    ridge = xp.zeros_like(factors.U[:1, :]) if problem.ridge is None else problem.ridge / curvature

    def direction(pattern: Pattern, weights: Array | None, other: Array, slope: Array) -> Array:
        systems = RowSystems(
            pattern, other, ridge, problem.map.biased, weights=weights, pull=slope / -curvature
        )
        return backend.solve_rows(systems).solution

    return Factors(
        direction(problem.map.pattern, problem.weights, factors.V, gradient.U),
        direction(problem.map.transposed[0], problem.weights_by_column, factors.U, gradient.V),
    )
