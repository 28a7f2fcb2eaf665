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
    """The two halves of a sweep, for one kind of data."""

    backend: Backend
    size: float  # of the data, in the unit of the loss
    floor: ClassVar[float] = 0.0  # the share of itself below which no number may be extrapolated

    def improve(self, side: int, start: Array, other: Array) -> tuple[Array, Array]:
        """Return a better factor for this side, and the loss with it."""
        raise NotImplementedError

    def penalty(self, factors: Factors) -> Array:
        """Return what the loss leaves out of the objective."""
        return 0.0


def nonnegative_start(backend: Backend, signed: Factors) -> Factors:
    """Keep the larger half of each signed component (Boutsidis and Gallopoulos 2008)."""
    xp = backend.xp

    def half_sizes(sign: int) -> Array:
        U, V = signed.map(lambda X: backend.total(xp.maximum(sign * X, 0.0) ** 2, axis=0))
        return U * V

    signs = xp.astype(xp.where(half_sizes(1) >= half_sizes(-1), 1.0, -1.0), signed.U.dtype)

    def filled_half(factor: Array) -> Array:
        half = xp.maximum(signs * factor, 0.0)
        mean = float(backend.total(half)) / backend.count(half.size)
        return half + _FILL * mean

    return signed.map(filled_half)


@dataclass(frozen=True)
class WholeSquares(Halves):
    """Every cell is known, so all the rows of a side share one system. `size` is half Σ x²."""

    matrix: Products

    def improve(self, side: int, start: Array, other: Array) -> tuple[Array, Array]:
        backend = self.backend
        rhs = self.matrix[side](other)
        gram = backend.gram(other, other)
        factor = backend.descend_shared(backend.in_precision(gram, other.dtype), rhs, start, SWEEPS)
        if side == 0:  # only the loss at the end of a sweep is used
            return factor, None
        squares = backend.xp.sum(gram * backend.gram(factor, factor))
        return factor, self.size - backend.dot(factor, rhs) + squares / 2


@dataclass(frozen=True)
class SampledSquares(Halves):
    """Some cells are known. Each pair is (for rows, for columns)."""

    sides: tuple[Side, Side]
    ridges: list[Array]
    centres: list[Array]  # (1, rank) each: the means of the priors

    def improve(self, side: int, start: Array, other: Array) -> tuple[Array, Array]:
        factor, misfit = descend_rows(
            self.sides[side], start, other, self.ridges[side], self.centres[side], SWEEPS
        )
        return factor, self.backend.total(misfit) / 2

    def penalty(self, factors: Factors) -> Array:
        total = 0
        for factor, centre, ridge in zip(factors, self.centres, self.ridges, strict=True):
            distance = factor - centre
            total += self.backend.dot(distance, ridge * distance)
        return total / 2


def descend_rows(
    side: Side, start: Array, other: Array, ridge: Array, centre: Array, sweeps: int
) -> tuple[Array, Array]:
    """Run coordinate descent on each row. Return the rows, and the squared misfit of each."""
    rhs = ridge * centre + side.backend.xp.zeros_like(start)
    systems = side.systems(other, ridge, biased=False, rhs=rhs)
    rows = side.backend.solve_rows(replace(systems, start=start, sweeps=sweeps))
    return rows.solution, rows.misfit


@dataclass(frozen=True)
class Counts(Halves):
    """The values are Poisson counts, whose rate is the product. Each number has a gamma prior."""

    sides: tuple[Side, Side]
    is_whole: bool  # then the cells that the sides lack are zeros
    shape: float = 0.0  # of that prior, less 1, in the unit of the counts
    centres: tuple[Array, ...] = (1.0, 1.0)  # its modes
    floor = 0.3

    def improve(self, side: int, start: Array, other: Array) -> tuple[Array, Array]:
        factor, losses = newton_step(
            self.sides[side], start, other, self.is_whole, self.shape, self.centres[side]
        )
        return factor, self.backend.total(losses)

    def penalty(self, factors: Factors) -> Array:
        total = 0
        for factor, centre in zip(factors, self.centres, strict=True):
            total += self.backend.total(_gamma_penalty(self.backend, factor, self.shape, centre))
        return total


def rows_of_counts(
    side: Side, start: Array, other: Array, is_whole: bool, shape: float, centre: Array
) -> Array:
    """Find new rows, with the other factor held as it is."""
    rows = start
    for _ in range(_NEWTON_STEPS):
        rows, _ = newton_step(side, rows, other, is_whole, shape, centre)
    return rows


def newton_step(
    side: Side, start: Array, other: Array, is_whole: bool, shape: float, centre: Array
) -> tuple[Array, Array]:
    """Move each row as far as lowers its own objective. Also return half the deviance of each."""
    backend = side.backend
    xp = backend.xp
    pattern = side.pattern
    counts = side.values
    weighted = side.weigh(counts)
    if is_whole:
        exposure = xp.astype(backend.total(other, axis=0), start.dtype)
    else:
        exposure = backend.sparse_product(pattern, side.weights, other, biased=False)

    # Newton's step is least squares on the values 2 · rate, with the weights count / rate².
    rates = backend.sampled_product(pattern, start, other, biased=False) + _LEAST_RATE
    ridge = xp.zeros_like(start[:1, :])
    rhs = xp.zeros_like(start) - exposure
    if shape:
        ridge = shape / start**2
        rhs = rhs + shape * (2 / start - 1 / centre)
    systems = RowSystems(
        pattern,
        other,
        ridge,
        values=2 * rates,
        weights=weighted / rates**2,
        rhs=rhs,
        start=start,
        sweeps=SWEEPS,
    )
    step = backend.solve_rows(systems).solution - start
    rate_step = backend.sampled_product(pattern, step, other, biased=False)
    ones = xp.ones((pattern.shape[1], 1), dtype=start.dtype)

    def expected_total(rows: Array) -> Array:
        return xp.sum(rows * exposure, axis=1, keepdims=True)

    def losses(rows: Array, rates: Array) -> Array:
        ratios = xp.maximum(counts, _LEAST_RATE) / xp.maximum(rates, _LEAST_RATE)
        terms = weighted * (xp.log(ratios) - 1)
        return expected_total(rows) + backend.local.sparse_product(pattern, terms, ones, False)

    # Each row takes the longest step that does not raise its objective beyond rounding.
    rows = start
    loss = losses(start, rates)
    bar = loss + _gamma_penalty(backend, start, shape, centre) + 1e-5 * expected_total(start)
    is_open = xp.ones_like(bar, dtype=xp.bool)
    for length in _STEPS:
        trial = start + length * step
        trial_loss = losses(trial, rates + length * rate_step)
        is_taken = is_open & (trial_loss + _gamma_penalty(backend, trial, shape, centre) <= bar)
        rows = xp.where(is_taken, trial, rows)
        loss = xp.where(is_taken, trial_loss, loss)
        is_open = is_open & ~is_taken
        if not xp.any(is_open):
            break
    return rows, loss


def _gamma_penalty(backend: Backend, rows: Array, shape: float, centre: Array) -> Array:
    """Return minus the logarithm of each row's prior, as a column."""
    if not shape:
        return backend.xp.zeros_like(rows[:, :1])
    ratios = rows / centre
    return shape * backend.xp.sum(ratios - 1 - backend.xp.log(ratios), axis=1, keepdims=True)
