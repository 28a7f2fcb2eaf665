"""Alternating least squares for implicit feedback, after Hu, Koren and Volinsky (2008).

    Σ over events of cᵢⱼ (sᵢtⱼ − uᵢ·vⱼ)²  +  α Σ over all cells of (uᵢ·vⱼ)²  +  λ (‖U‖² + ‖V‖²)

The weights c are the likelihood's. The targets s and t fall with the popularity of their row and
column, so that the busiest do not take all the components. A score is uᵢ·vⱼ / sᵢtⱼ.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array
from gnlr.errors import InputError, real_number, whole_number
from gnlr.implicit.half_sweep import HalfSweep, half_sweep
from gnlr.solvers.loop import Method, Solver, State, Traits, relative_decrease
from gnlr.solvers.parts.dense import zero_row
from gnlr.solvers.parts.starts import random_factor
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.row_rule import RowRule

# Chosen by trial on nine sets made from Gowalla, CiteULike, Last.fm, MovieLens and Jester.
ROW_POPULARITY = 0.15  # on which little depends

_STEPS = 2  # of conjugate gradients, for each row in a sweep, unless rows are long
_FIRST_SIZE = 0.1  # of a row of V


@dataclass(frozen=True, kw_only=True)
class IALS(Method):
    """The method for implicit feedback, named "ials". What is left as None is chosen for you.

    The choice is made by a short search on cells held out of the training data, and
    `Model.settings` reports it. With all five given there is no search, and only
    the terms of any times are still weighed.

    Parameters
    ----------
    rank : int, optional
        The same as the argument of `complete`. The search goes up to 384, or 768 on small data.
    reg : float, optional
        The penalty, which is also the same as that of `complete`. It must be above 0.
    unseen_weight : float, optional
        The weight with which every cell is pulled towards 0. A typical cell with events is
        pulled towards 1 with the weight 1.
    popularity : float, optional
        From -1 to 1. Above 0, the fit attends more to rarely seen columns, and less to popular
        ones.
    neighbours : float, optional
        The weight, in a row's list, of what the rows that are most like it have. 0 turns it off.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> method = gnlr.solvers.IALS(rank=2, reg=0.5, unseen_weight=0.1, popularity=0)
    >>> clicks = gnlr.Observations([1, 1, 2, 2, 3], ["a", "b", "b", "c", "c"])
    >>> gnlr.complete(clicks, feedback="implicit", method=method).settings.reg
    0.5
    """

    rank: int | None = None
    reg: float | None = None
    unseen_weight: float | None = None
    popularity: float | None = None
    neighbours: float | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            whole_number("rank", self.rank, 1)
        for name in ("reg", "unseen_weight"):
            if getattr(self, name) is not None:
                real_number(name, getattr(self, name), positive=True)
        if self.neighbours is not None:
            real_number("neighbours", self.neighbours)
        power = self.popularity
        if power is not None and not (
            isinstance(power, int | float | np.number) and abs(power) <= 1
        ):
            raise InputError(f"popularity must be a number from -1 to 1, not {power!r}")


class Weighting(NamedTuple):
    unseen_weight: float  # α
    reg: float  # λ
    popularity: float  # a column's target is its count, over the mean count, to minus this power

    def targets(self, xp: Any, side: int, counts: Array, mean_count: float) -> Array:
        power = self.popularity if side else ROW_POPULARITY
        return (xp.maximum(counts, 1.0) / mean_count) ** -power

    def all_targets(self, problem: Problem) -> Factors:
        xp = problem.backend.xp
        sides = enumerate(problem.sides)
        return Factors(*(self.targets(xp, k, x.counts, problem.size / x.count) for k, x in sides))


@dataclass(frozen=True)
class IALSState(State):
    """Its factors have the targets in them."""

    weighting: Weighting


class IALSSolver(Solver[IALS, IALSState]):
    traits = Traits("ials", tol=5e-3, max_iter=100, objective_has_unit=False, factors_held=5)

    @property
    def capabilities(self) -> set[Capability]:
        return {Capability.IMPLICIT, Capability.FEATURES, Capability.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        V = random_factor(problem, 1, rank, rng) * (_FIRST_SIZE / rank**0.5)
        return Factors(problem.sides[0].counts * zero_row(problem.backend, V), V)

    def begin(self, problem: Problem, start: Factors) -> IALSState:
        """With every setting given. Otherwise the first state comes from the search."""
        weighting = Weighting(*(float(getattr(self.settings, x)) for x in Weighting._fields))
        s, t = weighting.all_targets(problem)
        return IALSState(Factors(start.U * s, start.V * t), math.inf, math.inf, weighting)

    def advance(self, problem: Problem, state: IALSState) -> IALSState:
        backend = problem.backend
        weighting = state.weighting
        targets = weighting.all_targets(problem)
        ridge = self.row_rule(problem, state).ridges[0]

        def update(side: int, factors: Factors) -> HalfSweep:
            rows = problem.sides[side]
            values = backend.sampled_product(rows.pattern, targets[side], targets[1 - side], False)
            steps = 1 if rows.is_long(ridge.size) else _STEPS
            return half_sweep(
                rows.with_values(values), factors, ridge, weighting.unseen_weight, steps
            )

        U, V, *_ = update(0, state.factors)
        V, U, _, sizes, misfit = update(1, Factors(V, U))
        penalty = weighting.reg * (backend.xp.sum(sizes) + backend.dot(V, V))
        (objective,) = backend.floats((backend.total(misfit) + penalty) / 2)
        change = abs(relative_decrease(state.objective, objective))
        return IALSState(Factors(U, V), objective, change, weighting)

    def factors_of(self, problem: Problem, state: IALSState) -> Factors:
        s, t = state.weighting.all_targets(problem)
        return Factors(state.factors.U / s, state.factors.V / t)

    def row_rule(self, problem: Problem, state: IALSState) -> RowRule:
        return RowRule([zero_row(problem.backend, state.factors.V) + state.weighting.reg] * 2)
