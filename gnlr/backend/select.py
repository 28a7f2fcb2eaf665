"""Choosing a backend."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from gnlr.backend.base import Backend
from gnlr.backend.cpu.host import Host
from gnlr.backend.cuda.backend import Cuda
from gnlr.backend.cuda.probe import choose_gpu, cuda_backend, find_gpu, has_been_probed, probe
from gnlr.backend.portable.array import DeviceArray
from gnlr.backend.portable.backend import backend_holding
from gnlr.backend.threads import thread_count
from gnlr.errors import DeviceError, one_of, warn

# Work is counted in multiplications for each iteration. With less than this, times a job's own
# `hurdle`, the CPU is the faster. These and the hurdles were measured on an H100 beside 16 cores.
_LEAST_GPU_WORK = 1 << 26
_START_UP = 3  # times as much work pays for starting a GPU, against one thread of the CPU
_LEAST_WORK_TO_WARM_UP = 1 << 26  # for a GPU that was asked for by name
_DEVICES = "auto", "cpu", "cuda"


def select_backend(
    device: str | Backend, threads: int | None = None, gpu: int | None = None
) -> Backend:
    """`gpu` says which one to make current, counting round if there are fewer."""
    if isinstance(device, Backend):
        return device
    threads = thread_count(threads)
    if one_of("device", device, _DEVICES) != "cpu":
        if gpu is not None:
            choose_gpu(gpu)
        gpu_present, trouble, _ = probe()
        if trouble is None:
            return cuda_backend()
        if device == "cuda":
            raise _unusable(trouble)
        if gpu_present:
            warn(f"running on the CPU, because {trouble}")
    return host_backend(threads)


def device_for(
    device: Any, work: float, data_backend: Backend | None = None, hurdle: float = 1.0
) -> Any:
    """Settle "auto" as the device that the data lies on, or as the CPU if there is little work."""
    if not isinstance(device, str) or device != "auto":
        return device
    if data_backend is not None and data_backend.is_device:
        return "auto" if data_backend.name == "cuda" else data_backend.local
    if not has_been_probed():  # it takes a second to start, in which more threads do more
        hurdle = max(hurdle, 1.0) * _START_UP * thread_count(None) ** 0.5
    return "cpu" if work < hurdle * _LEAST_GPU_WORK else "auto"


def start_gpu(
    device: Any, gpu: int | None, work: float, warm_up: Callable[[Backend], None]
) -> Callable[[], None]:
    """Has another thread make a GPU's context, probe it and call `warm_up`, while a file is read.

    A device that is plainly missing is refused at once. Call the result to wait for the thread.
    """
    may_be_gpu = isinstance(device, str) and one_of("device", device, _DEVICES) != "cpu"
    if may_be_gpu and device == "cuda" and (trouble := find_gpu().trouble):
        raise _unusable(trouble)
    if not may_be_gpu or work < _LEAST_WORK_TO_WARM_UP or device_for(device, work) == "cpu":
        return lambda: None
    if gpu is not None:
        choose_gpu(gpu)
    elif "cupy" in sys.modules and not find_gpu().trouble:
        gpu = sys.modules["cupy"].cuda.runtime.getDevice()

    def start() -> None:
        with contextlib.suppress(Exception):  # the fit will meet the same fault, and report it
            if gpu is not None:  # or a new thread would take the first card
                choose_gpu(gpu)
            if probe().trouble is None:
                warm_up(cuda_backend())

    thread = threading.Thread(target=start)
    thread.start()
    return thread.join


def gpu_in_use() -> Cuda | None:
    """The GPU's backend, if this process has already paid for starting it."""
    if has_been_probed() and probe().trouble is None:
        return cuda_backend()
    return None


def _unusable(trouble: str) -> DeviceError:
    return DeviceError(f"device='cuda' cannot be used: {trouble}")


def backend_of(array: Any) -> Backend:
    """The backend for work on an array where it lies."""
    if isinstance(array, DeviceArray):
        return backend_holding(array)
    return select_backend("cuda" if _on_gpu(array) else "cpu")


def namespace_of(array: Any) -> Any:
    if _on_gpu(array):
        return cuda_backend().xp
    if hasattr(array, "__array_namespace__"):
        return array.__array_namespace__()
    return array_api_compat.array_namespace(array)


def _on_gpu(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def host_backend(threads: int | None = None) -> Host:
    try:
        from gnlr.backend.cpu.native import Native
    except ImportError:
        warn(
            "gnlr's C++ kernels are not built, so it runs on NumPy, many times slower. Install "
            "GCC or Clang and install gnlr again; in a checkout, use  pip install -e ."
        )
        return Host()
    return _made_once(Native, thread_count(threads))


@functools.cache
def _made_once(kind: Callable[[int], Host], threads: int) -> Host:
    """Asking the processor what it can do takes longer than many a query."""
    return kind(threads)


def on_host(array: Any) -> np.ndarray:
    """The array in NumPy, wherever it lies."""
    if _on_gpu(array) or isinstance(array, DeviceArray):
        return backend_of(array).to_host(array)
    return array
