"""The backends of a CPU: the reference on NumPy, and the C++ kernels."""
