"""Choosing a backend."""

from typing import Any

from gnlr.backend.base import Backend
from gnlr.backend.reference import Reference
from gnlr.backend.threads import thread_count
from gnlr.errors import DeviceError, one_of, warn


def select_backend(device: str | Backend, threads: int | None = None) -> Backend:
    if isinstance(device, Backend):
        return device
    if one_of("device", device, ("auto", "cpu", "cuda")) == "cuda":
        raise DeviceError("this version of gnlr has no CUDA backend; use device='cpu'")
    return _cpu_backend(thread_count(threads))


def backend_of(array: Any) -> Backend:
    """The backend for work on an array where it lies."""
    return select_backend("cpu")


def _cpu_backend(threads: int) -> Backend:
    try:
        from gnlr.backend.native import Native
    except ImportError:
        warn(
            "gnlr's C++ kernels are not built, so it runs on NumPy, many times slower. Install "
            "GCC or Clang and install gnlr again; in a checkout, use  pip install -e ."
        )
        return Reference()
    return Native(threads)
