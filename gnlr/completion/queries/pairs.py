"""For each of some pairs of ids, the dot product of a vector of the one with one of the other."""

from collections.abc import Callable
from functools import cached_property

from gnlr.backend import Array, Backend, Pattern, chunks

Vectors = Callable[[Array], Array]  # it gives one for each position, of which −1 is an unknown id

_PAIRS_FOR_AN_ID = 4  # from which it is quicker to make every id's vector once
_FEWEST_FOR_TABLES = 2000


class Pairs:
    def __init__(
        self, backend: Backend, rows: Array, cols: Array, shape: tuple[int, int], width: int
    ) -> None:
        """`shape` counts all the ids, and `width` is about that of the vectors."""
        self._backend = backend
        self._rows = rows
        self._cols = cols
        self._shape = shape
        self.parts = chunks(rows.shape[0], backend.cache_numbers // 2 // width)

    def products(self, left: Vectors, right: Vectors, like: Array) -> Array:
        """They get the type of `like`."""
        backend = self._backend
        products = backend.xp.empty(self._rows.shape, dtype=like.dtype)
        count = self._rows.shape[0]
        is_many = count >= max(_PAIRS_FOR_AN_ID * sum(self._shape), _FEWEST_FOR_TABLES)
        if is_many and count < 2**31 and not backend.is_complex(like):
            pattern, places = self._by_row
            U = left(backend.xp.arange(-1, self._shape[0]))
            V = right(backend.xp.arange(-1, self._shape[1]))
            sampled = backend.sampled_product(pattern, U, V, False)
            products[places] = backend.xp.astype(sampled, like.dtype, copy=False)
            return products
        for part in self.parts:
            U = left(backend.asarray(self._rows[part]))
            V = right(backend.asarray(self._cols[part]))
            products[part] = backend.row_dots(U, V)
        return products

    @cached_property
    def _by_row(self) -> tuple[Pattern, Array]:
        """Their pattern, with the unknown ids first, and the pair that each entry is."""
        backend = self._backend
        xp = backend.xp
        rows = xp.astype(backend.asarray(self._rows), xp.int32) + 1
        cols = xp.astype(backend.asarray(self._cols), xp.int32) + 1
        places = xp.arange(rows.shape[0], dtype=xp.int32)
        shape = self._shape[0] + 1, self._shape[1] + 1
        offsets, (cols, places) = backend.group_by(rows, shape[0], cols, places)
        return Pattern(offsets, cols, shape), places
