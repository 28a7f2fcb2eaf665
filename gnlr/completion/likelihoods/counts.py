"""Counts: a score is the logarithm of a rate. They are Poisson, or else negative binomial.

The variance of a count with the rate μ is μ + αμ², and α is learned. Predictions use the variance
of a typical score, so that they keep the order of the scores.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

from gnlr.backend import Array, Backend, on_host
from gnlr.completion.factorization import At, Factorization
from gnlr.completion.likelihoods.reweighted import Reweighted, Scores, weighted_sum
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.storage.archive import Saved

_HEADROOM = 10.0  # times the largest count, which no rate may pass
_LEAST_RATE = 1e-12
_MOST_VARIANCE = 4.0
_DISPERSIONS = 1e-4, 50.0  # the least is as good as none, unless the counts are in thousands


@dataclass(frozen=True)
class Counts(Reweighted):
    name = "counts"
    measure = "deviance"

    typical: float  # the mean count, or 1 if that is less
    highest: float  # score
    dispersion: float = 0.1  # a count of the rate μ has the variance μ + dispersion · μ²
    variance: float = 0.0  # of a typical score, by which a rate's mean exceeds its median

    @classmethod
    def of(cls, cells: Cells) -> Self:
        data_backend = cells.backend
        values = cells.values
        cls(0, 0).check(data_backend, values)
        mean = (float(data_backend.total(values)) + 0.5) / data_backend.count(len(values))
        return cls(
            min(mean, 1.0), math.log(_HEADROOM * max(float(data_backend.largest(values)), 1))
        )

    def check(self, data_backend: Backend, values: Array) -> None:
        if values.dtype.kind == "c":
            raise InputError("the likelihood 'counts' takes whole numbers, not complex ones")
        wrong = (values < 0) | (values != data_backend.xp.round(values))
        if data_backend.xp.any(wrong):
            raise InputError(
                "the likelihood 'counts' takes whole numbers that are not negative, but this data "
                f"has {values[data_backend.xp.argmax(wrong)].item():g}; for amounts, use 'log'"
            )

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        return xp.log(xp.where(values > 0, values, self.typical / 2)), weights

    def updated(self, backend: Backend, cells: Scores, size: int) -> tuple[Self, float]:
        """The dispersion takes a step of Fisher scoring on the expected squared errors."""
        xp = backend.xp
        counts = cells.values
        alpha = self.dispersion
        rates = self._rates(xp, cells.means, cells.variances)
        variances = xp.minimum(cells.variances, _MOST_VARIANCE)
        shares = rates / (1 + alpha * rates)
        excess = ((counts - rates) ** 2 - rates) / (1 + alpha * rates) ** 2 + shares**2 * variances
        # The saddle-point form of the loss needs no gamma function.
        losses = counts * xp.log(xp.maximum(counts, 1.0) / rates) + shares * variances / 2
        losses += (counts + 1 / alpha) * xp.log1p(alpha * (rates - counts) / (1 + alpha * counts))
        losses += xp.log1p(alpha * counts) / 2
        terms = excess, shares**2, losses, shares * variances, shares
        above, below, loss, spread, weighted_counts = backend.floats(
            *(weighted_sum(backend, cells, x) for x in terms)
        )
        least = _DISPERSIONS[0] * min(1.0, 1e3 * math.exp(-self.highest))
        alpha = min(
            max(above / (below or 1.0), alpha / 4, least), 4 * alpha + 0.01, _DISPERSIONS[1]
        )
        return replace(self, dispersion=alpha, variance=spread / weighted_counts), loss

    def parabola(self, xp: Any, cells: Scores) -> tuple[Array, Array]:
        """A count above its rate gets a secant's curvature, lest a step pass far beyond it."""
        rates = self._rates(xp, cells.means, cells.variances)
        counts = cells.values
        spread = 1 + self.dispersion * rates
        slopes = (counts - rates) / spread
        reach = 1 + xp.log1p(xp.maximum(counts - rates, 0.0) / rates)
        return slopes, xp.maximum(rates / spread, slopes / reach)

    def predicted(self, xp: Any, scores: Array) -> Array:
        return xp.exp(xp.minimum(scores + self.variance / 2, self.highest))

    def deviations(
        self, xp: Any, scores: Array, variances: Array, noise: Array, units: Array
    ) -> Array:
        rates = self.predicted(xp, scores)
        growth = xp.exp(xp.minimum(units**2 * variances, _MOST_VARIANCE))
        return xp.sqrt(rates + rates**2 * ((1 + self.dispersion) * growth - 1))

    def errors(self, backend: Backend, expected: Any, values: Array) -> dict[str, float]:
        return super().errors(backend, expected, values) | poisson_errors(backend, expected, values)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"counts": astuple(self)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        own = saved.optional("counts", 4)
        if own is None:
            return model
        if own[:3].min() <= 0 or own[3] < 0:
            raise InputError("its likelihood of counts is impossible")
        return replace(model, likelihood=cls(*own.tolist()))

    def _rates(self, xp: Any, means: Array, variances: Array) -> Array:
        scores = means + xp.minimum(variances, _MOST_VARIANCE) / 2
        return xp.exp(xp.minimum(scores, self.highest)) + _LEAST_RATE


def poisson_errors(backend: Backend, expected: Any, values: Array) -> dict[str, float]:
    """Judge predictions as rates of Poisson counts, so that they compare with any other model's."""
    from scipy.special import gammaln

    xp = backend.xp
    counts = xp.astype(values[:], xp.float64)
    rates = xp.maximum(expected + xp.zeros_like(counts), _LEAST_RATE)
    losses = rates - counts * xp.log(rates)
    least_losses = counts - counts * xp.log(xp.where(counts > 0, counts, 1.0))
    log_factorials = backend.asarray(gammaln(on_host(counts) + 1))  # which the array API lacks
    size = backend.count(len(values))
    return {
        "log_loss": float(backend.total(losses + log_factorials)) / size,
        "deviance": 2 * float(backend.total(losses - least_losses)) / size,
    }
