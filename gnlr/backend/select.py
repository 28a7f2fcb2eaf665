"""Choosing a backend."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend.base import Backend
from gnlr.backend.cpu.reference import Reference
from gnlr.backend.cuda.probe import choose_gpu, cuda_backend, gpu_is_present, probe
from gnlr.backend.threads import thread_count
from gnlr.errors import DeviceError, one_of, warn

# Multiplications in an iteration. With fewer, a CPU has finished before a GPU has been set up.
_LEAST_GPU_WORK = 1 << 26
_LEAST_REHEARSED_WORK = _LEAST_GPU_WORK  # apart, so that tests can lower the first alone


def select_backend(
    device: str | Backend, threads: int | None = None, gpu: int | None = None
) -> Backend:
    """`gpu` says which one to make current, counting round if there are fewer."""
    if isinstance(device, Backend):
        return device
    threads = thread_count(threads)
    if one_of("device", device, ("auto", "cpu", "cuda")) != "cpu":
        if gpu is not None:
            choose_gpu(gpu)
        gpu_present, trouble, _ = probe()
        if trouble is None:
            return cuda_backend()
        if device == "cuda":
            raise DeviceError(f"device='cuda' cannot be used: {trouble}")
        if gpu_present:
            warn(f"running on the CPU, because {trouble}")
    return host_backend(threads)


def device_for(device: Any, work: float, home: Backend | None = None) -> Any:
    """It settles "auto" as the CPU if there is little work, unless the data's `home` is a GPU."""
    is_small = work < _LEAST_GPU_WORK and (home is None or home.name != "cuda")
    return "cpu" if isinstance(device, str) and device == "auto" and is_small else device


def compile_ahead(
    device: Any, gpu: int | None, work: float, rehearse: Callable[[Backend], Any]
) -> Callable[[], None]:
    """Has a GPU checked, and `rehearse` run on it, so that both compile while a file is read.

    Call the result before selecting a backend.
    """
    is_worth_it = work >= _LEAST_REHEARSED_WORK and isinstance(device, str) and device != "cpu"
    with contextlib.suppress(Exception):  # a new thread would start on the first card
        gpu = sys.modules["cupy"].cuda.runtime.getDevice() if gpu is None and is_worth_it else gpu

    def prepare(step: Callable[[], Any]) -> None:
        with contextlib.suppress(Exception):  # the fit will meet the same fault, and report it
            if gpu is not None:
                choose_gpu(gpu)
            step()

    steps = [probe, lambda: gpu_is_present() and rehearse(cuda_backend())] * is_worth_it
    threads = [threading.Thread(target=prepare, args=(step,)) for step in steps]
    for thread in threads:
        thread.start()

    def wait() -> None:
        for thread in threads:
            thread.join()

    return wait


def backend_of(array: Any) -> Backend:
    """The backend for work on an array where it lies."""
    return select_backend("cuda" if _on_gpu(array) else "cpu")


def namespace_of(array: Any) -> Any:
    return cuda_backend().xp if _on_gpu(array) else array.__array_namespace__()


def _on_gpu(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def host_backend(threads: int | None = None) -> Reference:
    try:
        from gnlr.backend.cpu.native import Native
    except ImportError:
        warn(
            "gnlr's C++ kernels are not built, so it runs on NumPy, many times slower. Install "
            "GCC or Clang and install gnlr again; in a checkout, use  pip install -e ."
        )
        return Reference()
    return _made_once(Native, thread_count(threads))


@functools.cache
def _made_once(kind: Callable[[int], Reference], threads: int) -> Reference:
    """Asking the processor what it can do takes longer than many a query."""
    return kind(threads)


def on_host(array: Any) -> np.ndarray:
    """The array in NumPy, wherever it lies."""
    return backend_of(array).to_host(array) if _on_gpu(array) else array
