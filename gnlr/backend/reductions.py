"""Sums over rows or measurements. A solver makes them only through these methods.

That is what lets `gnlr.parallel` run it on several processes. As written here there is one, which
owns every row, so the collective operations do nothing.
"""

import numpy as np

from gnlr.backend.arrays import Array, Elementwise, T, even_sample
from gnlr.backend.helpers import ArrayHelpers


class Reductions(ArrayHelpers):
    def own_rows(self, side: int) -> slice:
        """Which rows (side 0) or columns (side 1) of the unknown are this process's."""
        return slice(0, None)

    def allgather(self, array: Array) -> Array:
        """Every process's rows."""
        return array

    def allreduce(self, array: Array) -> Array:
        """The sum of every process's array."""
        return array

    def reduce_scatter(self, array: Array) -> Array:
        """Sum an array with a row for each column of the unknown, and keep the process's own."""
        return array

    def broadcast(self, array: Array) -> Array:
        """One process's array, for results such as eigenvectors, which rounding may flip."""
        return array

    def broadcast_object(self, outcome: T) -> T:
        """Share one process's object, so that unlike processors take the same branches."""
        return outcome

    def count(self, number: int | Array) -> int:
        """The sum of every process's number."""
        return int(number)

    def span(self, length: int) -> tuple[int, int]:
        """Where this process's part of a vector starts, and the length of the whole."""
        return 0, length

    def smallest(self, array: Array) -> float:
        return -float(self.largest(array, of=self.xp.negative))

    def largest(self, array: Array, of: Elementwise | None = None) -> Array:
        return self.xp.max(of(array) if of else array)

    def sample(self, vector: Array) -> Array:
        """Enough measurements for a median. Every process gets the same."""
        return even_sample(vector)

    def gram(self, A: Array, B: Array) -> Array:
        """Aᴴ B, in double precision."""
        return self.to_float64(self.conj(A).T @ B)

    def total(self, array: Array, axis: int | None = None, of: Elementwise | None = None) -> Array:
        """The float64 sum of the array, or `of` it, over everything or over the axis 0."""
        return self.xp.sum(of(array) if of else array, axis=axis, dtype=self.xp.float64)

    def floats(self, *scalars: Array) -> list[float]:
        to_float64 = (self.xp.astype(scalar, self.xp.float64, copy=False) for scalar in scalars)
        return self.broadcast_object(np.concat(self.fetch(*to_float64), axis=None).tolist())
