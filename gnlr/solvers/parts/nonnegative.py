"""Half a sweep of non-negative factors, for each kind of data, and where those start."""

from dataclasses import dataclass, replace
from typing import ClassVar

from gnlr.backend import Array, Backend, RowSystems
from gnlr.operators.maps import Products
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side

# Chosen by trial on the three MovieLens sets, the digits, and synthetic spectra and counts.
COUNT_PRIOR = 0.3  # the events that each number of a factor is credited with beforehand


SWEEPS = 6  # of coordinate descent, which cost little beside making their system
_FILL = 0.01  # of a start's mean, in place of its zeros
_STEPS = 0.95, 0.5, 0.2, 0.05  # of Newton's; short of the whole, so that no rate falls to 0
_LEAST_RATE = 1e-9
_NEWTON_STEPS = 25  # for new rows


@dataclass(frozen=True)
class Halves:
    backend: Backend
    size: float  # of the data, in the unit of the loss
    floor: ClassVar[float] = 0.0  # the share of itself below which no number may be extrapolated

    def improved(self, own: int, start: Array, other: Array) -> tuple[Array, Array]:
        """A better factor for the side `own`, and the loss with it."""
        raise NotImplementedError

    def penalty(self, factors: Factors) -> Array:
        """What that loss leaves out of the objective."""
        return 0.0


def nonnegative_start(backend: Backend, signed: Factors) -> Factors:
    """The larger half of each signed component (Boutsidis and Gallopoulos 2008)."""
    xp = backend.xp

    def half_sizes(sign: int) -> Array:
        U, V = (backend.total(xp.maximum(sign * X, 0.0) ** 2, axis=0) for X in signed)
        return U * V

    signs = xp.astype(xp.where(half_sizes(1) >= half_sizes(-1), 1.0, -1.0), signed.U.dtype)
    halves = [xp.maximum(signs * X, 0.0) for X in signed]
    means = (float(backend.total(X)) / backend.count(X.size) for X in halves)
    return Factors(*(X + _FILL * mean for X, mean in zip(halves, means, strict=True)))


@dataclass(frozen=True)
class WholeSquares(Halves):
    """Every cell is known, so all the rows of a side share one system. `size` is half Σ x²."""

    matrix: Products

    def improved(self, own: int, start: Array, other: Array) -> tuple[Array, Array]:
        backend = self.backend
        targets = self.matrix[own](other)
        gram = backend.gram(other, other)
        found = backend.descend_shared(
            backend.in_precision(gram, other.dtype), targets, start, SWEEPS
        )
        if not own:
            return found, None
        squares = backend.xp.sum(gram * backend.gram(found, found))
        return found, self.size - backend.dot(found, targets) + squares / 2


@dataclass(frozen=True)
class SampledSquares(Halves):
    """Each pair is (for rows, for columns)."""

    sides: tuple[Side, Side]
    ridges: list[Array]
    centres: list[Array]  # one row each, to which the ridges pull

    def improved(self, own: int, start: Array, other: Array) -> tuple[Array, Array]:
        given = self.sides[own], start, other, self.ridges[own], self.centres[own]
        found, misfit = descended(*given, SWEEPS)
        return found, self.backend.total(misfit) / 2

    def penalty(self, factors: Factors) -> Array:
        distances = (X - centre for X, centre in zip(factors, self.centres, strict=True))
        return (
            sum(self.backend.dot(X, y * X) for X, y in zip(distances, self.ridges, strict=True)) / 2
        )


def descended(
    side: Side, start: Array, other: Array, ridge: Array, centre: Array, sweeps: int
) -> tuple[Array, Array]:
    """The rows, and the squared misfit of each."""
    pull = ridge * centre + side.backend.xp.zeros_like(start)
    systems = replace(side.systems(other, ridge, False, pull), start=start, sweeps=sweeps)
    return side.backend.solve_rows(systems)[:2]


@dataclass(frozen=True)
class Counts(Halves):
    """Poisson counts, whose rate is the product itself. Each number has a gamma prior."""

    sides: tuple[Side, Side]
    is_whole: bool  # then the cells that the sides lack are zeros
    shape: float = 0.0  # of that prior, less 1, in the unit of the counts
    centres: tuple[Array, ...] = (1.0, 1.0)  # its modes
    floor = 0.3

    def improved(self, own: int, start: Array, other: Array) -> tuple[Array, Array]:
        given = self.sides[own], start, other, self.is_whole, self.shape, self.centres[own]
        found, losses = newton_step(*given)
        return found, self.backend.total(losses)

    def penalty(self, factors: Factors) -> Array:
        pairs = zip(factors, self.centres, strict=True)
        return sum(self.backend.total(_gamma(self.backend, X, self.shape, y)) for X, y in pairs)


def rows_of_counts(
    side: Side, start: Array, other: Array, is_whole: bool, shape: float, centre: Array
) -> Array:
    """New rows, with the other factor held as it is."""
    for _ in range(_NEWTON_STEPS):
        start, _ = newton_step(side, start, other, is_whole, shape, centre)
    return start


def newton_step(
    side: Side, start: Array, other: Array, is_whole: bool, shape: float, centre: Array
) -> tuple[Array, Array]:
    """The rows, each moved as far as lowers its own objective; and half the deviance of each."""
    backend = side.backend
    xp = side.backend.xp
    pattern = side.pattern
    counts = side.values
    ones = xp.ones((pattern.shape[1], 1), dtype=start.dtype)
    weighed = side.weigh(counts)
    if is_whole:
        exposure = xp.astype(backend.total(other, axis=0), start.dtype)
    else:
        exposure = backend.sparse_product(pattern, side.weights, other, False)
    rates = backend.sampled_product(pattern, start, other, False) + _LEAST_RATE
    ridge = xp.zeros_like(start[:1, :])
    pull = xp.zeros_like(start) - exposure
    if shape:
        ridge = shape / start**2
        pull = pull + shape * (2 / start - 1 / centre)
    systems = RowSystems(pattern, other, ridge, False, 2 * rates, weighed / rates**2, pull)
    step = backend.solve_rows(replace(systems, start=start, sweeps=SWEEPS)).solution - start
    rises = backend.sampled_product(pattern, step, other, False)

    def losses(rows: Array, rates: Array) -> Array:
        terms = weighed * (
            xp.log(xp.maximum(counts, _LEAST_RATE) / xp.maximum(rates, _LEAST_RATE)) - 1
        )
        linear = xp.sum(rows * exposure, axis=1, keepdims=True)
        return linear + backend.local.sparse_product(pattern, terms, ones, False)

    found = start
    loss = losses(start, rates)
    bar = (
        loss
        + _gamma(backend, start, shape, centre)
        + 1e-5 * xp.sum(start * exposure, axis=1, keepdims=True)
    )
    is_open = xp.ones_like(bar, dtype=xp.bool)
    for length in _STEPS:
        trial = start + length * step
        own = losses(trial, rates + length * rises)
        is_taken = is_open & (own + _gamma(backend, trial, shape, centre) <= bar)
        found = xp.where(is_taken, trial, found)
        loss = xp.where(is_taken, own, loss)
        is_open = is_open & ~is_taken
        if not xp.any(is_open):
            break
    return found, loss


def _gamma(backend: Backend, rows: Array, shape: float, centre: Array) -> Array:
    """Minus the logarithm of each row's prior, as a column."""
    if not shape:
        return backend.xp.zeros_like(rows[:, :1])
    ratios = rows / centre
    return shape * backend.xp.sum(ratios - 1 - backend.xp.log(ratios), axis=1, keepdims=True)
