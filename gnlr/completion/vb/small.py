"""A model whose cells are few for its parameters is finished from its sampled posterior."""

from dataclasses import replace

import numpy as np

from gnlr.backend import HOST, Backend, Pattern, Rescaled, on_host, select_backend
from gnlr.completion.factorization import Factorization
from gnlr.completion.terms.biases import Biases
from gnlr.completion.vb.gibbs import Sampled, sampled_posterior
from gnlr.losses import Squared
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers import solver_for
from gnlr.solvers.loop import Limits, run_unwatched
from gnlr.solvers.problem import Factors, Problem, degrees_of_freedom
from gnlr.solvers.row_rule import RowRule

_FEWEST_CELLS = 20  # that are observed
_MOST_CELLS = 40_000  # of the whole matrix
_CROWDED = 0.5  # parameters for each cell, from which the factors' dependence matters
_SPARE = 3  # components, beyond those that were found
_EFFORT = 1.2e7  # in numbers of the rows' systems
_SWEEPS = (400, 900)  # the fewest and the most
_QUIET = 0.03  # the noise below which the data may be exact
_EXACT = 1e-6  # the relative error of a fit that is
_POLISH = Limits(1e-4, 600)
_MOST_POLISHED = 3


def sampled(model: Factorization, problem: Problem, seed: int) -> Factorization:
    """`model` is that of "vb", which is kept if it is sound, or if sampling would take too long."""
    rows, columns = problem.map.shape
    size = problem.size
    backend = problem.backend
    rule = model.rule
    if size < _FEWEST_CELLS or rows * columns > _MOST_CELLS or min(rows, columns) < 3:
        return model
    assert rule is not None
    U, V = (on_host(X)[:, : model.rank] / model.units.scale**0.5 for X in model.factors)
    live = int(
        np.count_nonzero(
            np.sum(U**2, axis=0) * np.sum(V**2, axis=0) > rule.noise * (rows + columns)
        )
    )
    unseen = 1 if problem.noise is None else _SPARE + 1  # components that may have been dropped
    if (live + unseen + model.biased) * (rows + columns) < _CROWDED * size:
        return model
    rank = min(max(2 * live, live + _SPARE), model.rank)
    while rank > 1 and degrees_of_freedom((rows, columns), rank) >= size:
        rank -= 1  # or nothing would tell the noise
    sweeps = min(int(_EFFORT / ((rows + columns) * (rank + 4) ** 2)), _SWEEPS[1])
    if sweeps < _SWEEPS[0] and (rule.noise > _QUIET or problem.noise):
        return model
    values, weights = _gathered(problem)
    whole = _problem_of(values, weights, model.biased)
    shift = model.units.mean / model.units.scale
    mean = (
        _dense(Factors(*(on_host(X).astype(np.float64) for X in model.factors)), model.biased)
        / model.units.scale
    )
    first = Sampled(mean, mean, max(rule.noise, _EXACT) if problem.noise is None else 1.0)
    found = exact = _exact(whole, first, rank, shift, problem.epsilon)
    if exact is None and sweeps >= _SWEEPS[0] and rule.noise > _EXACT:
        guess = _split(mean, rank, model.biased)
        found = sampled_posterior(values, weights, guess, model.biased, sweeps, seed)
        exact = None if problem.noise else _exact(whole, found, rank, shift, problem.epsilon)
    parts = backend.broadcast_object(
        found and _factored(whole, exact or found, model.rank, bool(exact))
    )
    if parts is None:
        return model
    return _placed(model, *parts, whole, backend.local)


def _gathered(problem: Problem) -> list[np.ndarray]:
    """The values and the weights of every process, as dense matrices."""
    backend = problem.backend
    side = problem.sides[0]
    dense = np.zeros((2, *side.pattern.shape))
    cells = on_host(backend.entry_rows(side.pattern)), on_host(side.pattern.indices)
    dense[0][cells] = on_host(problem.b)
    dense[1][cells] = 1 if side.weights is None else on_host(side.weights)
    return [on_host(backend.allgather(backend.asarray(each))) for each in dense]


def _problem_of(values: np.ndarray, weights: np.ndarray, biased: bool) -> Problem:
    offsets = np.cumulative_sum(np.count_nonzero(weights, axis=1), include_initial=True)
    pattern = Pattern(
        offsets, np.nonzero(weights)[1].astype(np.int32), (len(values), values.shape[1])
    )
    map = SampledMap(select_backend("cpu", 1), pattern, np.float64, biased)
    return Problem(map, Rescaled(values[weights > 0]), Squared(), weights[weights > 0])


def _split(matrix: np.ndarray, rank: int, biased: bool) -> Factors:
    """Balanced factors, on principal axes. The rows' biases have the mean."""
    by_row = matrix.mean(axis=1, keepdims=True) * biased
    by_column = (matrix - by_row).mean(axis=0, keepdims=True) * biased
    left, values, right = np.linalg.svd(matrix - by_row - by_column, full_matrices=False)
    U, V = (X[:, :rank] * values[:rank] ** 0.5 for X in (left, right.T))
    if biased:
        return Factors(np.hstack([U, by_row]), np.hstack([V, by_column.T]))
    return Factors(U, V)


def _dense(factors: Factors, biased: bool) -> np.ndarray:
    U, V = factors
    if biased:
        return U[:, :-1] @ V[:, :-1].T + U[:, -1:] + V[:, -1:].T
    return U @ V.T


def _exact(
    whole: Problem, posterior: Sampled, most: int, shift: float, epsilon: float
) -> Sampled | None:
    """The simplest model that fits exactly with cells to spare. A chain takes too long to reach it.

    `shift` is the mean that was taken out of the values, which a model with no biases needs back.
    """
    assert isinstance(whole.map, SampledMap)
    shape = whole.map.shape
    tries = 0
    kinds = [
        (rank, biased)
        for rank in range(1, most + 2)
        for biased in (False, True)[: 1 + whole.map.biased]
    ]
    for rank, biased in kinds if posterior.noise < _QUIET else ():
        if degrees_of_freedom(shape, rank, biased) >= whole.size or rank >= min(shape):
            continue
        map = SampledMap(whole.backend, whole.map.pattern, np.float64, biased)
        added = shift * (not biased)
        problem = replace(whole, map=map, measured=Rescaled(whole.b + added))
        start = _split(posterior.mean + added, rank, biased)
        if float(problem.energy(problem.residual(start))) > 4 * posterior.noise * whole.size:
            continue
        found = run_unwatched(solver_for("gn"), problem, start, _POLISH, 1e-12)
        error = problem.relative_error(found.objective)
        if error < max(_EXACT, 10 * epsilon):
            noise = max(error, epsilon) ** 2
            factors = [*_split(_dense(found.factors, biased), rank, biased)]
            for k, side in enumerate(
                problem.sides
            ):  # an id with too few cells is left to its prior
                solved = _rule_for(factors, noise).solve(k, side, factors[1 - k], biased, None)
                factors[k] = np.where(side.counts < rank + biased, solved.rows, factors[k])
            return Sampled(_dense(Factors(*factors), biased) - added, np.zeros(shape), noise)
        tries = tries + 1
        if tries == _MOST_POLISHED:
            break
    return None


def _factored(
    whole: Problem, posterior: Sampled, rank: int, is_exact: bool
) -> tuple[Factors, float, RowRule]:
    """Factors of the mean; what to add to that of the data; and a rule with their variances."""
    biased = whole.map.biased
    noise = posterior.noise
    factors = [*_split(posterior.mean, rank, biased)]
    if is_exact:
        sizes = np.sum(factors[1][:, :rank] ** 2, axis=0)
        factors = [*_split(posterior.mean, max(int(np.sum(sizes > 1e-5 * sizes[0])), 1), biased)]
    offset = float(factors[0][:, -1].mean()) * biased
    factors[0][:, -1] -= offset
    whole = whole.with_values(whole.b - offset)
    rule = _rule_for(factors, noise)
    sides = enumerate(whole.sides)
    variances = [rule.solve(k, side, factors[1 - k], biased, None).variances for k, side in sides]
    if not is_exact:
        _match_variances(variances, factors, posterior.variance, whole)
    return Factors(*factors), offset, rule._replace(variances=Factors(*variances))


def _rule_for(factors: list[np.ndarray], noise: float) -> RowRule:
    """With priors as wide as these factors, which are taken for certain."""
    ridges = [noise / (np.mean(X**2, axis=0, keepdims=True) + noise / len(X)) for X in factors]
    return RowRule(ridges, noise=noise, variances=Factors(*map(np.zeros_like, factors)))


def _match_variances(
    variances: list[np.ndarray], factors: list[np.ndarray], wanted: np.ndarray, whole: Problem
) -> None:
    """Scales each id's, so that its gaps have the sampled variance in all."""
    pattern = whole.sides[0].pattern
    rank = factors[0].shape[1] - whole.map.biased
    counted = np.ones(wanted.shape)
    counted[HOST.entry_rows(pattern), pattern.indices] = 0.02
    U, V = (X[:, :rank] ** 2 for X in factors)
    var_u, var_v = (X[:, :rank] for X in variances)
    for side in (0, 1) * 4:
        have = var_u @ (V + var_v).T + U @ var_v.T
        have += variances[0][:, rank:].sum(axis=1)[:, None] + variances[1][:, rank:].sum(axis=1)
        sums = (np.sum(counted * each, axis=1 - side) + 1e-300 for each in (wanted, have))
        variances[side] *= np.clip(np.divide(*sums), 0.5, 2)[:, None]


def _placed(
    model: Factorization,
    factors: Factors,
    offset: float,
    rule: RowRule,
    whole: Problem,
    backend: Backend,
) -> Factorization:
    dtype = model.factors.U.dtype
    biased = model.biased
    units = model.units
    misfit = float(whole.energy(whole.residual(factors) + offset))
    residual = (misfit / float(whole.energy(whole.b + units.mean / units.scale))) ** 0.5
    factor_scales = units.factor_scales(factors.U.shape[1] - biased, biased)
    factors = Factors(*(backend.asarray(X * factor_scales, dtype) for X in factors))
    variances = Factors(*(backend.asarray(X, dtype) for X in rule.variances or ()))
    rule = rule._replace(
        ridges=[backend.asarray(x, dtype) for x in rule.ridges], variances=variances
    )
    result = replace(
        model.result,
        U=factors.U[:, : factor_scales.size - biased],
        residual=model.result.residual and residual,
    )
    units = replace(units, mean=units.mean + offset * units.scale)
    model = replace(model, units=units, rule=rule, result=result, terms=(Biases(),) * biased)
    return model.with_factors(factors)
