"""Expectation values of Pauli strings, with neither their matrices nor the state ever formed.

A string is i^|x∧z| Xˣ Zᶻ for bit masks x and z, and sees only the Hermitian part H of a matrix.
The real matrix S = Re H + Im H holds all of H, and tr(P H) = ± Σₖ (−1)^(z·k) S[k, k⊕x]. So the
strings that share an x share one real Walsh-Hadamard transform.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, DType, Pattern, answers_like
from gnlr.errors import InputError
from gnlr.operators.base import Operator, operand
from gnlr.operators.maps import FactoredMap, Products
from gnlr.operators.selection import Selection

MOST_QUBITS = 30


class Pauli(Operator):
    """Measurement k is Re tr(Pₖ X), for a Pauli string Pₖ.

    Parameters
    ----------
    labels : list of str
        Such as "XIZ". As in Qiskit, the rightmost letter is qubit 0.

    Raises
    ------
    InputError
        If a label has another letter, the lengths differ, or there are over 30 qubits.

    Examples
    --------
    >>> print(gnlr.operators.Pauli(["Z", "I"]).forward(np.diag([0.25, 0.75])))
    [-0.5  1. ]
    """

    _runs_anywhere = True
    _matrices_held = 0

    def __init__(self, labels: Iterable[Any]) -> None:
        self._x, self._z, qubits = labels if isinstance(labels, BitMasks) else bit_masks(labels)
        super().__init__((2**qubits, 2**qubits), len(self._x))

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        backend, matrix = operand(matrix, self.shape)
        xp = backend.xp
        map = self._complex_map(backend, matrix)
        return map.apply(xp.astype(matrix, map.dtype), xp.eye(self.shape[0], dtype=map.dtype))

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        backend, vector = operand(vector, (self.size,))
        xp = backend.xp
        map = self._complex_map(backend, vector)
        return map.adjoint(xp.real(vector)).matmat(xp.eye(self.shape[0], dtype=map.dtype))

    def _complex_map(self, backend: Backend, like: Array) -> "PauliMap":
        return Pauli._bind(self, backend, np.result_type(like.dtype, np.complex64), 1)

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> "PauliMap":
        return PauliMap(backend, self.shape[0], dtype, self._x, self._z)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return True


class PauliMap(FactoredMap):
    def __init__(self, backend: Backend, side: int, dtype: DType, x: Array, z: Array) -> None:
        super().__init__(backend, (side, side), dtype)
        strings, which = np.unique(x * side + z, return_inverse=True)
        x, z = np.divmod(strings, side)
        offsets = np.searchsorted(x, np.arange(side + 1)).astype(np.int64)
        self._pattern = backend.place(Pattern(offsets, z.astype(np.int32), self.shape))
        self._strings = Selection(backend, backend.asarray(which.astype(np.int32)), len(strings))
        turns = np.bitwise_count(x & z) % 4
        real = backend.xp.finfo(self.dtype).dtype
        self._signs = backend.asarray(np.array([1, -1, -1, 1])[turns], real)
        self._parities = backend.asarray(np.array([1, -1, 1, -1])[turns], real)  # -1 for odd Ys
        self.tight = self.is_complex and self._strings.most_repeats == 1

    @property
    def squared_norm(self) -> float:
        return self.shape[0] * self._strings.most_repeats

    def apply(self, U: Array, V: Array, minus: Array | None = None) -> Array:
        measured = self._hermitian(U, V) if V is U else self._both_ways(U, V) / 2
        return measured if minus is None else measured - minus

    def along(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        if V is U and dV is dU:
            return self._both_ways(U, dU), self._hermitian(dU, dU)
        return super().along(U, V, dU, dV)

    def adjoint(self, w: Array) -> Products:
        backend = self.backend
        xp = self.backend.xp
        signed = self._strings.scatter(w) * self._signs
        even = signed * (1 + self._parities) / 2
        odd = signed * (1 - self._parities) / 2

        def matmat(X: Array) -> Array:
            """Strings with an even number of Y are real, and the others imaginary."""
            if not self.is_complex:
                return backend.walsh_product(self._pattern, even, X)
            rank = X.shape[1]
            parts = xp.concat([xp.real(X), xp.imag(X)], axis=1)
            a, b = (backend.walsh_product(self._pattern, each, parts) for each in (even, odd))
            return backend.joined(a[:, :rank] - b[:, rank:], a[:, rank:] + b[:, :rank])

        return Products(matmat, matmat)

    def hermitian_adjoint(self, w: Array) -> Callable[[Array], Array]:
        return self.adjoint(w).matmat

    def round_trip(self, w: Array) -> Array:
        sums = self._strings.scatter(w) * self.shape[0]
        return self._strings.gather(sums if self.is_complex else sums * (1 + self._parities) / 2)

    def _both_ways(self, U: Array, V: Array) -> Array:
        """A(U Vᴴ + V Uᴴ)."""
        xp = self.backend.xp
        return self._hermitian(xp.concat([U, V], axis=1), xp.concat([V, U], axis=1))

    def _hermitian(self, U: Array, V: Array) -> Array:
        """A(U Vᴴ), if that product is Hermitian."""
        xp = self.backend.xp
        if self.is_complex:
            U = xp.concat([xp.real(U) + xp.imag(U), xp.imag(U) - xp.real(U)], axis=1)
            V = xp.concat([xp.real(V), xp.imag(V)], axis=1)
        return self._strings.gather(self._signs * self.backend.walsh_sampled(self._pattern, U, V))


class BitMasks(NamedTuple):
    x: np.ndarray  # for each label
    z: np.ndarray
    qubits: int


def bit_masks(labels: Iterable[Any]) -> BitMasks:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f"labels must be a list of Pauli strings such as 'XIZ', not {labels!r}")
    words = [str(label) for label in labels]
    if not words or not words[0]:
        raise InputError("there are no Pauli labels, or the first is empty")
    qubits = len(words[0])
    for number, word in enumerate(words):
        wrong = word.strip("IXYZ")
        if wrong:
            raise InputError(
                f"label {number}, {word!r}, has the letter {wrong[0]!r}; use only I, X, Y and Z"
            )
        if len(word) != qubits:
            raise InputError(
                f"the labels differ in length: {words[0]!r} has {qubits} letters, but label "
                f"{number}, {word!r}, has {len(word)}"
            )
    if qubits > MOST_QUBITS:
        raise InputError(
            f"{qubits} qubits are too many for the memory: a ket of {MOST_QUBITS}, the most that "
            "are taken, already needs 17 GB"
        )
    letters = np.frombuffer("".join(words).encode(), "S1").reshape(-1, qubits)
    bits = 2 ** np.arange(qubits)[::-1]
    x, z = (np.isin(letters, [own, b"Y"]) @ bits for own in (b"X", b"Z"))
    return BitMasks(x, z, qubits)
