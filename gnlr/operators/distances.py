"""Squared distances between points, which are linear in their Gram matrix.

With D the incidence matrix of the pairs, the measurements of X are the diagonal of D X Dᵀ.
"""

from typing import Any

import numpy as np
import scipy

from gnlr.backend import (
    Array,
    Backend,
    DType,
    Pattern,
    answers_like,
    backend_of,
    on_host,
    takes_any_array,
)
from gnlr.errors import InputError, whole_number
from gnlr.operators.base import Operator, as_positions, operand
from gnlr.operators.maps import sparse_products
from gnlr.operators.sampling import Sampling
from gnlr.operators.user_maps import PairMap

_LANDMARKS = 400
_USUAL_RANK = 3


class Distances(Operator):
    """Measurement k is the squared distance between the rows `i[k]` and `j[k]` of U.

    `solve` takes the problem for symmetric, and starts from classical scaling of the shortest paths
    between the points. Those come back up to a rotation, a reflection and a shift.

    Parameters
    ----------
    i, j : vectors of positions
        The pairs. For `solve`, they must link all the points.
    count : int
        The number of points.

    Raises
    ------
    InputError
        If a position is not below `count`, or the lengths differ.

    Examples
    --------
    >>> places = np.array([[0.0, 0.0], [3.0, 4.0]])
    >>> print(gnlr.operators.Distances([0], [1], 2).forward_factors(places, places))
    [25.]
    """

    _runs_anywhere = True
    _is_symmetric = True
    _matrices_held = 0

    @takes_any_array
    def __init__(self, i: Any, j: Any, count: int) -> None:
        count = whole_number("count", count, 1)
        self._i = as_positions("i", i, count)
        self._j = as_positions("j", j, count)
        if self._i.shape != self._j.shape:
            raise InputError(f"i has the length {len(self._i):,}, but j has {len(self._j):,}")
        super().__init__((count, count), self._i.shape[0])

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        backend, gram = operand(matrix, self.shape)
        i = backend.asarray(self._i)
        j = backend.asarray(self._j)
        return gram[i, i] + gram[j, j] - gram[i, j] - gram[j, i]

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        links = Sampling(self._i, self._j, self.shape).adjoint(vector)
        links = links + links.T
        identity = backend.xp.eye(self.shape[0], dtype=links.dtype)
        return identity * backend.xp.sum(links, axis=1) - links

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> PairMap:
        if np.dtype(dtype).kind == "c":
            raise InputError("Distances is for real points, but these are complex")
        xp = backend.xp
        ends = xp.stack([backend.asarray(self._i), backend.asarray(self._j)], axis=1)
        offsets = 2 * xp.arange(self.size + 1, dtype=xp.int64)
        pairs = Pattern(offsets, xp.reshape(ends, (-1,)), (self.size, self.shape[0]))
        signs = backend.asarray(np.tile([1, -1], self.size), dtype)
        differences, sums = sparse_products(backend, pairs, signs)

        def forward(U: Array, V: Array) -> Array:
            return backend.row_dots(differences(U), differences(V))

        def adjoint(w: Array, U: Array, V: Array) -> tuple[Array, Array]:
            return sums(w[:, None] * differences(V)), sums(w[:, None] * differences(U))

        return PairMap(backend, self.shape, dtype, forward, adjoint)

    def _subset(self, positions: Array) -> "Distances":
        positions = backend_of(self._i).asarray(positions)
        return Distances(self._i[positions], self._j[positions], self.shape[0])

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return False

    def _start(self, b: Array, weights: Array | None, rank: int | None) -> Any:
        """Classical scaling from landmarks (de Silva and Tenenbaum 2004), on the host."""
        count = self.shape[0]
        rank = min(rank or _USUAL_RANK, count)
        landmarks = np.random.default_rng(0).permutation(count)[: max(_LANDMARKS, rank)]
        squares = self._shortest_paths(b, weights, landmarks) ** 2  # (landmarks, count)

        centred = squares - squares[:, landmarks].mean(axis=1, keepdims=True)
        centred = (centred.mean(axis=0) - centred) / 2
        values, vectors = np.linalg.eigh(centred[:, landmarks])
        values = np.maximum(values[::-1][:rank], 1e-6 * values[-1]) + np.finfo(float).tiny
        places = centred.T @ vectors[:, ::-1][:, :rank] / np.sqrt(values)
        return (places, places) if places.any() else None

    def _shortest_paths(self, b: Array, weights: Array | None, sources: np.ndarray) -> np.ndarray:
        i = on_host(self._i).astype(np.int64)
        j = on_host(self._j)
        lengths = np.sqrt(np.maximum(on_host(b).real, 0), dtype=float) + np.finfo(float).tiny
        known = np.arange(self.size) if weights is None else np.flatnonzero(on_host(weights))
        _, firsts = np.unique(i[known] * self.shape[0] + j[known], return_index=True)
        edges = known[firsts]  # since repeats would add up
        ends = i[edges].astype(np.int32), j[edges]
        graph = scipy.sparse.csr_array((lengths[edges], ends), self.shape)
        paths = scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=sources)
        if np.isinf(paths).any():
            other = np.isinf(paths[0]).argmax()
            raise InputError(
                f"no chain of pairs links the points {sources[0]} and {other}, so their distance "
                "is unknown; solve each linked group by itself"
            )
        return paths
