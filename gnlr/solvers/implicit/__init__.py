"""Implicit feedback: its least-squares problem, its sweeps, and the search for its settings."""
