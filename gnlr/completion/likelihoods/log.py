"""A logarithmic scale for values with a heavy tail, and the way back from it."""

from dataclasses import astuple, dataclass, replace
from typing import Any

from gnlr.backend import Array
from gnlr.completion.factorization import At, Factorization, Likelihood
from gnlr.storage.archive import Saved


@dataclass(frozen=True)
class Log(Likelihood):
    """The fit is of asinh((value − origin) / unit). Both ways keep the order of values."""

    name = "log"
    vectors_held = 1

    origin: float
    unit: float
    lowest: float  # the range of scores that are believed
    highest: float
    offset: float = 0.0  # a prediction is offset + slope · sinh(score)
    slope: float = 1.0

    def forward(self, xp: Any, values: Array) -> Array:
        return xp.asinh((values - self.origin) / self.unit)

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        return self.forward(xp, values), weights

    def predicted(self, xp: Any, scores: Array) -> Array:
        return self.offset + self.slope * xp.sinh(xp.clip(scores, self.lowest, self.highest))

    def deviations(
        self, xp: Any, scores: Array, variances: Array, noise: Array, units: Array
    ) -> Array:
        """Those of unit · sinh of a normal variable."""
        scores = xp.clip(scores, self.lowest, self.highest)
        growth = xp.exp(units**2 * (variances + noise))
        return self.unit * xp.sqrt((growth - 1) * (growth * xp.cosh(2 * scores) + 1) / 2)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"link": astuple(self)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        link = saved.optional("link", 6)
        if link is None:
            return model
        return replace(model, likelihood=cls(*link.tolist()))
