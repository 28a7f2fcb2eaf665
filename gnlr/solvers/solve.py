"""The general problem: any operator, and any loss."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, answers_like, backend_of, device_for, select_backend
from gnlr.backend.threads import blas_threads, thread_count
from gnlr.data.numbers import as_numbers
from gnlr.docstrings import documented
from gnlr.errors import InputError, seeded, true_or_false, warn
from gnlr.losses import Loss, as_loss
from gnlr.operators.base import Operator, OperatorHooks
from gnlr.operators.diagnosis import adjoint_fault, require_adjoint_pair
from gnlr.operators.maps import FactoredMap
from gnlr.operators.user_maps import DenseMap, PairMap
from gnlr.solvers import solver_for
from gnlr.solvers.driver.run import (
    Controls,
    Fit,
    checked_precision,
    checked_rank,
    precision_for,
    require_memory,
    warm_start,
)
from gnlr.solvers.driver.units import Units, scaled_problem
from gnlr.solvers.gn import GNSolver
from gnlr.solvers.loop import Method, Solver
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import Result
from gnlr.solvers.spare_rank import (
    EXACT,
    escape,
    lacks_a_negative_component,
    real_measurements,
    unknowns,
)

_GPU_HURDLE = 16  # since an iteration takes a GPU some milliseconds, however small it is


@documented
@answers_like("b", stays=True)
def solve(
    operator: Operator,
    b: Any,
    rank: int,
    *,
    method: str | Method = "gn",
    loss: str | Loss = "squared",
    reg: float = 0.0,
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
    """Minimise loss(A(U Vᴴ), b) + reg/2 (‖U‖² + ‖V‖²).

    The unknown is complex if the adjoint of `b` is, unless `dtype` says otherwise: a real one
    keeps it real under complex measurements. `Fourier` also takes it for real if at least four
    pairs of opposite frequencies were measured, and all are conjugate to rounding.

    The adjoint of your own operator is checked first. A fit by "gn" from the default start tries
    a spare rank if it seems stuck. It warns if the measurements are fewer than the unknowns.

    Parameters
    ----------
    operator : Operator
        The map A, from `gnlr.operators` or your own.
    b : vector
        The measurements.
    rank : int
        It is lowered, with a warning, to the smaller side.
    method : str or settings from gnlr.solvers, default "gn"
        As for `complete`. One that cannot handle the problem is refused, naming those that can.
    loss : str or Loss, default "squared"
        As for `complete`.
    reg : float, default 0
        The penalty. With the method "vb", 0 leaves it to be learned.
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
    data_backend = backend_of(b)
    if not isinstance(operator, Operator) or not hasattr(operator, "size"):
        raise InputError(
            "operator must be from gnlr.operators, or a subclass of Operator that calls "
            f"super().__init__(shape, size), not {type(operator).__name__}; for a sensing matrix, "
            "pass Matrix(a, shape)"
        )
    if true_or_false("symmetric", symmetric) and operator.shape[0] != operator.shape[1]:
        raise InputError(f"a symmetric problem must be square, not {operator.shape}")
    if device == "auto" and not (OperatorHooks(operator).runs_anywhere or data_backend.is_device):
        device = "cpu"
    backend = select_backend(
        device_for(device, operator.size * sum(operator.shape), data_backend, _GPU_HURDLE), threads
    )
    b, precision = as_numbers("b", b, data_backend)
    if b.shape[0] != operator.size:
        raise InputError(
            f"b has the length {b.shape[0]:,}, but the operator measures {operator.size:,}"
        )
    rank = checked_rank(rank, operator.shape, backend)
    real = np.finfo(precision).dtype
    if dtype is None:
        if OperatorHooks(operator).needs_complex(b, backend):
            dtype = np.result_type(real, np.complex64)
        else:
            dtype = real
    dtype = precision_for(solver, checked_precision(dtype, real))
    held = OperatorHooks(operator).matrices_held
    require_memory(backend, solver.traits, operator.shape, operator.size, rank, dtype, held)

    with blas_threads(1 if OperatorHooks(operator).runs_anywhere else thread_count(threads)):
        with backend.trace("place"):
            map = OperatorHooks(operator).bind(backend, dtype, rank)
            b = map.arrange(_like_the_measurements(backend, map, backend.asarray(b)))
            if reg == 0 and solver.traits.needs_penalty:
                penalty = None
            else:
                penalty = 0.0 if reg is None else reg
            problem, units = scaled_problem(map, b, None, loss, penalty, rank, solver, symmetric)
            del b
        fault = None
        if isinstance(map, DenseMap) and not OperatorHooks(operator).runs_anywhere:
            fault = adjoint_fault(
                type(operator).__name__, map, symmetric, problem.ridge is not None
            )
        if isinstance(map, PairMap):
            require_adjoint_pair(type(operator).__name__, map)
        is_plain = problem.ridge is None and not solver.traits.chooses_penalty
        if is_plain:
            _warn_if_too_few(problem, rank)
        may_escape = init is None and is_plain and _may_be_stuck(solver, problem)
        result = Fit(solver, problem, units, rank, data_backend).run(
            warm_start(init, problem, rank),
            Controls(tol, max_iter, seed, callback, progress),
            escape=partial(escape, solver, problem, seeded(seed)) if may_escape else None,
        )
        if symmetric and result.converged and _is_indefinite(problem, units, result, seed):
            warn(
                f"the residual is {result.residual:.2g}, and the matrix does not seem to be "
                "positive semidefinite, as symmetric=True assumes; leave that out, and measure "
                "both triangles"
            )
    if fault and not (result.residual or 0) < EXACT:
        warn(f"the residual is {result.residual:.2g}, and may not be the least, since {fault}")
    return result


def _warn_if_too_few(problem: Problem, rank: int) -> None:
    count = real_measurements(problem)
    needed = unknowns(problem, rank)
    if count < needed:
        rows, columns = problem.map.shape
        warn(
            f"{count:,} real measurements cannot determine the {needed:,} degrees of freedom of "
            f"a {rows:,} × {columns:,} matrix of rank {rank}, so this is one of many that fit; "
            "lower the rank, or measure more"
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
