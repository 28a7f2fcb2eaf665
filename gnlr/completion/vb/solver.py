"""Variational Bayes, after Lim and Teh (2007): ALS sweeps that learn their own penalties.

Each row of a factor has a normal posterior, of which the mean and the diagonal variance are
kept. After each sweep, the noise and the priors are fitted to the posteriors. A sweep takes a step
of conjugate gradients for each row, or else solves it by Cholesky.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnlr.backend import Array
from gnlr.backend.rows import damping
from gnlr.completion.vb.posterior_update import Update, fetched, new_levels, refined, solved
from gnlr.completion.vb.prior import PATTERN_SHRINKAGE, PosteriorSums
from gnlr.completion.vb.prior_update import Sweep, settle
from gnlr.errors import InputError
from gnlr.solvers.learner import FADED, Posterior, Prior
from gnlr.solvers.loop import Method, Solver, State, Traits
from gnlr.solvers.parts.starts import sweep_start
from gnlr.solvers.problem import Demand, Factors, Problem
from gnlr.solvers.row_rule import RowRule
from gnlr.solvers.side import BINS

# Chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
FIRST_NOISE = 0.6
FIRST_PRIOR_VARIANCE = 1 / 8
VB_START_SIZE = 0.12

# Chosen by trial on synthetic ones from 12 × 7 up, and the tables that come with scikit-learn.
ANNEALED_NOISE = 0.01
ANNEALED_START_SIZE = 0.4


_DEAD = 100  # the size, in rounding errors, below which an exact fit drops a component
_WINDOW = 3  # sweeps, over which the change is taken
_LEAST_NOISE_FOR_STEPS = 0.02  # with less, the rows' systems may be ill-conditioned
_LEAST_NOISE_FOR_LEVELS = 1e3  # rounding errors, below which a row's misfit is mostly those
_NEARLY_EXACT = 1e-5
# Parameters for each entry; entries.
_CROWDED = 0.15
_MOST_ANNEALED = 30_000
_HIGHEST_CHOLESKY_RANK = 6  # up to which it is the faster


@dataclass(frozen=True)
class VBState(State):
    sides: tuple[Posterior, ...]
    noise: float  # the variance of an entry of weight 1
    by_cholesky: bool
    recent: tuple[float, ...] = ()  # the last few objectives, of sweeps of one kind
    sweeps: int = 0
    mean_level: float = 1.0  # by which the noise of an average entry exceeds `noise`
    live: int | None = None  # components, after which all are dead
    left: Problem | None = None  # to the factors, which follows from what was learned


@dataclass(frozen=True)
class VB(Method):
    """Variational Bayes, named "vb": the default for completion, with nothing to tune.

    Its objective is the free energy, and `tol` bounds the change in that for each entry.

    Examples
    --------
    >>> method = gnlr.solvers.VB()
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method=method).result.converged
    True
    """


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

    @property
    def abilities(self) -> set[Demand]:
        terms = {Demand.BIASES, Demand.EFFECTS, Demand.FEATURES}
        return terms | {Demand.EXPLICIT, Demand.LIKELIHOOD, Demand.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        passes = 2 if problem.sides[1].is_long(rank) else 3  # the directions are less plain
        size = ANNEALED_START_SIZE if _is_annealed(problem, rank) else VB_START_SIZE
        return sweep_start(problem, rank, rng, size, passes)

    def begin(self, problem: Problem, start: Factors) -> VBState:
        backend = problem.backend
        xp = problem.backend.xp
        ridge = problem.ridge
        width = start.U.shape[1]
        dtype = start.U.dtype
        is_annealed = _is_annealed(problem, width - problem.map.biased)
        noise = ANNEALED_NOISE if is_annealed else FIRST_NOISE
        if ridge is None:
            ridge = backend.asarray(np.full((1, width), noise / FIRST_PRIOR_VARIANCE), dtype)
        elif not xp.all(ridge > 0):
            raise InputError("vb needs a penalty: leave reg unset, or use method='als' for reg=0")
        prior = Prior(ridge, None, None, PATTERN_SHRINKAGE)
        certain = xp.zeros((width, width), dtype=dtype)
        sides = tuple(Posterior(mean, mean, certain, None, prior) for mean in start)
        by_cholesky = is_annealed or width - problem.map.biased <= _HIGHEST_CHOLESKY_RANK
        noise = problem.noise or noise
        nothing = (None,) * len(self.learners)
        return VBState(start, math.inf, math.inf, sides, noise, by_cholesky, learned=nothing)

    def advance(self, problem: Problem, state: VBState) -> VBState:
        left = self.left_to_factors(problem, state)
        state = self._swept(left, state)
        learned = list(state.learned)
        for k, learner in enumerate(self.learners if state.change else ()):
            noise = state.noise * state.mean_level
            learned[k] = learner.refitted(learned[k], left, state.sides, noise, state.sweeps)
            if learned[k] is not state.learned[k]:
                left = self.left_to_factors(problem, replace(state, learned=tuple(learned)))
        return replace(state, learned=tuple(learned), left=left)

    def left_to_factors(self, problem: Problem, state: VBState) -> Problem:
        for learner, learned in zip(self.learners, state.learned, strict=True):
            if state.left is None and learned is not None:
                problem = learner.left_to_factors(learned, problem)
        return state.left or problem

    def row_rule(self, problem: Problem, state: VBState) -> RowRule:
        backend = problem.backend
        priors = [each.prior for each in state.sides]
        variances = Factors(*(backend.allgather(each.variance(backend)) for each in state.sides))
        means = [
            x.coefficients if x.coefficients is None else backend.doubled(x.coefficients)
            for x in priors
        ]
        rule = RowRule([each.ridge for each in priors], False, means, state.noise, variances)
        if all(each.precision is None for each in state.sides):
            return rule
        known = [each.levels for each in state.sides if each.levels]
        levels = Factors(*(backend.allgather(each.factors) for each in known))
        return rule._replace(levels=levels, level_priors=[each.shrinkage for each in known])

    def _swept(self, problem: Problem, state: VBState) -> VBState:
        backend = problem.backend
        size = problem.size
        learned = list(state.learned)
        updates = self._updates(problem, state, learned)
        sums = backend.broadcast_object(fetched(problem, updates, state.sides, state.noise))
        costs = [x.complexity(y) for x, y in zip(self.learners, learned, strict=True) if y]
        noise = problem.noise or _noise(problem, state, updates, sums, sum(x for x, _ in costs))
        rounding = (4 * damping(problem.epsilon, len(sums[0].spread))) ** 2
        exact = noise <= rounding
        noise = max(noise, rounding)

        levels = [each.levels for each in state.sides]
        is_resolved = noise > _LEAST_NOISE_FOR_LEVELS * problem.epsilon or levels[0] is None
        if problem.ridge is None and problem.noise is None and is_resolved:
            levels = [new_levels(problem, own, updates[own], sums[own]) for own in (0, 1)]
        elif noise < _NEARLY_EXACT**2:  # then they are only of how fast each row converged
            levels = [each and each._replace(shrinkage=FADED) for each in levels]
        shrinkages = [each.prior.shrinkage for each in state.sides]
        last = Sweep(sums, shrinkages, state.noise, state.by_cholesky)
        sides, rotations, energy, live = settle(problem, updates, last, noise, levels)
        self._follow(rotations, learned, sides)

        objective = energy + sum(x.levels.log_levels / 2 - x.entropy for x in sums)
        objective += sum(divergence for _, divergence in costs)
        objective += 0 if problem.noise else size / 2 * (math.log(2 * math.pi * noise) + 1)
        recent = (*state.recent[-_WINDOW:], objective)
        by_cholesky = state.by_cholesky or noise < _LEAST_NOISE_FOR_STEPS
        if by_cholesky != state.by_cholesky:
            recent = ()
        change = 0 if exact else _mean_change(recent) / size
        if exact and state.change and problem.ridge is None:
            sides, selection = _without_dead_components(problem, sides)
            self._follow([selection] * 2, learned)
        rest = (
            by_cholesky,
            recent,
            state.sweeps + 1,
            math.prod(x.levels.levels / size for x in sums),
            live if state.sweeps >= _WINDOW else None,
        )
        factors = Factors(sides[0].mean, sides[1].mean)
        return VBState(factors, objective, change, (*sides,), noise, *rest, learned=(*learned,))

    def _updates(self, problem: Problem, state: VBState, learned: list[Any]) -> list[Update]:
        """The rows, and then the columns. `learned` is brought up to date."""
        backend = problem.backend
        sides = state.sides
        noise = state.noise

        def update(own: int, other: Array, variance: Array) -> Update:
            """The prior is fitted to what the learners leave, in units of the rows' levels."""
            side = problem.sides[own]
            last = sides[own]
            given = problem, own, sides, other, variance
            rows = found = (
                solved(*given) if state.by_cholesky else refined(*given, noise, state.live)
            )
            mean = found.solution
            precision = last.precision
            if side.weights is not side.given_weights:  # those would tell the prior of the values
                neighbours = backend.sparse_product(side.pattern, side.given_weights, other, False)
                rows = rows._replace(neighbours=neighbours)
            own_learners = [(k, each) for k, each in enumerate(self.learners) if each.side == own]
            if own_learners and precision is not None:
                misfit = found.misfit * precision[:, 0]
                precision = None
                rows = rows._replace(solution=last.scaled(mean, -1), misfit=misfit)
            for k, each in own_learners:
                pull = None if last.prior.pull is None else last.scaled(last.prior.pull, -1)
                learned[k], moved = each.regressed(
                    learned[k], rows, last.prior._replace(pull=pull), noise
                )
                mean = last.scaled(moved)
                rows = rows._replace(solution=moved)
            for k, each in own_learners:
                rows = rows._replace(solution=rows.solution - each.prior_mean(learned[k]))
            sums = backend.moments(rows, side.mass, side.bins, BINS, precision)
            return Update(
                mean, rows.variance, rows.neighbours, sums, last.prior.ridge, found.misfit
            )

        if not state.by_cholesky:
            rows = update(0, sides[1].mean, sides[1].binned)
            return [rows, update(1, rows.mean, rows.binned(backend, noise))]
        rows = update(0, sides[1].mean, sides[1].variance(backend))
        precision = sides[0].precision
        unit = noise if precision is None else noise / precision
        return [rows, update(1, rows.mean, unit * rows.variance)]

    def _follow(
        self, rotations: list[Array], learned: list[Any], sides: list[Posterior] | None = None
    ) -> None:
        """Rotates what was learned with its factor, and adds its means to these new priors."""
        for k, learner in enumerate(self.learners):
            own = learner.side
            if own is not None and rotations[own] is not None:
                learned[k] = learner.rotated(learned[k], rotations[own])
            if own is not None and sides is not None:
                prior = sides[own].prior
                pull = sides[own].scaled(learner.prior_mean(learned[k], prior.ridge))
                if prior.pull is not None:
                    pull = prior.pull + pull
                sides[own] = sides[own]._replace(prior=prior._replace(pull=pull))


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


def _noise(
    problem: Problem, state: VBState, updates: list[Update], sums: list[PosteriorSums], more: float
) -> float:
    """`more` are the parameters of the learners."""
    backend = problem.backend
    rows, columns = sums
    misfit = columns.misfit + problem.map.biased * float(np.sum(rows.binned[:, -1]))
    if problem.resolves(misfit) and state.noise > _NEARLY_EXACT:
        return (misfit + state.noise * (columns.parameters + more)) / problem.size
    side = problem.sides[0]
    parameters = rows.parameters + columns.parameters + more
    squares = side.weigh(problem.residual(Factors(updates[0].mean, updates[1].mean)) ** 2)
    by_row, by_column = (
        backend.xp.ones_like(own.mass) if each.precision is None else each.precision
        for own, each in zip(problem.sides, state.sides, strict=True)
    )
    (misfit,) = backend.floats(
        backend.dot(by_row, backend.sparse_product(side.pattern, squares, by_column, False))
    )
    noise = (misfit + state.noise * parameters) / problem.size
    # MacKay's update has the same fixed point, and falls as fast as the residual does.
    is_determined = state.noise < _NEARLY_EXACT and parameters < 0.95 * problem.size
    if is_determined:
        return min(noise, misfit / (problem.size - parameters))
    return noise


def _mean_change(objectives: tuple[float, ...]) -> float:
    """A rotation can raise the objective, so one change may be small, or large, by chance."""
    steps = len(objectives) - 1
    if steps > 1:
        return abs(objectives[-1] - objectives[0]) / steps
    return math.inf


def _without_dead_components(
    problem: Problem, sides: list[Posterior]
) -> tuple[list[Posterior], Array]:
    """Also gives the matrix that selects the rest."""
    xp = problem.backend.xp
    width = sides[0].mean.shape[1]
    U, V = (problem.backend.total(each.mean**2, axis=0) for each in sides)
    alive = (_DEAD * problem.epsilon) ** 2 * math.prod(problem.map.shape) < U * V
    alive[0] = True
    alive[-1] |= problem.map.biased
    (kept,) = xp.nonzero(alive)

    def cut(array: Array) -> Array:
        return xp.take(array, kept, axis=-1)

    def narrowed(old: Posterior) -> Posterior:
        ridge, pull, coefficients, shrinkage = old.prior
        coefficients = xp.take(coefficients, xp.concat([xp.arange(2), kept + 2]), axis=0)
        prior = Prior(cut(ridge), cut(pull), cut(coefficients), shrinkage)
        return Posterior(
            cut(old.mean), old.unrotated, cut(old.variance_map), cut(old.binned), prior, old.levels
        )

    return [*map(narrowed, sides)], cut(xp.eye(width, dtype=problem.map.dtype))
