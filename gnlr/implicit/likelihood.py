"""Implicit feedback: a cell counts events, and a score says how likely it is to have any."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import Array, Backend, RowSteps, chunks, on_host
from gnlr.completion.factorization import AllCells, At, Factorization, Likelihood, NewRows, Outcome
from gnlr.completion.renumbering import Renumbering
from gnlr.data.cells import Cells
from gnlr.errors import InputError, NoData, warn
from gnlr.implicit.ials import IALS, IALSState, Weighting
from gnlr.solvers.parts.dense import eigenpairs
from gnlr.solvers.problem import Factors
from gnlr.solvers.row_rule import RowEstimates
from gnlr.storage.archive import Saved

# Chosen by trial on nine sets made from Gowalla, CiteULike, Last.fm, MovieLens and Jester.
SMALL_COUNT = 0.1  # the quantile of the counts that has the weight 1

_AT_ONCE = 1 << 20  # numbers
_STEPS = 30  # of conjugate gradients, for a new row


@dataclass(frozen=True)
class Events(Likelihood):
    """All but the first field come from the fit."""

    name = "events"
    feedback = "implicit"
    duplicates = "sum"
    centres = True
    for_unknown_ids = "a new row gets the popular columns, and a new column gets 0"

    small_count: float
    weighting: Any = None
    counts: Any = None  # of the cells that each row, and each column, was found from
    mean_counts: Any = None

    @classmethod
    def usable(cls, cells: Cells) -> Cells:
        cells = cells.as_events()
        xp = cells.backend.xp
        counts = cells.values
        if counts.dtype.kind == "c":
            raise InputError("implicit feedback takes counts of events, not complex numbers")
        if xp.any(xp.isinf(counts)):
            raise InputError("implicit feedback takes counts of events, but their sum is infinite")
        returns = cells.backend.count(xp.count_nonzero(counts < 0))
        if returns:
            warn(f"{returns:,} cells have a negative count, as returns do, and are left out")
        happened = counts > 0 if cells.weights is None else (counts > 0) & (cells.weights > 0)
        if not cells.backend.count(xp.count_nonzero(happened)):
            raise NoData("the data is empty: every count is zero or less")
        if not xp.all(happened):
            cells = cells.where(happened)
        if cells.repeats and cells.repeats.rule == "sum" and not xp.all(cells.events.values != 0):
            return cells.of_events(cells.events.values != 0)
        return cells

    @classmethod
    def of(cls, cells: Cells) -> Self:
        """Not the least, beside which all the others might look alike."""
        counts = on_host(cells.backend.sample(cells.values))[:]
        return cls(float(np.quantile(counts, SMALL_COUNT, method="higher")))

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        """A cell's weight is log₂(1 + count / a small count)."""
        grown = xp.log(values) - math.log(self.small_count)
        grown = xp.logaddexp(grown, xp.zeros_like(grown[:1])) / math.log(2)
        return None, grown if weights is None else weights * grown

    def finished(self, model: Factorization, outcome: Outcome, learned: Any) -> Factorization:
        _, problem, state = outcome
        sides = outcome.problem.sides
        assert isinstance(state, IALSState)
        counts = [problem.backend.allgather(side.counts) for side in sides]
        means = [problem.size / side.count for side in sides]
        return replace(model, likelihood=Events(self.small_count, state.weighting, counts, means))

    def extended(self, xp: Any, model: Factorization, side: int, rows: Array, at: Array) -> Array:
        """A row of which nothing is known gets the share of the rows that have each column."""
        if side == 0:
            return xp.concat([rows, xp.astype(~xp.any(rows, axis=1)[:, None], rows.dtype)], axis=1)
        shares = self.counts[1][at] / len(model.ids[0])
        return xp.concat([rows, xp.where(at[:, None] < 0, 0, shares)], axis=1)

    def renumbered(self, moves: Renumbering) -> Self:
        return replace(self, counts=[moves.rows(side, self.counts[side], 0) for side in (0, 1)])

    def placed(self, backend: Backend) -> Self:
        return replace(self, counts=[backend.asarray(each) for each in self.counts])

    def all_cells(self, backend: Backend, model: Factorization, side: int) -> AllCells:
        xp = backend.xp
        weighting = self.weighting
        V = model.factors[1 - side]
        counts = backend.to_float64(self.counts[1 - side])
        targets = weighting.targets(xp, 1 - side, counts, self.mean_counts[1 - side])
        blocks = (V[part] * targets[part] for part in chunks(len(V), _AT_ONCE // V.shape[1]))
        strengths, axes = eigenpairs(backend, sum(backend.gram(X, X) for X in blocks))
        ridge = weighting.reg + weighting.unseen_weight * xp.maximum(strengths, 0.0)[None, :]
        return AllCells(targets, xp.astype(axes, V.dtype), ridge)

    def count(self, side: int, at: Array, counts: Array) -> None:
        self.counts[side][at] = counts

    def solve_rows(self, model: Factorization, new: NewRows) -> RowEstimates:
        """A row's own target cancels out."""
        assert new.all_cells is not None
        targets, axes, ridge = new.all_cells
        backend = new.cells.backend
        xp = new.cells.backend.xp
        cells = new.cells
        targets = targets[new.met]
        cells = cells.with_values(
            cells.values * backend.look_up(targets[:, 0], cells.pattern.indices)
        )
        other = backend.to_float64(xp.astype(new.other * targets, axes.dtype) @ axes)
        descent = RowSteps(
            xp.zeros((len(cells.weighted_counts), len(axes)), dtype=other.dtype), _STEPS
        )
        found = backend.refine_rows(cells.systems(other, ridge, False), descent).solution
        return RowEstimates(backend.to_float64(xp.astype(found, axes.dtype) @ axes.T))

    def settings(self, rank: int) -> IALS:
        return IALS(rank=rank, neighbours=0.0, **self.weighting._asdict())

    def arrays(self, model: Factorization) -> dict[str, Any]:
        names = "least_count", "row_counts", "col_counts", "mean_counts"
        own = self.small_count, *self.counts, self.mean_counts
        return self.weighting._asdict() | dict(zip(names, own, strict=True))

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "unseen_weight" not in saved:
            return model
        rows, columns = model.seen.shape
        means = saved("mean_counts", 2).tolist()
        weighting = Weighting(*(float(saved(name)) for name in Weighting._fields))
        counts = Factors(saved("row_counts", rows, 1), saved("col_counts", columns, 1))
        own = cls(float(saved("least_count")), weighting, counts, means)
        least = min(*weighting[:2], own.small_count, model.units.weight, *means)
        if least <= 0 or abs(weighting.popularity) > 1 or model.biased or model.rule is None:
            raise InputError("its settings for implicit feedback are impossible")
        return replace(model, likelihood=own)
