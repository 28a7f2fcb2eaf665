"""Finding out whether a GPU can be used, and if not, what is missing."""

import contextlib
import functools
import importlib
import os
from typing import NamedTuple

from gnlr.backend.check import failures, self_check
from gnlr.backend.cuda.backend import Cuda

_EXTRA = 'run  pip install ".[cuda13]"  in the gnlr folder, or ".[cuda12]" for a driver before 580'


class Probe(NamedTuple):
    gpu_present: bool
    trouble: str | None


@functools.cache
def cuda_backend() -> Cuda:
    return Cuda()


def choose_gpu(number: int) -> None:
    """Before `probe`, so that no process touches another's GPU. That names what is missing."""
    with contextlib.suppress(ImportError, RuntimeError):
        cuda = importlib.import_module("cupy").cuda
        if count := cuda.runtime.getDeviceCount():
            cuda.Device(number % count).use()


@functools.cache
def probe() -> Probe:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            return Probe(False, f"the package CuPy is not installed; {_EXTRA}")
        return Probe(False, f"CuPy cannot load its libraries ({_gist(error)}); {_EXTRA}")

    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("no device")
    except RuntimeError as error:
        return Probe(
            False,
            f"CuPy finds no GPU with a recent enough NVIDIA driver ({_gist(error)}); install or "
            "update the driver until nvidia-smi lists a GPU, and check CUDA_VISIBLE_DEVICES",
        )

    try:
        wrong = failures(self_check(cuda_backend()))
    except MemoryError as error:
        return Probe(True, f"the GPU has no free memory ({_gist(error)})")
    except Exception as error:  # each of NVRTC, cuSOLVER, cuBLAS and cuFFT fails in its own way
        return Probe(True, f"the CUDA libraries are missing or failed ({_gist(error)}); {_EXTRA}")
    if wrong:
        return Probe(True, f"on this GPU {', '.join(wrong)} gave wrong results; see gnlr doctor")
    return Probe(True, None)


def _gist(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


if hasattr(os, "register_at_fork"):  # a GPU's context does not survive a fork
    os.register_at_fork(after_in_child=probe.cache_clear)
