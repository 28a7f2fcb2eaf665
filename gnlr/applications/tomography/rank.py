"""How many components a state has, as far as the measurements can tell.

The model is U Uᴴ plus white noise, which is a multiple of the identity. Only the trace sees that
part, so U is fitted to the other strings, and the trace that it lacks is the white part's.

A pure state is tried first. If every string of up to nine qubits is measured, the components are
the eigenvalues of the linear inversion that stand above the noise. Otherwise they are added while
each explains more than it would of noise. The search of `solve` is not used, since a state is
fitted with no penalty, and the rank that it chose made the error up to four times as large.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gnlr.applications.tomography.measurements import Measurements
from gnlr.solvers import solver_for
from gnlr.solvers.driver.units import Units
from gnlr.solvers.loop import Limits, run_unwatched
from gnlr.solvers.parts.staged_start import side_by_side
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.spare_rank import EXACT, spare_component, stands_out, unknowns

_TRIAL = Limits(1e-4, 300)
_WIDEST_INVERTED = 512  # beyond that side, a dense spectrum costs more than trial fits
_WIDEST_PROBED = 128  # and beyond this one, a spare component shows its worth with no fit
_DEVIATIONS = 2.5
_ROUNDING = 1e-6
NOTABLE = 0.02  # a share of the trace that a state should not lack in silence


class StateRankSearch:
    """All is in the solver's units, except for traces and eigenvalues."""

    def __init__(
        self, whole: Problem, units: Units, data: Measurements, rng: np.random.Generator
    ) -> None:
        backend = whole.backend
        self._units = units
        self._data = data
        self._rng = rng
        self._whole = whole
        self._side = whole.map.shape[0]
        weights = whole.weigh(backend.asarray(~data.is_trace, whole.precision))
        self.problem = replace(whole, weights=weights)

    def best(self, first: Factors) -> Factors:
        """From the fit of rank 1."""
        if self._spectrum is not None:
            values, vectors, _ = self._spectrum
            rank = max(self._spectral_rank, 1)
            level = values[rank:].mean() if rank < self._side else 0.0
            U = vectors[:, :rank] * np.sqrt(
                np.maximum(values[:rank] - level, 0) / self._units.scale
            )
            return self.problem.paired(
                *[self.problem.backend.asarray(U, self.problem.map.dtype)] * 2
            )
        factors = self._settled(first)
        while (spare := self._missing(factors)) is not None:
            factors = self._settled(side_by_side(self.problem, factors, spare))
        return factors

    def white_share(self, factors: Factors) -> float:
        """The trace that the factors lack, if noise does not explain it."""
        problem = self.problem
        trace = self._trace(factors)
        if 1 - trace < EXACT:
            return 0.0
        (energy,) = problem.backend.floats(problem.energy(problem.map.apply(*factors)))
        if energy <= _ROUNDING**2:
            return 1 - trace
        variance = self._trace_variance(factors, energy)
        if (1 - trace) ** 2 > _DEVIATIONS**2 * variance * trace**2:
            return 1 - trace
        return 0.0

    def unexplained(self, factors: Factors, residual: float) -> float:
        """The share of the state that a fit of too low a rank leaves out."""
        rank = factors.U.shape[1]
        if residual < NOTABLE / 4:
            return 1 - self._trace(factors)
        if self._spectrum is not None and self._spectral_rank > rank:
            return float(self._spectrum[0][rank:].sum().clip(self._spectrum[0][rank]))
        factors = self._settled(factors)
        spare = None if self._spectrum is not None else self._missing(factors)
        return max(self.white_share(factors), 0.0 if spare is None else self._trace(spare))

    def excess(self, factors: Factors) -> float:
        """The squared residual over that which the shots explain, or 0 if they are unknown."""
        left = self.problem.size - unknowns(self.problem, factors.U.shape[1])
        if self._shot_variance is None or left < self._side:
            return 0.0
        return self._misfit(factors) / (left * self._shot_variance)

    def has_twin(self, factors: Factors) -> bool:
        """Whether a fit from a start nearby ends as well, but at another state."""
        problem = self.problem
        U, _ = factors
        backend = problem.backend
        shift = self._rng.normal(size=(*U.shape, 2)) @ [1, 1j]
        start = U * backend.asarray(np.exp(0.5j * shift.real), problem.map.dtype)
        twin = self._settled(problem.paired(start, start))
        own, shared, other = (
            float(backend.total(abs(backend.gram(A, B)) ** 2))
            for A, B in ((U, U), (U, twin.U), (twin.U, twin.U))
        )
        is_as_good = self._misfit(twin) < 1.1 * self._misfit(factors) + EXACT**2 * problem.b_energy
        return is_as_good and own + other - 2 * shared > NOTABLE**2 * own

    def _settled(self, start: Factors) -> Factors:
        return run_unwatched(solver_for("gn"), self.problem, start, _TRIAL).factors

    def _missing(self, factors: Factors) -> Factors | None:
        """One more component, if the residual has one, and the measurements could determine it."""
        problem = self.problem
        rank = factors.U.shape[1]
        if rank + 1 >= self._side or unknowns(problem, rank + 1) >= self._data.distinct:
            return None
        if self._misfit(factors) < EXACT**2 * problem.b_energy:
            return None
        spare = spare_component(problem, factors, self._rng)
        if self._side > _WIDEST_PROBED:
            if stands_out(problem, spare, rank, self._shot_variance):
                return spare.factors
            return None
        wide = run_unwatched(
            solver_for("gn"), problem, side_by_side(problem, factors, spare.factors), Limits(0, 4)
        )
        spare = spare._replace(gain=spare.misfit - 2 * wide.objective)
        if stands_out(problem, spare, rank, self._shot_variance):
            return spare.factors
        return None

    def _trace(self, factors: Factors) -> float:
        return float(self.problem.backend.dot(*factors)) * self._units.scale

    def _misfit(self, factors: Factors) -> float:
        return float(self.problem.energy(self.problem.residual(factors)))

    def _trace_variance(self, factors: Factors, energy: float) -> float:
        """The relative variance of the fit's scale. Values near ±1 have little shot noise."""
        problem = self.problem
        variances = self._data.variances
        if variances is not None:
            pulls = problem.backend.to_host(problem.weigh(problem.map.apply(*factors)))
            return float(pulls**2 @ variances) / (energy * self._units.scale) ** 2
        if self._spectrum is not None:
            return (self._spectrum[2] / 2 / self._units.scale) ** 2 / energy
        left = problem.size - unknowns(problem, factors.U.shape[1])
        return self._misfit(factors) / max(left, 1) / energy

    @cached_property
    def _shot_variance(self) -> float | None:
        variances = self._data.variances
        if variances is None:
            return None
        weights = self.problem.backend.to_host(self.problem.weights)
        return float(weights @ variances) / self.problem.size / self._units.scale**2

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """If every string is measured: the eigenpairs of the matrix that fits them exactly, the
        highest first, and how far noise spreads them. A negative eigenvalue can only be noise.
        """
        whole = self._whole
        side = self._side
        x, z, qubits = self._data.strings
        if side > _WIDEST_INVERTED or self._data.distinct < side**2:
            return None
        backend = whole.backend
        keys = x << qubits | z
        shares = backend.asarray(
            self._units.scale / side / np.bincount(keys)[keys], whole.precision
        )
        identity = backend.xp.eye(side, dtype=whole.map.dtype)
        values, vectors = np.linalg.eigh(
            backend.to_host(whole.map.adjoint(whole.b * shares).matmat(identity))
        )
        if self._data.variances is None:
            shots = 0.0
        else:
            shots = self._data.variances[~self._data.is_trace].sum()
        return values[::-1], vectors[:, ::-1], max(2 * shots**0.5 / side, -float(values[0]))

    @cached_property
    def _spectral_rank(self) -> int:
        """The fewest eigenvalues such that noise could have spread the rest about their mean."""
        assert self._spectrum is not None
        values, _, edge = self._spectrum
        side = self._side
        left = np.arange(side, 0, -1)
        levels = np.cumsum(values[::-1])[::-1] / left
        reach = edge * (np.sqrt(left / side) + 0.5 / side**0.5)
        rounding = max(_ROUNDING, 300 * self._whole.epsilon)
        if self._data.variances is None and edge > rounding:  # noise spreads as far up as down
            reach = np.clip((levels - values[-1]) * (1.2 + 1.5 / left), reach, 3 * edge)
        reach += rounding
        return int(np.argmax(values - levels <= reach))
