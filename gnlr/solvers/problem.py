"""What every method minimises."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Rescaled
from gnlr.losses import Loss, LossHooks, Squared
from gnlr.operators.maps import FactoredMap
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.side import Side

_ROUNDING = 4.0  # in a measurement of U Vᴴ, in units of epsilon


class Capability(enum.Enum):
    """What a problem may need of a method. Each method lists those that it has."""

    EXPLICIT = "explicit feedback"
    IMPLICIT = "implicit feedback"
    ANY_OPERATOR = "an operator other than Sampling"
    FACTORS_ONLY = "an operator that has only forward_factors and adjoint_factors"
    COMPLEX = "complex numbers"
    SYMMETRIC = "a symmetric problem"
    BIASES = "biases"
    ANY_LOSS = "a loss other than the squared one"
    NO_GRADIENT = "a loss with no gradient"
    NO_PROX = "a loss with no prox"
    DISTRIBUTED = "a fit over several processes"
    LIKELIHOOD = "a likelihood other than the normal one"
    EFFECTS = "a term that is added to each cell"
    FEATURES = "a term that describes the ids"


ANY_MATRIX = {
    Capability.EXPLICIT,
    Capability.ANY_OPERATOR,
    Capability.FACTORS_ONLY,
    Capability.COMPLEX,
}


class Factors(NamedTuple):
    """U is (rows, rank) and V is (columns, rank). A gradient and a direction have this form too."""

    U: Array
    V: Array

    def plus(self, step: float | Array, other: "Factors") -> "Factors":
        """Add `step` times other factors. If both pairs are symmetric, so is the sum."""
        U = self.U + step * other.U
        if self.V is self.U and other.V is other.U:
            return Factors(U, U)
        return Factors(U, self.V + step * other.V)

    def map(self, function: Callable[[Array], Array]) -> "Factors":
        return Factors(function(self.U), function(self.V))

    def with_side(self, side: int, factor: Array) -> "Factors":
        """Replace U if `side` is 0, and V if it is 1."""
        return Factors(self.U, factor) if side else Factors(factor, self.V)


@dataclass(frozen=True)
class Problem:
    """Σ weights · loss(A(U Vᴴ), b) + ½ Σ ridge · (|U|² + |V|²).

    Where the loss allows, b has been scaled to a mean square of 1, and the weights to a mean
    of 1, so a method's constants suit data in any unit.
    """

    map: FactoredMap
    measured: Rescaled  # which for implicit feedback holds None: an event has only a weight
    loss: Loss
    weights: Array | None = None
    ridge: Array | None = None  # one row, as wide as a factor; None is zero, or the method's choice
    symmetric: bool = False  # then V is U
    # What a user's coefficient of ‖U‖², and of a squared residual, is multiplied by here.
    factor_penalty_unit: float = 1.0
    residual_penalty_unit: float = 1.0
    noise: float | None = None  # the variance of a measurement of weight 1, if that is known
    uncapped: Array | None = None  # the weights, if some are lower in `weights`
    count_unit: float | None = None  # what one event comes to, if b has Poisson counts of U Vᴴ

    @property
    def backend(self) -> Backend:
        return self.map.backend

    @property
    def b(self) -> Array:
        return self.measured.formed

    @property
    def is_least_squares(self) -> bool:
        return type(self.loss) is Squared

    @property
    def is_smooth(self) -> bool:
        return LossHooks(self.loss).defines("gradient")

    @property
    def has_row_systems(self) -> bool:
        return isinstance(self.map, SampledMap) and not self.map.is_complex

    @property
    def required_capabilities(self) -> set[Capability]:
        asked = {
            Capability.EXPLICIT: self.measured.raw is not None,
            Capability.IMPLICIT: self.measured.raw is None,
            Capability.ANY_OPERATOR: not isinstance(self.map, SampledMap),
            Capability.FACTORS_ONLY: not self.map.has_round_trip,
            Capability.COMPLEX: self.map.is_complex,
            Capability.SYMMETRIC: self.symmetric,
            Capability.BIASES: self.map.biased,
            Capability.ANY_LOSS: not self.is_least_squares,
            Capability.NO_GRADIENT: not self.is_smooth,
            Capability.NO_PROX: not LossHooks(self.loss).defines("prox"),
            Capability.DISTRIBUTED: self.backend.local is not self.backend,
        }
        return {capability for capability, is_asked in asked.items() if is_asked}

    def with_values(self, values: Array, weights: Array | None = None) -> "Problem":
        """Give the same sampled cells new values, and perhaps new weights."""
        rows, columns = self.sides
        if weights is None:
            _, (by_column,) = self.backend.transpose(rows.pattern, values)
            sides = rows.with_values(values), columns.with_values(by_column)
        else:
            _, both_by_column = self.backend.transpose(rows.pattern, values, weights)
            sides = rows.reweighted(values, weights), columns.reweighted(*both_by_column)
        problem = replace(self, measured=Rescaled(values), weights=sides[0].weights)
        vars(problem).update(sides=sides, size=self.size, b_energy=self.b_energy)  # the caches
        return problem

    def paired(self, U: Array, V: Array) -> Factors:
        return Factors(U, U if self.symmetric else V)

    @cached_property
    def pilot_energy(self) -> float:
        """About `b_energy`, with outliers cut short if the loss expects them."""
        if self.is_least_squares:
            return self.b_energy
        backend = self.backend
        sample = LossHooks(self.loss).pilot(self.sample, self.sample)
        (energy,) = backend.floats(backend.local.squared_norm(sample))
        mean_square = energy / sample.shape[0]
        return mean_square * backend.count(self.b.shape[0]) or self.b_energy

    @cached_property
    def sample(self) -> Array:
        return self.measured.of(self.backend.sample(self.measured.raw))

    def relative_error(self, objective: float) -> float:
        """The size of the residual, as a share of that of the data, that an objective allows."""
        degree = LossHooks(self.loss).degree
        if degree is None:
            return math.inf
        if not self.is_least_squares:  # outliers must not excuse a poor fit of the rest
            return abs(degree * objective / self.size) ** (1 / degree) / self._typical_error
        return abs(2 * objective / (self.b_energy or 1.0)) ** 0.5

    @cached_property
    def _typical_error(self) -> float:
        return (self.pilot_energy / self.size) ** 0.5 or 1.0

    def beyond_rounding(self, energy: float) -> float:
        """The part of a squared change in the measurements that rounding does not explain."""
        return max(energy - (_ROUNDING * self.epsilon) ** 2 * self.pilot_energy, 0.0)

    @cached_property
    def b_energy(self) -> float:
        """Σ weights · |b|²."""
        if not self.measured.is_raw:  # it is rescaled to a mean square of 1
            return float(self.size)
        return self.backend.floats(self.energy(self.b))[0]

    @cached_property
    def size(self) -> int:
        """The number of measurements that have any weight."""
        if self.weights is None:
            raw = self.measured.raw
            return self.backend.count(self.sides[0].pattern.size if raw is None else raw.shape[0])
        return self.backend.count(self.backend.xp.count_nonzero(self.weights))

    @property
    def epsilon(self) -> float:
        return float(self.backend.xp.finfo(self.map.dtype).eps)

    @property
    def precision(self) -> np.dtype:
        return np.dtype(f"float{self.backend.xp.finfo(self.map.dtype).bits}")

    def resolves(self, energy: float) -> bool:
        """Whether a misfit from the normal equations, a difference of large sums, is accurate."""
        return energy > 1e5 * self.epsilon * self.b_energy

    @cached_property
    def curvature(self) -> float:
        """A Lipschitz constant of the gradient by the measurements."""
        heaviest = 1.0 if self.weights is None else float(self.backend.largest(self.weights))
        return self.loss.smoothness * heaviest

    @property
    def smoothness(self) -> float:
        """L, a Lipschitz constant of the gradient by the whole matrix."""
        return self.curvature * self.map.squared_norm

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        assert isinstance(self.map, SampledMap)
        precision = self.backend.xp.finfo(self.map.dtype).dtype
        rows = Side(self.backend, self.map.pattern, self.measured, self.weights, precision)
        return rows, rows.transposed()

    @cached_property
    def weights_by_column(self) -> Array | None:
        assert isinstance(self.map, SampledMap)
        if self.weights is None:
            return None
        return self.backend.transpose(self.map.pattern, self.weights)[1][0]

    def weigh(self, vector: Array) -> Array:
        return vector if self.weights is None else self.weights * vector

    def energy(self, vector: Array) -> Array:
        return self.backend.dots(vector, weights=self.weights)[0, 0]

    def residual(self, factors: Factors) -> Array:
        return self.map.apply(*factors, minus=self.b)

    def slope_over(self, error: float) -> float:
        """Find how steeply the loss rises on average, from no error to one of this size."""
        b = self.sample
        rise = self.loss.value(b + error, b) - self.loss.value(b, b)
        return abs(float(self.backend.local.total(rise))) / (b.shape[0] * error)

    def misfit(self, residual: Array) -> Array:
        if self.is_least_squares:
            return self.energy(residual) / 2
        return self.backend.total(self.weigh(self.loss.value(residual + self.b, self.b)))

    def penalty(self, factors: Factors) -> Array:
        if self.ridge is None:
            return self.backend.xp.zeros((), dtype=self.backend.xp.float64)
        return self.dot(factors, self.penalty_gradient(factors)) / 2

    def penalty_gradient(self, factors: Factors) -> Factors:
        return self.paired(self.ridge * factors.U, self.ridge * factors.V)

    def objective(self, factors: Factors, residual: Array) -> float:
        return self.backend.floats(self.misfit(residual) + self.penalty(factors))[0]

    def loss_gradient(self, residual: Array) -> Array:
        if self.is_least_squares:
            return residual
        return self.loss.gradient(residual + self.b, self.b)

    def gradient(self, factors: Factors, residual: Array) -> Factors:
        """The gradient is (G V, Gᴴ U). For a symmetric problem, each factor holds half of it."""
        w = self.weigh(self.loss_gradient(residual))
        if self.symmetric:
            half = self.map.hermitian_adjoint(w)(factors.U)
            gradient = Factors(half, half)
        else:
            gradient = Factors(*self.map.adjoint_factors(w, *factors))
        if self.ridge is None:
            return gradient
        return gradient.plus(1, self.penalty_gradient(factors))

    def dot(self, a: Factors, b: Factors) -> Array:
        return self.backend.dot(a.U, b.U) + self.backend.dot(a.V, b.V)


def degrees_of_freedom(shape: tuple[int, int], rank: int, biased: bool = False) -> int:
    """Count the parameters of a real matrix of this rank, or of a Hermitian one."""
    rows, columns = shape
    if biased:
        return rows + columns - 1 + degrees_of_freedom((rows - 1, columns - 1), rank)
    return rank * (rows + columns - rank)
