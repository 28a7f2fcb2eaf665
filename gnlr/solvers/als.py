"""Alternating least squares (Li, Zhu and Tang): exact ridge solves for U, then for V."""

import math
from dataclasses import dataclass

import numpy as np

from gnlr.backend import Array
from gnlr.errors import InputError, real_number
from gnlr.solvers.loop import Method, Solver, State, Traits, relative_decrease
from gnlr.solvers.parts.conjugate_gradients import conjugate_gradients
from gnlr.solvers.parts.dense import multiplied
from gnlr.solvers.parts.directions import design_gram, inverse_curvature
from gnlr.solvers.parts.staged_start import staged_start
from gnlr.solvers.parts.starts import suits_sweep_start, sweep_start
from gnlr.solvers.problem import ANY_MATRIX, Demand, Factors, Problem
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

    Examples
    --------
    >>> method = gnlr.solvers.ALS(beta=0.1)
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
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
    def abilities(self) -> set[Demand]:
        return ANY_MATRIX | {Demand.BIASES, Demand.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        sweeps = self.settings.beta == 0 and suits_sweep_start(problem, own_penalty=True)
        return (sweep_start if sweeps else staged_start)(problem, rank, rng)

    def begin(self, problem: Problem, start: Factors) -> ALSState:
        if isinstance(self.settings.beta, str):
            return ALSState(start, math.inf, math.inf, _safe_beta(problem, start))
        return ALSState(start, math.inf, math.inf, self.settings.beta * problem.factor_penalty_unit)

    def advance(self, problem: Problem, state: ALSState) -> ALSState:
        sweep = _sweep_by_rows if problem.has_row_systems else _sweep_by_products
        factors, objective = sweep(problem, state.factors, state.beta)
        change = relative_decrease(state.objective, objective)
        if state.beta:  # which shortens the steps, though the answer is no nearer
            (size,) = problem.backend.floats(problem.dot(factors, factors))
            change *= 1 + state.beta * size / (problem.b_energy or 1.0)
        return ALSState(factors, objective, change, state.beta)


def solve_side(
    problem: Problem, side: Side, other: Array, beta: float = 0.0, last: Array | None = None
) -> tuple[Array, Array, Array]:
    """The best factor for this side, with twice its misfit and twice its penalty."""
    backend = problem.backend
    ridge = _ridge(problem, side)
    pull = beta * last if beta and last is not None else None
    systems = side.systems(other, ridge + beta, problem.map.biased, pull)
    factor, misfit, *_ = backend.solve_rows(systems)
    return factor, backend.total(misfit), backend.dot(factor, ridge * factor)


def _ridge(problem: Problem, side: Side) -> Array:
    if problem.ridge is None:
        return problem.backend.xp.sqrt(side.mass)
    return problem.ridge


def _sweep_by_rows(problem: Problem, last: Factors, beta: float) -> tuple[Factors, float]:
    backend = problem.backend
    rows, columns = problem.sides
    U, _, row_penalty = solve_side(problem, rows, last.V, beta, last.U)
    V, misfit, column_penalty = solve_side(problem, columns, U, beta, last.V)
    misfit, penalty = backend.floats(misfit, row_penalty + column_penalty)
    if not problem.resolves(misfit + penalty):
        (misfit,) = backend.floats(problem.energy(problem.residual(Factors(U, V))))
    return Factors(U, V), (misfit + penalty) / 2


def _sweep_by_products(problem: Problem, last: Factors, beta: float) -> tuple[Factors, float]:
    backend = problem.backend
    factors = list(last)
    penalty = 0.0
    for own in (0, 1):
        ridge = _ridge(problem, problem.sides[own]) if problem.ridge is None else problem.ridge
        factors[own] = factors[own] + _best_change(problem, Factors(*factors), own, ridge, beta)
        penalty += backend.dot(factors[own], ridge * factors[own]) / 2
    misfit = problem.misfit(problem.residual(Factors(*factors)))
    return Factors(*factors), backend.floats(misfit + penalty)[0]


def _best_change(problem: Problem, factors: Factors, own: int, ridge: Array, beta: float) -> Array:
    """The normal equations of one factor, with no Kronecker matrix built."""
    backend = problem.backend
    map = problem.map
    other = factors[1 - own]

    def pulled(w: Array) -> Array:
        return map.pull_back(problem.weigh(w))[own](other)

    def system(X: Array) -> Array:
        return pulled(map.apply(other, X) if own else map.apply(X, other)) + (ridge + beta) * X

    inverse = inverse_curvature(problem, design_gram(problem, other), beta)
    return conjugate_gradients(
        backend,
        system,
        -pulled(problem.residual(factors)) - ridge * factors[own],
        lambda X: multiplied(backend, X, inverse),
        steps=_MOST_CG_STEPS,
        tolerance=problem.epsilon**0.5,
    )[0]


def _safe_beta(problem: Problem, start: Factors) -> float:
    """The paper's bound, halved because our loss has a ½."""
    reg = 0.0 if problem.ridge is None else float(problem.backend.xp.min(problem.ridge))
    if reg == 0:
        raise InputError("beta='safe' divides by the penalty, so it needs a reg above 0")
    objective = problem.objective(start, problem.residual(start))
    norm = problem.smoothness
    return 4 * norm * objective / reg + 2 * (2 * norm * objective) ** 0.5 + reg
