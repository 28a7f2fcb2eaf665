"""Gauss-Newton directions: the gradient, preconditioned by a model of the curvature."""

from gnlr.backend import Array, Pattern, RowSystems
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.parts.dense import damped, multiplied, plus_diagonal, zero_row
from gnlr.solvers.problem import ANY_MATRIX, Demand, Factors, Problem

KINDS = ("auto", "blocks", "closed-form")

# With so many entries in every row, and rows so alike, one matrix serves them all.
_ENTRIES_PER_RANK = 5
_EVENNESS = 0.5


def abilities(kind: str) -> set[Demand]:
    always = {Demand.EXPLICIT, Demand.BIASES, Demand.ANY_LOSS, Demand.DISTRIBUTED}
    if kind == "blocks":
        return always
    return always | ANY_MATRIX | {Demand.SYMMETRIC}


def direction(problem: Problem, kind: str, factors: Factors, gradient: Factors) -> Factors:
    if kind == "blocks" or (kind == "auto" and _blocks_pay(problem, factors.U.shape[1])):
        return row_blocks(problem, factors, gradient)
    return closed_form(problem, factors, gradient)


def _blocks_pay(problem: Problem, rank: int) -> bool:
    if not problem.has_row_systems or problem.symmetric:
        return False
    if problem.weights is not None or problem.ridge is not None:
        return True
    assert isinstance(problem.map, SampledMap)
    fewest, evenness = problem.map.count_range
    return fewest < _ENTRIES_PER_RANK * rank or evenness < _EVENNESS


def inverse_curvature(problem: Problem, gram: Array, extra: float = 0.0) -> Array:
    """(L VᴴV + reg + extra)⁻¹, which bounds the curvature in U."""
    backend = problem.backend
    ridge = extra if problem.ridge is None else backend.doubled(problem.ridge) + extra
    return backend.xp.linalg.inv(plus_diagonal(backend, problem.smoothness * gram, ridge))


def design_gram(problem: Problem, factor: Array) -> Array:
    backend = problem.backend
    design = problem.map.design(factor)
    return damped(backend, backend.gram(design, design), design.dtype)


def closed_form(problem: Problem, factors: Factors, gradient: Factors) -> Factors:
    """Tran-Dinh's D_U = (I − ½P_U) Z V (VᴴV)⁻¹ with Z = −G/L, and the like for D_V."""
    backend = problem.backend
    xp = problem.backend.xp

    def towards(factor: Array, slope: Array, own_gram: Array, other_gram: Array) -> Array:
        design = problem.map.design(factor)
        whole = multiplied(backend, slope, -inverse_curvature(problem, other_gram))
        overlap = xp.linalg.solve(own_gram, backend.gram(design, whole))
        return whole - multiplied(backend, design, overlap / 2)

    UU = design_gram(problem, factors.U)
    if problem.symmetric:
        return Factors(*[towards(factors.U, gradient.U, UU, UU)] * 2)
    VV = design_gram(problem, factors.V)
    return Factors(towards(factors.U, gradient.U, UU, VV), towards(factors.V, gradient.V, VV, UU))


def row_blocks(problem: Problem, factors: Factors, gradient: Factors) -> Factors:
    """Solve with each row's own block of the normal equations, Σⱼ vⱼvⱼᵀ + reg·I.

    One shared matrix cannot serve rows of both 1 and 60,000 entries.
    """
    assert isinstance(problem.map, SampledMap)
    backend = problem.backend
    curvature = problem.loss.smoothness
    ridge = zero_row(backend, factors.U) if problem.ridge is None else problem.ridge / curvature

    def towards(pattern: Pattern, weights: Array | None, other: Array, slope: Array) -> Array:
        # A row that meets only vanishing rows of the other factor must not overflow.
        floor = problem.epsilon * backend.largest(abs(other)) ** 2
        systems = RowSystems(
            pattern,
            other,
            ridge + floor,
            problem.map.biased,
            weights=weights,
            pull=slope / -curvature,
        )
        return backend.solve_rows(systems).solution

    return Factors(
        towards(problem.map.pattern, problem.weights, factors.V, gradient.U),
        towards(problem.map.by_column, problem.weights_by_column, factors.U, gradient.V),
    )
