"""Benchmarks of the tasks beside completion."""
