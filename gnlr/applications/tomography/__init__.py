"""Quantum state tomography, from Pauli measurements to a density matrix."""
