"""What the cells leave open between groups of ids that have few cells in common.

Each row's own variance knows nothing of that, since a whole group can turn against another with no
change to any observed cell. Fits from other starts turn otherwise, and so show it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import Array, Backend, backend_of, on_host
from gnlr.completion.factorization import SIDES, Factorization, Term
from gnlr.completion.renumbering import Renumbering
from gnlr.data.cells import Cells
from gnlr.solvers.parts.dense import orthonormal
from gnlr.storage.archive import Saved

_WEAKLY_TIED = 0.8  # the second singular value of the pattern, whose first is 1
_FEWEST_CELLS = 10  # for each id, below which chance alone gives such a value
_LEAST_GROUP = 0.05  # the share of the cells that the corresponding vector must reach
_PASSES = 8


@dataclass(frozen=True)
class Ambiguity(Term):
    """A score becomes the mean over several fits, and its variance gains theirs."""

    name = "ambiguity"

    # Each is (ids, fits, width), on the host. Their products are the other fits, less the model.
    factors: tuple[np.ndarray, ...]
    scale: float  # of the data

    @classmethod
    def between(cls, model: Factorization, others: Sequence[Factorization]) -> Self:
        U, V = _as_one_product(model)
        pairs = [_as_one_product(other) for other in others]
        width = max(left.shape[1] for left, _ in pairs)
        factors = []
        for side, own in enumerate((-U, V)):
            padded = (np.pad(x[side], ((0, 0), (0, width - x[side].shape[1]))) for x in pairs)
            factors.append(np.stack([np.hstack([own, each]) for each in padded], axis=1))
        return cls(tuple(factors), model.units.scale)

    def extended(self, xp: Any, model: Factorization, side: int, rows: Array, at: Array) -> Array:
        at = on_host(at)
        own = self.factors[side][at] * (at >= 0)[:, None, None]
        own = own.reshape(len(at), own.shape[1] * own.shape[2]) / (own.shape[1] + 1) ** 0.5
        return xp.concat([rows, backend_of(rows).asarray(own, rows.dtype)], axis=1)

    def has_effects(self, with_times: bool) -> bool:
        return False

    def effects(self, backend: Backend, rows: Array, cols: Array, times: Array) -> Any:
        i = on_host(rows)
        j = on_host(cols)
        differences = np.vecdot(self.factors[0][i], self.factors[1][j]) / self.scale
        fits = np.column_stack([differences, np.zeros(len(i))])
        variances = np.var(fits, axis=1, ddof=1) * (1 + 2 / fits.shape[1])  # as they are few
        variances = backend.asarray(variances * ((i >= 0) & (j >= 0)))
        return 0 * variances, variances

    def renumbered(self, moves: Renumbering) -> Self:
        return replace(self, factors=tuple(moves.rows(k, x, 0) for k, x in enumerate(self.factors)))

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {f"{side}_ambiguity": x for side, x in zip(SIDES, self.factors, strict=True)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "row_ambiguity" not in saved:
            return model
        rows, columns = model.seen.shape
        left = saved("row_ambiguity", rows, None, None)
        right = saved("col_ambiguity", columns, *left.shape[1:])
        return model.plus(cls((left, right), model.units.scale))


def is_weakly_tied(cells: Cells) -> bool:
    """Say whether a random walk over the cells stays long within one large group of ids."""
    backend = cells.backend
    local = backend.local
    xp = backend.xp
    by_row = cells.pattern
    by_column, _ = local.transpose(by_row)
    size = backend.count(by_row.size)
    if size < _FEWEST_CELLS * sum(cells.shape) or 5 * size > 4 * cells.shape[0] * cells.shape[1]:
        return False
    row_counts = xp.maximum(xp.astype(by_row.counts[:, None], xp.float64), 1.0)
    counts = backend.allreduce(xp.astype(by_column.counts[:, None], xp.float64))
    roots = xp.sqrt(xp.maximum(counts, 1.0))
    steady = xp.sqrt(counts / size)

    vector = local.asarray(np.random.default_rng(0).normal(size=(cells.shape[1], 1)))
    for _ in range(_PASSES):
        unit = orthonormal(local, vector - steady * xp.sum(steady * vector))
        means = local.sparse_product(by_row, None, unit / roots, False) / row_counts
        vector = backend.allreduce(local.sparse_product(by_column, None, means, False)) / roots
    square, peakedness = backend.floats(xp.sum(unit * vector), xp.sum(unit**4 * size / roots**2))
    return square > _WEAKLY_TIED**2 and _LEAST_GROUP * peakedness < 1


def _as_one_product(model: Factorization) -> list[np.ndarray]:
    """Fold the mean and any biases into the factors, and leave out components that are zero."""
    U, V = (on_host(each).astype(np.float64) for each in model.factors)
    if model.biased:
        U = np.column_stack([U[:, :-1], U[:, -1] + model.units.mean, np.ones(len(U))])
        V = np.column_stack([V[:, :-1], np.ones(len(V)), V[:, -1]])
    is_live = U.any(axis=0) & V.any(axis=0)
    return [U[:, is_live], V[:, is_live]]
