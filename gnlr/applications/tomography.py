"""Recovering a quantum state from Pauli measurements."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gnlr.backend import Array, backend_of, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.data.numbers import as_numbers
from gnlr.docstrings import documented
from gnlr.driver.fit import Fit, checked_precision, checked_rank, warm_start
from gnlr.driver.units import scaled_problem
from gnlr.errors import InputError, warn
from gnlr.io.formats.counts import expectations
from gnlr.losses import Squared
from gnlr.operators.base import OperatorHooks
from gnlr.operators.pauli import BitMasks, Pauli, bit_masks
from gnlr.solvers import solver_for
from gnlr.solvers.result import Result

_DEFAULT_TOL = 1e-6
_LARGEST_VALUE = 2.0  # noise may carry an expectation value past 1, but not so far
_COLUMNS_HELD = 100, 40  # of the length of a ket: for any rank, and for each unit of rank


@dataclass(frozen=True, eq=False)
class QuantumState:
    """The answer of `tomography`. The constructor is not public.

    Attributes
    ----------
    factor : array
        The density matrix is factor · factorᴴ: Hermitian, positive semidefinite, and of trace 1.
    result : Result
        How the method got there.

    Examples
    --------
    >>> state = gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
    >>> state.factor.shape
    (2, 1)
    """

    factor: Array = field(repr=False)
    result: Result

    def density_matrix(self) -> Array:
        """The state as a dense matrix.

        Returns
        -------
        array

        Raises
        ------
        InputError
            If it needs more memory than is free.

        Examples
        --------
        >>> state = gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
        >>> print(state.density_matrix()[0].real.round(2))
        [0.5 0.5]
        """
        backend, side = backend_of(self.factor), self.factor.shape[0]
        backend.require_memory(
            3 * side**2 * self.factor.dtype.itemsize,
            f"a {side:,} × {side:,} density matrix",
            "use factor or fidelity",
        )
        matrix = self.factor @ backend.conj(self.factor).T
        matrix += backend.conj(matrix).T.copy()  # a product is Hermitian only to rounding
        matrix /= 2
        return matrix

    def fidelity(self, ket: Any) -> float:
        """The fidelity ⟨ψ|ρ|ψ⟩ to a pure state.

        Parameters
        ----------
        ket : vector
            Its amplitudes, which are scaled to length 1.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If the ket has the wrong length, or is zero.

        Examples
        --------
        >>> state = gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
        >>> round(state.fidelity([1, 0]), 2)
        0.5
        """
        backend, side = backend_of(self.factor), self.factor.shape[0]
        xp, ket = backend.xp, backend_of(ket).asarray(ket)
        ket, _ = as_numbers("ket", ket[:, 0] if ket.shape == (side, 1) else ket, backend)
        if ket.shape != (side,) or not xp.any(ket != 0):
            raise InputError(
                f"ket must have {side:,} amplitudes, not all zero; it has {len(ket):,}"
            )
        overlaps = backend.conj(ket / xp.linalg.vector_norm(ket)) @ self.factor
        return min(float(backend.total(abs(overlaps) ** 2)), 1.0)


@documented
def tomography(
    labels: Iterable[Any],
    values: Any = None,
    rank: int = 1,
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

    It warns if the values are fewer than the parameters of such a state.

    Parameters
    ----------
    labels : list of Pauli strings, or a dict from them to their values
        As in Qiskit, the rightmost letter is qubit 0.
    values : sequence, optional
        An expectation value for each label or, if the labels are measurement bases, a dict of
        counts for each.
    rank : int, default 1
        That of the density matrix. A pure state has 1.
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
    backend, home, solver = select_backend(device, threads), backend_of(values), solver_for("gn")
    operator, b, weights = _measurements(labels, values)
    side = operator.shape[0]
    rank = checked_rank(rank, operator.shape)
    dtype = np.result_type(checked_precision(dtype, b.dtype), np.complex64)
    backend.require_memory(
        (_COLUMNS_HELD[0] + _COLUMNS_HELD[1] * rank) * side * dtype.itemsize,
        f"a state of {side.bit_length() - 1} qubits at rank {rank}",
        "use fewer qubits",
    )
    if operator.size < (unknowns := rank * (2 * side - rank)):
        warn(
            f"{operator.size - 1:,} expectation values cannot determine the {unknowns - 1:,} "
            f"parameters of a state of rank {rank}; this is one of many that fit"
        )

    def state(result: Result, *_: Any) -> QuantumState:
        size = float(home.xp.linalg.vector_norm(result.U))
        if size == 0:
            raise InputError("no state fits these values better than the zero matrix does")
        return QuantumState(result.U / size, result)

    with blas_threads(1):
        map = OperatorHooks(operator).bind(backend, dtype, rank)
        problem, units = scaled_problem(map, b, weights, Squared(), None, rank, solver, True)
        return Fit(solver, problem, units, rank, home, state).run(
            tol=_DEFAULT_TOL if tol is None else tol,
            max_iter=max_iter,
            init=warm_start(init.result if isinstance(init, QuantumState) else init, problem, rank),
            seed=seed,
            callback=callback,
            progress=progress,
        )


def _measurements(labels: Any, values: Any) -> tuple[Pauli, Array, Array | None]:
    """The operator, the data and its weights, with the trace among them."""
    if isinstance(labels, Mapping):
        if values is not None:
            raise InputError("with a dict of labels, give no values, and pass the rank as rank=")
        labels, values = list(labels), list(labels.values())
    if isinstance(labels, str) or not hasattr(labels, "__iter__") or not hasattr(values, "__len__"):
        raise InputError("give a list of Pauli labels and a list of values, or one dict of both")
    labels = [str(label) for label in labels]
    if len(labels) != len(values):
        raise InputError(f"the lengths differ: {len(labels):,} labels and {len(values):,} values")
    if isinstance(values, list | tuple) and any(isinstance(value, Mapping) for value in values):
        labels, values, shots = expectations(labels, values)
        # Short strings are seen in many bases. Their full weight would only slow the fit.
        return Pauli(labels), values, np.minimum(shots, np.median(shots))

    x, z, qubits = bit_masks(labels)
    backend = backend_of(values)
    xp, (b, _) = backend.xp, as_numbers("values", values, backend)
    if backend.is_complex(b) and xp.max(abs(xp.imag(b))) > 1e-6:
        raise InputError("expectation values of Pauli strings are real, but these are complex")
    has_precision = np.issubdtype(getattr(values, "dtype", float), np.inexact)
    b = xp.real(b) if has_precision else backend.doubled(b)
    if (largest := float(xp.max(abs(b)))) > _LARGEST_VALUE:
        raise InputError(
            f"expectation values lie between -1 and 1, but one has the size {largest:g}; "
            "give counts as a dict for each basis"
        )
    if (x | z).all():  # the identity, which gives the trace, is not among them
        x, z, b = np.append(x, 0), np.append(z, 0), xp.concat([b, xp.ones_like(b[:1])])
    return Pauli(BitMasks(x, z, qubits)), b, None
