"""Huber's loss under "vb": a cell's working value is kept within `delta` of its score."""

from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import Array, Backend, on_host
from gnlr.completion.factorization import At, Factorization, Inputs
from gnlr.completion.likelihoods.reweighted import Reweighted, Reweighting, Scores, weighted_sum
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.solvers.driver.units import Units
from gnlr.solvers.problem import Problem
from gnlr.storage.archive import Saved

# For normal noise, a delta of so many deviations loses a twentieth of the efficiency. Then errors
# that are cut short there have this mean square, and this share of them is not cut.
_DEVIATIONS = 1.345
_MEAN_SQUARE = 0.7102
_UNCUT = 0.8214
_FIRST_REACH = 5.0  # times the median distance from the median


@dataclass(frozen=True)
class Robust(Reweighted):
    """The noise is learned as usual, from the working values (Huber's pseudo-observations)."""

    measure = "mae"

    centre: float
    reach: float  # of the first sweep's values from that
    delta: float
    is_learned: float = True  # whether delta follows the noise

    @classmethod
    def of(cls, cells: Cells, delta: float | None = None) -> Self:
        sample = on_host(cells.backend.sample(cells.values)).astype(np.float64)
        centre = float(np.median(sample))
        distances = abs(sample - centre)
        if distances.any():
            reach = _FIRST_REACH * float(np.median(distances[distances > 0]))
        else:
            reach = 1.0
        return cls(centre, reach, delta or reach / _FIRST_REACH, delta is None)

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        return xp.clip(values, self.centre - self.reach, self.centre + self.reach), weights

    def learner(self, inputs: Inputs, problem: Problem, units: Units) -> tuple[Problem, Any]:
        return problem, Reweighting(self, inputs, problem, units)

    def updated(self, backend: Backend, cells: Scores, size: int) -> tuple[Self, float]:
        if not self.is_learned:
            return self, 0.0
        squares = backend.xp.minimum(
            (cells.values - cells.means) ** 2 + cells.variances, self.delta**2
        )
        (total,) = backend.floats(weighted_sum(backend, cells, squares))
        delta = _DEVIATIONS * (total / size / _MEAN_SQUARE) ** 0.5
        return replace(self, delta=max(delta, 1e-15 * self.reach)), 0.0

    def working(self, xp: Any, cells: Scores) -> tuple[Array, Array]:
        return cells.means + xp.clip(
            cells.values - cells.means, -self.delta, self.delta
        ) / _UNCUT, None

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"huber": np.array(astuple(self), float)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        own = saved.optional("huber", 4)
        if own is None:
            return model
        if own[1:3].min() <= 0:
            raise InputError("its Huber loss is impossible")
        return replace(model, likelihood=cls(*own.tolist()))
