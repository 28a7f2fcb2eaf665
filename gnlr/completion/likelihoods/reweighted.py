"""Likelihoods that are fitted by least squares on working values, which follow the scores.

After each sweep, the expected loss of each cell is replaced by a parabola that has its slope and
its curvature there. The least of that parabola is the working value, and its curvature the weight.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

from gnlr.backend import Array, Backend, Pattern
from gnlr.completion.factorization import Factorization, Inputs, Likelihood, NewRows, Outcome
from gnlr.solvers.driver.units import Units
from gnlr.solvers.learner import Learner, Posterior
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.row_rule import RowEstimates

_LONGEST_STEP = 4.0  # of a working value from its score, beyond which no parabola is to be trusted
_LEAST_WEIGHT = 1e-6
_UNDAMPED_SWEEPS = 5
_DAMPING = 0.3
_ROUNDS = 12  # for a new row


class Scores(NamedTuple):
    """Of some cells, on the scale of the link."""

    values: Array  # as they were given
    weights: Array  # likewise, but of mean 1; or None
    means: Array
    variances: Array


class Reweighted(Likelihood):
    """A subclass is a frozen dataclass of numbers."""

    vectors_held = 17

    def updated(self, backend: Backend, cells: Scores, size: int) -> tuple[Self, float]:
        """With its own parameters fitted to these cells; and their loss."""
        raise NotImplementedError

    def parabola(self, xp: Any, cells: Scores) -> tuple[Array, Array]:
        """The expected slope of each cell's log-likelihood, and its curvature."""
        raise NotImplementedError

    def working(self, xp: Any, cells: Scores) -> tuple[Array, Array]:
        """Values, and weights or None."""
        slopes, curvatures = self.parabola(xp, cells)
        weights = xp.maximum(xp.maximum(curvatures, abs(slopes) / _LONGEST_STEP), _LEAST_WEIGHT)
        return (
            cells.means + slopes / weights,
            weights if cells.weights is None else weights * cells.weights,
        )

    def learner(self, inputs: Inputs, problem: Problem, units: Units) -> tuple[Problem, Any]:
        problem = replace(problem, noise=1 / (units.scale**2 * units.weight))
        return problem, Reweighting(self, inputs, problem, units)

    def finished(self, model: Factorization, outcome: Outcome, learned: Any) -> Factorization:
        own = self if learned is None else type(self)(*learned.parameters)
        return replace(model, likelihood=own, result=replace(model.result, residual=None))

    def solve_rows(self, model: Factorization, new: NewRows) -> RowEstimates:
        assert new.rule.variances is not None
        backend = new.cells.backend
        units = model.units
        pattern = new.cells.pattern
        other = new.other, backend.to_float64(new.rule.variances[1 - new.side])
        found = super().solve_rows(model, new)
        for _ in range(_ROUNDS):
            means = (
                backend.sampled_product(pattern, found.rows, new.other, model.biased) + new.effects
            )
            variances = _variances(backend, pattern, found[:2], other, model.biased)
            given = units.mean + units.scale * means, units.scale**2 * variances
            values, weights = self.working(
                backend.xp, Scores(new.values, new.cells.weights, *given)
            )
            values = (values - units.mean) / units.scale - new.effects
            if new.earlier is not None:
                values = backend.xp.where(new.earlier, 0.0, values)
            if weights is None:
                cells = new.cells.with_values(values)
            else:
                cells = new.cells.reweighted(values, weights)
            found = super().solve_rows(model, new._replace(cells=cells))
        return found


class Working(NamedTuple):
    values: Array  # in the solver's units
    weights: Array
    parameters: tuple[float, ...]  # of the likelihood
    loss: float


class Reweighting(Learner):
    capability = Capability.LIKELIHOOD

    def __init__(
        self, likelihood: Reweighted, inputs: Inputs, problem: Problem, units: Units
    ) -> None:
        self.name = f"the likelihood {likelihood.name!r}"
        self._first = likelihood
        self._problem = problem
        self._units = units
        self._values = inputs.backend.asarray(inputs.cells.values, problem.precision)

    def refit(
        self, learned: Any, left: Problem, sides: Sequence[Posterior], noise: float, sweeps: int
    ) -> Working:
        problem = self._problem
        units = self._units
        backend = left.backend
        likelihood = type(self._first)(*learned.parameters) if learned else self._first
        means = left.residual(Factors(sides[0].mean, sides[1].mean))
        means += learned.values if learned else problem.b  # which brings in the effects of terms
        rows, columns = ((each.mean, each.variance(backend)) for each in sides)
        variances = _variances(backend, left.sides[0].pattern, rows, columns, left.map.biased)
        given = units.mean + units.scale * means, units.scale**2 * variances
        cells = Scores(self._values, problem.weights, *given)
        likelihood, loss = likelihood.updated(backend, cells, problem.size)
        values, weights = likelihood.working(backend.xp, cells)
        values = (values - units.mean) / units.scale
        if weights is not None and sweeps > _UNDAMPED_SWEEPS:  # or rare ids swing to and fro
            kept = _DAMPING * learned.weights
            new = (1 - _DAMPING) * weights
            values = (kept * learned.values + new * values) / (kept + new)
            weights = kept + new
        return Working(values, weights, tuple(vars(likelihood).values()), loss * units.weight)

    def left_to_factors(self, learned: Any, problem: Problem) -> Problem:
        return problem.with_values(learned.values, learned.weights)

    def complexity(self, learned: Any) -> tuple[float, float]:
        return 0.0, learned.loss


def _variances(
    backend: Backend,
    pattern: Pattern,
    rows: Sequence[Array],
    columns: Sequence[Array],
    biased: bool,
) -> Array:
    """Of the scores of these cells, from the means and variances of both factors."""
    xp = backend.xp
    U, var_u = rows
    V, var_v = columns
    rank = U.shape[1] - biased
    U = U[:, :rank] ** 2
    V = V[:, :rank] ** 2
    left = xp.concat([U + var_u[:, :rank], var_u], axis=1)
    right = xp.concat([var_v[:, :rank], V, var_v[:, rank:]], axis=1)
    return backend.sampled_product(pattern, left, right, biased)


def weighted_sum(backend: Backend, cells: Scores, terms: Array) -> Array:
    return backend.total(terms if cells.weights is None else terms * cells.weights)
