"""Splitting a matrix into a part of low rank and a sparse rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, answers_like, device_for, on_host, select_backend
from gnlr.backend.foreign import HoldsArrays
from gnlr.backend.threads import blas_threads
from gnlr.completion.factorization import RANK
from gnlr.data.numbers import floating
from gnlr.docstrings import documented
from gnlr.errors import InputError, one_of, seeded, warn
from gnlr.losses import L1, typical_size
from gnlr.operators.identity import IdentityMap
from gnlr.operators.maps import FactoredMap
from gnlr.operators.matrix import AnyMatrix
from gnlr.operators.sampled_maps import map_of_entries
from gnlr.solvers import ADMMGN, solver_for
from gnlr.solvers.driver.run import Controls, Fit, checked_precision, checked_rank, warm_start
from gnlr.solvers.driver.units import scaled_problem
from gnlr.solvers.loop import Ending, State
from gnlr.solvers.parts.balance import balanced, squared_distance
from gnlr.solvers.parts.dense import svd_by_gram
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import Result
from gnlr.solvers.search import firm_components, typical_error

# With every entry measured, one step is nearly exact: it needs no search, and ρ can grow faster.
_DENSE_SOLVER = solver_for(ADMMGN(step="full", growth=1.15))
_MOST_GAPS = 0.1  # the share up to which that still holds
_DEFAULT_TOL = 1e-5
_BASELINE = 100.0  # times the spread, from which the tolerance is lowered
_COPIES_HELD = 5
_MIXED_UNITS = 100.0  # the ratio of the largest column's typical size to the lower quartile
_SAMPLED_ROWS = 1000
_IDLE = 1e-5  # of the first singular value
_SPIKE = 0.8  # the leverage of a row that has a component to itself
_SAME = 3e-3
_WORSE = 1.5  # the typical error of a lower rank, beyond which the spare components were needed


@dataclass(frozen=True, eq=False)
class Parts(HoldsArrays):
    """The answer of `robust_pca`. The constructor is not public.

    Attributes
    ----------
    low_rank, sparse : arrays
        Their sum is the matrix. Where an entry is missing, `sparse` is zero.
    result : Result
        The factors of `low_rank`, and how the method got there.

    Examples
    --------
    >>> matrix = np.ones((8, 8))
    >>> matrix[2, 3] = 10
    >>> print(gnlr.robust_pca(matrix).low_rank[2, 3].round(2))
    1.0
    """

    low_rank: Array = field(repr=False)
    sparse: Array = field(repr=False)
    result: Result


@documented
@answers_like("matrix", stays=True)
def robust_pca(
    matrix: Any,
    rank: int | str = 1,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Result | tuple[Any, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Parts:
    """Split a matrix into a part of low rank and a sparse rest, by minimising ‖U Vᴴ − matrix‖₁.

    If the columns' sizes differ a hundredfold, each one's errors are counted in its own unit. Here
    `callback` is given the `Result`.

    Parameters
    ----------
    matrix : dense array
        Entries that are NaN or masked are missing.
    rank : int or "auto", default 1
        That of the first part. "auto" adds components while held-out entries gain by them. If a
        given rank is so high that outliers take a component, it is left at zero, with a warning.
    {stopping}
    {init}
    {machine}
    {dtype}
    {watching}

    Returns
    -------
    Parts
        With the attributes `low_rank`, `sparse` and `result`.

    Raises
    ------
    {errors}

    Examples
    --------
    >>> matrix = np.ones((8, 8))
    >>> matrix[2, 3] = 10
    >>> print(gnlr.robust_pca(matrix).sparse[2, 3].round(2))
    9.0
    """
    given = AnyMatrix("matrix", np.ma.getdata(matrix) if np.ma.isMA(matrix) else matrix, False)
    if not given.is_dense:
        raise InputError(
            "robust_pca takes a dense matrix; for a sparse one, use complete with loss='l1'"
        )
    data_backend = given.backend
    entries = given.given
    shape = (given.shape[0], given.shape[1])
    backend = select_backend(device_for(device, RANK * shape[0] * shape[1], data_backend), threads)
    is_chosen = isinstance(rank, str) and one_of("rank", rank, ("auto",))
    most = max(min(shape) // 2, 1) if isinstance(rank, str) else checked_rank(rank, shape)
    if is_chosen and not (init is None or isinstance(init, str)):
        raise InputError("an init fixes the rank, so give that rank in place of 'auto'")
    dtype = given.working_dtype(checked_precision(dtype, floating(given.dtype)[1]))
    backend.require_memory(
        _COPIES_HELD * shape[0] * shape[1] * dtype.itemsize,
        f"robust PCA of a {shape[0]:,} × {shape[1]:,} matrix",
        "use fewer rows or columns",
    )
    observed = _observed(given, matrix)

    with blas_threads(1):
        fit = _prepared(backend, given, observed, dtype, most)
        tol = _default_tol(fit.problem) if tol is None else tol
        controls = Controls(tol, max_iter, seed, callback, progress)
        start = warm_start(init.result if isinstance(init, Parts) else init, fit.problem, most)
        if is_chosen:
            result, _ = fit.from_factors(firm_components(fit.problem, most, seeded(seed)), controls)
            if result.U.shape[1] == most > 1:
                warn(f"the matrix shows no clear rank, and the search ended at {most}; give a rank")
        else:
            result = _at_given_rank(fit, start, controls)
        del fit  # with its arrays
        low_rank = data_backend.matmul(result.U, data_backend.conj(result.V).T)
    sparse = data_backend.xp.astype(entries, dtype)
    sparse -= low_rank
    if observed is not None:
        sparse[~observed] = 0
    return Parts(low_rank, sparse, result)


@dataclass(frozen=True, kw_only=True)
class _RobustFit(Fit):
    column_units: np.ndarray | None  # by which the problem's columns were divided

    def answer(self, result: Result, factors: Factors, state: State) -> Result:
        if self.column_units is None:
            return result
        return replace(result, V=result.V * self._placed_units(self.backend, result.V))

    def in_column_units(self, start: Factors) -> Factors:
        if self.column_units is None:
            return start
        return Factors(start.U, start.V / self._placed_units(self.problem.backend, start.V))

    def from_factors(self, factors: Factors, controls: Controls) -> tuple[Result, Factors]:
        """Both the given factors and those that are returned are in the solver's units."""
        narrowed = replace(self, rank=factors.U.shape[1])
        result, run = narrowed.traced_run(
            lambda: self.solver.begin(self.problem, factors), controls
        )
        return result, run.state.factors

    def _placed_units(self, backend: Backend, V: Array) -> Array:
        return backend.in_precision(backend.asarray(self.column_units), V.dtype)[:, None]


def _prepared(
    backend: Backend, given: AnyMatrix, observed: Array | None, dtype: np.dtype, rank: int
) -> _RobustFit:
    """A matrix with many gaps is fitted by its known entries alone."""
    xp = given.backend.xp
    shape = given.shape[0], given.shape[1]
    values = _flat(given, dtype)
    column_units = _column_units(given, observed)
    if column_units is not None:
        divisors = given.backend.in_precision(given.backend.asarray(column_units), values.dtype)
        values = (values.reshape(shape) / divisors).reshape(-1)

    map: FactoredMap = IdentityMap(backend, shape, dtype)
    solver = _DENSE_SOLVER
    weights = None if observed is None else observed.reshape(-1)
    if weights is not None and int(xp.count_nonzero(~weights)) > _MOST_GAPS * weights.size:
        rows, columns = (backend.asarray(each, np.int32) for each in xp.nonzero(observed))
        map = map_of_entries(backend, rows, columns, shape, dtype, 1)
        solver = solver_for(ADMMGN())
        values = map.arrange(backend.asarray(values[weights]))
        weights = None
    problem, units = scaled_problem(map, values, weights, L1(), None, rank, solver)
    return _RobustFit(solver, problem, units, rank, given.backend, column_units=column_units)


def _column_units(given: AnyMatrix, observed: Array | None) -> np.ndarray | None:
    """The typical size of each column, if they are so unlike that the largest would be all."""
    step = given.shape[0] // _SAMPLED_ROWS + 1
    sizes = abs(on_host(given.given[::step, :]) + np.float64())
    if observed is not None:
        sizes = np.where(on_host(observed[::step, :]), sizes, 0)
    counts = np.count_nonzero(sizes, axis=0)
    medians = np.sort(sizes, axis=0)[-((counts + 1) // 2), np.arange(len(counts))]
    is_known = counts > 0
    if not is_known.any() or medians.max() < _MIXED_UNITS * np.quantile(medians[is_known], 0.25):
        return None
    return np.where(is_known, medians, medians.max())


def _default_tol(problem: Problem) -> float:
    """It is a share of the entries' size, which on a high baseline is far above their spread."""
    sample = problem.sample
    spread = typical_size(sample[1:] - sample[:-1]) / typical_size(sample)
    return _DEFAULT_TOL * min(_BASELINE * spread, 1.0)


def _at_given_rank(fit: _RobustFit, start: str | Factors | None, controls: Controls) -> Result:
    """If some components have gone astray, the search finds those that the matrix has."""
    problem = fit.problem
    first = fit.in_column_units(start) if isinstance(start, Factors) else start
    result, run = fit.traced_run(first, controls)
    factors = run.state.factors
    if fit.rank == 1 or start is not None or run.ending is Ending.STOPPED:
        return result
    if controls.tol == 0 or not _is_spoilt(problem, factors):
        return result

    searched = firm_components(problem, fit.rank, seeded(controls.seed))
    other, other_factors = fit.from_factors(searched, controls._replace(callback=None))
    errors = [typical_error(problem, problem.residual(x)) for x in (factors, other_factors)]
    rounding = controls.tol * typical_error(problem, problem.b) if controls.tol else 0.0
    if errors[1] > max(_WORSE * errors[0], 10 * rounding):
        return result
    spare = fit.rank - other.U.shape[1]
    apart, size = squared_distance(problem.backend, other_factors, factors)
    if spare and float(apart) > _SAME**2 * float(size):
        warn(
            f"rank {fit.rank} is more than this matrix has, and spare components go to its "
            f"outliers; using {other.U.shape[1]}, as rank='auto' would"
        )
    xp = fit.backend.xp
    U, V = (
        xp.concat([X, xp.zeros((X.shape[0], spare), dtype=X.dtype)], axis=1)
        for X in (other.U, other.V)
    )
    return replace(other, U=U, V=V)


def _is_spoilt(problem: Problem, factors: Factors) -> bool:
    """Whether a component is idle, or has gone to the outliers of one row or column."""
    xp = problem.backend.xp
    rank = factors.U.shape[1]
    _, values = balanced(problem, factors, least=-1)
    if values[-1] <= _IDLE * values[0]:
        return True
    bases = (svd_by_gram(problem.backend, factor)[0] for factor in factors)
    leverages = (xp.sum(abs(basis) ** 2, axis=1) for basis in bases)
    return any(float(xp.max(each)) > _SPIKE and 4 * rank <= len(each) for each in leverages)


def _observed(given: AnyMatrix, matrix: Any) -> Array | None:
    """Which entries are known, or None if all are."""
    xp = given.backend.xp
    entries = given.given
    if given.dtype.kind in "biu" and not np.ma.is_masked(matrix):
        return None
    observed = ~xp.isnan(entries)
    if np.ma.is_masked(matrix):
        observed &= ~np.ma.getmaskarray(matrix)
    if xp.any(xp.isinf(entries) & observed):
        raise InputError("matrix has infinite entries; mark missing ones with NaN")
    if not xp.any(observed):
        raise InputError("the matrix is empty: every entry is missing")
    return None if xp.all(observed) else observed


def _flat(given: AnyMatrix, dtype: np.dtype) -> Array:
    entries = given.given.reshape(-1)
    narrowing = given.dtype.kind in "fc" and given.dtype.kind == dtype.kind  # it may overflow
    return entries if narrowing else given.backend.asarray(entries, dtype)
