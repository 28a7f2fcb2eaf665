"""Alternating least squares (Li, Zhu and Tang, Algorithms 1 and 2). An iteration is

    U ← argmin ½‖A(U Vᴴ) − b‖² + λ/2 ‖U‖² + β/2 ‖U − U_last‖²
    V ← argmin ½‖A(U Vᴴ) − b‖² + λ/2 ‖V‖² + β/2 ‖V − V_last‖²

For real sampled entries, each row of a factor has a small system of its own, which Cholesky solves.
For any other operator, conjugate gradients solve for the whole factor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array
from gnlr.errors import InputError, real_number
from gnlr.solvers.loop import Method, Solver, State, Traits, relative_decrease
from gnlr.solvers.parts.conjugate_gradients import conjugate_gradients
from gnlr.solvers.parts.dense import matmul_small
from gnlr.solvers.parts.directions import design_gram, inverse_curvature
from gnlr.solvers.parts.staged_start import staged_start
from gnlr.solvers.parts.starts import suits_sweep_start, sweep_start
from gnlr.solvers.problem import ANY_MATRIX, Capability, Factors, Problem
from gnlr.solvers.side import Side

_MOST_CG_STEPS = 60


@dataclass(frozen=True)
class ALSState(State):
    beta: float


@dataclass(frozen=True, kw_only=True)
class ALS(Method):
    """Alternating least squares, named "als".

    Parameters
    ----------
    beta : float or "safe", default 0
        The proximal form adds beta/2 · ‖U − Uₖ‖², and the like for V. "safe" is the bound of the
        theory, which needs a `reg` and is very slow.

    Raises
    ------
    InputError
        If a setting cannot be used.
    """

    beta: float | str = 0.0

    def __post_init__(self) -> None:
        if self.beta != "safe":
            real_number("beta, unless it is 'safe',", self.beta)


class ALSSolver(Solver[ALS, ALSState]):
    traits = Traits(
        "als",
        tol=1e-4,
        max_iter=500,
        biased_by_default=True,
        chooses_penalty=True,
        reads_raw_values=True,
        vectors_held=4,
        factors_held=10,
    )

    @property
    def capabilities(self) -> set[Capability]:
        return ANY_MATRIX | {Capability.BIASES, Capability.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        if self.settings.beta == 0 and suits_sweep_start(problem, chooses_penalty=True):
            return sweep_start(problem, rank, rng)
        return staged_start(problem, rank, rng)

    def begin(self, problem: Problem, start: Factors) -> ALSState:
        if isinstance(self.settings.beta, str):
            beta = _safe_beta(problem, start)
        else:
            beta = self.settings.beta * problem.factor_penalty_unit
        return ALSState(start, objective=math.inf, change=math.inf, beta=beta)

    def advance(self, problem: Problem, state: ALSState) -> ALSState:
        sweep = _sweep_by_rows if problem.has_row_systems else _sweep_by_products
        factors, objective = sweep(problem, state.factors, state.beta)
        change = relative_decrease(state.objective, objective)
        if state.beta:  # which shortens the steps, though the answer is no nearer
            (size,) = problem.backend.floats(problem.dot(factors, factors))
            change *= 1 + state.beta * size / (problem.b_energy or 1.0)
        return ALSState(factors, objective, change, state.beta)


class SideSolution(NamedTuple):
    factor: Array
    misfit: Array  # Σ w (A(U Vᴴ) − b)²
    penalty: Array  # Σ λ ‖row‖²


def solve_side(
    problem: Problem, side: Side, other: Array, beta: float = 0.0, last: Array | None = None
) -> SideSolution:
    """Find the best factor for one side of sampled entries, given the `other` factor."""
    backend = problem.backend
    ridge = _ridge(problem, side)
    rhs = beta * last if beta and last is not None else None
    rows = backend.solve_rows(side.systems(other, ridge + beta, problem.map.biased, rhs=rhs))
    return SideSolution(
        factor=rows.solution,
        misfit=backend.total(rows.misfit),
        penalty=backend.dot(rows.solution, ridge * rows.solution),
    )


def _ridge(problem: Problem, side: Side) -> Array:
    """λ is the root of each row's count, unless it was given."""
    if problem.ridge is None:
        return problem.backend.xp.sqrt(side.weighted_counts)
    return problem.ridge


def _sweep_by_rows(problem: Problem, last: Factors, beta: float) -> tuple[Factors, float]:
    backend = problem.backend
    rows = solve_side(problem, problem.sides[0], last.V, beta, last.U)
    columns = solve_side(problem, problem.sides[1], rows.factor, beta, last.V)
    factors = Factors(rows.factor, columns.factor)

    misfit, penalty = backend.floats(columns.misfit, rows.penalty + columns.penalty)
    if not problem.resolves(misfit + penalty):
        (misfit,) = backend.floats(problem.energy(problem.residual(factors)))
    return factors, (misfit + penalty) / 2


def _sweep_by_products(problem: Problem, last: Factors, beta: float) -> tuple[Factors, float]:
    backend = problem.backend
    factors = last
    penalty = 0.0
    for side in (0, 1):
        ridge = _ridge(problem, problem.sides[side]) if problem.ridge is None else problem.ridge
        factor = factors[side] + _best_change(problem, factors, side, ridge, beta)
        factors = factors.with_side(side, factor)
        penalty += backend.dot(factor, ridge * factor) / 2
    (objective,) = backend.floats(problem.misfit(problem.residual(factors)) + penalty)
    return factors, objective


def _best_change(problem: Problem, factors: Factors, side: int, ridge: Array, beta: float) -> Array:
    """Solve the normal equations of one factor, with no Kronecker matrix built."""
    backend = problem.backend
    other = factors[1 - side]

    def adjoint_product(measurements: Array) -> Array:
        return problem.map.adjoint(problem.weigh(measurements))[side](other)

    def normal_product(change: Array) -> Array:
        measurements = problem.map.apply(*factors.with_side(side, change))
        return adjoint_product(measurements) + (ridge + beta) * change

    inverse = inverse_curvature(problem, design_gram(problem, other), beta)
    change, _ = conjugate_gradients(
        backend,
        normal_product,
        rhs=-adjoint_product(problem.residual(factors)) - ridge * factors[side],
        precondition=lambda residual: matmul_small(backend, residual, inverse),
        steps=_MOST_CG_STEPS,
        tolerance=problem.epsilon**0.5,
    )
    return change


def _safe_beta(problem: Problem, start: Factors) -> float:
    """The paper's bound is β = 4 L Φ / λ + 2 √(2 L Φ) + λ, for our loss, which has a ½."""
    reg = 0.0 if problem.ridge is None else float(problem.backend.xp.min(problem.ridge))
    if reg == 0:
        raise InputError("beta='safe' divides by the penalty, so it needs a reg above 0")
    objective = problem.objective(start, problem.residual(start))
    L = problem.smoothness
    return 4 * L * objective / reg + 2 * (2 * L * objective) ** 0.5 + reg
