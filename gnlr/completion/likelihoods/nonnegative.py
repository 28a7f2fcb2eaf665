"""Values that are sums of parts: a score is the expected value, and no factor is negative."""

from dataclasses import dataclass, replace
from typing import Any

from gnlr.backend import Array, Backend
from gnlr.completion.factorization import Factorization, Inputs, Likelihood, NewRows
from gnlr.completion.likelihoods.counts import poisson_errors
from gnlr.errors import InputError
from gnlr.solvers.driver.units import Units
from gnlr.solvers.parts.nonnegative import COUNT_PRIOR, descend_rows, rows_of_counts
from gnlr.solvers.problem import Problem
from gnlr.solvers.row_rule import RowEstimates
from gnlr.storage.archive import Saved

_NOISE = 0.05  # the share of the squares that may lie below zero
_SWEEPS = 300  # for a new row


def dips_by_noise(backend: Backend, values: Array) -> bool:
    """Say whether the negative values are so slight that noise about zero may explain them."""
    peak = float(backend.largest(values, of=abs))
    below = backend.total(values, of=lambda x: backend.xp.minimum(x / peak, 0.0) ** 2)
    return bool(below < _NOISE * backend.total(values, of=lambda x: (x / peak) ** 2))


@dataclass(frozen=True)
class NonNegative(Likelihood):
    nonnegative = True

    def check(self, data_backend: Backend, values: Array) -> None:
        if values.dtype.kind == "c":
            raise InputError("nonnegative takes real numbers, not complex ones")
        least = data_backend.local.smallest(values) if len(values) else 0.0
        if least < 0 and not (self.name == "normal" and dips_by_noise(data_backend.local, values)):
            raise InputError(f"nonnegative takes no negative values, but this data has {least:g}")

    def solve_rows(self, model: Factorization, new: NewRows) -> RowEstimates:
        """An earlier cell stands in with its fitted value."""
        prior = model.rule and model.rule.priors[new.side]
        cells = new.cells.with_values(new.cells.values + new.effects)
        assert prior is not None
        start = prior[:1, :] + 0 * cells.weighted_counts if new.current is None else new.current
        found = self._found(model, new._replace(cells=cells), start, prior[:1, :])
        return RowEstimates(found if new.current is None else found - new.current)

    def _found(self, model: Factorization, new: NewRows, start: Array, centre: Array) -> Array:
        ridge = new.rule.ridge(new.side, new.cells)
        return descend_rows(new.cells, start, new.other, ridge, start, _SWEEPS)[0]

    def arrays(self, model: Factorization) -> dict[str, Any]:
        return {"nonnegative": self.name}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "nonnegative" not in saved or str(saved("nonnegative", kinds="U")) != cls.name:
            return model
        if model.biased or model.rule is None or any(x is None for x in model.rule.priors):
            raise InputError("its non-negative factors are impossible")
        return replace(model, likelihood=cls())


@dataclass(frozen=True)
class NonNegativeCounts(NonNegative):
    name = "counts"
    measure = "deviance"
    vectors_held = 10

    def learner(self, inputs: Inputs, problem: Problem, units: Units) -> tuple[Problem, Any]:
        if problem.ridge is not None:
            raise InputError("non-negative counts have a prior of their own; leave out reg")
        return replace(problem, count_unit=1 / (units.scale * units.weight)), None

    def errors(self, backend: Backend, expected: Any, values: Array) -> dict[str, float]:
        return super().errors(backend, expected, values) | poisson_errors(backend, expected, values)

    def _found(self, model: Factorization, new: NewRows, start: Array, centre: Array) -> Array:
        shape = COUNT_PRIOR / (model.units.scale * model.units.weight)
        return rows_of_counts(new.cells, start, new.other, False, shape, centre)
