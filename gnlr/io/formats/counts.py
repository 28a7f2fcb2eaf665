"""From counts of measurement outcomes, as Qiskit returns them, to Pauli expectation values."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gnlr.backend import select_backend
from gnlr.backend.cpu.reference import walsh_hadamard
from gnlr.errors import InputError
from gnlr.operators.pauli import bit_masks

_BYTES_PER_STRING = 250  # at the peak, with its label


def expectations(
    bases: Sequence[Any], counts: Sequence[Mapping[Any, Any]]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The label, mean and shots of every string that some basis shows, by dropping letters."""
    x, z, qubits = bit_masks(bases)
    select_backend("cpu").require_memory(
        len(x) * 2**qubits * _BYTES_PER_STRING,
        f"counts in {len(x):,} bases of {qubits} qubits",
        "give expectation values instead",
    )
    outcomes = np.arange(2**qubits)
    tallies = np.zeros((len(x), 2**qubits))
    for tally, basis, table in zip(tallies, bases, counts, strict=True):
        _fill(tally, str(basis), table)
    sums = walsh_hadamard(tallies)
    shown = outcomes & ~(x | z)[:, None] == 0  # a qubit marked I was not measured
    strings = ((x[:, None] & outcomes) << qubits | z[:, None] & outcomes)[shown]
    strings, which = np.unique(strings, return_inverse=True)
    shots = np.bincount(which, np.broadcast_to(sums[:, :1], sums.shape)[shown])
    places = np.arange(qubits)[::-1]
    codes = (strings[:, None] >> places + qubits & 1) + 2 * (strings[:, None] >> places & 1)
    labels = np.array(list("IXZY"))[codes].view(f"U{qubits}")[:, 0].tolist()
    return labels, np.bincount(which, sums[shown]) / shots, shots


def _fill(tally: np.ndarray, basis: str, table: Mapping[Any, Any]) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"the counts of {basis!r} must be a dict, like the others, not {table!r}")
    for outcome, count in table.items():
        if not isinstance(count, numbers.Real) or not 0 <= float(count) < np.inf:
            raise InputError(f"in the basis {basis!r}, {outcome!r} has the count {count!r}")
        tally[_position(outcome, basis)] += float(count)
    if not tally.any():
        raise InputError(f"the basis {basis!r} has no shots")


def _position(outcome: Any, basis: str) -> int:
    position = int(outcome) if isinstance(outcome, numbers.Integral) else -1
    if isinstance(outcome, str):
        bits = outcome.replace(" ", "")  # spaces part Qiskit's registers
        if len(bits) == len(basis) and not bits.strip("01"):
            position = int(bits, 2)
        elif bits.startswith("0x") and bits[2:] and not bits[2:].strip("0123456789abcdefABCDEF"):
            position = int(bits, 16)
    if not 0 <= position < 2 ** len(basis):
        raise InputError(
            f"in the basis {basis!r}, the outcome {outcome!r} is not a string of {len(basis)} bits"
        )
    return position
