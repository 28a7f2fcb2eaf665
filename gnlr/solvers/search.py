"""The rank and the penalty of any problem, chosen by measurements that are held out.

The search follows a falling penalty λ on the singular values s of U Vᴴ,

    (λ²/2μ) Σ log(1 + 2μ s / λ)

where μ is the mean squared gain of the operator. That is the nuclear norm for weak components, and
shrinks strong ones only as much as noise has swollen them (Gavish and Donoho 2017). On balanced
factors its slope is a ridge for each component,

    ridge = λ / (1 + 2μ s / λ)

so `gn` can minimise it. Each stage lowers λ, adds the directions in which the gradient exceeds λ,
and takes a few steps. The stage that best predicts the held-out measurements is chosen.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array
from gnlr.losses import L1, Envelope, Squared, typical_size
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.gn import GN, GNSolver
from gnlr.solvers.parts import directions
from gnlr.solvers.parts.balance import balanced, inner
from gnlr.solvers.parts.staged_start import leading_triplets, side_by_side
from gnlr.solvers.parts.starts import BIAS_SHRINKAGE, random_factor
from gnlr.solvers.parts.subspace import Triplets
from gnlr.solvers.problem import Factors, Problem

FEWEST_MEASUREMENTS = 100  # with fewer, a tenth of them can judge nothing

# These were chosen on synthetic problems of many operators, shapes, spectra and levels of noise.
_HELD_OUT = 0.1
_HEAVIEST = 3.0  # times the median weight, lest a few measurements make all of the gradient
_FALL = 0.7  # of λ, in a stage that adds components
_SLACK = 0.5  # times λ: a gradient below this is mostly the penalty's own doing
_PATIENCE = 2  # stages that gain nothing
_NOTABLE = 0.01  # the gain of a stage, as a share of the held-out loss
_SURE = 1.5  # standard errors, by which more components must be better
_TIE = 1.0  # standard errors, by which a lower penalty may be worse
_SETTLED = 0.01  # the gain of a step, as a share of the energy of the gradient
_FADED = 0.05  # μ s / λ, below which a component is dropped
_FIRM = 1.5  # μ s / λ, above which it can do with no penalty
_MOST_STEPS = 40  # in a stage
_MOST_STAGES = 100
_FEWEST_ADDED = 2


class Stage(NamedTuple):
    """All is in the solver's units."""

    factors: Factors
    values: np.ndarray  # the singular values, the highest first
    penalty: float  # λ
    smoothing: float  # by which a loss with no gradient was multiplied, and else 1
    residual: Array


class Choice(NamedTuple):
    factors: Factors
    ridge: np.ndarray | None  # one row, as wide as a factor; None if the data is exact
    held_out_energy: float  # Σ w r² of the held-out measurements, over their Σ w
    first_penalty: float  # at which the search began, and which no further component could pay


def search(
    problem: Problem, most: int, rng: np.random.Generator, start: Factors | None = None
) -> Choice:
    """Choose up to `most` components, and their ridge. The problem has none."""
    path = Path(problem, most, rng)
    first = path.following(path.first(start))
    best = _best_stage(path, first)
    ridge = None if path.is_exact(best) else path.ridge(best) / best.smoothing
    first_penalty = first.penalty / (_FALL * first.smoothing)
    return Choice(best.factors, ridge, path.held_out_energy(best), first_penalty)


def firm_components(problem: Problem, most: int, rng: np.random.Generator) -> Factors:
    """Choose them for a fit that will have no penalty, in which weak ones would do harm."""
    path = Path(problem, most, rng)
    return path.without_weak(_best_stage(path, path.following(path.first(None))))


def _best_stage(path: "Path", first: Stage) -> Stage:
    best = last = first
    failures = 0
    for _ in range(_MOST_STAGES):
        if path.is_exact(last):
            return last
        stage = path.following(last)
        gain, doubt = path.gain(best, stage)
        is_wider = _rank(stage) > _rank(best)
        if gain > (_SURE * doubt if is_wider else -_TIE * doubt):
            best = stage
        is_better = gain > 0 and path.gain(last, stage)[0] > _NOTABLE * path.scale(stage)
        failures = 0 if is_better else failures + 1
        if failures >= _PATIENCE:
            break
        last = stage
    return best


def _rank(stage: Stage) -> int:
    return len(stage.values)


class Path:
    """The stages of one problem, of which a tenth of the measurements have been given no weight."""

    def __init__(self, problem: Problem, most: int, rng: np.random.Generator) -> None:
        backend = problem.backend
        xp = backend.xp
        if problem.weights is not None:
            heaviest = _HEAVIEST * typical_size(backend.sample(problem.weights))
            problem = replace(problem, weights=xp.minimum(problem.weights, heaviest))
        self._most = most
        self._rng = rng
        self._biased = problem.map.biased
        self._map = problem.map
        if isinstance(problem.map, SampledMap) and self._biased:
            self._map = SampledMap(backend, problem.map.pattern, problem.precision)
        self._solver = GNSolver(GN(direction=directions.kind_for(problem, min(most, 8))))

        unbiased = replace(problem, map=self._map)
        U, V = (random_factor(unbiased, side, 2, rng) for side in (0, 1))
        is_held_out = _held_out(xp, self._map.apply(*unbiased.paired(U, V)))
        held_out = problem.weigh(xp.astype(is_held_out, problem.precision))
        fitted = problem.weigh(xp.astype(~is_held_out, problem.precision))
        self._held_out = replace(problem, weights=held_out)
        self._fitted = replace(problem, weights=fitted)

        energy, size = backend.floats(
            self._fitted.energy(self._map.apply(U, V)),
            inner(backend, Factors(U, V), Factors(U, V)),
        )
        curvature = problem.loss.smoothness if problem.is_smooth else 1.0
        self._gain = curvature * energy / size or 1.0  # μ

    def first(self, start: Factors | None) -> Stage:
        problem = self._fitted
        if start is None:
            U, V = (
                problem.backend.xp.zeros_like(
                    random_factor(problem, side, 1 + self._biased, self._rng)
                )
                for side in (0, 1)
            )
            start = problem.paired(U, V)
        factors, values = balanced(problem, start)
        stage = Stage(factors, values, math.inf, 1.0, problem.residual(factors))
        if not values.any():
            return stage
        # A rough start has a large gradient, and a λ of that size would undo it.
        unpenalised = self._settled(self._smoothed(stage.residual)[0], stage._replace(penalty=0.0))
        return unpenalised._replace(penalty=math.inf)

    def following(self, last: Stage) -> Stage:
        problem, smoothing = self._smoothed(last.residual)
        if type(self._fitted.loss) is L1:
            problem = _as_least_squares(problem, last.residual, smoothing)
        live = int(np.count_nonzero(last.values))
        room = min(self._most - live, max(live, _FEWEST_ADDED))
        descent = -problem.weigh(problem.loss_gradient(last.residual))
        found = leading_triplets(replace(problem, map=self._map), descent, max(room, 1), self._rng)
        strengths = np.array(problem.backend.floats(found.values[: max(room, 1)]))

        factors = last.factors
        penalty = _FALL * min(strengths[0], last.penalty)
        if live and strengths[0] < _SLACK * last.penalty:
            penalty = strengths[0]
        count = int(np.count_nonzero(strengths[:room] > penalty))
        if count:
            factors = self._widened(problem, factors, found, count, penalty)

        stage = self._tidied(last._replace(penalty=penalty, smoothing=smoothing), factors)
        return self._settled(problem, stage)

    def ridge(self, stage: Stage) -> np.ndarray:
        penalty = stage.penalty
        ridge = penalty / (1 + 2 * self._gain * stage.values / (penalty or 1.0))
        if self._biased:
            problem, _ = self._smoothed(stage.residual)
            noise = self._gradient_energy(problem, stage.residual) / problem.size
            ridge = np.append(ridge, [BIAS_SHRINKAGE * noise])
        return ridge[None, :]

    def without_weak(self, stage: Stage) -> Factors:
        return balanced(self._fitted, stage.factors, least=_FIRM * stage.penalty / self._gain)[0]

    def gain(self, earlier: Stage, later: Stage) -> tuple[float, float]:
        """The fall in the held-out loss from one stage to another, and its standard error."""
        problem = self._held_out
        before, after = (
            problem.loss.value(x.residual + problem.b, problem.b) for x in (earlier, later)
        )
        falls = problem.weigh(before - after)
        gain, squares = problem.backend.floats(
            problem.backend.total(falls), problem.backend.squared_norm(falls)
        )
        return gain, max(squares - gain**2 / max(problem.size, 1), 0.0) ** 0.5

    def scale(self, stage: Stage) -> float:
        """The held-out loss, less what outliers and constants add to it."""
        smooth, smoothing = self._smoothed(stage.residual)
        held_out = replace(smooth, weights=self._held_out.weights)
        return self._gradient_energy(held_out, stage.residual) / (2 * smoothing)

    def held_out_energy(self, stage: Stage) -> float:
        problem = self._held_out
        backend = problem.backend
        energy, weight = backend.floats(
            problem.energy(stage.residual), backend.total(problem.weights)
        )
        return energy / (weight or 1.0)

    def is_exact(self, stage: Stage) -> bool:
        """With a loss that expects outliers, it is enough that most measurements are met."""
        problem = self._held_out
        least = max(1e-9, 100 * problem.epsilon)
        if problem.is_least_squares:
            return self.held_out_energy(stage) < least**2
        return typical_error(problem, stage.residual) < least * typical_error(problem, problem.b)

    def _smoothed(self, residual: Array) -> tuple[Problem, float]:
        """A loss with no gradient is rounded off, over about the size of a typical error."""
        problem = self._fitted
        if problem.is_smooth:
            return problem, 1.0
        error = typical_error(problem, residual) or problem.epsilon
        slope = problem.slope_over(error)
        smoothing = error / (slope or 1.0)
        return replace(problem, loss=Envelope(problem.loss, smoothing)), smoothing

    def _widened(
        self, problem: Problem, factors: Factors, found: Triplets, count: int, penalty: float
    ) -> Factors:
        """Add components, each of about the size at which its gradient has fallen to λ."""
        backend = problem.backend
        U, V = problem.paired(*found.factors(backend, count, shrinkage=penalty))
        energy, size = backend.floats(
            problem.energy(self._map.apply(U, V)),
            inner(backend, Factors(U, V), Factors(U, V)),
        )
        root = (size / (problem.loss.smoothness * energy or 1.0)) ** 0.5
        return side_by_side(problem, problem.paired(root * U, root * V), factors)

    def _tidied(self, stage: Stage, factors: Factors) -> Stage:
        least = _FADED * stage.penalty / self._gain
        factors, values = balanced(self._fitted, factors, least=least)
        return stage._replace(factors=factors, values=values)

    def _settled(self, problem: Problem, stage: Stage) -> Stage:
        """Take steps until they gain little."""
        ridge = problem.backend.asarray(self.ridge(stage), problem.precision)
        problem = replace(problem, ridge=ridge)
        state = self._solver.begin(problem, stage.factors)
        for _ in range(_MOST_STEPS):
            last = state
            with np.errstate(all="ignore"):  # as in any run
                state = self._solver.advance(problem, state)
            if not math.isfinite(state.objective):
                state = last
                break
            energy = self._gradient_energy(problem, state.residual)
            if not last.objective - state.objective > _SETTLED * energy / 2:
                break
        return self._tidied(stage._replace(residual=state.residual), state.factors)

    def _gradient_energy(self, problem: Problem, residual: Array) -> float:
        """For plain squares this is twice the misfit. Outliers cannot swell it."""
        gradient = problem.weigh(problem.loss_gradient(residual))
        (energy,) = problem.backend.floats(problem.backend.squared_norm(gradient))
        return energy / problem.loss.smoothness


def _as_least_squares(problem: Problem, residual: Array, corner: float) -> Problem:
    """Weigh the squares so as to touch the smoothed L1 loss here. Steps then cost a fifth."""
    shares = corner / problem.backend.xp.maximum(abs(residual), corner)
    return replace(problem, loss=Squared(), weights=problem.weigh(shares))


def _held_out(xp: Any, measured: Array) -> Array:
    """Pick a tenth by the digits of the measurements of a random matrix.

    Two measurements that say the same thing have the same size there, and so go together. Such are
    a repeated entry, the mirror image of one in a symmetric matrix, and opposite frequencies.
    """
    digits = 16 * xp.log(abs(measured) + 1e-30)
    return digits - xp.floor(digits) < _HELD_OUT


def typical_error(problem: Problem, residual: Array) -> float:
    """The median size, among the measurements that have any weight."""
    backend = problem.backend
    sample = backend.sample(residual)
    if problem.weights is not None:
        sample = backend.xp.where(backend.sample(problem.weights) > 0, sample, 0.0)
    return typical_size(sample) if backend.xp.any(sample != 0) else 0.0
