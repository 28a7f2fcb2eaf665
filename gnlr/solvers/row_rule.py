"""How a fit found each row of a factor, kept so that a new row or column can be found likewise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gnlr.backend import Array, Backend, RowSystems
from gnlr.backend.moments import features
from gnlr.backend.noise_scales import precision_of
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side

_LEAST_RIDGE = 1e-10  # with no penalty, this gives a row with too few entries the least norm
_SCALE_ROUNDS = 3
_ROBUST_ROUNDS = 8
_OUTLYING = 9.0  # times the geometric mean of a row's squared residuals, each plus the noise


class RowEstimates(NamedTuple):
    rows: Array  # (count, width)
    variances: Array = None  # (count, width), if the rule has any
    noise_scales: Array = None  # (count, 1), if the rule has any


class RowRule(NamedTuple):
    """Each pair is (for rows, for columns). Like all that solvers see, it is for data of size 1."""

    ridges: Sequence[Array]  # (1, width) each
    by_count: bool = False  # then they are multiplied by the root of a row's weighted count
    priors: Sequence[Array] = (None, None)  # a row's `features` times this is its prior mean
    noise: float = 0.0  # the variance of an entry of average weight
    variances: Factors | None = None  # of each number in the factors
    noise_scales: Factors | None = (
        None  # each id's multiple of the noise, and of its prior variance
    )
    scale_priors: Sequence[float] = ()  # their degrees of freedom; without, new rows have 1
    # Between each id's first few components and any bias, as packed forms with no diagonal.
    covariances: Factors | None = None

    @property
    def expects_outliers(self) -> bool:
        """Belief propagation does, unless it took the noise to be even."""
        return self.covariances is not None and self.noise_scales is not None

    def among(self, side: int, positions: Array) -> "RowRule":
        """Restrict the rule to some ids of one side."""

        def restrict(pair: Factors | None) -> Factors | None:
            return pair and pair.with_side(side, pair[side][positions])

        return self._replace(
            variances=restrict(self.variances), noise_scales=restrict(self.noise_scales)
        )

    def ridge(self, side: int, rows: Side) -> Array:
        ridge = rows.backend.to_float64(self.ridges[side])
        return ridge * rows.weighted_counts**0.5 if self.by_count else ridge

    def prior_means(self, side: int, rows: Side, V: Array) -> Array:
        """Find what the rows' choice of cells says of them. It is 0 if the rule has no prior."""
        coefficients = self.priors[side]
        if coefficients is None:
            return 0.0
        backend = rows.backend
        precisions = self._precisions(backend, 1 - side)
        if precisions is not None:
            V = V * precisions
        neighbours = backend.sparse_product(rows.pattern, rows.original_weights, V, biased=False)
        return features(backend.xp, rows.weighted_counts, neighbours) @ coefficients

    def solve(self, side: int, rows: Side, V: Array, biased: bool, means: Array) -> RowEstimates:
        """Find new rows of one side, in float64. Any `means` are added to those of the prior."""
        backend = rows.backend
        xp = backend.xp
        ridge = xp.maximum(self.ridge(side, rows), _LEAST_RIDGE * xp.mean(V**2))
        if self.priors[side] is not None:
            means = self.prior_means(side, rows, V) + (0.0 if means is None else means)
        other_weights = self._precisions(backend, 1 - side)
        other_variance = self.variances and backend.to_float64(self.variances[1 - side])
        if self.expects_outliers:
            rhs = None if means is None else ridge * means
            rows = self._without_outliers(
                rows, rows.systems(V, ridge, biased, rhs, None, other_weights)
            )

        # A row's noise scale follows from its misfit, and in turn stretches its prior mean.
        noise_scales = None
        root_scale = 1.0
        for _ in range(_SCALE_ROUNDS if self.scale_priors else 1):
            rhs = None if means is None else ridge * means * root_scale
            systems = rows.systems(V, ridge, biased, rhs, other_variance, other_weights)
            solution, misfit, variance, _ = backend.solve_rows(systems)
            if self.scale_priors and variance is not None:
                noise_scales, _, root_scale, _ = backend.noise_scales(
                    misfit, variance, ridge, rows.counts, self.noise, self.scale_priors[side]
                )
        if variance is None:
            return RowEstimates(solution)
        return RowEstimates(solution, self.noise * root_scale**2 * variance, noise_scales)

    def _without_outliers(self, rows: Side, systems: RowSystems) -> Side:
        """Reweigh the cells in rounds, by a reach that closes in on each row's usual residual."""
        backend = rows.backend
        xp = backend.xp
        pattern = rows.pattern
        ones = xp.ones((pattern.shape[1], 1), dtype=systems.other.dtype)
        of_rows = backend.entry_rows(pattern)
        assert systems.other_weights is not None
        precisions = xp.take(systems.other_weights[:, 0], pattern.indices)
        trust = xp.ones_like(rows.values)
        for _ in range(_ROBUST_ROUNDS):
            solution = backend.solve_rows(replace(systems, weights=rows.weigh(trust))).solution
            scores = backend.sampled_product(pattern, solution, systems.other, systems.biased)
            squares = rows.weigh(precisions * (rows.values - scores) ** 2) + self.noise
            logarithms = backend.sparse_product(pattern, xp.log(squares), ones, biased=False)
            usual = xp.take(xp.exp(logarithms / rows.counts)[:, 0], of_rows)
            trust = 1 / (1 + (squares / (_OUTLYING * usual)) ** 2)
        return rows.reweighted(rows.values, rows.weigh(trust))

    def _precisions(self, backend: Backend, side: int) -> Array:
        if self.noise_scales is None:
            return None
        scales = backend.to_float64(self.noise_scales[side])
        return 1 / scales if self.expects_outliers else precision_of(backend.xp, scales)
