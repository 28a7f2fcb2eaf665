"""A logarithmic scale for values with a heavy tail, and the way back from it."""

from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np

from gnlr.backend import Array, on_host
from gnlr.completion.factorization import At, Factorization, Likelihood
from gnlr.data.cells import Cells
from gnlr.storage.archive import Saved

# These were chosen on the play counts of Last.fm 2K, and on synthetic ones.
_TESTED_QUANTILE = 0.999  # of the scores, beyond which too few were seen to trust a line
_SLOPE_CAUTION = 0.8  # since only too steep a line can lose to the mean
_SLIGHT_SMEAR = 1.1  # the factor up to which the logarithms are predicted closely
_PLAINLY_GOOD = 0.7  # the squared error, as a share of that of the mean
_HEADROOM = 2.0  # of a score, above that of the largest value
_GROSS = 10.0  # times the median error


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

    @classmethod
    def of(cls, cells: Cells) -> Self:
        """Values that are never negative get about their logarithm. Others get it in both tails."""
        sample = on_host(cells.backend.sample(cells.values)).astype(np.float64)
        origin = 0.0 if cells.backend.smallest(cells.values) >= 0 else float(np.median(sample))
        sizes = abs(sample[sample != origin] - origin) if (sample != origin).any() else np.ones(1)
        if origin:
            unit = np.quantile(sizes, 0.9)
        elif (sample == 0).any():
            unit = np.quantile(sizes, 0.1)
        else:
            unit = np.quantile(sizes, 0.001) / 4
        return cls(origin, float(unit), 0.0, 0.0).spanning(cells)

    def spanning(self, cells: Cells) -> Self:
        """Believe the scores of all these values, and forget any way back that was fitted."""
        ends = cells.backend.smallest(cells.values), float(cells.backend.largest(cells.values))
        lowest, highest = self.forward(np, np.array(ends)).tolist()
        return type(self)(
            self.origin, self.unit, lowest, highest + _HEADROOM, self.origin, self.unit
        )

    def calibrated(self, scores: np.ndarray, truth: np.ndarray, mean: float) -> Self:
        """Fit the way back to the scores of values that were left out.

        It is the plain one times the mean factor by which the truth exceeds it (Duan 1983). If the
        tail is too heavy for that to beat the mean, it is a cautious line.
        """
        errors = self.forward(np, truth) - scores
        usual = errors[abs(errors) <= _GROSS * np.median(abs(errors))]
        link = replace(self, slope=self.unit * float(np.mean(np.cosh(usual))))
        line = self._as_a_line(scores, truth, mean, steepest=link.slope)
        unit = np.ptp(truth) or 1.0  # lest squares overflow
        own, of_line, of_mean = (
            np.mean(((each - truth) / unit) ** 2)
            for each in (link.predicted(np, scores), line.predicted(np, scores), mean)
        )
        if link.slope > _SLIGHT_SMEAR * self.unit and own > max(of_line, _PLAINLY_GOOD * of_mean):
            return line
        return link

    def _as_a_line(
        self, scores: np.ndarray, truth: np.ndarray, mean: float, steepest: float
    ) -> Self:
        """It is kept from predicting outside the range of the values."""
        highest = min(self.highest, float(np.quantile(scores, _TESTED_QUANTILE)))
        raw = np.sinh(np.clip(scores, self.lowest, highest))
        centre = float(raw.mean())
        least = self.origin + self.unit * np.sinh(self.lowest)
        slope = np.mean((raw - centre) * (truth - truth.mean())) / (raw.var() or 1.0)
        steepest = min(steepest, (mean - least) / (centre - np.sinh(self.lowest) or 1.0))
        slope = _SLOPE_CAUTION * max(float(min(slope, steepest)), 1e-3 * self.unit)
        return replace(self, highest=highest, offset=mean - slope * centre, slope=slope)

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
        variances = (growth - 1) * (growth * xp.cosh(2 * scores) + 1) / 2
        return self.unit * xp.sqrt(variances)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"link": astuple(self)}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        link = saved.optional("link", 6)
        if link is None:
            return model
        return replace(model, likelihood=cls(*link.tolist()))
