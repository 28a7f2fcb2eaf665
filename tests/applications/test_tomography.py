"""`Pauli` and `tomography`, against Qiskit."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit import quantum_info as qi

import gnlr
from gnlr.applications.tomography.counts import expectations
from tests.problems import error


def all_labels(qubits, letters="IXYZ"):
    return ["".join(word) for word in itertools.product(letters, repeat=qubits)]


def measured(state, labels):
    return np.array([state.expectation_value(qi.Pauli(label)).real for label in labels])


def some_labels(qubits, count):
    return np.random.default_rng(0).choice(all_labels(qubits)[1:], count, replace=False).tolist()


def check_is_a_state(state):
    rho = state.density_matrix()
    np.testing.assert_array_equal(rho, rho.conj().T)
    assert np.trace(rho) == pytest.approx(1)
    assert np.linalg.eigvalsh(rho).min() > -1e-12


def test_the_operator_gives_qiskits_expectation_values():
    rho, labels = qi.random_density_matrix(8, seed=0), all_labels(3)
    values = gnlr.operators.Pauli(labels).forward(rho.data)
    np.testing.assert_allclose(values, measured(rho, labels), atol=1e-14)


def test_a_pure_state_from_a_share_of_the_strings(backend):
    ket, labels = qi.random_statevector(16, seed=1), some_labels(4, 130)
    state = gnlr.tomography(labels, measured(ket, labels), device=backend)
    assert state.fidelity(ket) > 1 - 1e-10
    assert state.fidelity(ket.reverse_qargs()) < 0.9
    check_is_a_state(state)


@pytest.mark.parametrize(("qubits", "truth", "rank"), [(1, 2, 2), (2, 4, 4), (4, 3, 3), (4, 1, 3)])
def test_mixed_states_and_too_high_a_rank(qubits, truth, rank):
    rho, labels = qi.random_density_matrix(2**qubits, truth, seed=2), all_labels(qubits)[1:]
    state = gnlr.tomography(dict(zip(labels, measured(rho, labels), strict=True)), rank=rank)
    assert error(state.density_matrix(), rho.data) < 1e-4
    check_is_a_state(state)


def test_depolarising_noise_leaves_the_ket():
    ket, labels = qi.random_statevector(128, seed=3), some_labels(7, 1250)
    state = gnlr.tomography(labels, 0.99 * measured(ket, labels), rank=1)
    assert state.fidelity(ket) > 0.99999
    assert state.result.iterations <= 30


def counts_of(ket, basis, shots):
    turn = QuantumCircuit(len(basis))
    for qubit, letter in enumerate(reversed(basis)):
        if letter == "Y":
            turn.sdg(qubit)
        if letter in "XY":
            turn.h(qubit)
    turned = ket.evolve(turn)
    if shots is None:
        return turned.probabilities_dict(decimals=14)
    turned.seed(0)
    return turned.sample_counts(shots)


def test_counts_give_qiskits_expectation_values_though_outcomes_are_absent():
    ket = qi.Statevector(np.array([1, 0, 0, 1j, 0, 0, 2, 0]) / 6**0.5)
    bases = [*all_labels(3, "XYZ"), "XIZ"]
    counts = [counts_of(ket, basis, None) for basis in bases]
    assert min(map(len, counts)) < 8
    labels, values, _ = expectations(bases, counts)
    assert sorted(labels) == all_labels(3)
    np.testing.assert_allclose(values, measured(ket, labels), atol=1e-12)


@pytest.mark.parametrize(
    "spell", [str, lambda k: hex(int(k, 2)), lambda k: f"{k[0]} {k[1:]}", lambda k: int(k, 2)]
)
def test_a_state_from_counts(spell):
    ket = qi.random_statevector(8, seed=4)
    counts = {
        basis: {spell(key): count for key, count in counts_of(ket, basis, 4000).items()}
        for basis in all_labels(3, "XYZ")
    }
    state = gnlr.tomography(counts)
    assert state.fidelity(ket) > 0.999
    np.testing.assert_array_equal(
        gnlr.tomography(list(counts), list(counts.values())).factor, state.factor
    )


def test_too_few_values_warn():
    with pytest.warns(UserWarning, match="2 expectation values cannot determine the 14"):
        check_is_a_state(gnlr.tomography(["XIZ", "YYI"], [0.5, 0.1]))


@pytest.mark.parametrize(
    ("labels", "values", "cause"),
    [
        (["XZ", "XQ"], [0, 0], "label 1, 'XQ', has the letter 'Q'"),
        (["XaZ"], [0], "the letter 'a'"),
        (["XZ", "X"], [0, 0], "differ in length"),
        (["X" * 28], [0], "28 qubits .* GB of memory"),
        (["X" * 70], [0], "70 qubits are too many"),
        (["X" * 29], [{"0" * 29: 1}], "GB of memory"),
        ([], [], "no Pauli labels"),
        ("XZ", [0, 0], "list of Pauli labels"),
        (["X", "Z"], [0], "2 labels and 1 values"),
        (["X"], None, "list of values"),
        (["X"], [np.nan], "finite"),
        (["X"], [0.5j], "are real"),
        (["X"], [512], "between -1 and 1"),
        (["XZ"], [{"0": 5}], "'0' is not a string of 2 bits"),
        (["XZ"], [{"00": -5}], "the count -5"),
        (["X"], [{"0 1": 1, "1 0": 1}], "not clear which hold"),
        (["XZ"], [{}], "no shots"),
        (["X", "Z"], [{"0": 1}, 0.5], "must be a dict"),
    ],
)
def test_bad_input(labels, values, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.tomography(labels, values)


def test_a_ket_of_the_wrong_size():
    with pytest.raises(gnlr.InputError, match="2 amplitudes"):
        gnlr.tomography(["X", "Y", "Z"], [0, 0, 1]).fidelity([1, 0, 0, 0])


def depolarised(ket, share):
    return qi.DensityMatrix(
        (1 - share) * ket.to_operator().data + share * np.eye(ket.dim) / ket.dim
    )


@pytest.mark.parametrize("qubits", [1, 2, 3, 4])
@pytest.mark.parametrize("rank", [1, 2, None])
def test_the_rank_is_found_from_exact_values(backend, qubits, rank):
    rho, labels = qi.random_density_matrix(2**qubits, rank, seed=0), all_labels(qubits)
    state = gnlr.tomography(labels, measured(rho, labels), device=backend)
    assert state.factor.shape[1] == (rank or 2**qubits)
    assert error(state.density_matrix(), rho.data) < 1e-5


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_rank_is_found_from_a_share_of_the_strings(backend, noise):
    rho, labels = qi.random_density_matrix(32, 3, seed=0), some_labels(5, 600)
    values = measured(rho, labels) + np.random.default_rng(0).normal(0, noise, 600)
    state = gnlr.tomography(labels, values, device=backend)
    assert state.factor.shape[1] == 3
    assert state.fidelity(rho) > 1 - max(noise, 1e-8)


@pytest.mark.parametrize("share", [0, 0.1, 0.7])
def test_counts_of_a_depolarised_state_give_its_fidelity(share):
    ket = qi.random_statevector(8, seed=0)
    counts = {
        basis: counts_of(depolarised(ket, share), basis, 4000) for basis in all_labels(3, "XYZ")
    }
    state = gnlr.tomography(counts)
    assert state.fidelity(ket) == pytest.approx(1 - share * 7 / 8, abs=0.015)
    check_is_a_state(state)
    if share:
        with pytest.warns(UserWarning, match="rank 1 fits badly"):
            gnlr.tomography(counts, rank=1)
    else:
        assert gnlr.tomography(counts, rank=1).fidelity(state) > 0.9999


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (all_labels(3, "IXZ"), "never measured in the Y basis"),
        ([word for word in all_labels(3) if word.count("Y") % 2 == 0], "mirror image"),
        (
            [word for word in all_labels(3) if (word.count("X") + word.count("Y")) % 2 == 0],
            "commutes",
        ),
        ([word for word in all_labels(3) if "I" in word], "one of many"),
    ],
)
def test_measurements_that_cannot_determine_the_state(labels, cause):
    ghz = qi.Statevector(np.array([1, 0, 0, 0, 0, 0, 0, 1j]) / 2**0.5)
    with pytest.warns(UserWarning, match=cause):
        gnlr.tomography(labels, measured(ghz, labels))


@pytest.mark.parametrize(
    "given",
    [
        (qi.PauliList(["X", "Y", "-Z"]), [0, 0, 1]),
        (list(qi.PauliList(["X", "Y", "Z"])), [0, 0, -1]),
        (["X", "Y", "Z"], np.array([[50, 50], [50, 50], [0, 100]])),
        ({"X": [50, 50], "Y": [50, 50], "Z": [-1.2, 101.2]},),
        ({"X": {"0 00": 50, "1 00": 50}, "Y": {"0 00": 50, "1 00": 50}, "Z": {"1 00": 100}},),
        ({"X": {"0 0": 50, "0 1": 50}, "Y": {"0 0": 50, "0 1": 50}, "Z": {"0 1": 100}},),
    ],
)
def test_other_forms_of_measurements(given):
    assert gnlr.tomography(*given).fidelity([0, 1]) == pytest.approx(1)


def test_the_fidelity_to_a_mixed_state_is_qiskits():
    rho, sigma = (qi.random_density_matrix(4, seed=seed) for seed in (0, 1))
    state = gnlr.tomography(all_labels(2), measured(rho, all_labels(2)))
    assert state.fidelity(sigma) == pytest.approx(qi.state_fidelity(rho, sigma))
    with pytest.raises(gnlr.InputError, match="Hermitian"):
        state.fidelity(np.triu(np.ones((4, 4))))


@pytest.mark.filterwarnings("ignore:.*fits badly")
@pytest.mark.parametrize("rank", [None, 1, 2, 4])
def test_a_state_of_chosen_rank_is_a_start_for_any_other(rank):
    given = all_labels(2), measured(qi.random_density_matrix(4, seed=0), all_labels(2))
    again = gnlr.tomography(*given, rank, init=gnlr.tomography(*given))
    assert again.fidelity(gnlr.tomography(*given, rank)) > 0.9999


def test_a_white_part_that_the_factor_cannot_hold_is_still_counted(monkeypatch):
    labels = ["".join(letters) for letters in itertools.product("IXYZ", repeat=3)]
    ket = np.exp(1j * np.arange(8) ** 2) / 8**0.5
    values = gnlr.operators.Pauli(labels).forward(
        0.7 * np.outer(ket, ket.conj()) + 0.3 * np.eye(8) / 8
    )
    whole = gnlr.tomography(labels, values.real)
    monkeypatch.setattr("gnlr.applications.tomography.fit._WIDEST_FULL", 4)
    apart = gnlr.tomography(labels, values.real)
    assert (apart.factor.shape, apart.white) == ((8, 1), pytest.approx(0.3))
    np.testing.assert_allclose(apart.density_matrix(), whole.density_matrix(), atol=1e-9)
    assert apart.fidelity(ket) == pytest.approx(0.7 + 0.3 / 8)
    for other in (whole, apart, np.diag(np.arange(8.0))):
        assert apart.fidelity(other) == pytest.approx(whole.fidelity(other), abs=1e-6)
