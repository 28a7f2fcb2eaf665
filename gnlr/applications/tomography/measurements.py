"""Pauli measurements as users give them, and whether they can determine a state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.applications.tomography.counts import expectations
from gnlr.backend import Array, backend_of
from gnlr.data.numbers import as_numbers
from gnlr.errors import InputError
from gnlr.operators.pauli import BitMasks, bit_masks

_LARGEST_VALUE = 2.0  # noise may carry an expectation value past 1, but not so far
_FEWEST_SHOTS = 1.5  # in a basis, for its numbers to be counts and not probabilities


@dataclass(frozen=True)
class Measurements:
    """The identity, which gives the trace, is among them."""

    strings: BitMasks
    values: Array
    weights: np.ndarray | None = None
    variances: np.ndarray | None = None  # from the shots, if they are known

    @property
    def is_trace(self) -> np.ndarray:
        return (self.strings.x | self.strings.z) == 0

    @cached_property
    def distinct(self) -> int:
        keys = np.sort(self.strings.x << self.strings.qubits | self.strings.z)
        return 1 + int(np.count_nonzero(np.diff(keys)))


def measurements(labels: Any, values: Any) -> Measurements:
    if isinstance(labels, Mapping):
        if values is not None:
            raise InputError("with a dict of labels, give no values, and pass the rank as rank=")
        labels, values = list(labels), list(labels.values())
    labels = labels.to_labels() if hasattr(labels, "to_labels") else labels  # Qiskit's PauliList
    if isinstance(labels, str) or not hasattr(labels, "__iter__") or not hasattr(values, "__len__"):
        raise InputError("give a list of Pauli labels and a list of values, or one dict of both")
    labels = [str(label) for label in labels]
    if len(labels) != len(values):
        raise InputError(f"the lengths differ: {len(labels):,} labels and {len(values):,} values")
    is_list = isinstance(values, list | tuple)
    if getattr(values, "ndim", 1) == 2 or (is_list and any(map(_is_table, values))):
        return _of_counts(labels, values)

    signs = np.array([-1 if label[:1] == "-" else 1 for label in labels], np.int8)
    x, z, qubits = bit_masks([label.removeprefix("-") for label in labels])
    backend = backend_of(values)
    xp = backend.xp
    b, _ = as_numbers("values", values, backend)
    if backend.is_complex(b) and xp.max(abs(xp.imag(b))) > 1e-6:
        raise InputError("expectation values of Pauli strings are real, but these are complex")
    has_precision = np.issubdtype(getattr(values, "dtype", float), np.inexact)
    b = (xp.real(b) if has_precision else backend.to_float64(xp.real(b))) * backend.asarray(signs)
    largest = float(xp.max(abs(b)))
    if largest > _LARGEST_VALUE:
        raise InputError(
            f"expectation values lie between -1 and 1, but one has the size {largest:g}; "
            "give counts as a dict or an array for each basis"
        )
    if (x | z).all():
        x = np.append(x, [0])
        z = np.append(z, [0])
        b = xp.concat([b, xp.ones_like(b[:1])])
    return Measurements(BitMasks(x, z, qubits), b)


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or getattr(value, "ndim", 0) > 0


def _of_counts(bases: list[str], counts: Any) -> Measurements:
    labels, values, shots = expectations(bases, counts)
    # Short strings are seen in many bases. Their full weight would only slow the fit.
    found = Measurements(bit_masks(labels), values, np.minimum(shots, np.median(shots)))
    if shots.min() < _FEWEST_SHOTS:
        return found
    return replace(found, variances=(1 - np.minimum(values**2, 1) * shots / (shots + 2)) / shots)


def blind_spot(strings: BitMasks) -> str | None:
    """A change to a state that none of these strings can see."""
    x, z, qubits = strings
    for letter, where in {"X": x & ~z, "Y": x & z, "Z": z & ~x}.items():
        lacking = ~np.bitwise_or.reduce(where) & (2**qubits - 1)
        if lacking:
            return f"qubit {int(lacking).bit_length() - 1} is never measured in the {letter} basis"
    # Elimination over GF(2). The lowest bit says whether a transpose changes the string's sign.
    rows = (x << qubits | z) << 1 | np.bitwise_count(x & z) & 1
    rank = 0
    while (pivot := int(rows.max())) > 1:
        rows = np.minimum(rows, rows ^ pivot)
        rank = rank + 1
    if rank < 2 * qubits:
        return "one Pauli rotation commutes with them all"
    if pivot:
        return None
    return "they cannot tell a state from a mirror image of it"
