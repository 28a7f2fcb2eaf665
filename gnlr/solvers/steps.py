"""Step rules. Along a direction, A(U Vᴴ) is quadratic in the step, so a trial is cheap."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from gnlr.backend import Array
from gnlr.solvers.problem import Factors, Problem

# Tran-Dinh's constants.
_BACKTRACKING_FACTOR = 0.382
_SUFFICIENT_DECREASE = 0.5
_MOST_TRIALS = 40


class Line:
    """The change in the objective at factors + α · direction."""

    def __init__(
        self, problem: Problem, factors: Factors, residual: Array, direction: Factors
    ) -> None:
        backend, xp = problem.backend, problem.backend.xp
        linear, quadratic = problem.map.along(*factors, *direction)
        dots = backend.dots(residual, linear, quadratic, weights=problem.weights)
        powers = [dots[0, 1], dots[1, 1] / 2 + dots[0, 2], dots[1, 2], dots[2, 2] / 2]
        if problem.ridge is not None:
            weighted = problem.penalty_gradient(direction)
            powers[0] = powers[0] + problem.dot(weighted, factors)
            powers[1] = powers[1] + problem.dot(weighted, direction) / 2
        self.change = Polynomial([0, *backend.floats(xp.stack(powers))])


def exact(line: Line) -> float:
    """The lowest point of a quartic, at a root of its cubic derivative."""
    if not np.isfinite(line.change.coef).all():
        return math.nan
    slope = line.change.deriv()
    # Near a solution the higher powers vanish, and the root that matters drowns among huge ones.
    steps = np.concatenate([[0], slope.roots().real, slope.cutdeg(1).roots()])
    return float(steps[np.nanargmin(line.change(steps))])


def backtracking(line: Line) -> float:
    """The paper's search, but asking for a share of the slope: its own test has the data's unit."""
    slope, step = line.change.deriv()(0), 1.0
    for _ in range(_MOST_TRIALS):
        if not line.change(step) > _SUFFICIENT_DECREASE * step * slope:
            return step
        step *= _BACKTRACKING_FACTOR
    return 0.0
