"""Warning when the observed cells cannot determine the answer, or the answer says nothing."""

import numpy as np

from gnlr.backend import HOST, Array, Backend, on_host
from gnlr.completion.evaluate import scores_at
from gnlr.completion.likelihoods.own_units import InOwnUnits
from gnlr.completion.model import Model, factorization_of
from gnlr.completion.plan import Plan
from gnlr.data.cells import Cells
from gnlr.errors import warn
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.problem import Problem, degrees_of_freedom

_SEARCH_ROUNDS = 8
_FEWEST_JUDGED = 30  # cells
_MOST_OPTIMISM = 1.2  # by which the error of new cells is taken to exceed the noise
# Errors, as shares of the mean's.
_NO_BETTER = 0.99
_SURELY_BETTER = 0.9
_LEAST_SCORE = 1e-3  # of implicit feedback, below which the penalty has left nothing


def check_data(plan: Plan, cells: Cells, rank: int, is_searched: bool) -> None:
    """If the rank `is_searched`, it is only the most, and the cells need not determine it."""
    if plan.feedback == "implicit":
        return
    is_penalised = plan.solver.traits.chooses_penalty if plan.reg is None else plan.reg > 0
    is_penalised |= plan.needs_search and is_searched
    map = SampledMap(cells.backend, cells.pattern, plan.dtype, plan.biases)
    warn_if_undetermined(map, rank, is_penalised)
    warn_if_all_equal(cells.backend, cells.values, cells.shape)


def check_model(plan: Plan, cells: Cells, model: Model, problem: Problem) -> None:
    fitted = factorization_of(model)
    if plan.feedback == "explicit" and fitted.result.converged:
        warn_if_no_better(model, cells, problem)
    if plan.feedback == "implicit" and getattr(plan.method, "reg", None):
        xp = problem.backend.xp
        U, V = fitted.factors
        if float(xp.max(abs(U)) * xp.max(abs(V))) < _LEAST_SCORE:
            warn("reg is so large that every score is about 0; lower it, or leave it unset")


def warn_if_undetermined(map: SampledMap, rank: int, penalised: bool) -> None:
    backend = map.backend
    xp = map.backend.xp
    pattern = map.pattern
    biased = map.biased
    size = backend.count(pattern.size)
    rows = backend.count(xp.count_nonzero(pattern.counts))
    if not penalised:
        columns = int(xp.count_nonzero(_columns_among(map, pattern.indices)))
        rank = min(rank, rows - biased, columns - biased)
        freedom = degrees_of_freedom((rows, columns), rank, biased)
        if size < freedom:
            warn(
                f"{size:,} observed cells cannot determine the {freedom:,} degrees of "
                f"freedom of a {rows:,} × {columns:,} matrix of rank {rank}; lower the rank, "
                "give a reg, or use method='vb'"
            )
    if _is_plainly_connected(map, rows):
        return
    sizes = _group_sizes(map)
    if len(sizes) > 1:
        warn(
            f"the observed cells fall into {len(sizes):,} groups that share no row or column "
            f"(the largest has {sizes.max():,} of the {size:,} cells), so they do not "
            "determine the entries between groups"
        )


def warn_if_all_equal(backend: Backend, values: Array, shape: tuple[int, int]) -> None:
    size = backend.count(len(values))
    if backend.is_complex(values) or not 1 < size < shape[0] * shape[1]:
        return
    if backend.count(len(set(backend.to_host(values[:8]).tolist())) > 1):  # nearly always
        return
    value = float(backend.largest(values))
    if value == backend.smallest(values):
        warn(
            f"all {size:,} values are {value:g}, so every prediction will be too; if they are "
            "clicks, plays or purchases, pass feedback='implicit'"
        )


def warn_if_no_better(model: Model, cells: Cells, problem: Problem) -> None:
    """Warn if the model is no better than the mean, on the cells that it was fitted to."""
    fitted = factorization_of(model)
    host = cells.shared(HOST)
    residual = fitted.result.residual
    rule = fitted.rule
    units = fitted.units
    likelihood = fitted.likelihood
    if fitted.average is None or problem.size < _FEWEST_JUDGED or not problem.b_energy:
        return
    has_outliers = not problem.is_least_squares or bool(rule and rule.expects_outliers)
    is_plain = residual is not None and not has_outliers
    residual = residual or 0.0
    spread = max(1 - (fitted.average / units.scale) ** 2, 0) ** 0.5  # if the mean was left in
    if is_plain and fitted.biased:  # the values then have a variance of 1, on their own scale
        share = residual * (1 + (units.mean / units.scale) ** 2) ** 0.5
        if rule and rule.variances and share:  # new cells' error, by generalised cross-validation
            share = max(share, min(rule.noise / share, _MOST_OPTIMISM * rule.noise**0.5))
    elif is_plain and residual < _SURELY_BETTER * spread:
        return
    else:
        values = on_host(cells.values)
        expected = likelihood.expected(on_host(scores_at(model, cells)))

        def error(found: Array) -> float:
            if not has_outliers and likelihood.measure != "mae":
                return likelihood.errors(host, found, values)[likelihood.measure]
            return float(np.median(host.sample(abs(found - values))))  # outliers must not hide it

        rival = error(fitted.average)
        share = error(expected) / rival if rival > 1e-6 * abs(fitted.average) else 0.0
    if share > _NO_BETTER:
        if isinstance(likelihood, InOwnUnits):
            simplest = f"the means of its {('rows', 'columns')[likelihood.side]}"
        else:
            simplest = "the mean"
        warn(
            f"the model fits its own data no better than {simplest}; the data may have no low-rank "
            "structure or too few cells, or the rank may be too low or the penalty too high"
        )


def _columns_among(map: SampledMap, indices: Array) -> Array:
    xp = map.backend.xp
    is_met = map.backend.occurs(indices, map.shape[1])
    return map.backend.allreduce(xp.astype(is_met, xp.float32)[:, None])


def _is_plainly_connected(map: SampledMap, rows: int) -> bool:
    """Search outward from the fullest row. With ratings, one pass reaches all the others."""
    backend = map.backend
    xp = map.backend.xp
    pattern = map.pattern
    fullest = int(xp.argmax(backend.allgather(pattern.counts))) - backend.own_rows(0).start
    met = pattern.indices[:0]
    if 0 <= fullest < pattern.shape[0]:
        met = pattern.indices[int(pattern.offsets[fullest]) : int(pattern.offsets[fullest + 1])]
    for _ in range(_SEARCH_ROUNDS):
        columns = _columns_among(map, met)
        reached = backend.local.sparse_product(pattern, None, columns, biased=False)[:, 0] > 0
        if backend.count(xp.count_nonzero(reached)) == rows:
            return True
        met = pattern.indices[xp.take(reached, backend.entry_rows(pattern))]
    return False


def _group_sizes(map: SampledMap) -> np.ndarray:
    """Each process joins the columns that its own rows link. Then all those links are joined."""
    backend = map.backend
    columns = map.shape[1]
    offsets = backend.to_host(map.pattern.offsets)
    indices = backend.to_host(map.pattern.indices)
    counts = np.diff(offsets)
    firsts = np.repeat(indices[offsets[:-1][counts > 0]], counts[counts > 0])
    leaders = backend.to_host(
        backend.allgather(backend.asarray(_leaders(firsts, indices, columns)))
    )
    groups = _leaders(np.arange(len(leaders)) % columns, leaders, columns)
    sizes = backend.allreduce(backend.asarray(np.bincount(groups[indices], minlength=columns)))
    return backend.to_host(sizes[sizes > 0])


def _leaders(starts: np.ndarray, ends: np.ndarray, nodes: int) -> np.ndarray:
    """For each node of the graph with these edges, the first node of its component."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(starts), bool), (starts, ends)), (nodes, nodes))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]
