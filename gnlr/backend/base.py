"""What every backend provides: an array namespace, and one short list of kernels.

A *factor* is a matrix with one row for each row, or column, of the unknown. If it is *biased*,
its last column holds biases, and the modelled entry is uᵢ·vⱼ + bᵢ + cⱼ. Its *design* is the
factor with ones in place of those biases.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gnlr.backend.arrays import Array, DType, Pattern
from gnlr.backend.moments import moments
from gnlr.backend.rows import Centred, RowSolutions, RowSteps, RowSystems

Elementwise: TypeAlias = Callable[[Array], Array]
T = TypeVar("T")

_SAMPLE_SIZE = 1 << 15


def walsh_shares(V: Array, most: int) -> int:
    """How many copies of a product to sum in parallel, within a fixed amount of memory."""
    return max(1, min(most, V.shape[0], (1 << 24) // (V.shape[0] * (V.shape[1] + 1))))


def even_sample(vector: Array, first: int = 0, length: int | None = None) -> Array:
    """Evenly spaced numbers of a vector, or of a longer one in which it starts at `first`."""
    step = (length or vector.shape[0]) // _SAMPLE_SIZE + 1
    return vector[-first % step :: step]


def too_large(needed: int, free: int, memory: str, purpose: str, advice: str) -> str:
    sizes = f"about {needed / 1e9:,.2f} GB of {memory}, and {free / 1e9:,.2f} GB is free"
    return f"{purpose} needs {sizes}; {advice}"


class HuberShape(NamedTuple):
    """A loss of the residual y whose slope is at most `bound`: ½y² up to there, or else |y|."""

    smooth: bool
    bound: float

    def finite_bound(self, dtype: DType) -> float:
        return min(self.bound, float(np.finfo(dtype).max))


class Backend(ABC):
    name: ClassVar[str]
    highest_rank: ClassVar[float] = math.inf  # that `solve_rows` takes
    cache_numbers: ClassVar[int] = 1 << 25  # a block of work should write about so many
    index_bytes: ClassVar[int] = 32  # for each entry: both patterns, and the sort between them
    xp: Any

    @abstractmethod
    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        """Bring an array here from anywhere, in row-major order, copying only if need be."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray: ...

    def move(self, array: Array, to: "Backend") -> Array:
        """One of this backend's arrays, where `to` keeps its own."""
        return array if to.xp is self.xp else to.asarray(self.to_host(array))

    @abstractmethod
    def require_memory(self, needed: int, purpose: str, advice: str) -> None:
        """Refuse, with both figures, if fewer than `needed` bytes are free."""

    def trace(self, name: str) -> AbstractContextManager[Any]:
        """Names a stretch of work for a profiler."""
        return nullcontext()

    def synchronize(self) -> None:  # noqa: B027
        """Wait for all queued work."""

    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        """Small real arrays, in float64 and all at once: on a GPU each fetch waits for all work."""
        xp = self.xp
        flat = xp.concat([xp.reshape(array, (-1,)) for array in arrays])
        return _cut_like(arrays, self.to_host(flat).astype(np.float64), np)

    def floats(self, *scalars: Array) -> list[float]:
        doubled = (self.xp.astype(scalar, self.xp.float64, copy=False) for scalar in scalars)
        return self.decided(np.concat(self.fetch(*doubled), axis=None).tolist())

    def send(self, arrays: Sequence[np.ndarray], dtype: DType) -> list[Array]:
        """Small arrays from the host, in one transfer."""
        return _cut_like(arrays, self.asarray(np.concat(arrays, axis=None), dtype), self.xp)

    def known(self, flag: Array, step: int) -> bool:
        """Whether a flag is known to be set, for leaving a loop whose further steps do nothing.

        A GPU has to wait for the answer, so it looks only after some numbers of steps.
        """
        return bool(flag)

    def is_complex(self, array: Array) -> bool:
        return self.xp.isdtype(array.dtype, "complex floating")

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex(array) else array

    def in_precision(self, array: Array, dtype: DType) -> Array:
        """The array, real or complex as it is, with the precision of `dtype`."""
        xp = self.xp
        real = xp.finfo(dtype).dtype
        kind = xp.result_type(real, xp.complex64) if self.is_complex(array) else real
        return xp.astype(array, kind, copy=False)

    def doubled(self, array: Array) -> Array:
        return self.in_precision(array, self.xp.float64)

    def joined(self, real: Array, imaginary: Array) -> Array:
        return real + 1j * self.xp.astype(imaginary, self.xp.result_type(real, self.xp.complex64))

    def by_parts(self, linear: Callable[..., Sequence[Array]], *arrays: Array) -> Sequence[Array]:
        """A real kernel that is linear in these arrays, which may be complex."""
        if not self.is_complex(arrays[0]):
            return linear(*arrays)
        parts = (linear(*map(part, arrays)) for part in (self.xp.real, self.xp.imag))
        return [self.joined(*pair) for pair in zip(*parts, strict=True)]

    def for_each(self, work: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
        """Do independent parts of a job, on threads if there are any. Each should use `serial`."""
        return [work(part) for part in parts]

    def serial(self) -> "Backend":
        return self

    def matmul(self, A: Array, B: Array) -> Array:
        """A B, for products large enough to share among threads."""
        return A @ B

    # A solver reduces over rows or measurements only through the methods from here to `transpose`.
    # That lets spread.py share both out among processes. Here there is one, which owns them all.

    @property
    def local(self) -> "Backend":
        """The backend for work that involves no other process."""
        return self

    def own(self, side: int) -> slice:
        """Which rows (side 0) or columns (side 1) of the unknown are this process's."""
        return slice(0, None)

    def whole(self, array: Array) -> Array:
        """Every process's rows."""
        return array

    def summed(self, array: Array) -> Array:
        """The sum of every process's array."""
        return array

    def summed_by_column(self, array: Array) -> Array:
        """The same for a row for each column of the unknown, keeping the process's own."""
        return array

    def agreed(self, array: Array) -> Array:
        """One process's array, for results such as eigenvectors, which rounding may flip."""
        return array

    def decided(self, outcome: T) -> T:
        """The same for anything on the host, so that unlike processors take the same branches."""
        return outcome

    def count(self, number: int | Array) -> int:
        """The sum of every process's number."""
        return int(number)

    def largest(self, array: Array, of: Elementwise | None = None) -> Array:
        return self.xp.max(of(array) if of else array)

    def sample(self, vector: Array) -> Array:
        """Enough measurements for a median. Every process gets the same."""
        return even_sample(vector)

    def gram(self, A: Array, B: Array) -> Array:
        """Aᴴ B, in double precision."""
        return self.doubled(self.conj(A).T @ B)

    def dots(self, *arrays: Array, weights: Array | None = None) -> Array:
        """`inner_products` for arrays of any one shape. Of complex ones, the real part."""
        xp = self.xp
        vectors = [xp.reshape(array, (array.size,)) for array in arrays]
        if not self.is_complex(vectors[0]):
            return self.inner_products(vectors, weights)
        real, imaginary = ([part(vector) for vector in vectors] for part in (xp.real, xp.imag))
        return self.inner_products(real, weights) + self.inner_products(imaginary, weights)

    def dot(self, a: Array, b: Array) -> Array:
        return self.dots(a, b)[0, 1]

    def total(self, array: Array, axis: int | None = None, of: Elementwise | None = None) -> Array:
        """The float64 sum of the array, or `of` it, over everything or over the axis 0."""
        return self.xp.sum(of(array) if of else array, axis=axis, dtype=self.xp.float64)

    def moments(
        self, solved: RowSolutions, mass: Array, bins: Array, count: int
    ) -> tuple[Array, Array]:
        """Each row's `moments.features`, and the `Moments` that a prior is fitted to.

        `mass` is a column of total weights, and `bins` one of int32 numbers below `count`.
        """
        return moments(self.xp, solved, mass, bins, count)

    def transpose(self, pattern: Pattern, *payloads: Array) -> tuple[Pattern, list[Array]]:
        """The pattern of the transpose, and each payload in its order."""
        rows, columns = pattern.shape
        offsets, (indices, *moved) = self.group_by(
            pattern.indices, columns, self.entry_rows(pattern), *payloads
        )
        return Pattern(offsets, indices, (columns, rows)), moved

    def centred_product(self, pattern: Pattern, entries: Centred, V: Array) -> Array:
        """`sparse_product` with these entries, which a backend need not store."""
        xp, biases = self.xp, (entries.row_biases, entries.column_biases)
        left, right = (xp.concat([xp.zeros_like(bias), bias], axis=1) for bias in biases)
        values = self.sampled_product(pattern, left, right, True, entries.values) / -entries.scale
        values = values if entries.weights is None else entries.weights * values
        return self.sparse_product(pattern, values**2 if entries.squared else values, V, False)

    def place(self, pattern: Pattern) -> Pattern:
        return Pattern(self.asarray(pattern.offsets), self.asarray(pattern.indices), pattern.shape)

    def entry_rows(self, pattern: Pattern) -> Array:
        """The row of each entry."""
        rows = self.xp.arange(pattern.shape[0], dtype=self.xp.int32)
        return self.xp.repeat(rows, pattern.counts)

    def narrowed(self, values: Array) -> Array:
        """The same values, perhaps in a smaller form of this backend's own.

        That serves only for sorting, and as the values of `RowSystems` and `Centred`.
        """
        return values

    def look_up(self, table: Array, keys: Array) -> Array:
        """table[keys], where both are vectors of int32."""
        return self.xp.take(table, keys)

    def parse_triplets(self, text: bytes, separator: str, roles: str) -> list[np.ndarray] | None:
        """A short cut for plain text, as in indexing/parse.hpp. None asks for the long way."""
        return None

    @abstractmethod
    def fft2(self, matrix: Array, inverse: bool = False) -> Array:
        """The unitary two-dimensional Fourier transform."""

    @abstractmethod
    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        """Sort each payload stably by the int32 keys. Also give the offsets of the groups."""

    @abstractmethod
    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        """(U Vᵀ)_Ω − minus."""

    @abstractmethod
    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        """The coefficients of α and of α² in ((U + α dU)(V + α dV)ᵀ)_Ω."""

    @abstractmethod
    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        """The sparse matrix with the entries values[order], or ones, times the design of V."""

    @abstractmethod
    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        """Gram matrices and Cholesky. With `other_variance`, fills every field of the result."""

    @abstractmethod
    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        """Move each row towards its solution, at a cost that is linear in the width.

        The variance is one over the diagonal, and the misfit is accurate to rounding in its value
        at the start. An unknown on which nothing bears stays as it is.
        """

    @abstractmethod
    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        """The float64 matrix of Σₑ wₑ aₑ bₑ, for each two of up to three real vectors."""

    @abstractmethod
    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        """On the sampled cells, X = (2wM + μY − Λ) ⊘ (2w + μ). From Y − M and Λ, gives X − Y and
        the next multiplier, Λ + μ(X − Y)."""

    @abstractmethod
    def multiplier_update(
        self,
        prediction: Array,
        b: Array,
        multiplier: Array,
        weights: Array | None,
        loss: HuberShape,
        rho: float,
        next_rho: float,
    ) -> tuple[Array, Array, Array]:
        """ADMM's W = prox(Y + Λ/ρ) and Λ += ρ(Y − W), for Y = prediction − b, with no W stored.

        Gives Y − W + Λ/next_rho over `prediction`; Λ over `multiplier`; and two float64 sums,
        the weighted loss of Y and ‖Y − W‖².
        """

    @abstractmethod
    def walsh_sampled(self, pattern: Pattern, U: Array, V: Array) -> Array:
        """Σₖ (−1)^(z·k) (U Vᵀ)[k, k ⊕ x] for each cell (x, z) of a pattern, of side 2^q."""

    @abstractmethod
    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        """T V, where T is the adjoint of `walsh_sampled` at these values. No cell may repeat."""

    @abstractmethod
    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        """The columns and values of the `count` highest scores of each row, best first.

        Row i first has the cells of seen[rows[i]] set to −∞, in place, unless rows[i] is −1.
        Of equal scores, the lowest column comes first.
        """


def _cut_like(arrays: Sequence[Array], flat: Array, xp: Any) -> list[Array]:
    ends = itertools.accumulate(math.prod(array.shape) for array in arrays)
    spans = itertools.pairwise([0, *ends])
    return [xp.reshape(flat[a:b], like.shape) for (a, b), like in zip(spans, arrays, strict=True)]
