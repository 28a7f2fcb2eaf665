"""A mean, and a bias for each row and column. The kernels fit them as the factors' last column.

An unknown id counts as zeros. Under a learned prior that row means nothing, and drifts from sweep
to sweep. So the factors are then shifted to make a typical id's row zero. No score changes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.backend.cpu.side_by_side import SideBySide
from gnlr.completion.factorization import SIDES, Factorization, Inputs, Outcome, Term
from gnlr.solvers.learner import Learner
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.storage.archive import Saved

# Chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
COLD_START_POWER = 0.85  # of an id's count: how much it says about an id that has no cells


class _InKernels(Learner):
    name = "biases"
    capability = Capability.BIASES


@dataclass(frozen=True)
class Biases(Term):
    name = "biases"
    centres = True

    centre: Factors | None = None  # the typical rows before the shift, on the host

    @classmethod
    def learner(cls, inputs: Inputs, problem: Problem) -> Learner | None:
        return _InKernels() if problem.map.biased else None

    @classmethod
    def finished(
        cls, model: Factorization, outcome: Outcome, learner: Any, learned: Any
    ) -> Factorization:
        if model.rule is None or model.rule.variances is None:
            return model.plus(cls())
        backend = outcome.problem.backend.local
        weighted_counts = [*map(outcome.weighted_counts, (0, 1))]
        rows = []
        for counts, factor in zip(weighted_counts, model.factors, strict=True):
            weights = counts**COLD_START_POWER  # an id that is asked about is likely to be busy
            sums, total = backend.fetch(backend.gram(weights, factor), backend.total(weights))
            rows.append(sums / total)
        own = cls(Factors(*rows))
        factors = Factors(*(own.shifted(backend, k, model.factors[k], False) for k in (0, 1)))
        for factor, counts in zip(factors, weighted_counts, strict=True):
            factor *= backend.xp.astype(counts > 0, factor.dtype)
        return model.with_factors(factors).plus(own)

    def extended(self, xp: Any, model: Factorization, side: int, rows: Array, at: Array) -> Array:
        """They are laid out as (u, b + mean, 1) and (v, 1, c)."""
        ones = xp.ones_like(rows[:, :1])
        biases = rows[:, -1:]
        last = [ones, biases] if side else [biases + model.units.mean, ones]
        return xp.concat([rows[:, :-1], *last], axis=1)

    def shifted(self, backend: Backend, side: int, rows: Array, back: bool) -> Array:
        """To row @ shear + shift. A bias takes over its row's product with the other centre."""
        if self.centre is None:
            return rows
        shear, shift = backend.send(self._shears[side][back], rows.dtype)
        if back:
            return backend.matmul(rows - shift, shear)
        rows = backend.matmul(rows, shear)
        rows += shift
        return rows

    @cached_property
    def _shears(self) -> list[list[list[np.ndarray]]]:
        """For each side: the shear and the shift, and then the same with the inverse shear."""
        assert self.centre is not None
        u, v = self.centre
        found = []
        for side in (0, 1):
            shear = np.eye(u.shape[1])
            shear[:-1, -1] = self.centre[1 - side][0, :-1]
            shift = -self.centre[side] @ shear
            shift[0, -1] += 0 if side else u[0, :-1] @ v[0, :-1] + u[0, -1] + v[0, -1]
            found.append([[shear, shift], [np.linalg.inv(shear), shift]])
        return found

    def arrays(self, model: Factorization) -> dict[str, Any]:
        biases = {f"{side}_bias": X[:, -1] for side, X in zip(SIDES, model.factors, strict=True)}
        return biases | {
            f"{x}_centre": row for x, row in zip(SIDES, self.centre or (), strict=False)
        }

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if not saved.keys() & {"row_bias", "col_bias"}:
            return model
        pairs = zip(SIDES, model.factors, strict=True)
        centre = None
        both = (SideBySide(X, saved(f"{x}_bias", len(X))[:, None]) for x, X in pairs)
        factors = Factors(*(X if saved.is_mapped else X[:] for X in both))
        if saved.keys() & {"row_centre", "col_centre"}:
            centre = Factors(*(saved(f"{side}_centre", 1, model.rank + 1) for side in SIDES))
        return model.plus(cls(centre), factors=factors)
