"""Rank-constrained ADMM (Liu, Algorithms 1 and 2).

It minimises ‖A(X) − b‖² subject to X = Y and rank(Y) ≤ r. An iteration is

    Y ← the best approximation of rank r to X + Λ/μ
    X ← (2 A*A + μ)⁻¹ (2 A*b + μ Y − Λ)
    Λ ← Λ + μ (X − Y)

From Λ = 0, both Λ and X − Y stay in the range of A*. So they are kept as A*(multiplier) and
A*(gap), with a number for each measurement: for completion, X is low rank plus sparse.
"""

import math
from dataclasses import dataclass

import numpy as np

from gnlr.backend import Array
from gnlr.errors import real_number, true_or_false
from gnlr.operators.maps import Products
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts.balance import squared_distance
from gnlr.solvers.parts.conjugate_gradients import conjugate_gradients
from gnlr.solvers.parts.dense import matmul_small, orthonormal
from gnlr.solvers.parts.starts import random_factor
from gnlr.solvers.parts.subspace import SPARE_VECTORS, subspace_iteration
from gnlr.solvers.problem import ANY_MATRIX, Capability, Factors, Problem

_PASSES = 2  # of subspace iteration, in each projection
_MOST_CG_STEPS = 50
_MU_GROWTH = 1.1
_BALANCE = 0.5, 1.0  # the band in which ‖X − Y‖ / ‖Y − the Y before‖ is kept
_MU_RANGE = 0.5, 100.0  # times the natural μ


@dataclass(frozen=True)
class RCADMMState(State):
    residual: Array  # of Y, which is `factors`
    gap: Array
    multiplier: Array
    mu: float
    block: Array  # the right singular vectors of the last projection, with some to spare


@dataclass(frozen=True, kw_only=True)
class RCADMM(Method):
    """ADMM between the measurements and the matrices of low rank, named "rc-admm".

    Parameters
    ----------
    mu : float, optional
        The paper's penalty. By default it starts from the sampling rate or, if it is not
        `adaptive`, is ‖A‖², which for sampled entries is the paper's 1.
    adaptive : bool, default True
        Whether `mu` changes to keep the two residuals of ADMM in balance.

    Raises
    ------
    InputError
        If a setting cannot be used.
    """

    mu: float | None = None
    adaptive: bool = True

    def __post_init__(self) -> None:
        if self.mu is not None:
            real_number("mu", self.mu, positive=True)
        true_or_false("adaptive", self.adaptive)


class RCADMMSolver(Solver[RCADMM, RCADMMState]):
    traits = Traits("rc-admm", tol=1e-4, max_iter=2000, vectors_held=8, factors_held=24)

    @property
    def capabilities(self) -> set[Capability]:
        return ANY_MATRIX - {Capability.FACTORS_ONLY}

    def begin(self, problem: Problem, start: Factors) -> RCADMMState:
        backend = problem.backend
        if self.settings.mu is not None:
            mu = self.settings.mu * problem.residual_penalty_unit
        elif self.settings.adaptive:
            mu = _natural_mu(problem)
        else:
            mu = problem.map.squared_norm
        residual = problem.residual(start)
        gap, multiplier = _update_x(problem, residual, backend.xp.zeros_like(residual), mu)

        rank = start.V.shape[1]
        width = min(rank + SPARE_VECTORS, *problem.map.shape)
        block = random_factor(problem, 1, width, np.random.default_rng(0)) / 1e4
        block[:, :rank] += orthonormal(backend, start.V)
        return RCADMMState(
            start,
            objective=math.inf,
            change=math.inf,
            residual=residual,
            gap=gap,
            multiplier=multiplier,
            mu=mu,
            block=orthonormal(backend, block),
        )

    def advance(self, problem: Problem, state: RCADMMState) -> RCADMMState:
        backend = problem.backend
        factors, block = _update_y(problem, state)
        residual = problem.residual(factors)
        gap, multiplier = _update_x(problem, residual, state.multiplier, state.mu)

        misfit, penalty, gap_size, multiplier_size, measured_move, move, size = backend.floats(
            problem.misfit(residual),
            problem.penalty(factors),
            backend.squared_norm(gap),
            backend.squared_norm(multiplier),
            backend.squared_norm(residual - state.residual),
            *squared_distance(problem.backend, factors, state.factors),
        )
        objective = misfit + penalty
        norm = problem.map.squared_norm
        mu = state.mu
        if self.settings.adaptive:
            mu = _balanced_mu(
                problem, mu, gap=gap_size * norm, move=max(move, measured_move / norm)
            )

        # This is the paper's ‖ΔX‖ / ‖X‖, but held against the residual once that is below a tenth.
        unsettled = max(move / (size or 1) * problem.b_energy, measured_move, gap_size * norm**2)
        reference = min(problem.b_energy, 200 * objective) or 1
        return RCADMMState(
            factors,
            objective,
            change=(problem.beyond_rounding(unsettled) / reference) ** 0.5,
            residual=residual,
            gap=gap,
            multiplier=multiplier,
            mu=mu,
            block=block,
            certificate=(multiplier_size / (problem.b_energy or 1)) ** 0.5 / 2,
        )


def _update_y(problem: Problem, state: RCADMMState) -> tuple[Factors, Array]:
    """Project X + Λ/μ, and return the factors of Y with the block that found them.

    A penalty is reg ‖Y‖_*, so it shrinks the singular values.
    """
    backend = problem.backend
    U, V = state.factors
    rest = problem.map.adjoint(state.gap + state.multiplier / state.mu)  # X + Λ/μ − Y
    matrix = Products(
        matmat=lambda X: matmul_small(backend, U, backend.gram(V, X)) + rest.matmat(X),
        rmatmat=lambda X: matmul_small(backend, V, backend.gram(U, X)) + rest.rmatmat(X),
    )
    triplets = subspace_iteration(backend, matrix, state.block, _PASSES)
    shrinkage = 0.0
    if problem.ridge is not None:
        shrinkage = 2 * backend.to_float64(problem.ridge[0, :]) / state.mu
    return triplets.factors(backend, U.shape[1], shrinkage), triplets.right


def _update_x(
    problem: Problem, residual: Array, multiplier: Array, mu: float
) -> tuple[Array, Array]:
    """Solve (2 A A* + μ) gap = −(2 residual + multiplier), and add μ · gap to the multiplier."""
    backend = problem.backend
    map = problem.map
    if map.tight:  # then A A* is a number

        def update(*pair: Array) -> tuple[Array, Array]:
            return backend.hadamard_update(pair[0], pair[1], problem.weights, mu / map.squared_norm)

        gap, multiplier = backend.by_parts(update, residual, multiplier)
        if map.squared_norm != 1:
            gap = gap / map.squared_norm
        return gap, multiplier

    if problem.weights is not None:
        gap = _weighted_gap(problem, residual, multiplier, mu)
        return gap, multiplier + mu * gap

    rhs = -(2 * residual + multiplier)
    if map.spectrum is not None:
        axes, squares = map.spectrum
        coordinates = backend.conj(backend.conj(rhs) @ axes)
        gap = axes @ (coordinates / (2 * squares + mu))
        if axes.shape[1] < axes.shape[0]:
            gap += (rhs - axes @ coordinates) / mu
    else:
        gap, _ = conjugate_gradients(
            backend,
            lambda w: 2 * map.round_trip(w) + mu * w,
            rhs,
            steps=_MOST_CG_STEPS,
            tolerance=problem.epsilon**0.5,
        )
    return gap, multiplier + mu * gap


def _weighted_gap(problem: Problem, residual: Array, multiplier: Array, mu: float) -> Array:
    """With S the roots of the weights, gap = S y makes the system for y symmetric."""
    backend = problem.backend
    roots = backend.xp.sqrt(problem.weights)
    y, _ = conjugate_gradients(
        backend,
        lambda w: 2 * roots * problem.map.round_trip(roots * w) + mu * w,
        rhs=-(2 * roots * residual + multiplier / backend.xp.where(roots > 0, roots, 1.0)),
        steps=_MOST_CG_STEPS,
        tolerance=problem.epsilon**0.5,
    )
    return roots * y


def _natural_mu(problem: Problem) -> float:
    """The iteration is like a heavy ball with the friction μ/2, and this damps it critically."""
    rows, columns = problem.map.shape
    sampling_rate = min(problem.size / (rows * columns), 1.0)
    return 2 * sampling_rate**0.5 * problem.map.squared_norm


def _balanced_mu(problem: Problem, mu: float, gap: float, move: float) -> float:
    """Move μ so as to keep the squares of ADMM's two residuals in proportion."""
    natural = _natural_mu(problem)
    if gap > _BALANCE[1] ** 2 * move and mu < _MU_RANGE[1] * natural:
        return mu * _MU_GROWTH
    if gap < _BALANCE[0] ** 2 * move and mu > _MU_RANGE[0] * natural:
        return mu / _MU_GROWTH
    return mu
