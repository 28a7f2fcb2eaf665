"""The general problem: any operator, and any loss."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, answers_like, backend_of, device_for, select_backend
from gnlr.backend.threads import blas_threads, thread_count
from gnlr.data.numbers import as_numbers, as_weights
from gnlr.docstrings import documented
from gnlr.errors import InputError, one_of, seeded, true_or_false, warn
from gnlr.losses import Loss, as_loss
from gnlr.operators.base import Operator, OperatorHooks
from gnlr.operators.diagnosis import adjoint_fault, require_adjoint_pair
from gnlr.operators.maps import FactoredMap
from gnlr.operators.user_maps import DenseMap, PairMap
from gnlr.solvers import check_pairing, solver_for
from gnlr.solvers.driver.run import (
    Controls,
    Fit,
    checked_precision,
    checked_rank,
    precision_for,
    rank_of,
    require_memory,
    warm_start,
)
from gnlr.solvers.driver.tuning import run_tuned
from gnlr.solvers.driver.units import Units, ridge_for, scaled_problem
from gnlr.solvers.gn import GNSolver
from gnlr.solvers.loop import Method, Solver
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import Result
from gnlr.solvers.search import FEWEST_MEASUREMENTS, firm_components
from gnlr.solvers.spare_rank import (
    EXACT,
    escape,
    lacks_a_negative_component,
    real_measurements,
    unknowns,
)

_GPU_HURDLE = 16  # since an iteration takes a GPU some milliseconds, however small it is
_LIKELY_RANK = 8  # for which memory is set aside, if the rank is to be chosen

# A held-out residual earns a warning above the first of these, or else above both the others.
_USELESS = 0.7
_NOTABLE = 0.01
_GAP = 5.0  # times the residual of the fit


@documented
@answers_like("b", stays=True)
def solve(
    operator: Operator,
    b: Any,
    rank: int | str = "auto",
    *,
    weights: Any = None,
    method: str | Method = "gn",
    loss: str | Loss = "squared",
    reg: float | None = None,
    symmetric: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Result | tuple[Any, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find the matrix U Vᴴ of low rank whose measurements A(U Vᴴ) are closest to b.

    The rank and a penalty on the factors are chosen by a tenth of the measurements, which are held
    out, and then all are fitted. Exact data gets no penalty.

    The unknown is complex if the adjoint of `b` is, unless `dtype` says otherwise: a real one
    keeps it real under complex measurements. `Fourier` also takes it for real if at least four
    pairs of opposite frequencies were measured, and all are conjugate to rounding.

    The adjoint of your own operator is checked first. It warns if the measurements do not seem to
    determine the matrix.

    Parameters
    ----------
    operator : Operator
        The map A, from `gnlr.operators` or your own.
    b : vector
        The measurements.
    rank : int or "auto", default "auto"
        A given one is the most, and components that the data does not bear out are zero. It is
        lowered, with a warning, to the smaller side. To choose one takes 100 measurements.
    weights : vector, optional
        A measurement of weight 2 counts as much as two of weight 1.
    method : str or settings from gnlr.solvers, default "gn"
        As for `complete`. One that cannot handle the problem is refused, naming those that can.
    loss : str or Loss, default "squared"
        As for `complete`.
    reg : float, optional
        With it, loss + reg/2 (‖U‖² + ‖V‖²) is minimised, so 0 gives the papers' problem. So does
        `tol=0` at a given rank. The method "vb" learns its own penalty, also if this is 0, and
        "varpro" has none unless it is given.
    symmetric : bool, default False
        Whether V is U, so that the answer is positive semidefinite. It warns if the data is not.
    {stopping}
    {init}
    {machine}
    {dtype}
    {watching}

    Returns
    -------
    Result

    Raises
    ------
    {errors}

    Examples
    --------
    >>> operator = gnlr.operators.Sampling([0, 0, 1], [0, 1, 0], (2, 2))
    >>> result = gnlr.solve(operator, [1.0, 2.0, 3.0], 1)
    >>> print((result.U @ result.V.T)[1, 1].round(3))
    6.0
    """
    solver = solver_for(method)
    loss = as_loss(loss)
    _check_operator(operator, symmetric)
    hooks = OperatorHooks(operator)
    symmetric = symmetric or hooks.is_symmetric

    data_backend = backend_of(b)
    if device == "auto" and not (hooks.runs_anywhere or data_backend.is_device):
        device = "cpu"
    work = operator.size * sum(operator.shape)
    backend = select_backend(device_for(device, work, data_backend, _GPU_HURDLE), threads)
    b, precision = as_numbers("b", b, data_backend)
    weights = None if weights is None else as_weights(weights, data_backend)
    _check_lengths(operator, b=b, weights=weights)

    is_chosen = isinstance(rank, str) and one_of("rank", rank, ("auto",)) and not rank_of(init)
    if is_chosen:
        rank = _highest_rank(operator, weights, backend, init)
    else:
        given: Any = rank_of(init) if isinstance(rank, str) else rank
        rank = checked_rank(given, operator.shape, backend)
    real = np.finfo(precision).dtype
    if dtype is None:
        dtype = np.result_type(real, np.complex64) if hooks.needs_complex(b, backend) else real
    dtype = precision_for(solver, checked_precision(dtype, real))
    likely_rank = min(rank, _LIKELY_RANK) if is_chosen else rank
    held = hooks.matrices_held
    require_memory(backend, solver.traits, operator.shape, operator.size, likely_rank, dtype, held)

    with blas_threads(1 if hooks.runs_anywhere else thread_count(threads)):
        if init is None:
            init = hooks.start(b, weights, None if is_chosen else rank)
        with backend.trace("place"):
            map = hooks.bind(backend, dtype, likely_rank)
            b = map.arrange(_like_the_measurements(backend, map, backend.asarray(b)))
            weights = None if weights is None else map.arrange(backend.asarray(weights))
            problem, units = scaled_problem(map, b, weights, loss, None, rank, solver, symmetric)
        fault = _adjoint_fault(operator, problem, is_penalised=bool(reg))

        fit = Fit(solver, problem, units, rank, data_backend)
        start = warm_start(init, problem, (is_chosen and rank_of(init)) or rank)
        controls = Controls(tol, max_iter, seed, callback, progress)
        result = _run(
            fit, start, controls, reg, is_chosen, may_escape=init is None or hooks.is_symmetric
        )

        _warn_if_undetermined(problem, result, is_plain=not reg and not solver.traits.needs_penalty)
        if symmetric and result.converged and _is_indefinite(problem, units, result, seed):
            warn(
                f"the residual is {result.residual:.2g}, and the matrix does not seem to be "
                "positive semidefinite, as symmetric=True assumes; leave that out, and measure "
                "both triangles"
            )
    if fault and not (result.residual or 0) < EXACT:
        warn(f"the residual is {result.residual:.2g}, and may not be the least, since {fault}")
    return result


def _run(
    fit: Fit,
    start: str | Factors | None,
    controls: Controls,
    reg: float | None,
    is_chosen: bool,
    may_escape: bool,
) -> Result:
    solver = fit.solver
    way_out = None
    if may_escape and not reg and _may_be_stuck(solver, fit.problem):
        way_out = partial(escape, solver, fit.problem, seeded(controls.seed))
    if reg is None and not (solver.traits.needs_penalty or solver.traits.seeks_least_misfit):
        return run_tuned(
            fit, start, controls, not is_chosen, escape=way_out, keeps_width=not is_chosen
        )

    if is_chosen:
        check_pairing(solver, fit.problem)
        factors = firm_components(fit.problem, fit.rank, seeded(controls.seed))
        fit = replace(fit, rank=factors.U.shape[1])
        start = fit.units.to_user(fit.problem.map, factors)
    if reg or not solver.traits.needs_penalty:
        fit = _with_reg(fit, reg or 0.0)
    return fit.run(start, controls, escape=way_out)


def _with_reg(fit: Fit, reg: float) -> Fit:
    ridge = ridge_for(fit.problem, reg, fit.rank, fit.solver)
    return replace(fit, problem=replace(fit.problem, ridge=ridge))


def _check_operator(operator: Any, symmetric: bool) -> None:
    if not isinstance(operator, Operator) or not hasattr(operator, "size"):
        raise InputError(
            "operator must be from gnlr.operators, or a subclass of Operator that calls "
            f"super().__init__(shape, size), not {type(operator).__name__}; for a sensing matrix, "
            "pass Matrix(a, shape)"
        )
    if true_or_false("symmetric", symmetric) and operator.shape[0] != operator.shape[1]:
        raise InputError(f"a symmetric problem must be square, not {operator.shape}")


def _check_lengths(operator: Operator, **vectors: Array) -> None:
    for name, vector in vectors.items():
        if vector is not None and vector.shape[0] != operator.size:
            raise InputError(
                f"{name} has the length {vector.shape[0]:,}, but the operator measures "
                f"{operator.size:,}"
            )


def _highest_rank(operator: Operator, weights: Array | None, backend: Backend, init: Any) -> int:
    count = operator.size if weights is None else int(backend_of(weights).xp.count_nonzero(weights))
    if count < FEWEST_MEASUREMENTS:
        raise InputError(
            f"{count} measurements are too few to choose a rank by, which takes "
            f"{FEWEST_MEASUREMENTS}; give a rank"
        )
    if init is not None and not (isinstance(init, str) and init == "spectral"):
        raise InputError(f"init={init!r:.30} needs a rank; give one, or leave out init")
    return int(min(*operator.shape, backend.highest_rank))


def _adjoint_fault(operator: Operator, problem: Problem, is_penalised: bool) -> str | None:
    """Check a user's own operator."""
    name = type(operator).__name__
    if OperatorHooks(operator).runs_anywhere:
        return None
    if isinstance(problem.map, DenseMap):
        return adjoint_fault(name, problem.map, problem.symmetric, is_penalised)
    if isinstance(problem.map, PairMap):
        require_adjoint_pair(name, problem.map)
    return None


def _warn_if_undetermined(problem: Problem, result: Result, is_plain: bool) -> None:
    held_out = result.held_out_residual
    rank = result.U.shape[1]
    count = real_measurements(problem)
    needed = unknowns(problem, rank)
    is_poor = held_out is not None and held_out > max(_NOTABLE, _GAP * (result.residual or 0))
    is_useless = held_out is not None and held_out > _USELESS and problem.is_least_squares
    if is_plain and count < needed and (held_out is None or is_poor or is_useless):
        rows, columns = problem.map.shape
        warn(
            f"{count:,} real measurements cannot determine the {needed:,} degrees of freedom of "
            f"a {rows:,} × {columns:,} matrix of rank {rank}, so this is one of many that fit; "
            "lower the rank, or measure more"
        )
    elif (is_useless or is_poor) and (result.residual or 0) > EXACT:
        warn(
            f"the held-out residual is {held_out:.2g}, where that of the fit is "
            f"{result.residual:.2g}: the measurements are too few or too noisy to determine the "
            "matrix, or the fit is stuck; measure more"
        )


def _is_indefinite(problem: Problem, units: Units, result: Result, seed: int) -> bool:
    if not problem.is_least_squares or (result.residual or 0) < EXACT:
        return False
    U = problem.backend.asarray(result.U)
    factors = problem.paired(*units.to_solver(problem.map, Factors(U, U)))
    return lacks_a_negative_component(problem, factors, seeded(seed))


def _may_be_stuck(solver: Solver[Any, Any], problem: Problem) -> bool:
    """An isometry has no poor minimum, and the other methods are kept as their papers have them."""
    return isinstance(solver, GNSolver) and problem.is_least_squares and not problem.map.isometric


def _like_the_measurements(backend: Backend, map: FactoredMap, b: Array) -> Array:
    xp = backend.xp
    trial = map.apply(*(xp.ones((side, 1), dtype=map.dtype) for side in map.shape))
    if not xp.all(xp.isfinite(trial)):
        raise InputError("the operator gives values that are not finite")
    if backend.is_complex(trial):
        return xp.astype(b, xp.result_type(b.dtype, xp.complex64), copy=False)
    if backend.is_complex(b) and xp.any(xp.imag(b) != 0):
        raise InputError(
            "b is complex, but this operator's measurements are real; if the unknown is complex, "
            "give a complex dtype"
        )
    return backend.asarray(xp.real(b)) if backend.is_complex(b) else b
