"""Tomography beside the fitters of qiskit-experiments, on simulated noisy circuits."""

import argparse
import itertools
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit import quantum_info as qi

import gnlr
from bench.harness import Row, arguments, fastest, placement, report

_GATE_ERROR, _DAMPING = 0.02, 0.01  # for each gate on two qubits
_TO_Z = {
    "Z": np.eye(2),
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, -1j], [1, 1j]]) / 2**0.5,
}
_FITTERS = {"linear_inversion": 6, "cvxpy_gaussian_lstsq": 5}  # and the most qubits for each


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--qubits", nargs="*", type=int, default=[2, 3, 4, 5, 6])
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--peers", nargs="*", default=list(_FITTERS), choices=_FITTERS)
    options = parser.parse_args()
    rows = [_race(qubits, options) for qubits in options.qubits]
    title = "1 − fidelity to the noisy state; error of the fidelity to the ideal one; seconds"
    report(options, "tomography", {title: rows})


def _prepared(qubits: int, rng: np.random.Generator) -> tuple[qi.Statevector, qi.DensityMatrix]:
    """Two layers of random gates on neighbours, each followed by depolarising and damping."""
    ideal, noisy = qi.Statevector.from_int(0, 2**qubits), qi.DensityMatrix.from_int(0, 2**qubits)
    paulis = [
        qi.Pauli(a + b).to_matrix() * (_GATE_ERROR / 16) ** 0.5 for a in "IXYZ" for b in "IXYZ"
    ]
    depolarising = qi.Kraus([(1 - _GATE_ERROR) ** 0.5 * np.eye(4), *paulis])
    damping = qi.Kraus(
        [np.diag([1, (1 - _DAMPING) ** 0.5]), np.array([[0, _DAMPING**0.5], [0, 0]])]
    )
    for first in 2 * list(range(qubits - 1)):
        gate, pair = qi.random_unitary(4, seed=rng), [first, first + 1]
        ideal = ideal.evolve(gate, pair)
        noisy = (
            noisy.evolve(gate, pair)
            .evolve(depolarising, pair)
            .evolve(damping.tensor(damping), pair)
        )
    return ideal, noisy


def _race(qubits: int, options: argparse.Namespace) -> Row:
    rng = np.random.default_rng(qubits)
    ideal, noisy = _prepared(qubits, rng)
    bases = ["".join(letters) for letters in itertools.product("ZXY", repeat=qubits)]
    counts = np.empty((len(bases), 2**qubits), int)
    for row, letters in zip(counts, bases, strict=True):
        rotation = QuantumCircuit(qubits)
        for qubit, letter in enumerate(reversed(letters)):
            rotation.unitary(_TO_Z[letter], qubit)
        row[:] = rng.multinomial(options.shots, noisy.evolve(rotation).probabilities())
    settings = np.array([["ZXY".index(letter) for letter in reversed(word)] for word in bases])
    shots, unprepared = np.full(len(bases), options.shots), np.zeros((len(bases), 0), int)

    def peer(name: str) -> np.ndarray:
        from qiskit_experiments.library.tomography import basis, fitters

        given = counts[None], shots, settings, unprepared
        fits, said = getattr(fitters, name)(*given, measurement_basis=basis.PauliMeasurementBasis())
        return fitters.postprocess_fitter(fits, said, make_positive=True, trace=1)[0][0].data

    where = placement(options)
    contenders = {"gnlr": lambda: gnlr.tomography(bases, counts, **where).density_matrix()}
    contenders |= {x: partial(peer, x) for x in options.peers if qubits <= _FITTERS[x]}
    row: Row = {"qubits": qubits, "true fidelity": qi.state_fidelity(noisy, ideal)}
    for name, fit in contenders.items():
        found = qi.DensityMatrix(fit())
        distance = 1 - qi.state_fidelity(found, noisy, validate=False)
        error = qi.state_fidelity(found, ideal, validate=False) - row["true fidelity"]
        row[name] = f"{distance:.4f}; {error:+.4f}; {fastest(fit, 1 + (qubits < 5)):.3f}"
    return row


if __name__ == "__main__":
    main()
