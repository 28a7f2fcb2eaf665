"""Gauss-Newton directions: the gradient, preconditioned by a model of the curvature."""

from gnlr.backend import Array, Pattern, RowSystems
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.parts.dense import damped, matmul_small, plus_diagonal, zero_row
from gnlr.solvers.problem import ANY_MATRIX, Capability, Factors, Problem

KINDS = ("auto", "blocks", "closed-form")

# With so many entries in every row, and rows so alike, one matrix serves them all.
_ENTRIES_PER_RANK = 5
_EVENNESS = 0.5


def capabilities(kind: str) -> set[Capability]:
    always = {Capability.EXPLICIT, Capability.BIASES, Capability.ANY_LOSS, Capability.DISTRIBUTED}
    if kind == "blocks":
        return always
    return always | ANY_MATRIX | {Capability.SYMMETRIC}


def direction(problem: Problem, kind: str, factors: Factors, gradient: Factors) -> Factors:
    if kind == "blocks" or (kind == "auto" and _blocks_pay(problem, factors.U.shape[1])):
        return row_blocks(problem, factors, gradient)
    return closed_form(problem, factors, gradient)


def kind_for(problem: Problem, rank: int) -> str:
    """Settle "auto" once, for fits that differ from this problem only a little."""
    return "blocks" if _blocks_pay(problem, rank) else "closed-form"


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
    ridge = extra if problem.ridge is None else backend.to_float64(problem.ridge) + extra
    return backend.xp.linalg.inv(plus_diagonal(backend, problem.smoothness * gram, ridge))


def design_gram(problem: Problem, factor: Array) -> Array:
    backend = problem.backend
    design = problem.map.design(factor)
    return damped(backend, backend.gram(design, design), design.dtype)


def closed_form(problem: Problem, factors: Factors, gradient: Factors) -> Factors:
    """Take the paper's direction. With Z = −G/L, and P_U the projection on the range of U,

    D_U = (I − ½ P_U) Z V (VᴴV)⁻¹
    D_V = (I − ½ P_V) Zᴴ U (UᴴU)⁻¹
    """
    backend = problem.backend

    def side_direction(factor: Array, gradient: Array, gram: Array, other_gram: Array) -> Array:
        design = problem.map.design(factor)
        unprojected = matmul_small(backend, gradient, -inverse_curvature(problem, other_gram))
        coordinates = backend.xp.linalg.solve(gram, backend.gram(design, unprojected))
        return unprojected - matmul_small(backend, design, coordinates / 2)

    UU = design_gram(problem, factors.U)
    if problem.symmetric:
        D = side_direction(factors.U, gradient.U, UU, UU)
        return Factors(D, D)
    VV = design_gram(problem, factors.V)
    D_U = side_direction(factors.U, gradient.U, UU, VV)
    D_V = side_direction(factors.V, gradient.V, VV, UU)
    return Factors(D_U, D_V)


def row_blocks(problem: Problem, factors: Factors, gradient: Factors) -> Factors:
    """Solve with each row's own block of the normal equations, Σⱼ vⱼvⱼᵀ + reg·I.

    One shared matrix cannot serve rows of both 1 and 60,000 entries.
    """
    assert isinstance(problem.map, SampledMap)
    backend = problem.backend
    curvature = problem.loss.smoothness
    ridge = zero_row(backend, factors.U) if problem.ridge is None else problem.ridge / curvature

    def side_direction(pattern: Pattern, weights: Array, other: Array, gradient: Array) -> Array:
        # A row that meets only vanishing rows of the other factor must not overflow.
        floor = problem.epsilon * backend.largest(abs(other)) ** 2
        systems = RowSystems(
            pattern,
            other,
            ridge + floor,
            problem.map.biased,
            weights=weights,
            rhs=gradient / -curvature,
        )
        return backend.solve_rows(systems).solution

    D_U = side_direction(problem.map.pattern, problem.weights, factors.V, gradient.U)
    D_V = side_direction(problem.map.by_column, problem.weights_by_column, factors.U, gradient.V)
    return Factors(D_U, D_V)
