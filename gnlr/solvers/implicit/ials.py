"""Alternating least squares for implicit feedback, after Hu, Koren and Volinsky (2008)."""

import math
from dataclasses import dataclass

import numpy as np

from gnlr.errors import InputError, real_number, whole_number
from gnlr.solvers.implicit.events import Events, Weighting, half_sweep
from gnlr.solvers.loop import Method, State, Traits, relative_decrease
from gnlr.solvers.parts.starts import normal_numbers
from gnlr.solvers.problem import Factors

TRAITS = Traits("ials", tol=5e-3, max_iter=100, vectors_held=6, factors_held=5)
_STEPS = 2  # of conjugate gradients, for each row in a sweep
_FIRST_SIZE = 0.1  # of a row of V


@dataclass(frozen=True, kw_only=True)
class IALS(Method):
    """The method for implicit feedback, named "ials". What is left as None is chosen for you.

    The choice is made by a short search on cells held out of the training data, and
    `Model.settings` reports it. With all four given, there is no search.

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

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> method = gnlr.solvers.IALS(rank=2, reg=0.5, unseen_weight=0.1, popularity=0)
    >>> clicks = gnlr.Observations([1, 1, 2, 2, 3], ["a", "b", "b", "c", "c"])
    >>> gnlr.complete(clicks, feedback="implicit", method=method).settings == method
    True
    """

    rank: int | None = None
    reg: float | None = None
    unseen_weight: float | None = None
    popularity: float | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            whole_number("rank", self.rank, 1)
        for name in ("reg", "unseen_weight"):
            if getattr(self, name) is not None:
                real_number(name, getattr(self, name), positive=True)
        power = self.popularity
        if power is not None and not (
            isinstance(power, int | float | np.number) and abs(power) <= 1
        ):
            raise InputError(f"popularity must be a number from -1 to 1, not {power!r}")


@dataclass(frozen=True)
class IALSState(State):
    weighting: Weighting


def begin(factors: Factors, weighting: Weighting) -> IALSState:
    return IALSState(factors, math.inf, math.inf, weighting)


def advance(events: Events, state: IALSState) -> IALSState:
    backend, weighting, (rows, columns) = events.backend, state.weighting, events.groups
    s, t = events.targets(weighting.popularity)
    U, V, *_ = half_sweep(backend, rows, state.factors, Factors(s, t), weighting, _STEPS)
    V, U, _, sizes, misfit = half_sweep(
        backend, columns, Factors(V, U), Factors(t, s), weighting, _STEPS
    )
    penalty = weighting.reg * (backend.xp.sum(sizes) + backend.dot(V, V))
    (objective,) = backend.floats((backend.total(misfit) + penalty) / 2)
    change = abs(relative_decrease(state.objective, objective))
    return IALSState(Factors(U, V), objective, change, weighting)


def random_start(events: Events, rank: int, seed: int) -> Factors:
    """Each process draws every row of V, and keeps its own."""
    backend = events.backend
    numbers = normal_numbers(np.random.default_rng([seed, rank]), (events.shape[1], rank), False)
    V = backend.asarray(numbers[backend.own(1)] * (_FIRST_SIZE / rank**0.5), events.dtype)
    return Factors(backend.xp.zeros((events.rows.pattern.shape[0], rank), dtype=V.dtype), V)
