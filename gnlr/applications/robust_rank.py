"""The rank of a matrix beneath its outliers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.backend.arrays import even_sample
from gnlr.operators.maps import dense_products
from gnlr.solvers.parts.dense import svd_by_gram
from gnlr.solvers.parts.starts import normal_numbers
from gnlr.solvers.parts.subspace import SPARE_VECTORS, subspace_iteration
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result

_CLIP = 3.0  # times the median size of a residual
_EDGE = 1.15  # of the singular values that noise of the same size would have
_WEAKEST = 0.35  # of the strongest, since clipping gives a component weak overtones
_MOST_ADDED = 24
_PASSES = 4
_EXACT = 1e-4
_SPIKE = 0.8  # the leverage of a row that has a component to itself


class RobustRankSearch:
    """Components are added while the residual, with its outliers clipped, has more than noise.

    `entries` are as given, and `observed` says which of them count. `fit` takes a rank and a start.
    """

    def __init__(
        self,
        backend: Backend,
        entries: Array,
        observed: Array | None,
        fit: Callable[[int, Any], Result],
    ) -> None:
        self._backend = backend
        self._entries = entries
        self._observed = observed
        self._fit = fit

    def best(self, most: int) -> Result:
        result = self._fit(1, None)
        while (rank := result.U.shape[1]) < most and (missing := self._missing(result)):
            added = min(missing.U.shape[1], most - rank)
            while added and self.is_spoilt(wider := self._widened(result, missing, added)):
                added //= 2
            if not added:
                break
            result = wider
        return result

    def _widened(self, result: Result, missing: Factors, added: int) -> Result:
        """From the fit so far, since a weak component would be lost in a fresh start."""
        pairs = zip((result.U, result.V), missing, strict=True)
        start = tuple(self._backend.xp.concat([old, new[:, :added]], axis=1) for old, new in pairs)
        return self._fit(result.U.shape[1] + added, start)

    def is_spoilt(self, result: Result) -> bool:
        """Whether a component is idle, or has gone to the outliers of one row or column."""
        backend = self._backend
        xp = self._backend.xp
        U = result.U
        V = result.V
        (left, u, _), (right, v, _) = (svd_by_gram(backend, X) for X in (U, V))
        if float(u[-1] * v[-1]) <= _EXACT / 10 * float(u[0] * v[0]):
            return True
        leverages = (xp.sum(abs(X) ** 2, axis=1) for X in (left, right))
        return any(float(xp.max(x)) > _SPIKE and 4 * U.shape[1] <= len(x) for x in leverages)

    def typical_error(self, result: Result) -> float:
        """The median size of the residual, or 0 if that is only rounding."""
        return self._residual(result)[1]

    def _residual(self, result: Result) -> tuple[Array, float]:
        backend = self._backend
        xp = self._backend.xp
        residual = backend.matmul(result.U, backend.conj(result.V).T)
        usual = float(xp.mean(abs(even_sample(residual.reshape(-1)))))
        residual -= self._entries
        sizes = abs(even_sample(residual.reshape(-1)))
        if self._observed is not None:
            residual[~self._observed] = 0
            sizes = sizes[even_sample(self._observed.reshape(-1))]
        typical = float(xp.median(sizes)) if len(sizes) else 0.0
        return residual, typical * (typical > _EXACT * usual)

    def _missing(self, result: Result) -> Factors | None:
        backend = self._backend
        xp = self._backend.xp
        residual, typical = self._residual(result)
        if not typical:
            return None
        residual /= xp.maximum(abs(residual), _CLIP * typical)
        width = min(_MOST_ADDED + SPARE_VECTORS, *residual.shape)
        block = normal_numbers(np.random.default_rng(0), (residual.shape[1], width), False)
        products = dense_products(backend, residual)
        found = subspace_iteration(
            backend, products, backend.asarray(block, residual.dtype), _PASSES
        )
        spread = (float(backend.dots(residual)[0, 0]) / residual.size) ** 0.5
        edge = _EDGE * spread * sum(side**0.5 for side in residual.shape)
        edge = max(edge, _WEAKEST * float(found.values[0]))
        count = min(int(xp.count_nonzero(found.values > edge)), _MOST_ADDED)
        U, V = found._replace(values=found.values * _CLIP * typical).factors(backend, count)
        return Factors(-U, V) if count else None


def padded(backend: Backend, result: Result, rank: int) -> Result:
    """With components of zero, up to this rank."""
    U, V = (backend.xp.pad(X, ((0, 0), (0, rank - X.shape[1]))) for X in (result.U, result.V))
    return replace(result, U=U, V=V)
