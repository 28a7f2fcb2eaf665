"""The careful way to fit the model of `vb`: belief propagation, with whole covariances.

It knows the error that it would make on each cell if that were left out, at the cost of no second
fit. With the weight w and the `doubts` a and b, that is

    e = (y − ū·v̄) (1 + w (a + b))

So it can tell a gross error from a cell that it has merely failed to fit, and is not taken in by a
row that it has learned by heart. A sweep has four steps:

1. the beliefs of U, given those of V, and then the reverse (`beliefs`);
2. the noise of each cell (`cell_noise`);
3. the priors, with both factors rotated to their principal axes (`components`);
4. more spare components, if too few are left.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnlr.backend import Array, Rescaled, on_host
from gnlr.completion.vb.beliefs import Beliefs, propagated
from gnlr.completion.vb.cell_noise import CellNoise, first_noise, noise_for_intervals, refitted
from gnlr.completion.vb.components import SEED, with_new_priors, with_spares
from gnlr.completion.vb.solver import VB, VBSolver
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.loop import Solver, State
from gnlr.solvers.parts import symmetric
from gnlr.solvers.parts.starts import random_factor, with_zero_biases
from gnlr.solvers.problem import Capability, Factors, Problem
from gnlr.solvers.row_rule import RowRule

# These were chosen on synthetic matrices, and on the tables that come with scikit-learn.
_FIRST_RANK = 4
_FEWEST_SPARE = 2
_LIVE = 0.15  # the strength from which a component is no longer spare
_FIRM = 0.9  # and from which an exact fit keeps it
_PATIENCE = 6  # sweeps, in which new components find their direction
_HUGE = 5.0  # times the variance of the values, from which an id's noise widens its prior
_TIES = 0.3  # the share of equal values from which the others may not be called outliers
_WINDOW = 4  # sweeps, over which the change is taken
_LONG_WINDOW = 15
_GROWTH = 0.1  # the change that a weak component counts for, if it gains a strength of 1

_MEDIAN_DEVIATION = 0.6745  # of a normal variable
_SCALE_FREEDOM = 16.0  # of the prior for the noise scale of an id that is folded in


@dataclass(frozen=True)
class PropagationState(State):
    """Its objective is minus the logarithm of the density of the left-out errors."""

    beliefs: tuple[Beliefs, ...]  # of the rows, and of the columns
    noise: CellNoise
    errors: Array  # (cells,): e
    spread: float  # the variance of the bulk of the values
    rank: int  # that the factors are padded to
    strengths: tuple[float, ...]  # of each component
    is_exact: bool = False
    waited: int = 0  # sweeps, since components were last added
    sweeps: int = 0
    recent: tuple[float, ...] = ()  # the last few objectives
    cells: Problem | None = None  # in float64 and with no biases, which follows from the data


@dataclass(frozen=True)
class PropagationSolver(Solver[VB, PropagationState]):
    traits = VBSolver.traits._replace(max_iter=1000, vectors_held=40)

    is_robust: bool = True  # whether the noise may differ between ids, and have outliers
    highest_rank: int = 0  # if the rank may grow past that of the start

    @property
    def capabilities(self) -> set[Capability]:
        return {Capability.BIASES, Capability.EXPLICIT, Capability.DISTRIBUTED}

    def default_start(self, problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
        return with_zero_biases(problem, *(random_factor(problem, k, rank, rng) for k in (0, 1)))

    def begin(self, problem: Problem, start: Factors) -> PropagationState:
        """The start only gives the first spare components their directions.

        So nothing has been fitted to an outlier before the cells are first weighed.
        """
        cells = _in_double_precision(problem)
        backend = cells.backend
        xp = backend.xp
        biased = problem.map.biased
        sample = on_host(backend.sample(cells.b))
        centre = float(np.median(sample)) * biased
        distances = abs(sample - centre)
        has_outliers = self.is_robust and np.unique_counts(sample).counts.max() < _TIES * len(
            sample
        )
        if has_outliers:
            spread = float(np.median(distances) / _MEDIAN_DEVIATION) ** 2 or 1.0
        else:
            spread = float(np.mean(distances**2)) or 1.0
        errors = cells.b - centre
        noise = first_noise(cells, errors, spread, bool(has_outliers))

        beliefs = []
        for side, ones in enumerate(noise.scales):
            one = xp.ones((1, int(biased)), dtype=ones.dtype)
            mean = side * centre * one
            only_biases = Beliefs(
                mean=ones * mean,
                covariance=0 * (ones * mean)[:, :, None] * one,
                doubts=xp.zeros_like(errors),
                prior_mean=mean,
                prior_variance=spread / 4 * one,
                sizes=ones,
                leeway=xp.zeros_like(ones),
            )
            beliefs.append(only_biases)

        rank = start.U.shape[1] - biased
        count = min(_FIRST_RANK, rank)
        directions = start.map(lambda factor: xp.sign(backend.to_float64(factor[:, :count])))
        return PropagationState(
            start,
            objective=math.inf,
            change=math.inf,
            beliefs=tuple(with_spares(cells, beliefs, noise.weights, directions)),
            noise=noise,
            errors=errors,
            spread=spread,
            rank=rank,
            strengths=(SEED,) * count,
            cells=cells,
        )

    def advance(self, problem: Problem, state: PropagationState) -> PropagationState:
        cells = state.cells or _in_double_precision(problem)
        backend = cells.backend
        biased = problem.map.biased
        weights = state.noise.weights

        # 1. The beliefs.
        rows, columns = state.beliefs
        rows = propagated(cells, 0, rows, columns, weights, biased)
        columns = propagated(cells, 1, columns, rows, weights, biased)

        # 2. The noise.
        scores = backend.sampled_product(problem.sides[0].pattern, rows.mean, columns.mean, biased)
        doubts = rows.doubts + columns.doubts
        errors = (cells.b - scores) * (1 + weights * doubts)
        rounding = max(30 * problem.epsilon, 1e-12) ** 2 * state.spread
        side = state.sweeps % 2 if self.is_robust else None
        noise = refitted(cells, state.noise, errors, doubts, side, least=rounding)

        # 3. The priors.
        beliefs = [
            _widened_if_huge(cells, each, noise.variances[0] * scales, state.spread)
            for each, scales in zip((rows, columns), noise.scales, strict=True)
        ]
        beliefs, strengths = with_new_priors(cells, beliefs, noise.weights, biased)

        objective = noise.loss * cells.size
        is_exact = noise.variances[0] <= rounding
        change = _change(state, objective, strengths, cells.size)
        if noise.floor < 0.9 * state.noise.floor:  # which bears on too few cells to show in that
            change = math.inf
        state = replace(
            state,
            objective=objective,
            change=0.0 if is_exact else change,
            beliefs=tuple(beliefs),
            noise=noise,
            errors=errors,
            strengths=tuple(strengths.tolist()),
            is_exact=is_exact,
            waited=state.waited + 1,
            sweeps=state.sweeps + 1,
            recent=(*state.recent[1 - 2 * _LONG_WINDOW :], objective),
            cells=cells,
        )

        # 4. More spare components.
        state = self._replenished(cells, state)
        kept = _selection(problem, state)
        means = (backend.asarray(each.mean @ kept, problem.map.dtype) for each in state.beliefs)
        return replace(state, factors=Factors(*means))

    def row_rule(self, problem: Problem, state: PropagationState) -> RowRule:
        backend = problem.backend
        xp = backend.xp
        rows, columns = state.beliefs
        noise = state.noise.variances[0] + state.noise.floor
        kept = _selection(problem, state)
        live = _selection(problem, state, is_padded=False)
        off_diagonal = 1 - xp.eye(live.shape[1], dtype=live.dtype)
        intercept = xp.eye(kept.shape[1] + 2, dtype=kept.dtype)[:, :1]

        def ridge(beliefs: Beliefs) -> Array:
            is_padding = 1 - xp.sum(kept, axis=0)
            return backend.asarray(noise / beliefs.prior_variance @ kept + is_padding, dtype)

        def covariances(beliefs: Beliefs) -> Array:
            return symmetric.as_forms(backend, live.T @ beliefs.covariance @ live * off_diagonal)

        def gathered(*pair: Array) -> Factors:
            return Factors(*(backend.allgather(backend.asarray(each, dtype)) for each in pair))

        dtype = problem.map.dtype
        cells = state.cells or _in_double_precision(problem)
        return RowRule(
            ridges=[ridge(rows), ridge(columns)],
            priors=[intercept * (each.prior_mean @ kept) for each in state.beliefs],
            noise=noise_for_intervals(
                cells, state.noise, state.errors, rows.doubts + columns.doubts
            ),
            variances=gathered(*(xp.linalg.diagonal(x.covariance) @ kept for x in state.beliefs)),
            noise_scales=gathered(*state.noise.scales) if self.is_robust else None,
            scale_priors=[_SCALE_FREEDOM] * 2 if self.is_robust else (),
            covariances=gathered(covariances(rows), covariances(columns)),
        )

    def _replenished(self, cells: Problem, state: PropagationState) -> PropagationState:
        width = len(state.strengths)
        live = sum(strength > _LIVE for strength in state.strengths)
        most = max(state.rank, self.highest_rank)
        count = min(live + max(_FEWEST_SPARE, live // 2), most) - width
        if width - live >= _FEWEST_SPARE or count <= 0 or state.is_exact:
            return state
        wider = width + count + 1
        needed = 4 * 8 * wider**2 * sum(cells.map.shape)
        cells.backend.require_memory(needed, f"a fit at rank {wider - 1}", "give a lower rank")
        rng = np.random.default_rng(state.sweeps)
        directions = Factors(*(random_factor(cells, side, count, rng) for side in (0, 1)))
        return replace(
            state,
            change=math.inf,
            beliefs=tuple(with_spares(cells, state.beliefs, state.noise.weights, directions)),
            strengths=(SEED,) * count + state.strengths,
            waited=0,
        )


def _in_double_precision(problem: Problem) -> Problem:
    """It also has no biases, and no cap on its weights."""
    backend = problem.backend
    values = backend.to_float64(backend.asarray(problem.measured.raw))
    weights = problem.weights if problem.uncapped is None else problem.uncapped
    return Problem(
        SampledMap(backend, problem.sides[0].pattern, values.dtype),
        Rescaled(problem.measured.of(values)),
        problem.loss,
        weights if weights is None else backend.to_float64(weights),
    )


def _widened_if_huge(cells: Problem, beliefs: Beliefs, noise: Array, spread: float) -> Beliefs:
    """An id whose `noise` dwarfs the other values has a unit, or an origin, of its own."""
    sizes = cells.backend.xp.maximum(beliefs.sizes, noise / (_HUGE * spread))
    return beliefs._replace(sizes=sizes, leeway=(sizes - 1) * spread)


def _change(last: PropagationState, objective: float, strengths: np.ndarray, size: int) -> float:
    """A weak component that is growing has not yet changed the objective, but soon will."""
    if last.waited < _PATIENCE:
        return math.inf
    before = np.sort(last.strengths)
    gains = np.maximum(np.sort(strengths) - before, 0)[before < 0.5]
    change = abs(objective - last.recent[-_WINDOW]) / (_WINDOW * size) + _GROWTH * float(
        gains.sum()
    )
    if len(last.recent) < 2 * _LONG_WINDOW:
        return change

    # Beliefs can swing for ever, with no gain.
    fall = np.mean(last.recent[:_LONG_WINDOW]) - np.mean(last.recent[_LONG_WINDOW:])
    return min(change, max(float(fall) / (_LONG_WINDOW * size), 1e-12))


def _selection(problem: Problem, state: PropagationState, is_padded: bool = True) -> Array:
    """Make the matrix that keeps the live components, any padding of zeros, and the biases."""
    biased = problem.map.biased
    strengths = np.array(state.strengths)
    (live,) = np.nonzero(strengths >= min(_FIRM if state.is_exact else 2 * SEED, strengths.max()))
    rank = len(live)
    if is_padded and not state.is_exact:
        rank = max(rank, state.rank)
    selection = np.zeros((len(strengths) + biased, rank + biased))
    selection[live, np.arange(len(live))] = 1
    selection[len(strengths) :, rank:] = 1
    return problem.backend.asarray(selection, state.errors.dtype)
