"""Warning when the observed cells cannot determine the answer."""

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of
from gnlr.errors import warn

_SEARCH_ROUNDS = 8


def warn_if_undetermined(pattern: Pattern, rank: int, biased: bool, penalised: bool) -> None:
    backend = backend_of(pattern.indices)
    xp = backend.xp
    rows = int(xp.count_nonzero(pattern.counts))
    if not penalised:
        columns = int(xp.count_nonzero(_columns_among(backend, pattern, pattern.indices)))
        rank = min(rank, rows - biased, columns - biased)
        freedom = biased * (rows + columns - 1) + rank * (rows + columns - 2 * biased - rank)
        if pattern.size < freedom:
            warn(
                f"{pattern.size:,} observed cells cannot determine the {freedom:,} degrees of "
                f"freedom of a {rows:,} × {columns:,} matrix of rank {rank}; lower the rank, "
                "give a reg, or use method='vb'"
            )
    if not _is_plainly_connected(backend, pattern, rows):
        sizes = _group_sizes(backend, pattern)
        if len(sizes) > 1:
            warn(
                f"the observed cells fall into {len(sizes):,} groups that share no row or column "
                f"(the largest has {sizes.max():,} of the {pattern.size:,} cells), so they do not "
                "determine the entries between groups"
            )


def _columns_among(backend: Backend, pattern: Pattern, indices: Array) -> Array:
    marks = backend.xp.zeros((pattern.shape[1], 1), dtype=backend.xp.float32)
    marks[:, 0][indices] = 1
    return marks


def _is_plainly_connected(backend: Backend, pattern: Pattern, rows: int) -> bool:
    """Search outward from the fullest row. With ratings, one pass reaches all the others."""
    xp = backend.xp
    fullest = int(xp.argmax(pattern.counts))
    met = pattern.indices[int(pattern.offsets[fullest]) : int(pattern.offsets[fullest + 1])]
    ones = xp.ones(pattern.size, dtype=xp.float32)
    for _ in range(_SEARCH_ROUNDS):
        columns = _columns_among(backend, pattern, met)
        reached = backend.sparse_product(pattern, ones, columns, biased=False)[:, 0] > 0
        if int(xp.count_nonzero(reached)) == rows:
            return True
        met = pattern.indices[reached[backend.entry_rows(pattern)]]
    return False


def _group_sizes(backend: Backend, pattern: Pattern) -> np.ndarray:
    from scipy.sparse import csgraph, csr_array

    rows, columns = pattern.shape
    offsets, indices = backend.to_host(pattern.offsets), backend.to_host(pattern.indices)
    links = np.ones(pattern.size), indices + np.int64(rows), np.pad(offsets, (0, columns), "edge")
    _, groups = csgraph.connected_components(
        csr_array(links, (rows + columns,) * 2), directed=False
    )
    sizes = np.bincount(groups[:rows], np.diff(offsets)).astype(np.int64)
    return sizes[sizes > 0]
