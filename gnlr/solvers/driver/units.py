"""Solvers see data of size 1. This converts to that, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnlr.backend import Array, Rescaled
from gnlr.backend.cpu.compact import Multiples, is_in_bytes
from gnlr.errors import InputError, real_number
from gnlr.losses import Loss, LossHooks, Squared
from gnlr.operators.maps import FactoredMap
from gnlr.solvers.loop import Solver
from gnlr.solvers.parts.dense import zero_row
from gnlr.solvers.problem import Factors, Problem

_LEAST_LAZY_SPREAD = 0.01
_HEAVIEST = 20.0  # times the weight that a tenth of the cells exceed
_LAZY_RANGE = 1e15


@dataclass(frozen=True)
class Units:
    """The user's b is mean + scale · (the solver's), and likewise their weights and objective."""

    mean: float
    scale: float
    weight: float
    objective: float = 1.0
    heaviest: float | None = None  # the weight, in the user's unit, that heavier ones count as

    def factor_scales(self, rank: int, biased: bool) -> np.ndarray:
        """Each column of the solver's factors is multiplied by its scale to give the user's."""
        return np.array([[self.scale**0.5] * rank + [self.scale] * biased])

    def to_user(self, map: FactoredMap, factors: Factors) -> Factors:
        """Every process gets the whole factors."""
        factor_scales = self._placed_scales(map, factors)
        return Factors(*(map.backend.allgather(X * factor_scales) for X in factors))

    def to_solver(self, map: FactoredMap, factors: Factors) -> Factors:
        """Each process keeps its own rows."""
        backend = map.backend
        factor_scales = self._placed_scales(map, factors)
        own = (X[backend.own_rows(side), :] for side, X in enumerate(factors))
        return Factors(*(backend.asarray(X / factor_scales, map.dtype) for X in own))

    def _placed_scales(self, map: FactoredMap, factors: Factors) -> Array:
        return _row(map, self.factor_scales(factors.U.shape[1] - map.biased, map.biased))


def scaled_problem(
    map: FactoredMap,
    b: Array | None,
    weights: Array | None,
    loss: Loss,
    reg: float | None,
    rank: int,
    solver: Solver[Any, Any],
    symmetric: bool = False,
) -> tuple[Problem, Units]:
    """Bring the measurements and the weights to a size of 1, and the penalty with them."""
    hooks = LossHooks(loss)
    is_summed_on_host = is_in_bytes(b) and weights is None and type(loss) is Squared
    if b is not None and not is_summed_on_host:
        b = map.backend.kept(b)
    mean_weight = 1.0
    heaviest = None
    uncapped = None
    if weights is not None:
        given = map.backend.asarray(weights)
        weights, mean_weight, heaviest = _scaled_weights(map, weights, solver.traits.caps_weights)
        if heaviest is not None and float(map.backend.largest(given)) > heaviest:
            uncapped = map.backend.to_float64(given) / mean_weight
        if b is not None:
            b = map.backend.xp.where(weights > 0, b, 0)
        if map.backend.smallest(weights) == float(map.backend.largest(weights)):
            weights = None
    if b is None:
        return Problem(map, Rescaled(None), loss, weights), Units(0.0, 1.0, mean_weight)

    hooks.check(b, weights)
    measured, mean, scale = _standardised(map, b, weights, loss, solver.traits.reads_raw_values)
    objective_unit = mean_weight * scale * (scale if hooks.degree == 2 else 1.0)
    per_residual = (scale if hooks.degree == 1 else 1.0) / mean_weight  # scale² / objective_unit
    per_factor = per_residual / scale
    problem = Problem(
        map,
        measured,
        hooks.fitted_to(measured.of(map.backend.sample(measured.raw)), scale),
        weights,
        symmetric=symmetric,
        uncapped=uncapped,
        factor_penalty_unit=per_factor,
        residual_penalty_unit=per_residual,
    )
    problem = replace(problem, ridge=ridge_for(problem, reg, rank, solver))
    return problem, Units(mean, scale, mean_weight, objective_unit, heaviest)


def ridge_for(problem: Problem, reg: float | None, rank: int, solver: Solver[Any, Any]) -> Array:
    """Put a user's penalty in the solver's units. None is zero, or leaves it to the method."""
    if reg is None or not (real_number("reg", reg) > 0 or solver.traits.chooses_penalty):
        return None
    units = [problem.factor_penalty_unit] * rank
    units += [problem.residual_penalty_unit] * problem.map.biased
    return _row(problem.map, reg * np.array([units]))


def _scaled_weights(
    map: FactoredMap, weights: Array, is_capped: bool
) -> tuple[Array, float, float | None]:
    """Return weights whose mean is 1 where they are not 0, their old mean, and any cap."""
    backend = map.backend
    xp = backend.xp
    precision = xp.finfo(map.dtype).dtype
    weights = backend.asarray(weights)
    if xp.isdtype(weights.dtype, "bool"):
        weights = xp.astype(weights, precision)
    heaviest = None
    if is_capped:
        ordered = xp.sort(backend.sample(weights))
        heaviest = _HEAVIEST * float(ordered[9 * (ordered.shape[0] - 1) // 10])
        weights = xp.minimum(xp.astype(weights, xp.float64), heaviest)
    mean = float(backend.total(weights)) / backend.count(xp.count_nonzero(weights))
    return xp.astype(weights / mean, precision, copy=False), mean, heaviest


def relative_residual(problem: Problem, fitted: Problem, units: Units, factors: Factors) -> float:
    """‖A(U Vᴴ) − b‖ / ‖b‖ for the user's b. `fitted` has the values that the factors stand for."""
    backend = problem.backend
    shift = units.mean / units.scale
    if fitted.measured.is_raw or not fitted.has_row_systems:
        (misfit,) = backend.floats(fitted.energy(fitted.residual(factors)))
    else:
        systems = fitted.sides[0].systems(
            factors.V, zero_row(backend, factors.V), fitted.map.biased
        )
        (misfit,) = backend.floats(backend.misfit(systems, factors.U))
    size = problem.size * (1 + shift**2)
    if problem.measured.is_raw:
        (size,) = backend.floats(problem.energy(problem.b + shift if shift else problem.b))
    return (misfit / (size or 1.0)) ** 0.5


def _standardised(
    map: FactoredMap, b: Array, weights: Array | None, loss: Loss, lazily: bool
) -> tuple[Rescaled, float, float]:
    """Give b a mean square of 1 and, with biases, a mean of 0. Also return its mean and scale."""
    backend = map.backend
    xp = map.backend.xp
    peak = float(backend.largest(b, of=abs))
    limits = xp.finfo(map.dtype)
    if peak and not float(limits.smallest_normal) * 1e3 < peak < float(limits.max) / 1e3:
        raise InputError(f"values of size {peak:g} are beyond {limits.dtype}; rescale them")
    if LossHooks(loss).degree is None:
        return Rescaled(backend.in_precision(b[:], map.dtype)), 0.0, 1.0
    if isinstance(b, Multiples) and b.dtype != limits.dtype:  # which any precision holds
        b = replace(b, dtype=np.dtype(limits.dtype))
    wider = xp.result_type(b.dtype, limits.dtype)
    if b.dtype != wider:
        b = xp.astype(b[:], wider)
    size = backend.count(b.shape[0]) if weights is None else float(backend.total(weights))
    mean = 0.0
    if map.biased and not isinstance(loss, Squared):  # the median, which outliers cannot drag
        ordered = xp.sort(backend.sample(b))
        mean = float(ordered[ordered.shape[0] // 2])
    elif map.biased:
        mean = float(backend.total(b if weights is None else weights * b)) / size
        mean = float(np.dtype(f"float{xp.finfo(b.dtype).bits}").type(mean))  # what is taken away
    if lazily and peak and weights is None and b.dtype == limits.dtype == map.dtype:
        spread = (float(backend.total(b, of=lambda x: ((x - mean) / peak) ** 2)) / size) ** 0.5
        # Kernels take biases from raw values, which must neither cancel nor leave the range.
        if spread > _LEAST_LAZY_SPREAD and 1 / _LAZY_RANGE < peak < _LAZY_RANGE:
            return Rescaled(backend.kept(b), mean, spread * peak), mean, spread * peak
    b = backend.asarray(b) - mean
    b /= peak or 1.0  # so that no square overflows
    b = backend.in_precision(b, map.dtype)
    spread = (float(backend.dots(b, weights=weights)[0, 0]) / size) ** 0.5
    b /= spread or 1.0
    return Rescaled(b), mean, (spread or 1.0) * (peak or 1.0)


def _row(map: FactoredMap, row: np.ndarray) -> Array:
    precision = map.backend.xp.finfo(map.dtype)
    return map.backend.asarray(np.minimum(row, precision.max / 1e3), precision.dtype)
