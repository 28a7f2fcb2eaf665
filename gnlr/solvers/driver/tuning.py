"""A fit whose penalty was left unset, and perhaps its rank.

At a given rank, the papers' plain problem is solved first, and that is the answer if it is exact.
Otherwise `search` chooses the components and their penalty, and the method goes on from those.
A small residual is no reason to keep the plain answer, which may be wild where little is measured.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.errors import seeded
from gnlr.solvers import check_pairing, solver_for
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.driver.run import Controls, Fit
from gnlr.solvers.driver.supervisor import warn_of_ending
from gnlr.solvers.driver.units import ridge_for
from gnlr.solvers.loop import Ending, Limits, Run, State, run_unwatched
from gnlr.solvers.parts.balance import balanced
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.search import FEWEST_MEASUREMENTS, Choice, search, typical_error
from gnlr.solvers.spare_rank import real_measurements, unknowns

_FEWEST_ITERATIONS = 100
_POLISH = Limits(0.03, 200)  # it goes on only while the residual falls as an exact fit's does
_PROBE = Limits(0.1, 10)
_IDLE = 1e-8  # of the first singular value
_UNSEEN = 0.2  # of what the measurements would lose with an ordinary component


def run_tuned(
    fit: Fit,
    init: str | Factors | None,
    controls: Controls,
    is_rank_given: bool,
    checkpoint: Checkpoint | None = None,
    escape: Callable[[Run], State | None] | None = None,
    keeps_width: bool = True,
) -> Any:
    """`fit.rank` is the most components. If the answer `keeps_width`, any spare ones are zero."""
    problem = fit.problem
    fit = replace(fit, problem=replace(problem, ridge=ridge_for(problem, 0, fit.rank, fit.solver)))
    if keeps_width and (problem.size < FEWEST_MEASUREMENTS or controls.tol == 0):
        return fit.run(init, controls, checkpoint, escape)
    check_pairing(fit.solver, problem)

    # A checkpoint holds one run, which must be the last.
    is_watched = checkpoint is None
    quietly = controls._replace(is_trial=True)
    if not is_watched:
        quietly = quietly._replace(callback=None, progress=False)

    def plain_answer() -> Any:
        if not is_watched:
            return fit.run(init, controls, checkpoint, escape)
        if not controls.is_trial:
            warn_of_ending(fit.solver.traits.name, plain)
        return answer

    if is_rank_given:
        answer, plain = fit.traced_run(init, quietly, escape=escape)
        if _was_cut_short(plain):
            return plain_answer()
        factors = plain.state.factors
        if _is_exact(problem, factors) and not _has_a_spare_component(problem, factors):
            if plain.ending is Ending.EXHAUSTED and controls.max_iter is None and is_watched:
                return fit.run(lambda: plain.state, controls)  # it has only a little way to go
            return plain_answer()

    start = fit.units.to_solver(problem.map, init) if isinstance(init, Factors) else None
    choice = search(problem, fit.rank, seeded(controls.seed), start and problem.paired(*start))
    choice = _exact_after_all(problem, choice)
    if keeps_width:
        choice = _padded(problem, choice, fit.rank)

    rank = _rank(problem, choice.factors)
    if choice.ridge is None:
        ridge = ridge_for(problem, 0, rank, fit.solver)
    else:
        ridge = problem.backend.asarray(choice.ridge, problem.precision)
    tuned = replace(
        fit,
        problem=replace(problem, ridge=ridge),
        rank=rank,
        held_out_residual=_relative(fit, choice.held_out_energy),
    )
    return tuned.run(
        lambda: tuned.solver.begin(tuned.problem, choice.factors), controls, checkpoint
    )


def _was_cut_short(run: Run) -> bool:
    """Such a run shows nothing of the data, and its user asked for no more."""
    if run.ending is Ending.EXHAUSTED:
        return len(run.history) < _FEWEST_ITERATIONS
    return run.ending is not Ending.CONVERGED


def _rank(problem: Problem, factors: Factors) -> int:
    return factors.U.shape[1] - problem.map.biased


def _parameters(problem: Problem, factors: Factors) -> float:
    """For each real measurement."""
    count = unknowns(problem, _rank(problem, factors)) + problem.map.biased * sum(problem.map.shape)
    return count / real_measurements(problem)


def _is_exact(problem: Problem, factors: Factors) -> bool:
    """Whether the fit meets more measurements than its parameters could meet by themselves."""
    residual = problem.residual(factors)
    rounding = max(1e-8, 30 * problem.epsilon)
    if problem.is_least_squares:
        (energy,) = problem.backend.floats(problem.energy(residual))
        return _parameters(problem, factors) <= 1 and energy <= rounding**2 * problem.b_energy
    is_met = typical_error(problem, residual) <= max(rounding, 1e-5) * typical_error(
        problem, problem.b
    )
    return _parameters(problem, factors) < 1 / 3 and is_met


def _has_a_spare_component(problem: Problem, factors: Factors) -> bool:
    """At too high a rank an exact fit can be wrong, by a part that no measurement sees.

    Such a part shows when the weakest component is cut away: the others soon make up for it.
    """
    _, values = balanced(problem, factors)
    rank = int(np.count_nonzero(values > _IDLE * values[0]))
    if rank < 2 or not problem.is_least_squares:
        return False
    fewer, _ = balanced(problem, factors, most=rank - 1)
    lost = 2 * run_unwatched(solver_for("gn"), problem, fewer, _PROBE, exact=0).objective
    expected = problem.b_energy * values[rank - 1] ** 2 / np.sum(values**2)
    return bool(lost < _UNSEEN * (1 - _parameters(problem, fewer)) * expected)


def _exact_after_all(problem: Problem, choice: Choice) -> Choice:
    """The measurements that were held out may be just those that the fit needed."""
    if choice.ridge is None or not problem.is_least_squares:
        return choice
    factors = run_unwatched(solver_for("gn"), problem, choice.factors, _POLISH, exact=1e-9).factors
    if _is_exact(problem, factors):
        return choice._replace(factors=factors, ridge=None)
    return choice


def _padded(problem: Problem, choice: Choice, rank: int) -> Choice:
    """Add components of zero, with a ridge that holds them there."""
    xp = problem.backend.xp
    live = _rank(problem, choice.factors)
    if live == rank:
        return choice

    def widened(factor: Any) -> Any:
        zeros = xp.zeros((factor.shape[0], rank - live), dtype=factor.dtype)
        return xp.concat([factor[:, :live], zeros, factor[:, live:]], axis=1)

    ridge = np.zeros((1, choice.factors.U.shape[1])) if choice.ridge is None else choice.ridge
    ridge = np.insert(ridge, [live] * (rank - live), choice.first_penalty, axis=1)
    return choice._replace(factors=problem.paired(*choice.factors.map(widened)), ridge=ridge)


def _relative(fit: Fit, mean_square: float) -> float:
    """As a share of the user's measurements, from which a mean may have been taken."""
    problem = fit.problem
    shift = fit.units.mean / fit.units.scale
    (energy,) = problem.backend.floats(problem.energy(problem.b + shift))
    return (mean_square * problem.size / (energy or 1.0)) ** 0.5
