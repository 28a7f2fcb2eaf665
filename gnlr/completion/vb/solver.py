"""Variational Bayes, after Lim and Teh (2007): ALS sweeps that learn their own penalties.

The model is yᵢⱼ ~ N(uᵢ·vⱼ, σ² aᵢ bⱼ / wᵢⱼ), with a normal prior for each row of each factor. Each
row has a normal posterior, of which the mean and the diagonal variance are kept. A sweep lowers the
free energy in five steps:

1. the posteriors of U, given those of V, and then the reverse (`posterior_update`);
2. the noise σ²;
3. the noise scales a and b;
4. the priors, with both factors rotated to their principal axes (`prior_update`);
5. whatever the learners fit beside the factors, such as the effects of time.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnlr.backend import Array
from gnlr.backend.rows import damping
from gnlr.completion.vb.posterior_update import (
    Update,
    fetch_sums,
    new_noise_scales,
    solve_posterior,
    step_posterior,
)
from gnlr.completion.vb.prior import NO_PATTERN, PATTERN_SHRINKAGE, PosteriorSums
from gnlr.completion.vb.prior_update import Sweep, update_priors
from gnlr.errors import InputError
from gnlr.solvers.learner import FADED, NoiseScales, Posterior, Prior
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts.starts import sweep_start
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.row_rule import RowRule
from gnlr.solvers.side import BINS

# These were chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
FIRST_NOISE = 0.6
FIRST_PRIOR_VARIANCE = 1 / 8
START_SIZE = 0.12  # small, so that the first sweep does not fit noise

# These were chosen on synthetic matrices from 12 × 7 up, and on the tables of scikit-learn.
ANNEALED_NOISE = 0.01
ANNEALED_START_SIZE = 0.4

_DEAD = 100  # the size, in rounding errors, below which an exact fit drops a component
_WINDOW = 3  # sweeps, over which the change is taken
_HURRIED_WINDOW = 2  # for large data, whose objective is steadier
_LEAST_NOISE_FOR_STEPS = 0.02  # with less, the rows' systems may be ill-conditioned
_LEAST_NOISE_FOR_SCALES = 1e3  # rounding errors, below which a row's misfit is mostly those
_NEARLY_EXACT = 1e-5
_CROWDED = 0.15  # parameters for each entry
_MOST_ANNEALED = 30_000  # entries
_HIGHEST_CHOLESKY_RANK = 6  # up to which it is the faster


@dataclass(frozen=True)
class VBState(State):
    posteriors: tuple[Posterior, ...]  # of the rows, and of the columns
    noise: float  # the variance of an entry of weight 1
    by_cholesky: bool
    recent: tuple[float, ...] = ()  # the last few objectives, of sweeps of one kind
    sweeps: int = 0
    mean_noise_scale: float = 1.0  # by which the noise of an average entry exceeds `noise`
    live: int | None = None  # components, after which all are dead
    left: Problem | None = None  # to the factors, which follows from what was learned


@dataclass(frozen=True)
class VB(Method):
    """Variational Bayes, named "vb": the default for completion, with nothing to tune.

    Its objective is the free energy, and `tol` bounds the change in that for each entry. Small
    or unruly data is fitted by belief propagation, whose objective is the loss on left-out cells.
    """


@dataclass(frozen=True)
class VBSolver(Solver[VB, VBState]):
    traits = Traits(
        "vb",
        tol=2e-4,
        max_iter=500,
        biased_by_default=True,
        chooses_penalty=True,
        needs_penalty=True,
        caps_weights=True,
        reads_raw_values=True,
        objective_has_unit=False,
        vectors_held=3,
    )

    heeds_pattern: bool = True  # whether the cells that an id has say something of its prior mean
    scales_noise: bool = True  # whether each id has a noise scale

    @property
    def capabilities(self) -> set[Capability]:
        terms = {Capability.BIASES, Capability.EFFECTS, Capability.FEATURES}
        return terms | {Capability.EXPLICIT, Capability.LIKELIHOOD, Capability.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        passes = 2 if problem.sides[1].is_long(rank) else 3  # the directions are less plain
        size = ANNEALED_START_SIZE if _is_annealed(problem, rank) else START_SIZE
        return sweep_start(problem, rank, rng, size, passes)

    def begin(self, problem: Problem, start: Factors) -> VBState:
        backend = problem.backend
        width = start.U.shape[1]
        rank = width - problem.map.biased
        is_annealed = _is_annealed(problem, rank)
        noise = ANNEALED_NOISE if is_annealed else FIRST_NOISE

        ridge = problem.ridge
        if ridge is None:
            ridge = backend.asarray(
                np.full((1, width), noise / FIRST_PRIOR_VARIANCE), start.U.dtype
            )
        elif not backend.xp.all(ridge > 0):
            raise InputError("vb needs a penalty: leave reg unset, or use method='als' for reg=0")
        shrinkage = PATTERN_SHRINKAGE if self.heeds_pattern else NO_PATTERN
        prior = Prior(ridge, rhs=None, coefficients=None, shrinkage=shrinkage)
        certain = backend.xp.zeros((width, width), dtype=start.U.dtype)
        posteriors = tuple(
            Posterior(mean, unrotated=mean, variance_map=certain, binned=None, prior=prior)
            for mean in start
        )
        return VBState(
            start,
            objective=math.inf,
            change=math.inf,
            posteriors=posteriors,
            noise=problem.noise or noise,
            by_cholesky=is_annealed or rank <= _HIGHEST_CHOLESKY_RANK,
            learned=(None,) * len(self.learners),
        )

    def advance(self, problem: Problem, state: VBState) -> VBState:
        left = self.left_to_factors(problem, state)
        state = self._sweep(left, state)
        if not state.change:  # an exact fit leaves the learners nothing
            return replace(state, left=left)

        learned = list(state.learned)
        noise = state.noise * state.mean_noise_scale
        for k, learner in enumerate(self.learners):
            learned[k] = learner.refit(learned[k], left, state.posteriors, noise, state.sweeps)
            if learned[k] is not state.learned[k]:
                left = self.left_to_factors(problem, replace(state, learned=tuple(learned)))
        return replace(state, learned=tuple(learned), left=left)

    def left_to_factors(self, problem: Problem, state: VBState) -> Problem:
        if state.left is not None:
            return state.left
        for learner, learned in zip(self.learners, state.learned, strict=True):
            if learned is not None:
                problem = learner.left_to_factors(learned, problem)
        return problem

    def row_rule(self, problem: Problem, state: VBState) -> RowRule:
        backend = problem.backend
        priors = [each.prior for each in state.posteriors]
        coefficients = [
            None if prior.coefficients is None else backend.to_float64(prior.coefficients)
            for prior in priors
        ]
        variances = [backend.allgather(each.variance(backend)) for each in state.posteriors]
        rule = RowRule(
            ridges=[prior.ridge for prior in priors],
            priors=coefficients,
            noise=state.noise,
            variances=Factors(*variances),
        )
        if all(each.precision is None for each in state.posteriors):
            return rule
        scales = [each.noise_scales for each in state.posteriors if each.noise_scales]
        return rule._replace(
            noise_scales=Factors(*(backend.allgather(each.scales) for each in scales)),
            scale_priors=[each.shrinkage for each in scales],
        )

    def _sweep(self, problem: Problem, state: VBState) -> VBState:
        learned = list(state.learned)  # which the steps below bring up to date

        # 1. The posteriors.
        updates = self._update_posteriors(problem, state, learned)
        sums = fetch_sums(problem, updates, state.posteriors, state.noise)
        sums = problem.backend.broadcast_object(sums)
        costs = [x.complexity(y) for x, y in zip(self.learners, learned, strict=True) if y]

        # 2. The noise.
        learned_parameters = sum(parameters for parameters, _ in costs)
        noise = problem.noise or _noise_variance(problem, state, updates, sums, learned_parameters)
        rounding = (4 * damping(problem.epsilon, len(sums[0].spread))) ** 2
        is_exact = noise <= rounding
        noise = max(noise, rounding)

        # 3. The noise scales.
        noise_scales: list[NoiseScales | None] = [None, None]
        if self.scales_noise:
            noise_scales = _noise_scales(problem, state, updates, sums, noise)

        # 4. The priors.
        shrinkages = [each.prior.shrinkage for each in state.posteriors]
        is_hurried = problem.sides[0].is_large and not state.by_cholesky and state.sweeps >= 2
        sweep = Sweep(sums, shrinkages, state.noise, state.by_cholesky, is_hurried)
        posteriors, rotations, energy, live = update_priors(
            problem, updates, sweep, noise, noise_scales
        )
        self._rotate_learned(learned, rotations)
        self._add_learned_means(learned, posteriors)

        objective = energy + sum(each.scale_sums.log_scales / 2 - each.entropy for each in sums)
        objective += sum(divergence for _, divergence in costs)
        if not problem.noise:
            objective += problem.size / 2 * (math.log(2 * math.pi * noise) + 1)

        by_cholesky = state.by_cholesky or noise < _LEAST_NOISE_FOR_STEPS
        window = _HURRIED_WINDOW if is_hurried else _WINDOW
        recent = (*state.recent[-window:], objective) if by_cholesky == state.by_cholesky else ()
        if is_exact and state.change and problem.ridge is None:
            posteriors, selection = _without_dead_components(problem, posteriors)
            self._rotate_learned(learned, [selection, selection])
        return VBState(
            Factors(posteriors[0].mean, posteriors[1].mean),
            objective,
            change=0 if is_exact else _mean_change(recent) / problem.size,
            posteriors=tuple(posteriors),
            noise=noise,
            by_cholesky=by_cholesky,
            recent=recent,
            sweeps=state.sweeps + 1,
            mean_noise_scale=math.prod(each.scale_sums.scales / problem.size for each in sums),
            live=live if state.sweeps >= _WINDOW else None,
            learned=tuple(learned),
        )

    def _update_posteriors(
        self, problem: Problem, state: VBState, learned: list[Any]
    ) -> list[Update]:
        """Update the rows, and then the columns."""
        backend = problem.backend
        last_rows, last_columns = state.posteriors
        if not state.by_cholesky:
            rows = self._update(problem, state, learned, 0, last_columns.mean, last_columns.binned)
            variance = rows.binned(backend, state.noise)
        else:
            variance = last_columns.variance(backend)
            rows = self._update(problem, state, learned, 0, last_columns.mean, variance)
            precision = last_rows.precision
            variance = (
                state.noise if precision is None else state.noise / precision
            ) * rows.variance
        return [rows, self._update(problem, state, learned, 1, rows.mean, variance)]

    def _update(
        self,
        problem: Problem,
        state: VBState,
        learned: list[Any],
        side: int,
        other: Array,
        variance: Array,
    ) -> Update:
        """Update one side, given the other's means and their variances, which steps take binned."""
        backend = problem.backend
        cells = problem.sides[side]
        last = state.posteriors[side]
        if state.by_cholesky:
            rows = solve_posterior(problem, side, state.posteriors, other, variance)
        else:
            rows = step_posterior(
                problem, side, state.posteriors, other, variance, state.noise, state.live
            )
        mean = rows.solution
        misfit = rows.misfit
        if cells.weights is not cells.original_weights:  # those would tell the prior of the values
            neighbours = backend.sparse_product(cells.pattern, cells.original_weights, other, False)
            rows = rows._replace(neighbours=neighbours)

        # The prior is fitted to what the learners leave, in units of the rows' noise scales.
        precision = last.precision
        learners = {k: each for k, each in enumerate(self.learners) if each.side == side}
        if learners and precision is not None:
            rows = rows._replace(solution=last.unscaled(mean), misfit=misfit * precision[:, 0])
            precision = None
        for k, learner in learners.items():
            prior = last.prior
            if prior.rhs is not None:
                prior = prior._replace(rhs=last.unscaled(prior.rhs))
            learned[k], moved = learner.regress_rows(learned[k], rows, prior, state.noise)
            mean = last.scaled(moved)
            rows = rows._replace(solution=moved)
        for k, learner in learners.items():
            rows = rows._replace(solution=rows.solution - learner.prior_mean(learned[k]))

        sums = backend.moments(rows, cells.weighted_counts, cells.bins, BINS, precision)
        return Update(mean, rows.variance, rows.neighbours, sums, last.prior.ridge, misfit)

    def _rotate_learned(self, learned: list[Any], rotations: list[Array]) -> None:
        for k, learner in enumerate(self.learners):
            if learner.side is not None and rotations[learner.side] is not None:
                learned[k] = learner.rotated(learned[k], rotations[learner.side])

    def _add_learned_means(self, learned: list[Any], posteriors: list[Posterior]) -> None:
        """Add what each learner knows of the rows to the means of their priors."""
        for k, learner in enumerate(self.learners):
            if learner.side is None:
                continue
            posterior = posteriors[learner.side]
            prior = posterior.prior
            rhs = posterior.scaled(learner.prior_mean(learned[k], prior.ridge))
            if prior.rhs is not None:
                rhs = prior.rhs + rhs
            posteriors[learner.side] = posterior._replace(prior=prior._replace(rhs=rhs))


def _is_annealed(problem: Problem, rank: int) -> bool:
    """Whether to start from a close fit, and let the noise rise.

    A first guess of much noise drops real components for good where ids have few cells for the
    rank. The other way takes more sweeps, so it is for data that is small, or is a narrow table.
    """
    shape = problem.map.shape
    size = problem.size
    is_crowded = rank * sum(shape) > _CROWDED * size
    is_narrow = min(shape) <= 2 * rank and size > _CROWDED * math.prod(shape)
    return problem.noise is None and is_crowded and (is_narrow or size <= _MOST_ANNEALED)


def _noise_variance(
    problem: Problem,
    state: VBState,
    updates: list[Update],
    sums: list[PosteriorSums],
    learned_parameters: float,
) -> float:
    """Find the variance of an entry that minimises the free energy.

        σ² = (Σ w (y − u·v)² + σ²_old · p) / n

    Here p is the number of parameters that the data determines.
    """
    rows, columns = sums

    # The last half sweep's misfit is expected over U, so it already holds the rows' part of p.
    misfit = columns.misfit + problem.map.biased * float(rows.binned[:, -1].sum())
    if problem.resolves(misfit) and state.noise > _NEARLY_EXACT:
        return (misfit + state.noise * (columns.parameters + learned_parameters)) / problem.size

    misfit = _precise_misfit(problem, Factors(updates[0].mean, updates[1].mean), state.posteriors)
    parameters = rows.parameters + columns.parameters + learned_parameters
    noise = (misfit + state.noise * parameters) / problem.size
    if state.noise < _NEARLY_EXACT and parameters < 0.95 * problem.size:
        # MacKay's update has the same fixed point, and falls as fast as the residual does.
        return min(noise, misfit / (problem.size - parameters))
    return noise


def _precise_misfit(problem: Problem, means: Factors, posteriors: tuple[Posterior, ...]) -> float:
    """Sum the squared residuals themselves, each over its two noise scales."""
    backend = problem.backend
    rows = problem.sides[0]
    row_precision, column_precision = (
        backend.xp.ones_like(side.weighted_counts) if each.precision is None else each.precision
        for side, each in zip(problem.sides, posteriors, strict=True)
    )
    squares = rows.weigh(problem.residual(means) ** 2)
    by_row = backend.sparse_product(rows.pattern, squares, column_precision, biased=False)
    (misfit,) = backend.floats(backend.dot(row_precision, by_row))
    return misfit


def _noise_scales(
    problem: Problem, state: VBState, updates: list[Update], sums: list[PosteriorSums], noise: float
) -> list[NoiseScales | None]:
    last = [each.noise_scales for each in state.posteriors]
    is_resolved = noise > _LEAST_NOISE_FOR_SCALES * problem.epsilon or last[0] is None
    if problem.ridge is None and problem.noise is None and is_resolved:
        return [new_noise_scales(problem, side, updates[side], sums[side]) for side in (0, 1)]
    if noise < _NEARLY_EXACT**2:  # then they tell only how fast each row converged
        return [each and each._replace(shrinkage=FADED) for each in last]
    return last


def _mean_change(objectives: tuple[float, ...]) -> float:
    """A rotation can raise the objective, so one change may be small, or large, by chance."""
    steps = len(objectives) - 1
    if steps > 1:
        return abs(objectives[-1] - objectives[0]) / steps
    return math.inf


def _without_dead_components(
    problem: Problem, posteriors: list[Posterior]
) -> tuple[list[Posterior], Array]:
    """Drop the components that are only rounding. Also return the matrix that selects the rest."""
    xp = problem.backend.xp
    width = posteriors[0].mean.shape[1]
    U_sizes, V_sizes = (problem.backend.total(each.mean**2, axis=0) for each in posteriors)
    is_alive = (_DEAD * problem.epsilon) ** 2 * math.prod(problem.map.shape) < U_sizes * V_sizes
    is_alive[0] = True
    is_alive[-1] |= problem.map.biased
    (kept,) = xp.nonzero(is_alive)
    kept_features = xp.concat([xp.arange(2), kept + 2])

    def cut(array: Array) -> Array:
        return xp.take(array, kept, axis=-1)

    def narrow(old: Posterior) -> Posterior:
        prior = old.prior._replace(
            ridge=cut(old.prior.ridge),
            rhs=cut(old.prior.rhs),
            coefficients=cut(xp.take(old.prior.coefficients, kept_features, axis=0)),
        )
        return old._replace(
            mean=cut(old.mean),
            variance_map=cut(old.variance_map),
            binned=cut(old.binned),
            prior=prior,
        )

    return [narrow(each) for each in posteriors], cut(xp.eye(width, dtype=problem.map.dtype))
