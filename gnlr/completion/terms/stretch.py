"""Deviations that are stretched, for each id, to suit its errors on cells that were left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gnlr.backend import HOST, Array, backend_of, on_host
from gnlr.completion.factorization import SIDES, Factorization, Term
from gnlr.completion.renumbering import Renumbering
from gnlr.completion.vb.cell_noise import NOMINAL, shrunk_scales
from gnlr.errors import InputError
from gnlr.storage.archive import Saved

_FEWEST = 200  # errors, from which a quantile can be taken
_LARGEST_SQUARE = 100.0  # of an error, in its usual size, that counts
_FAR_OUT = 6.0  # standard errors
_SLIGHT = 0.07  # the logarithm of a stretch that is not worth making


@dataclass(frozen=True)
class Stretch(Term):
    name = "stretch"

    # Of the rows and of the columns, on the host. The last of each is for an unknown id.
    factors: tuple[np.ndarray, ...]

    @classmethod
    def fitted(
        cls, ratios: np.ndarray, at: Sequence[np.ndarray], shape: Sequence[int], is_relative: bool
    ) -> Self | None:
        """The `ratios` are errors over their deviations. With `is_relative`, their level stays."""
        if len(ratios) < _FEWEST or not np.median(ratios):
            return None
        share, reach = NOMINAL
        squares = (reach * ratios / np.quantile(ratios, share)) ** 2
        factors = [np.ones(count + 1) for count in shape]
        for side in np.argsort(shape):
            scales = factors[0][at[0]] * factors[1][at[1]]
            own = np.minimum(squares / scales**2, _LARGEST_SQUARE)
            sums, counts = (np.bincount(at[side], x, shape[side]) for x in (own / own.mean(), None))
            factors[side][:-1] = _variances(sums, 1.0 * counts) ** 0.5

        scales = factors[0][at[0]] * factors[1][at[1]]
        wanted = np.quantile(ratios, share) if is_relative else reach
        factors[0] *= np.quantile(ratios / scales, share) / wanted
        if max(abs(np.log(each)).max() for each in factors) < _SLIGHT:
            return None
        return cls(tuple(factors))

    def applied(self, deviations: Array, rows: Array, cols: Array) -> Array:
        factors = self.factors[0][on_host(rows)] * self.factors[1][on_host(cols)]
        return deviations * backend_of(deviations).asarray(factors, deviations.dtype)

    def renumbered(self, moves: Renumbering) -> Self:
        sides = enumerate(self.factors)
        return type(self)(tuple(np.append(moves.rows(k, x[:-1], x[-1]), x[-1]) for k, x in sides))

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {f"{side}_stretch": x for side, x in zip(SIDES, self.factors, strict=True)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "row_stretch" not in saved:
            return model
        sides = zip(SIDES, model.seen.shape, strict=True)
        factors = tuple(saved(f"{side}_stretch", count + 1) for side, count in sides)
        if min(each.min() for each in factors) <= 0:
            raise InputError("its stretch of the deviations is impossible")
        return model.plus(cls(factors))


def _variances(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Unless ids plainly differ on the whole, only one that is far out is believed to."""
    variances = shrunk_scales(HOST, squares[:, None], counts[:, None])[:, 0]
    excess = ((squares - counts) / np.sqrt(2 * counts + 1))[counts > 0]
    if np.mean(np.minimum(excess**2, _FAR_OUT**2)) > 1 + _FAR_OUT * (2 / len(excess)) ** 0.5:
        return variances
    return np.where(squares - counts > _FAR_OUT * np.sqrt(2 * counts + 1), variances, 1.0)
