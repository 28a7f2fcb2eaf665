"""What the kernels for per-row least squares take and give. `kernels.py` explains the words."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gnlr.backend.arrays import Array, Pattern
from gnlr.backend.cpu.compact import Compact

DAMPING_GROWTH = 100
FACTORING_ATTEMPTS = 3
MEAN_SHARE = 0.95  # short of 1, so that a preconditioner is never near to singular


def damping(epsilon: float, width: int) -> float:
    """The share by which each diagonal entry of a Gram matrix is raised before Cholesky.

    It is about the rounding error of the factorisation, so it costs a regular system nothing
    and lets a singular one through. A row that still fails is tried again with more.
    """
    return epsilon * width


@dataclass(frozen=True)
class RowSystems:
    """For each row, minimise over x:  Σⱼ wⱼ E(tⱼ − fⱼ·x)² + Σₖ ridgeₖ xₖ² − 2 rhs·x.

    The sum is over the row's entries, fⱼ is row j of the design of `other`, and tⱼ is the
    entry's value less the bias of that row; with no `values`, tⱼ is zero. The expectation E is
    over fⱼ, and matters only if `other_variance` gives the variance of each number in `other`.
    """

    pattern: Pattern
    other: Array
    ridge: Array  # two-dimensional, and broadcasts to the shape of the solution
    biased: bool = False
    values: Array | None = None
    weights: Array | None = None
    rhs: Array | None = None
    other_variance: Array | None = None
    shift: float = 0.0  # an entry's value is (values − shift) / scale
    scale: float = 1.0
    other_weights: Array | None = None  # a column, by which each entry's weight is multiplied
    # With a start, x may not be negative, and is found by so many sweeps of coordinate descent.
    start: Array | None = None
    sweeps: int = 0

    def entry_weights(self, xp: Any) -> Array | None:
        """Multiply both kinds of weight into one array, which the fast kernels never form."""
        if self.other_weights is None:
            return self.weights
        weights = xp.take(self.other_weights[:, 0], self.pattern.indices[:])
        return weights if self.weights is None else weights * self.weights


@dataclass(frozen=True)
class RowSteps:
    """`count` steps of conjugate gradients from `start`.

    The rows of the design that one row meets have much in common, and their sum m = Σⱼ wⱼ fⱼ shows
    what. So the preconditioner has the system's diagonal, and MEAN_SHARE · m mᵀ / Σⱼ wⱼ off it.

    The systems have no `other_variance`, which would double what is gathered. In its place, the
    misfit gains Σₖ sₖ xₖ², where s is the row's own of `bin_weights @ bin_variances`. That is
    Σⱼ wⱼ var fⱼ if the rows of `other` fall into a few bins, whose members have one variance.
    With a single bin, it can be any diagonal form that all rows share.
    """

    start: Array
    count: int
    bin_weights: Array | None = None  # rows × bins
    bin_variances: Array | None = None  # bins × width
    posterior: bool = False  # whether to fill every field of the result
    # Whether noise hides errors of a thousandth. A backend may then gather `other` in 16 bits, and
    # find the length of a long row's last step from a sample of its entries.
    half_precision: bool = False
    # Of the components after these, a backend may take `other` for zero and keep the start.
    live: int | None = None


class RowSolutions(NamedTuple):
    """A row whose system cannot be factored, however damped, is not finite."""

    solution: Array
    misfit: Array  # Σⱼ wⱼ E(tⱼ − fⱼ·x)² of each row, accurate to rounding in Σⱼ wⱼ tⱼ²
    variance: Array | None = None  # the diagonal of each system's inverse; by steps, its estimate
    neighbours: Array | None = None  # Σⱼ wⱼ otherⱼ

    @classmethod
    def room(
        cls, empty: Callable[..., Array], systems: RowSystems, posterior: bool
    ) -> "RowSolutions":
        shape = (systems.pattern.shape[0], systems.other.shape[1])
        dtype = systems.other.dtype
        more = (empty(shape, dtype=dtype) for _ in range(2 * posterior))
        return cls(empty(shape, dtype=dtype), empty(shape[0], dtype=dtype), *more)


class Moments(NamedTuple):
    """Sums over the rows that have data. A kernel gives them end to end, in float64."""

    gram: Array  # of each row's features and solution, side by side
    variances: Array  # Σ weighted count · variance in each bin, and below those Σ variance
    scalars: Array  # Σ log variance, and Σ misfit

    @staticmethod
    def length(width: int, bins: int) -> int:
        return (2 * width + 2) ** 2 + (bins + 1) * width + 2

    @classmethod
    def of(cls, xp: Any, sums: Array, width: int) -> "Moments":
        side = 2 * width + 2
        gram = sums[: side**2]
        variances = sums[side**2 : -2]
        return cls(xp.reshape(gram, (side, side)), xp.reshape(variances, (-1, width)), sums[-2:])


class Centred(NamedTuple):
    """Entries w · (value − bias of its row − bias of its column) / scale, or their squares."""

    values: Array
    weights: Array | None
    row_biases: Array  # each of these is a column
    column_biases: Array
    scale: float
    squared: bool = False
    half_precision: bool = False  # as for `RowSteps`


@dataclass(frozen=True)
class Rescaled:
    """(raw − shift) / scale. It is as large as the data, so it is formed only if need be."""

    raw: Array
    shift: float = 0.0
    scale: float = 1.0

    @property
    def is_raw(self) -> bool:
        return (self.shift, self.scale) == (0, 1)

    def of(self, raw: Array) -> Array:
        if self.is_raw:
            return raw[:] if isinstance(raw, Compact) else raw
        values = raw[:] - self.shift
        values /= self.scale
        return values

    @cached_property
    def formed(self) -> Array:
        return self.of(self.raw)
