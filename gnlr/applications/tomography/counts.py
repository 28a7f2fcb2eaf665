"""From counts of measurement outcomes, as Qiskit returns them, to Pauli expectation values."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gnlr.backend import backend_of, on_host, select_backend
from gnlr.backend.reference.walsh import walsh_hadamard
from gnlr.errors import InputError
from gnlr.operators.pauli import bit_masks

_BYTES_PER_STRING = 250  # at the peak, with its label


def expectations(
    bases: Sequence[Any], counts: Sequence[Any]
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
    registers = _measured_registers(counts, qubits)
    for tally, basis, table in zip(tallies, bases, counts, strict=True):
        _fill(tally, str(basis), table, registers)
    sums = walsh_hadamard(np, tallies)
    shown = outcomes & ~(x | z)[:, None] == 0  # a qubit marked I was not measured
    strings = ((x[:, None] & outcomes) << qubits | z[:, None] & outcomes)[shown]
    strings, which = np.unique(strings, return_inverse=True)
    shots = np.bincount(which, np.broadcast_to(sums[:, :1], sums.shape)[shown])
    places = np.arange(qubits)[::-1]
    codes = (strings[:, None] >> places + qubits & 1) + 2 * (strings[:, None] >> places & 1)
    labels = np.array(list("IXZY"))[codes].view(f"U{qubits}")[:, 0].tolist()
    return labels, np.bincount(which, sums[shown]) / shots, shots


def _measured_registers(counts: Sequence[Any], qubits: int) -> list[int] | None:
    """Spaces part Qiskit's registers. If they have bits to spare, these hold the qubits."""
    keys = {key for table in counts if isinstance(table, Mapping) for key in table}
    outcomes = [key.split() for key in keys if isinstance(key, str)]
    shapes = {tuple(map(len, parts)) for parts in outcomes}
    if len(shapes) != 1 or len(widths := shapes.pop()) < 2 or sum(widths) <= qubits:
        return None
    used = [k for k in range(len(widths)) if any("1" in parts[k] for parts in outcomes)]
    fitting = [k for k, width in enumerate(widths) if width == qubits]
    found = [k for k in fitting if k in used] or fitting[: not used]
    if len(found) == 1:
        return found
    if len(fitting) == 1 or sum(widths[k] for k in used) == qubits:
        return fitting if len(fitting) == 1 else used
    raise InputError(
        f"the outcomes have registers of {' and '.join(map(str, widths))} bits, and it is not "
        f"clear which hold the {qubits} qubits; keep only those, as marginal_counts does"
    )


def _fill(tally: np.ndarray, basis: str, table: Any, registers: list[int] | None) -> None:
    """Counts that were corrected for errors of readout may be a little below zero."""
    if not isinstance(table, Mapping):
        if np.ndim(table) != 1 or len(table) != len(tally):
            raise InputError(
                f"the counts of {basis!r} must be a dict, or an array of {len(tally):,}, "
                f"not {table!r:.60}"
            )
        table = dict(enumerate(on_host(backend_of(table).asarray(table)).tolist()))
    for outcome, count in table.items():
        if not isinstance(count, numbers.Real) or not abs(float(count)) < np.inf:
            raise InputError(f"in the basis {basis!r}, {outcome!r} has the count {count!r}")
        tally[_position(outcome, basis, registers)] += float(count)
    if not tally.any():
        raise InputError(f"the basis {basis!r} has no shots")
    if tally.sum() <= -tally.min():
        raise InputError(
            f"the basis {basis!r} has the count {tally.min():g}, of {tally.sum():g} in all"
        )


def _position(outcome: Any, basis: str, registers: list[int] | None) -> int:
    position = int(outcome) if isinstance(outcome, numbers.Integral) else -1
    if isinstance(outcome, str):
        bits = "".join(part for k, part in enumerate(outcome.split()) if k in (registers or [k]))
        if len(bits) == len(basis) and not bits.strip("01"):
            position = int(bits, 2)
        elif bits.startswith("0x") and bits[2:] and not bits[2:].strip("0123456789abcdefABCDEF"):
            position = int(bits, 16)
    if not 0 <= position < 2 ** len(basis):
        raise InputError(
            f"in the basis {basis!r}, the outcome {outcome!r} is not a string of {len(basis)} bits"
        )
    return position
