"""Splitting a matrix into a part of low rank and a sparse rest."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gnlr.applications.robust_rank import RobustRankSearch, padded
from gnlr.backend import Array, Backend, answers_like, device_for, select_backend
from gnlr.backend.foreign import HoldsArrays
from gnlr.backend.threads import blas_threads
from gnlr.completion.factorization import RANK
from gnlr.data.numbers import floating
from gnlr.docstrings import documented
from gnlr.errors import InputError, one_of, warn
from gnlr.losses import L1
from gnlr.operators.identity import IdentityMap
from gnlr.operators.matrix import AnyMatrix
from gnlr.solvers import ADMMGN, solver_for
from gnlr.solvers.driver.run import Controls, Fit, checked_precision, checked_rank, warm_start
from gnlr.solvers.driver.units import scaled_problem
from gnlr.solvers.result import Result

# With every entry measured, one step is nearly exact: it needs no search, and ρ can grow faster.
_SOLVER = solver_for(ADMMGN(step="full", growth=1.15))
_DEFAULT_TOL = 1e-5
_COPIES_HELD = 5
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

    Here `callback` is given the `Result`.

    Parameters
    ----------
    matrix : dense array
        Entries that are NaN or masked are missing.
    rank : int or "auto", default 1
        That of the first part. "auto" adds components while they stand out from the noise. If a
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

    def fit(rank: int, start: Any = None) -> Result:
        map = IdentityMap(backend, shape, dtype)
        weights = None if observed is None else observed.reshape(-1)
        values = _flat(given, dtype)
        problem, units = scaled_problem(map, values, weights, L1(), None, rank, _SOLVER)
        del values
        start = warm_start(
            start or (init.result if isinstance(init, Parts) else init), problem, rank
        )
        controls = Controls(
            _DEFAULT_TOL if tol is None else tol, max_iter, seed, callback, progress
        )
        return Fit(_SOLVER, problem, units, rank, data_backend).run(start, controls)

    with blas_threads(1):
        search = RobustRankSearch(data_backend, entries, observed, fit)
        result = search.best(most) if is_chosen else fit(most)  # its work arrays are then gone
        if is_chosen and result.U.shape[1] == most > 1:
            warn(f"the matrix shows no clear rank, and the search ended at {most}; give a rank")
        is_plain = init is None and max_iter is None and callback is None
        if not is_chosen and most > 1 and is_plain and search.is_spoilt(result):
            result = _without_spare_components(data_backend, search, result)
        low_rank = data_backend.matmul(result.U, data_backend.conj(result.V).T)
    sparse = data_backend.xp.astype(entries, dtype)
    sparse -= low_rank
    if observed is not None:
        sparse[~observed] = 0
    return Parts(low_rank, sparse, result)


def _without_spare_components(
    data_backend: Backend, search: RobustRankSearch, result: Result
) -> Result:
    rank = result.U.shape[1]
    lower = search.best(rank - 1)
    if search.typical_error(lower) > _WORSE * search.typical_error(result):
        return result
    if _distance(data_backend, lower, result) < _SAME:  # the spare components were only idle
        return result
    warn(
        f"rank {rank} is more than this matrix has, and spare components go to its outliers; "
        f"using {lower.U.shape[1]}, as rank='auto' would"
    )
    return padded(data_backend, lower, rank)


def _distance(data_backend: Backend, first: Result, second: Result) -> float:
    """Between their matrices, as a share of the first."""

    def inner(a: Result, b: Result) -> float:
        return float(
            data_backend.xp.sum(
                data_backend.gram(a.U, b.U) * data_backend.conj(data_backend.gram(a.V, b.V))
            ).real
        )

    size = inner(first, first) or 1.0
    return max(size + inner(second, second) - 2 * inner(first, second), 0.0) ** 0.5 / size**0.5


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
