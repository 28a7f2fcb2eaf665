"""Picking entries out of a vector, and adding them back."""

from gnlr.backend import Array, Backend, Pattern


class Selection:
    """Entry k is vector[places[k]], for a vector of `length` numbers. Places may repeat."""

    def __init__(self, backend: Backend, places: Array, length: int) -> None:
        xp = backend.xp
        size = places.shape[0]
        self._backend = backend
        self._places = xp.astype(places, xp.int64)
        offsets, (entries,) = backend.group_by(places, length, xp.arange(size, dtype=xp.int32))
        pattern = Pattern(offsets, entries, (length, size))
        self.most_repeats = int(xp.max(pattern.counts))
        if self.most_repeats > 1:
            self._pattern = pattern
        else:  # the entry at each place, or one past the last
            padded = xp.concat([entries, entries[:1]])
            sources = xp.where(pattern.counts > 0, xp.take(padded, offsets[:-1]), size)
            self._sources = xp.astype(sources, xp.int64)

    def gather(self, array: Array) -> Array:
        xp = self._backend.xp
        return xp.take(xp.reshape(array, (-1,)), self._places)

    def scatter(self, entries: Array) -> Array:
        """The adjoint of `gather`."""
        backend = self._backend
        xp = self._backend.xp
        if self.most_repeats == 1:
            return xp.take(xp.concat([entries, xp.zeros_like(entries[:1])]), self._sources)

        def sums(part: Array) -> tuple[Array]:
            ones = xp.ones_like(part)
            return (backend.sparse_product(self._pattern, ones, part[:, None], False)[:, 0],)

        return backend.by_parts(sums, entries)[0]
