"""Yes or no: a score is the log-odds."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

from gnlr.backend import Array, Backend
from gnlr.completion.factorization import At, Factorization
from gnlr.completion.likelihoods.reweighted import Reweighted, Scores, weighted_sum
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.storage.archive import Saved

_LEAST_CHANCE = 1e-7  # in a log loss


@dataclass(frozen=True)
class Binary(Reweighted):
    name = "binary"
    measure = "log_loss"

    no: float  # how it is written: 0 or −1. Yes is 1
    share: float  # of yes
    variance: float = 0.0  # of a typical score, which draws a prediction towards even odds

    @classmethod
    def of(cls, cells: Cells) -> Self:
        data_backend = cells.backend
        values = cells.values
        own = cls(
            -1.0 if values.dtype.kind != "c" and data_backend.smallest(values) < 0 else 0.0, 0.0
        )
        own.check(data_backend, values)
        yes = data_backend.count(data_backend.xp.count_nonzero(values == 1))
        return replace(own, share=(yes + 0.5) / (data_backend.count(len(values)) + 1))

    def check(self, data_backend: Backend, values: Array) -> None:
        wrong = (values != 1) & (values != self.no)
        if data_backend.xp.any(wrong) or values.dtype.kind == "c":
            example = values[data_backend.xp.argmax(wrong)].item()
            raise InputError(
                f"the likelihood 'binary' takes 0 and 1, or else -1 and 1, but this data has "
                f"{example:g} where it should have {self.no:g} or 1"
                "; for other numbers, fit with likelihood='normal'"
            )

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        chances = (xp.astype(values > 0, values.dtype) + self.share) / 2
        return xp.log(chances / (1 - chances)), weights

    def updated(self, backend: Backend, cells: Scores, size: int) -> tuple[Self, float]:
        xp = backend.xp
        values, _, means, variances = cells
        moderation = _moderation(variances)
        losses = xp.logaddexp(xp.where(values > 0, -means, means) * moderation, 0.0) / moderation
        loss, variance = backend.floats(
            *(weighted_sum(backend, cells, x) for x in (losses, variances))
        )
        return replace(self, variance=variance / size), loss

    def parabola(self, xp: Any, cells: Scores) -> tuple[Array, Array]:
        moderation = _moderation(cells.variances)
        chances = _logistic(xp, cells.means * moderation)
        return xp.where(cells.values > 0, 1 - chances, -chances), moderation * chances * (
            1 - chances
        )

    def predicted(self, xp: Any, scores: Array) -> Array:
        return self.no + (1 - self.no) * _logistic(xp, scores * _moderation(self.variance))

    def deviations(
        self, xp: Any, scores: Array, variances: Array, noise: Array, units: Array
    ) -> Array:
        expected = self.predicted(xp, scores)
        return xp.sqrt((1 - expected) * (expected - self.no))

    def errors(self, backend: Backend, expected: Any, values: Array) -> dict[str, float]:
        xp = backend.xp
        values = values[:]
        expected = expected + xp.zeros_like(values) if isinstance(expected, float) else expected
        chances = xp.where(values > 0, expected - self.no, 1 - expected) / (1 - self.no)
        total = float(backend.total(xp.log(xp.maximum(chances, _LEAST_CHANCE))))
        loss = -total / backend.count(len(values))
        return super().errors(backend, expected, values) | {"log_loss": loss, "deviance": 2 * loss}

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"binary": astuple(self)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        own = saved.optional("binary", 3)
        if own is None:
            return model
        if own[0] not in (0, -1) or not 0 < own[1] < 1 or own[2] < 0:
            raise InputError("its binary likelihood is impossible")
        return replace(model, likelihood=cls(*own.tolist()))


def _moderation(variances: Any) -> Any:
    """The mean of a logistic of a normal variable is about that of its mean times this (MacKay)."""
    return (1 + math.pi / 8 * variances) ** -0.5


def _logistic(xp: Any, scores: Array) -> Array:
    return xp.exp(-xp.logaddexp(-scores, 0.0))
