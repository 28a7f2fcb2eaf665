"""The backend for NVIDIA GPUs. Importing this package does not import CuPy."""
