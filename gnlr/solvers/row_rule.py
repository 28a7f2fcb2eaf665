"""How a fit found each row of U, kept so that a new row or column can be found likewise."""

from typing import NamedTuple

from gnlr.backend import Array, Backend, Pattern, Rescaled
from gnlr.backend.moments import features
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side

_LEAST_RIDGE = 1e-10  # with no penalty, this gives a row with too few entries the least norm


class Uncertainty(NamedTuple):
    noise: float  # the variance of an entry of average weight
    variances: Factors


class NewRows(NamedTuple):
    pattern: Pattern
    values: Array
    weights: Array | None
    prior_means: Array = None  # the part that their features give


class RowRule(NamedTuple):
    """Like all that solvers see, this is for data of size 1."""

    ridge: Array  # one row
    by_count: bool = False  # then it is multiplied by the root of a row's total weight
    prior: Array | None = None  # times a row's `features`, the mean that the ridge pulls to
    uncertainty: Uncertainty | None = None
    col_ridge: Array | None = None  # these two are the columns', if they have their own
    col_prior: Array | None = None

    @property
    def per_id(self) -> Factors | None:
        """What is kept for each row and column, besides the factors."""
        return None if self.uncertainty is None else self.uncertainty.variances

    def with_per_id(self, variances: Factors) -> "RowRule":
        assert self.uncertainty is not None
        return self._replace(uncertainty=self.uncertainty._replace(variances=variances))

    def transposed(self) -> "RowRule":
        ridge = self.ridge if self.col_ridge is None else self.col_ridge
        rule = RowRule(ridge, self.by_count, self.col_prior, self.uncertainty)
        return rule if self.per_id is None else rule.with_per_id(Factors(*self.per_id[::-1]))

    def solve(self, backend: Backend, new: NewRows, V: Array, biased: bool) -> tuple[Array, Array]:
        """The rows of U and, if there is an uncertainty, their variances. All is float64."""
        xp, pull = backend.xp, None
        rows = Side(backend, new.pattern, Rescaled(new.values), new.weights, new.values.dtype)
        ridge = backend.doubled(self.ridge) * (xp.sqrt(rows.mass) if self.by_count else 1.0)
        ridge = xp.maximum(ridge, _LEAST_RIDGE * xp.mean(V**2))
        if self.prior is not None:
            neighbours = backend.sparse_product(rows.pattern, rows.weights, V, biased=False)
            pull = ridge * (features(xp, rows.mass, neighbours) @ self.prior)
        if new.prior_means is not None:
            pull = ridge * new.prior_means + (0.0 if pull is None else pull)
        known = self.uncertainty
        variance = None if known is None else backend.doubled(known.variances.V)
        solved = backend.solve_rows(rows.systems(V, ridge, biased, pull, variance))
        if known is None or solved.variance is None:
            return solved.solution, None
        return solved.solution, known.noise * solved.variance
