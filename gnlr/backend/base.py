"""What every backend provides. Each of its three parts has a file of its own."""

import math
from typing import ClassVar

from gnlr.backend.arrays import Array
from gnlr.backend.kernels import Kernels
from gnlr.backend.reductions import Reductions


class Backend(Kernels, Reductions):
    name: ClassVar[str]
    highest_rank: ClassVar[float] = math.inf  # that `solve_rows` takes
    # Dense algebra on square matrices of fewer rows is quicker on the host.
    least_side_for_algebra: ClassVar[float] = math.inf
    gains_from_bytes: ClassVar[bool] = False  # whether its kernels read bytes faster than floats
    index_bytes: ClassVar[int] = 32  # for each entry: both patterns, and the sort between them

    def serial(self) -> "Backend":
        return self

    @property
    def local(self) -> "Backend":
        """The backend for work that involves no other process."""
        return self

    def dots(self, *arrays: Array, weights: Array | None = None) -> Array:
        """`inner_products` for arrays of any one shape. Of complex ones, the real part."""
        xp = self.xp
        vectors = [xp.reshape(array, (array.size,)) for array in arrays]
        if not self.is_complex(vectors[0]):
            return self.inner_products(vectors, weights)
        real, imaginary = ([part(vector) for vector in vectors] for part in (xp.real, xp.imag))
        return self.inner_products(real, weights) + self.inner_products(imaginary, weights)

    def squared_norm(self, array: Array) -> Array:
        return self.dots(array)[0, 0]

    def dot(self, a: Array, b: Array) -> Array:
        return self.dots(a, b)[0, 1]
