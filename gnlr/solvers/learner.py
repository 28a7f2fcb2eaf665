"""What a sweep knows of each factor, and how other parts of a model learn beside them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gnlr.backend import Array, Backend, RowSolutions
from gnlr.solvers.parts.dense import multiplied
from gnlr.solvers.problem import Demand, Problem


class Prior(NamedTuple):
    ridge: Array  # one row: the noise over the variance
    pull: Array | None  # the ridge times each row's mean; None is zero
    coefficients: Array | None  # that give that mean from which cells a row has
    shrinkage: float


class Levels(NamedTuple):
    """For each row, a factor by which its noise, and the variance of its prior, are multiplied."""

    factors: Array  # as a column
    precision: Array  # one over that, as far as the fit follows it
    scale: Array  # one over the root of the precision
    sums: Array  # the `LevelSums`
    shrinkage: float  # the degrees of freedom of their prior; from `FADED` on, all are 1


FADED = 1e9


def scale_of(levels: Levels | None) -> Array:
    return levels.scale if levels and levels.shrinkage < FADED else None


class Posterior(NamedTuple):
    """Most sweeps need only `binned`, so the variances are rotated only when asked for."""

    mean: Array
    unrotated: Array
    variance_map: Array
    binned: Array | None  # Σ mass · variance / level in each bin; None is zero
    prior: Prior
    levels: Levels | None = None

    @property
    def precision(self) -> Array:
        if self.levels and self.levels.shrinkage < FADED:
            return self.levels.precision
        return None

    def variance(self, backend: Backend) -> Array:
        found = multiplied(backend, self.unrotated, self.variance_map)
        if self.precision is not None:
            found /= self.precision
        return found

    def scaled(self, rows: Array, power: int = 1) -> Array:
        """These rows times the roots of the levels or, with the power −1, divided by them."""
        if self.levels is None or self.precision is None:
            return rows
        if power > 0:
            return rows * self.levels.scale
        return rows / self.levels.scale


class Learner:
    """Fits one part of a model. What it has `learned` lies in the solver's state, so that a
    checkpoint has it. That is None at first, and then arrays and numbers in named tuples."""

    name: str
    demand: Demand  # without which a method refuses it, by that name
    side: int | None = None  # whose prior mean it adds to, if any

    def refitted(
        self, learned: Any, left: Problem, sides: Sequence[Posterior], noise: float, sweeps: int
    ) -> Any:
        """After each sweep. `left` is the problem that was `left_to_factors`."""
        return learned

    def left_to_factors(self, learned: Any, problem: Problem) -> Problem:
        return problem

    def complexity(self, learned: Any) -> tuple[float, float]:
        """Its effective number of parameters, and its part of the free energy."""
        return 0.0, 0.0

    def regressed(
        self, learned: Any, rows: RowSolutions, prior: Prior, noise: float
    ) -> tuple[Any, Array]:
        """After its side has been solved. Also gives the rows, moved with their prior."""
        raise NotImplementedError

    def prior_mean(self, learned: Any, ridge: Array = 1.0) -> Array:
        raise NotImplementedError

    def rotated(self, learned: Any, rotation: Array) -> Any:
        """For its side's factor times this matrix, which may also drop components."""
        raise NotImplementedError
