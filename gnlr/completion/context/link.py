"""A logarithmic scale for values with a heavy tail, and the way back from it."""

from typing import Any, NamedTuple

from gnlr.backend import Array


class Link(NamedTuple):
    """The fit is of asinh((value − origin) / unit). Both ways keep the order of values."""

    origin: float
    unit: float
    lowest: float  # the range of entries that are believed
    highest: float
    offset: float = 0.0  # a prediction is offset + slope · sinh(entry)
    slope: float = 1.0

    def forward(self, xp: Any, values: Array) -> Array:
        return xp.asinh((values - self.origin) / self.unit)

    def back(self, xp: Any, entries: Array) -> Array:
        return self.offset + self.slope * xp.sinh(xp.clip(entries, self.lowest, self.highest))

    def deviations(self, xp: Any, entries: Array, deviations: Array) -> Array:
        """Those of unit · sinh of a normal variable."""
        entries, growth = xp.clip(entries, self.lowest, self.highest), xp.exp(deviations**2)
        return self.unit * xp.sqrt((growth - 1) * (growth * xp.cosh(2 * entries) + 1) / 2)
