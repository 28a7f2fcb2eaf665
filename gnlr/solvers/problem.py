"""What every method minimises."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gnlr.backend import Array, Backend, Pattern
from gnlr.losses import Loss, Squared
from gnlr.operators.base import FactoredMap
from gnlr.operators.sampling import SampledMap


class Factors(NamedTuple):
    """U and V, or anything else in their shapes: a gradient, a direction."""

    U: Array
    V: Array

    def plus(self, step: float | Array, other: "Factors") -> "Factors":
        return Factors(self.U + step * other.U, self.V + step * other.V)


class Side:
    """Sampled entries, grouped by row or by column."""

    def __init__(
        self, backend: Backend, pattern: Pattern, values: Array, weights: Array | None
    ) -> None:
        self._backend, self.pattern, self.values, self.weights = backend, pattern, values, weights
        # The total weight of each group, as a column.
        if weights is None:
            self.mass = backend.xp.astype(pattern.counts[:, None], values.dtype)
        else:
            self.mass = self.sums(weights)
        self.count = int(backend.xp.count_nonzero(self.mass))  # of groups with any data

    def sums(self, entries: Array) -> Array:
        ones = self._backend.xp.ones((self.pattern.shape[1], 1), dtype=entries.dtype)
        return self._backend.sparse_product(self.pattern, entries, ones, biased=False)

    def weigh(self, entries: Array) -> Array:
        return entries if self.weights is None else self.weights * entries

    def observed(self, array: Array) -> Array:
        """The array with zeros in the rows of groups that have no data."""
        if self.count == self.pattern.shape[0]:
            return array
        return self._backend.xp.where(self.mass > 0, array, 0)


@dataclass(frozen=True)
class Problem:
    """Σ weights · loss(A(U Vᴴ), b) + ½ Σ ridge · (|U|² + |V|²).

    Where the loss allows, b has been scaled to a mean square of 1, and the weights to a mean
    of 1, so a method's constants suit data in any unit.
    """

    map: FactoredMap
    b: Array
    loss: Loss
    weights: Array | None = None
    ridge: Array | None = None  # one row, as wide as a factor; None leaves it to the method

    @property
    def backend(self) -> Backend:
        return self.map.backend

    @property
    def is_least_squares(self) -> bool:
        return isinstance(self.loss, Squared)

    @cached_property
    def b_energy(self) -> float:
        """Σ weights · |b|²."""
        return self.backend.floats(self.energy(self.b))[0]

    @cached_property
    def size(self) -> int:
        """The number of measurements that have any weight."""
        if self.weights is None:
            return self.b.shape[0]
        return int(self.backend.xp.count_nonzero(self.weights))

    @property
    def epsilon(self) -> float:
        return float(self.backend.xp.finfo(self.map.dtype).eps)

    def resolves(self, energy: float) -> bool:
        """Whether a misfit from the normal equations, a difference of large sums, is accurate."""
        return energy > 1e5 * self.epsilon * self.b_energy

    @cached_property
    def smoothness(self) -> float:
        """L, a Lipschitz constant of the gradient by the whole matrix."""
        heaviest = 1.0 if self.weights is None else float(self.backend.xp.max(self.weights))
        return self.loss.smoothness * heaviest * self.map.squared_norm

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        assert isinstance(self.map, SampledMap)
        if self.weights is None:
            by_column, (values,) = self.map.by_column(self.b)
            weights = None
        else:
            by_column, (values, weights) = self.map.by_column(self.b, self.weights)
        return (
            Side(self.backend, self.map.pattern, self.b, self.weights),
            Side(self.backend, by_column, values, weights),
        )

    @cached_property
    def weights_by_column(self) -> Array | None:
        assert isinstance(self.map, SampledMap)
        if self.weights is None:
            return None
        return self.backend.xp.take(self.weights, self.map.transposed[1])

    def weigh(self, vector: Array) -> Array:
        return vector if self.weights is None else self.weights * vector

    def energy(self, vector: Array) -> Array:
        return self.backend.dots(vector, weights=self.weights)[0, 0]

    def residual(self, factors: Factors) -> Array:
        return self.map.apply(*factors, minus=self.b)

    def misfit(self, residual: Array) -> Array:
        if self.is_least_squares:
            return self.energy(residual) / 2
        return self.backend.total(self.weigh(self.loss.value(residual + self.b, self.b)))

    def penalty(self, factors: Factors) -> Array:
        if self.ridge is None:
            return self.backend.xp.zeros((), dtype=self.backend.xp.float64)
        return self.dot(factors, self.penalty_gradient(factors)) / 2

    def penalty_gradient(self, factors: Factors) -> Factors:
        return Factors(self.ridge * factors.U, self.ridge * factors.V)

    def gradient(self, factors: Factors, residual: Array) -> Factors:
        slopes = residual
        if not self.is_least_squares:
            slopes = self.loss.gradient(residual + self.b, self.b)
        G = self.map.pull_back(self.weigh(slopes))
        gradient = Factors(G.times(factors.V), G.adjoint_times(factors.U))
        return gradient if self.ridge is None else gradient.plus(1, self.penalty_gradient(factors))

    def dot(self, a: Factors, b: Factors) -> Array:
        return self.backend.dots(a.U, b.U)[0, 1] + self.backend.dots(a.V, b.V)[0, 1]
