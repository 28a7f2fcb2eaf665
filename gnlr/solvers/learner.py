"""What a sweep knows of each factor, and how other parts of a model learn beside them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gnlr.backend import Array, Backend, RowSolutions
from gnlr.solvers.parts.dense import matmul_small
from gnlr.solvers.problem import Capability, Problem

FADED = 1e9  # the degrees of freedom of their prior, from which all noise scales are 1


class Prior(NamedTuple):
    ridge: Array  # (1, width): the noise over the prior variance
    rhs: Array | None  # (rows, width): the ridge times each row's prior mean; None is zero
    coefficients: Array | None  # which give that mean from the cells that a row has
    shrinkage: float  # of those coefficients


class NoiseScales(NamedTuple):
    """Each row has a scale, by which its noise and the variance of its prior are multiplied."""

    scales: Array  # (rows, 1)
    precision: Array  # (rows, 1): one over the scale, as far as the fit follows it
    root: Array  # (rows, 1): one over the root of the precision
    sums: Array  # the `ScaleSums`
    shrinkage: float  # the degrees of freedom of their prior

    @property
    def has_faded(self) -> bool:
        return self.shrinkage >= FADED


class Posterior(NamedTuple):
    """Most sweeps need only `binned`, so the variances are rotated only when they are asked for."""

    mean: Array  # (rows, width)
    unrotated: Array  # (rows, width): times `variance_map`, the variances
    variance_map: Array  # (width, width)
    binned: Array | None  # (bins, width): Σ weighted count · variance / scale; None is zero
    prior: Prior
    noise_scales: NoiseScales | None = None

    @property
    def precision(self) -> Array:
        """It is None if all the rows have the same noise."""
        if self.noise_scales is None or self.noise_scales.has_faded:
            return None
        return self.noise_scales.precision

    def variance(self, backend: Backend) -> Array:
        variance = matmul_small(backend, self.unrotated, self.variance_map)
        if self.precision is not None:
            variance /= self.precision
        return variance

    def scaled(self, rows: Array) -> Array:
        """Multiply these rows by the roots of the noise scales."""
        if self.noise_scales is None or self.noise_scales.has_faded:
            return rows
        return rows * self.noise_scales.root

    def unscaled(self, rows: Array) -> Array:
        if self.noise_scales is None or self.noise_scales.has_faded:
            return rows
        return rows / self.noise_scales.root


class Learner:
    """A learner fits one part of a model, such as the effects of time, beside the factors.

    What it has `learned` lies in the solver's state, so that a checkpoint has it. That is None at
    first, and then arrays and numbers in named tuples.
    """

    name: str
    capability: Capability  # without which a method refuses it, by that name
    side: int | None = None  # whose prior mean it adds to, if any

    def refit(
        self, learned: Any, left: Problem, sides: Sequence[Posterior], noise: float, sweeps: int
    ) -> Any:
        """Learn from the last sweep. `left` is the problem that was `left_to_factors`."""
        return learned

    def left_to_factors(self, learned: Any, problem: Problem) -> Problem:
        """Take what has been learned out of the problem."""
        return problem

    def complexity(self, learned: Any) -> tuple[float, float]:
        """Return its effective number of parameters, and its part of the free energy."""
        return 0.0, 0.0

    def regress_rows(
        self, learned: Any, rows: RowSolutions, prior: Prior, noise: float
    ) -> tuple[Any, Array]:
        """Learn from the new rows of its side. Also return them, moved with their prior."""
        raise NotImplementedError

    def prior_mean(self, learned: Any, ridge: Array = 1.0) -> Array:
        """Return its part of each row's prior mean, times the ridge."""
        raise NotImplementedError

    def rotated(self, learned: Any, rotation: Array) -> Any:
        """Follow its side's factor through a rotation, which may also drop components."""
        raise NotImplementedError
