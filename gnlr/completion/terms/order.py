"""Ids that follow one another, as times or pixels do, and so are like their neighbours.

Each component of an id gets a prior mean in proportion to the mean of its two neighbours. So a gap
is filled from the cells beside it too, even in a row that is unlike any other.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from gnlr.backend import Array, RowSolutions
from gnlr.completion.factorization import Factorization, Inputs, Outcome, Term
from gnlr.solvers.learner import Learner, Prior
from gnlr.solvers.problem import Capability, Problem


class Foreseen(NamedTuple):
    means: Array  # (ids, width): what the neighbours add to each prior mean


class _FromNeighbours(Learner):
    name = "order"
    capability = Capability.FEATURES

    def __init__(self, problem: Problem, side: int) -> None:
        self.side: int = side
        self._backend = problem.backend

    def regress_rows(
        self, learned: Any, rows: RowSolutions, prior: Prior, noise: float
    ) -> tuple[Any, Array]:
        backend = self._backend
        xp = backend.xp
        factor = backend.allgather(rows.solution)
        centred = factor - xp.mean(factor, axis=0)
        before = xp.concat([centred[1:2, :], centred[:-1, :]])
        after = xp.concat([centred[1:, :], centred[-2:-1, :]])
        around = (before + after) / 2
        slopes = xp.sum(around * centred, axis=0) / (xp.sum(around * around, axis=0) + 1e-30)
        means = (xp.clip(slopes, 0.0, 1.0) * around)[backend.own_rows(self.side), :]

        shrinkage = xp.minimum(prior.ridge * rows.variance, 1.0)
        moved = means if learned is None else means - learned.means
        return Foreseen(means), rows.solution + shrinkage * moved

    def prior_mean(self, learned: Any, ridge: Array = 1.0) -> Array:
        return learned.means * ridge

    def rotated(self, learned: Any, rotation: Array) -> Foreseen:
        return Foreseen(learned.means @ rotation)


class Order(Term):
    """It only guides the fit, and so no model keeps it."""

    name = "order"

    @classmethod
    def learner(cls, inputs: Inputs, problem: Problem) -> Learner | None:
        side = inputs.ordered_side
        return None if side is None else _FromNeighbours(problem, side)

    @classmethod
    def finished(
        cls, model: Factorization, outcome: Outcome, learner: Any, learned: Any
    ) -> Factorization:
        """An id that is folded in has no neighbours, so its prior makes room for what they said."""
        assert model.rule is not None
        backend = outcome.problem.backend
        side = learner.side
        variance = backend.total(learned.means**2, axis=0) / len(model.ids[side])
        ridges = list(model.rule.ridges)
        widened = ridges[side] / (1 + ridges[side] * variance / model.rule.noise)
        ridges[side] = backend.asarray(widened, ridges[side].dtype)
        return replace(model, rule=model.rule._replace(ridges=ridges))
