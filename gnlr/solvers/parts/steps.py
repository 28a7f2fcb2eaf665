"""Step rules. Along a direction, A(U Vᴴ) is quadratic in the step, so a trial is cheap."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

from gnlr.backend import Array
from gnlr.operators.maps import line_sums
from gnlr.solvers.problem import Factors, Problem

RULES = ("exact", "backtracking", "full")

# Tran-Dinh's constants.
_BACKTRACKING_FACTOR = 0.382
_SUFFICIENT_DECREASE = 0.5
_MOST_TRIALS = 24
_MOST_DOUBLINGS = 16

_ROUNDING = 16.0  # of a term of the quartic, in units of epsilon


class Line:
    """The change in the objective at factors + α · direction.

    `bound` has the coefficients of a quartic in α, from the constant up. That is the change itself
    for squared loss, and above it for any other.
    """

    def __init__(
        self, problem: Problem, factors: Factors, residual: Array, direction: Factors
    ) -> None:
        self.problem = problem
        backend = problem.backend

        # The measurements move by α p + α² q. The sums are ⟨∇φ, p⟩, ⟨∇φ, q⟩, ‖p‖², ⟨p, q⟩ and ‖q‖².
        if problem.is_least_squares:
            sums = problem.map.line_sums(residual, problem.weights, *factors, *direction)
        else:
            self._prediction = residual + problem.b
            self._terms = problem.map.along(*factors, *direction)
            self._losses = problem.loss.value(self._prediction, problem.b)
            loss_gradient = problem.loss_gradient(residual)
            sums = line_sums(backend, loss_gradient, problem.weights, *self._terms)
        if problem.ridge is not None:
            weighted = problem.penalty_gradient(direction)
            sums += [problem.dot(weighted, factors), problem.dot(weighted, direction) / 2]
        slope, bend, pp, pq, qq, *penalty = backend.floats(*sums)

        self._penalty = np.array([0, *(penalty or (0, 0)), 0, 0])
        squares = problem.loss.smoothness * np.array([0, 0, pp / 2, pq, qq / 2])
        self.bound = np.array([0, slope, bend, 0, 0]) + squares + self._penalty

    def change(self, step: float) -> Array:
        problem = self.problem
        linear, quadratic = self._terms
        losses = problem.loss.value(
            self._prediction + step * (linear + step * quadratic), problem.b
        )
        misfit = problem.backend.total(problem.weigh(losses - self._losses))
        return misfit + float(polyval(step, self._penalty))


def take_step(
    problem: Problem, rule: str, factors: Factors, residual: Array, direction: Factors
) -> tuple[Factors, float | Array]:
    """Return the factors after a step, and its length."""
    step: float | Array
    if rule == "full":
        step = 1.0
    elif rule == "exact":
        step = _exact(Line(problem, factors, residual, direction))
    else:
        step = _backtracking(Line(problem, factors, residual, direction), first=1.0)
    if isinstance(step, float):
        return factors.plus(step, direction), step
    return factors.plus(problem.backend.in_precision(step, factors.U.dtype), direction), step


def _exact(line: Line) -> float | Array:
    """Find the lowest point of the quartic, at a root of its cubic derivative."""
    if not np.isfinite(line.bound).all():
        return math.nan
    slope = line.bound[1:] * (1, 2, 3, 4)
    # Near a solution the higher powers vanish, and the root that matters drowns among huge ones.
    steps = np.concatenate([[0], polyroots(slope).real, polyroots(slope[:2])])
    # At a far root the terms cancel, and what is left of them may be all rounding.
    doubt = _ROUNDING * line.problem.epsilon * polyval(abs(steps), abs(line.bound))
    step = float(steps[np.nanargmin(polyval(steps, line.bound) + doubt)])
    if line.problem.is_least_squares or step == 0:
        return step
    return _lengthen(line, step)


def _lengthen(line: Line, safe: float) -> float | Array:
    """Double a safe step while that helps, then try the lowest point of a parabola."""
    backend = line.problem.backend
    xp = line.problem.backend.xp
    steps = [0.0, safe]
    trials = [line.change(safe)]
    while len(trials) < _MOST_DOUBLINGS:
        steps.append(2 * steps[-1])
        trials.append(line.change(steps[-1]))
        if backend.known(trials[-1] >= trials[-2], len(trials) - 1):
            break
    changes = [0.0, *backend.floats(*trials), math.inf]
    best = next(k for k in range(len(steps)) if not changes[k + 1] < changes[k])
    if best == 0:  # by rounding, or a smoothness that is stated too low
        return _backtracking(line, safe)
    if not math.isfinite(changes[best + 1]):
        return steps[best]
    a, b, c = steps[best - 1 : best + 2]
    fa, fb, fc = changes[best - 1 : best + 2]
    before = (fb - fa) / (b - a)
    after = (fc - fb) / (c - b)
    vertex = (a + b) / 2 - before * (c - a) / (2 * (after - before))
    return xp.where(line.change(vertex) < fb, vertex, xp.full_like(trials[0], b))


def _backtracking(line: Line, first: float) -> float | Array:
    """The paper's test has the data's unit, so this search asks for a share of the slope."""
    backend = line.problem.backend
    xp = line.problem.backend.xp
    wanted = _SUFFICIENT_DECREASE * float(line.bound[1])
    steps = [first * _BACKTRACKING_FACTOR**k for k in range(_MOST_TRIALS)]
    if line.problem.is_least_squares:
        return next((step for step in steps if not polyval(step, line.bound) > step * wanted), 0.0)
    chosen = xp.zeros((), dtype=xp.float64)
    for tried, step in enumerate(steps, 1):
        chosen = xp.where((chosen == 0) & (line.change(step) <= step * wanted), step, chosen)
        if backend.known(chosen != 0, tried):
            break
    return chosen
