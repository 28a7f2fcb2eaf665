"""One component more than a fit has: to test its rank, and to lead it out of a poor minimum."""

from typing import Any, NamedTuple

import numpy as np

from gnlr.solvers.loop import Limits, Run, Solver, State, run_unwatched
from gnlr.solvers.parts.balance import balanced
from gnlr.solvers.parts.staged_start import leading_components, side_by_side
from gnlr.solvers.problem import Factors, Problem, degrees_of_freedom

EXACT = 1e-4  # a relative residual that needs no explaining
_WIDE = Limits(1e-3, 150)  # for the wider fit, which need only leave the minimum's basin
_PROBE = 0.1  # of the iterations so far: what may be spent on finding that a fit is not stuck
_MARGIN = 1.5  # on the edge of the noise's spectrum, which is 2√side
_NOTABLE = 0.05  # of the misfit
_BETTER = 0.9  # the objective of another minimum, as a share of the first


class Spare(NamedTuple):
    """The component that best explains a fit's residual."""

    factors: Factors
    gain: float  # in the squared residual
    misfit: float  # which is this


def unknowns(problem: Problem, rank: int) -> int:
    """The real parameters of this problem's matrix, at this rank."""
    general = degrees_of_freedom(problem.map.shape, rank)
    is_complex = problem.map.is_complex
    if problem.symmetric:
        return general if is_complex else (general + rank) // 2
    return general * (1 + is_complex)


def real_measurements(problem: Problem) -> int:
    return problem.size * (1 + problem.backend.is_complex(problem.measured.raw))


def spare_component(
    problem: Problem, factors: Factors, rng: np.random.Generator, sign: float = 1
) -> Spare:
    backend = problem.backend
    residual = sign * problem.residual(factors)
    spare = leading_components(problem, -residual, 1, rng)
    sums = backend.dots(residual, problem.map.apply(*spare), weights=problem.weights)
    misfit, agreement, energy = backend.floats(sums[0, 0], sums[0, 1], sums[1, 1])
    return Spare(spare, max(-2 * agreement - energy, 0.0), misfit)


def stands_out(problem: Problem, spare: Spare, rank: int, variance: float | None = None) -> bool:
    """Whether it gains more than it would on noise: of this variance, or else like the residual."""
    if variance is None:
        left = real_measurements(problem) - unknowns(problem, rank + 1)
        variance = (spare.misfit - spare.gain) / max(left, 1)
    added = unknowns(problem, rank + 1) - unknowns(problem, rank)
    return spare.gain > variance * ((2 * max(added, 0)) ** 0.5 + _MARGIN) ** 2


def lacks_a_negative_component(
    problem: Problem, factors: Factors, rng: np.random.Generator
) -> bool:
    """Whether much of a symmetric fit's residual is a component that U Uᴴ could only subtract."""
    spare = spare_component(problem, factors, rng, sign=-1)
    return spare.gain > _NOTABLE * spare.misfit and stands_out(problem, spare, factors.U.shape[1])


def escape(
    solver: Solver[Any, Any], problem: Problem, rng: np.random.Generator, run: Run
) -> State | None:
    """A better state, if a spare rank explains more than noise and can then be cut away again.

    A poor minimum is mostly a saddle of the wider problem, where the fit can unfold.
    """
    state = run.state
    rank = run.state.factors.U.shape[1]
    probe = int(_PROBE * len(run.history)) - 1
    if probe < 1 or rank >= min(problem.map.shape):
        return None
    if problem.relative_error(state.objective) < EXACT:
        return None
    spare = spare_component(problem, state.factors, rng)
    wide = solver.begin(problem, side_by_side(problem, state.factors, spare.factors))
    wide = run_unwatched(solver, problem, wide, Limits(0, probe))
    spare = spare._replace(gain=max(spare.gain, spare.misfit - 2 * wide.objective))
    if not stands_out(problem, spare, rank):
        return None
    wide = run_unwatched(solver, problem, wide, _WIDE)
    cut_back, _ = balanced(problem, wide.factors, most=rank, least=-1)
    narrow = run_unwatched(solver, problem, cut_back, _WIDE)
    if narrow.objective < _BETTER * state.objective:
        return solver.begin(problem, narrow.factors)
    return None
