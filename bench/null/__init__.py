"""The real CuPy over a device that does nothing."""
