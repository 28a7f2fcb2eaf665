"""A quantum state, as a factor of its density matrix."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gnlr.backend import Array, answers_like, backend_of, on_host, takes_any_array
from gnlr.backend.foreign import HoldsArrays
from gnlr.data.numbers import as_numbers
from gnlr.errors import InputError
from gnlr.solvers.result import Result


@dataclass(frozen=True, eq=False)
class QuantumState(HoldsArrays):
    """The answer of `tomography`. The constructor is not public.

    Attributes
    ----------
    factor : array
        The density matrix is factor · factorᴴ: Hermitian, positive semidefinite, and of trace 1.
    result : Result
        How the method got there.
    white : float
        Beyond 11 qubits, the share of the state that is white noise, which `factor` leaves out.
        `density_matrix` and `fidelity` count it. With fewer it is 0, since `factor` has it all.

    Examples
    --------
    >>> state = gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
    >>> state.factor.shape
    (2, 1)
    """

    factor: Array = field(repr=False)
    result: Result
    white: float = 0.0

    @answers_like("self")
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
        backend = backend_of(self.factor)
        side = self.factor.shape[0]
        backend.require_memory(
            3 * side**2 * self.factor.dtype.itemsize,
            f"a {side:,} × {side:,} density matrix",
            "use factor or fidelity",
        )
        matrix = self.factor @ backend.conj(self.factor).T
        matrix += backend.conj(matrix).T.copy()  # a product is Hermitian only to rounding
        matrix *= (1 - self.white) / 2
        if self.white:
            matrix += self.white / side * backend.xp.eye(side, dtype=matrix.dtype)
        return matrix

    @takes_any_array
    def fidelity(self, ket: Any) -> float:
        """The fidelity ⟨ψ|ρ|ψ⟩ to a pure state, or (tr √(√ρ σ √ρ))² to a mixed one.

        Parameters
        ----------
        ket : vector, matrix or QuantumState
            Amplitudes, which are scaled to length 1, or a density matrix, scaled to trace 1.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If it has the wrong size, is zero, or is a matrix but no state.

        Examples
        --------
        >>> state = gnlr.tomography({"X": 1.0, "Y": 0.0, "Z": 0.0})
        >>> round(state.fidelity([1, 0]), 2)
        0.5
        """
        backend = backend_of(self.factor)
        side = self.factor.shape[0]
        is_state = isinstance(ket, QuantumState)
        xp = backend.xp
        other_white = ket.white if is_state else 0.0
        ket = ket.factor if is_state else backend_of(ket).asarray(ket)
        if ket.shape[:1] == (side,) and (is_state or ket.shape == (side, side)):
            root = backend.asarray(ket if is_state else _root_of(on_host(ket)))
            if self.white or other_white:
                return _white_fidelity(on_host(self.factor), self.white, on_host(root), other_white)
            overlaps = xp.linalg.svdvals(backend.conj(root).T @ self.factor)
            return min(float(xp.sum(overlaps)) ** 2, 1.0)
        ket, _ = as_numbers("ket", ket[:, 0] if ket.shape == (side, 1) else ket, backend)
        if ket.shape != (side,) or not xp.any(ket != 0):
            raise InputError(
                f"ket must have {side:,} amplitudes, not all zero; it has {len(ket):,}"
            )
        overlaps = backend.conj(ket / xp.linalg.vector_norm(ket)) @ self.factor
        of_factor = float(backend.total(abs(overlaps) ** 2))
        return min((1 - self.white) * of_factor + self.white / side, 1.0)


def _white_fidelity(F: np.ndarray, F_white: float, G: np.ndarray, G_white: float) -> float:
    """Outside the span of both factors, each state is a multiple of the identity."""
    side = len(F)
    basis = np.linalg.qr(np.hstack([F, G]))[0]
    width = basis.shape[1]

    def root(factor: np.ndarray, white: float) -> np.ndarray:
        inside = (1 - white) ** 0.5 * basis.conj().T @ factor
        return np.hstack([inside, (white / side) ** 0.5 * np.eye(width)])

    inside = np.linalg.svdvals(root(F, F_white).conj().T @ root(G, G_white)).sum()
    outside = (side - width) / side * (F_white * G_white) ** 0.5
    return min(float(inside + outside) ** 2, 1.0)


def _root_of(matrix: np.ndarray) -> np.ndarray:
    """F with F Fᴴ the density matrix, at trace 1."""
    if matrix.dtype.kind not in "iufc" or not np.isfinite(matrix).all() or not matrix.any():
        raise InputError("a density matrix must have finite numbers, not all zero")
    values, vectors = np.linalg.eigh(matrix + np.complex128())
    if max(abs(matrix - matrix.conj().T).max(), -values[0]) > 1e-5 * values[-1]:
        raise InputError("a density matrix must be Hermitian, with no negative eigenvalue")
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return vectors * np.sqrt(values / values.sum())
