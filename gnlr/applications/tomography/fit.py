"""Recovering a quantum state from Pauli measurements."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gnlr.applications.tomography.measurements import Measurements, blind_spot, measurements
from gnlr.applications.tomography.rank import NOTABLE, StateRankSearch
from gnlr.applications.tomography.state import QuantumState
from gnlr.backend import Array, answers_like, backend_of, device_for, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.docstrings import documented
from gnlr.errors import seeded, warn
from gnlr.losses import Squared
from gnlr.operators.base import OperatorHooks
from gnlr.operators.pauli import Pauli
from gnlr.solvers import solver_for
from gnlr.solvers.driver.run import (
    Controls,
    Fit,
    checked_precision,
    checked_rank,
    rank_of,
    warm_start,
)
from gnlr.solvers.driver.supervisor import check_callback, means_stop
from gnlr.solvers.driver.units import scaled_problem
from gnlr.solvers.loop import State
from gnlr.solvers.problem import Factors, Problem, degrees_of_freedom
from gnlr.solvers.result import Result
from gnlr.solvers.spare_rank import EXACT

_DEFAULT_TOL = 1e-6
_PATIENCE = 60  # iterations
_WIDEST_FULL = 2048  # the side of a state whose factor may be square
_MOST_EXCESS = 10.0
_MOST_RESIDUAL = 0.3
_COLUMNS_HELD = 100, 40  # of the length of a ket: for any rank, and for each unit of rank


@documented
@answers_like("values")
def tomography(
    labels: Iterable[Any],
    values: Any = None,
    rank: int | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Result | tuple[Any, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[QuantumState], Any] | None = None,
    progress: bool = False,
) -> QuantumState:
    """The quantum state that best fits Pauli measurements, in least squares.

    It warns if the measurements cannot determine the state, or a given rank fits them badly.

    Parameters
    ----------
    labels : list of Pauli strings, a PauliList, or a dict from them to their values
        As in Qiskit, the rightmost letter is qubit 0.
    values : sequence, optional
        An expectation value for each label or, if the labels are measurement bases, the counts
        of each: a dict of outcomes, or an array with a place for every outcome.
    rank : int, optional
        That of the density matrix, where a pure state has 1. By default it has the components
        that stand out from the noise, and any rest is spread evenly over all directions.
    {stopping}
    {init}
    {machine}
    {dtype}
    {watching}

    Returns
    -------
    QuantumState

    Raises
    ------
    {errors}

    Examples
    --------
    >>> state = gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
    >>> round(state.fidelity([1, 1]), 3)
    1.0
    """
    data_backend = backend_of(values)
    solver = solver_for("gn")
    data = measurements(labels, values)
    if isinstance(init, QuantumState):
        init = _as_start(init, rank)
    operator = Pauli(data.strings)
    side = 2**data.strings.qubits
    backend = select_backend(
        device_for(device, data.strings.qubits * side**2, data_backend), threads
    )
    is_chosen = rank is None
    rank = checked_rank((rank_of(init) or 1) if rank is None else rank, operator.shape)
    dtype = np.result_type(checked_precision(dtype, data.values.dtype), np.complex64)

    def require_memory(rank: int) -> None:
        needed = (_COLUMNS_HELD[0] + _COLUMNS_HELD[1] * rank) * side * dtype.itemsize
        purpose = f"a state of {data.strings.qubits} qubits at rank {rank}"
        backend.require_memory(needed, purpose, "use fewer qubits, or give a low rank")

    require_memory(rank)
    is_determined = _is_determined(data, rank)
    is_cut_short = False

    def watch(state: QuantumState) -> bool:
        """A pure state is found quickly, so a slow first fit gives way to the search."""
        nonlocal is_cut_short
        if callback is not None and means_stop(callback(state)):
            return True
        is_cut_short = state.result.iterations >= _PATIENCE
        return is_cut_short

    def fit(problem: Problem, start: str | Factors | None, watcher: Any) -> QuantumState:
        width = start.U.shape[1] if isinstance(start, Factors) else rank
        require_memory(width)
        controls = Controls(_DEFAULT_TOL if tol is None else tol, max_iter, seed, watcher, progress)
        return _StateFit(solver, problem, units, width, data_backend).run(start, controls)

    def factors_of(state: QuantumState) -> Factors:
        U = backend.asarray(state.result.U)
        return problem.paired(*units.to_solver(map, Factors(U, U)))

    check_callback(callback)
    with blas_threads(1):
        map = OperatorHooks(operator).bind(backend, dtype, rank)
        problem, units = scaled_problem(
            map, data.values, data.weights, Squared(), None, rank, solver, True
        )
        is_patient = not is_chosen or max_iter is not None or tol == 0
        state = fit(problem, warm_start(init, problem, rank), callback if is_patient else watch)
        if not (state.result.converged or is_cut_short) or (data.distinct == 1):
            return state
        search = StateRankSearch(problem, units, data, seeded(seed))
        residual = state.result.residual or 0.0
        if is_chosen and not _is_exact(state.result):
            state = fit(
                search.problem, units.to_user(map, search.best(factors_of(state))), callback
            )
            state = _with_white_part(state, search.white_share(factors_of(state)))
            _warn_of_misfit(data, state.result, search.excess(factors_of(state)))
        elif not _is_exact(state.result):
            share = search.unexplained(factors_of(state), residual)
            if share > NOTABLE:
                warn(
                    f"a state of rank {rank} fits badly: it leaves out about {share:.0%} of the "
                    f"trace, with the residual {residual:.2g}; leave out rank, to have it chosen"
                )
        is_local = np.bitwise_count(data.strings.x | data.strings.z).max() < data.strings.qubits
        if is_determined and is_local and search.has_twin(factors_of(state)):
            warn("these strings cannot determine the state: this is one of many that fit")
    return state


def _as_start(state: QuantumState, rank: Any) -> Result | tuple[Array, Array]:
    """A state whose rank was chosen gives its leading components, if fewer are asked for."""
    if rank == state.result.U.shape[1] or rank not in range(1, state.factor.shape[1] + 1):
        return state.result
    vectors, values, _ = backend_of(state.factor).xp.linalg.svd(state.factor, full_matrices=False)
    return (vectors[:, :rank] * values[:rank],) * 2


def _warn_of_misfit(data: Measurements, result: Result, excess: float) -> None:
    is_partial = data.variances is None and data.distinct < 4**data.strings.qubits
    if excess > _MOST_EXCESS:
        warn(
            f"no state that was found fits these counts: the misfit is {excess:.0f} times what "
            "the shots explain; check the order of the bits, or measure more bases"
        )
    elif is_partial and (result.residual or 0.0) > _MOST_RESIDUAL:
        warn(
            f"the residual is {result.residual:.2g}: the values are very noisy, or the state has "
            "too high a rank for so few of the strings"
        )


def _is_determined(data: Measurements, rank: int) -> bool:
    """As far as can be told before the fit. If not, it warns."""
    shape = (2**data.strings.qubits,) * 2
    unknowns = degrees_of_freedom(shape, rank)
    if data.distinct < unknowns:
        warn(
            f"{data.distinct - 1:,} expectation values cannot determine the {unknowns - 1:,} "
            f"parameters of a state of rank {rank}; this is one of many that fit"
        )
        return False
    cause = blind_spot(data.strings)
    if cause is not None:
        warn(f"these measurements cannot determine a state, since {cause}; others may fit as well")
    return cause is None


def _is_exact(result: Result) -> bool:
    """The trace is one value among many, so it is looked at by itself."""
    trace = float(backend_of(result.U).xp.linalg.vector_norm(result.U)) ** 2
    return max(result.residual or 0.0, abs(trace - 1)) < EXACT


class _StateFit(Fit):
    def answer(self, result: Result, factors: Factors, state: State) -> QuantumState:
        size = float(self.backend.xp.linalg.vector_norm(result.U))
        if size:
            return QuantumState(result.U / size, result)
        return _with_white_part(QuantumState(result.U, result), 1.0)  # it found only white noise


def _with_white_part(state: QuantumState, share: float) -> QuantumState:
    backend = backend_of(state.factor)
    side = state.factor.shape[0]
    if share and side > _WIDEST_FULL:
        return QuantumState(state.factor, state.result, white=share)
    if not share:
        return state
    xp = backend.xp
    rank = state.factor.shape[1]
    vectors, values, _ = xp.linalg.svd(state.factor)
    values = xp.concat([values, xp.zeros(side - rank, dtype=values.dtype)])
    return QuantumState(vectors * xp.sqrt((1 - share) * values**2 + share / side), state.result)
