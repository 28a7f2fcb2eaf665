"""The backends of a CPU: the reference in NumPy, and the C++ kernels."""
