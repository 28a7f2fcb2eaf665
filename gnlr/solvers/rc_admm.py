"""Rank-constrained ADMM (Liu, Algorithms 1 and 2), on the split X = Y with rank(Y) ≤ r.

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
from gnlr.solvers.parts.conjugate_gradients import conjugate_gradients
from gnlr.solvers.parts.dense import multiplied, orthonormal
from gnlr.solvers.parts.starts import random_factor
from gnlr.solvers.parts.subspace import SPARE_VECTORS, subspace_iteration
from gnlr.solvers.problem import ANY_MATRIX, Demand, Factors, Problem

_PASSES = 2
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

    Examples
    --------
    >>> method = gnlr.solvers.RCADMM(adaptive=False)
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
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
    def abilities(self) -> set[Demand]:
        return ANY_MATRIX

    def begin(self, problem: Problem, start: Factors) -> RCADMMState:
        backend = problem.backend
        xp = problem.backend.xp
        _, rank = start.V.shape
        mu = _natural_mu(problem) if self.settings.adaptive else problem.map.squared_norm
        if self.settings.mu is not None:
            mu = self.settings.mu * problem.residual_penalty_unit
        residual = problem.residual(start)
        gap, multiplier = _update_x(problem, residual, xp.zeros_like(residual), mu)
        width = min(rank + SPARE_VECTORS, *problem.map.shape)
        block = random_factor(problem, 1, width, np.random.default_rng(0)) / 1e4
        block[:, :rank] += orthonormal(backend, start.V)
        block = orthonormal(backend, block)
        return RCADMMState(start, math.inf, math.inf, residual, gap, multiplier, mu, block)

    def advance(self, problem: Problem, state: RCADMMState) -> RCADMMState:
        backend = problem.backend
        mu = state.mu
        factors, block = _project(problem, state)
        residual = problem.residual(factors)
        gap, multiplier = _update_x(problem, residual, state.multiplier, mu)

        vectors = gap, multiplier, residual - state.residual
        misfit, penalty, gap_size, multiplier_size, measured_move, move, size = backend.floats(
            problem.misfit(residual),
            problem.penalty(factors),
            *(backend.dots(vector)[0, 0] for vector in vectors),
            *_move_and_size(problem, factors, state.factors),
        )
        norm = problem.map.squared_norm
        objective = misfit + penalty
        if self.settings.adaptive:
            mu = _balanced(problem, mu, gap_size * norm, max(move, measured_move / norm))

        # The paper's ‖ΔX‖ / ‖X‖, but held against the residual once that is below a tenth.
        moves = move / (size or 1) * problem.b_energy, measured_move, gap_size * norm**2
        reference = min(problem.b_energy, 200 * objective) or 1
        change = (problem.beyond_rounding(max(moves)) / reference) ** 0.5
        certificate = (multiplier_size / (problem.b_energy or 1)) ** 0.5 / 2
        return RCADMMState(
            factors,
            objective,
            change,
            residual,
            gap,
            multiplier,
            mu,
            block,
            certificate=certificate,
        )


def _project(problem: Problem, state: RCADMMState) -> tuple[Factors, Array]:
    """The best approximation of X + Λ/μ. The penalty is reg ‖Y‖_*, so it shrinks the values."""
    backend = problem.backend
    U, V = state.factors
    rest = problem.map.pull_back(state.gap + state.multiplier / state.mu)
    matrix = Products(
        lambda X: multiplied(backend, U, backend.gram(V, X)) + rest.matmat(X),
        lambda X: multiplied(backend, V, backend.gram(U, X)) + rest.rmatmat(X),
    )
    found = subspace_iteration(backend, matrix, state.block, _PASSES)
    if problem.ridge is None:
        shrinkage = 0.0
    else:
        shrinkage = 2 * backend.doubled(problem.ridge[0, 0]) / state.mu
    return found.factors(backend, U.shape[1], shrinkage), found.right


def _update_x(
    problem: Problem, residual: Array, multiplier: Array, mu: float
) -> tuple[Array, Array]:
    """Solve (2 A A* + μ) gap = −(2 residual + multiplier), and add μ · gap to the multiplier."""
    backend = problem.backend
    map = problem.map
    if map.tight:
        norm = map.squared_norm
        gap, multiplier = backend.by_parts(
            lambda *pair: backend.hadamard_update(*pair, problem.weights, mu / norm),  # type: ignore[call-arg]
            residual,
            multiplier,
        )
        return gap if norm == 1 else gap / norm, multiplier
    assert problem.weights is None
    target = -(2 * residual + multiplier)
    if map.spectrum is not None:
        axes, squares = map.spectrum
        inside = backend.conj(backend.conj(target) @ axes)
        gap = axes @ (inside / (2 * squares + mu))
        if axes.shape[1] < axes.shape[0]:
            gap += (target - axes @ inside) / mu
    else:
        gap, _ = conjugate_gradients(
            backend,
            lambda w: 2 * map.round_trip(w) + mu * w,
            target,
            steps=50,
            tolerance=problem.epsilon**0.5,
        )
    return gap, multiplier + mu * gap


def _move_and_size(problem: Problem, now: Factors, before: Factors) -> tuple[Array, Array]:
    """‖Y − the Y before‖² and ‖Y‖², from Gram matrices."""
    backend = problem.backend
    now, before = (Factors(*map(backend.doubled, factors)) for factors in (now, before))

    def inner(a: Factors, b: Factors) -> Array:
        return backend.dot(backend.gram(a.U, b.U), backend.gram(a.V, b.V))

    size = inner(now, now)
    move = size - 2 * inner(now, before) + inner(before, before)
    return backend.xp.maximum(move - 1e-14 * size, 0.0), size


def _natural_mu(problem: Problem) -> float:
    """The iteration is like a heavy ball with the friction μ/2, and this damps it critically."""
    rows, columns = problem.map.shape
    return 2 * min(problem.size / (rows * columns), 1.0) ** 0.5 * problem.map.squared_norm


def _balanced(problem: Problem, mu: float, gap: float, move: float) -> float:
    least, most = (share * _natural_mu(problem) for share in _MU_RANGE)
    if gap > _BALANCE[1] ** 2 * move and mu < most:
        return mu * _MU_GROWTH
    if gap < _BALANCE[0] ** 2 * move and mu > least:
        return mu / _MU_GROWTH
    return mu
