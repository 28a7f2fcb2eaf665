"""Finding out whether a GPU can be used, and if not, what is missing."""

import contextlib
import functools
import importlib
import os
import sys
import threading
from typing import Any, NamedTuple

from gnlr.backend.check import failures, self_check
from gnlr.backend.cuda.backend import Cuda
from gnlr.backend.cuda.program import compiling

CUPY_SETTINGS = {"CUPY_NVRTC_USE_PCH": "1"}  # with which it compiles its kernels in half the time
_OLDEST_FOR_CUDA_13 = (7, 5)
_CUDA_12 = 'run  pip install ".[cuda12]"  in the gnlr folder'
_EXTRA = (
    'run  pip install ".[cuda13]"  in the gnlr folder, or ".[cuda12]" for a driver before 580 or '
    "a card of compute capability below 7.5, such as a V100 or a Pascal"
)


class Probe(NamedTuple):
    gpu_present: bool
    trouble: str | None
    tried: bool = False  # whether it came as far as running kernels


_FORKED = Probe(
    True,
    "this process was forked from one that uses the GPU, which CUDA does not allow; start workers "
    "with the method 'spawn', or pass device='cpu'",
)
_owners: set[int] = set()  # the process, here or among its forebears, that found a GPU
_outcome: Probe | None = None
_probing = threading.Lock()


@functools.cache
def cuda_backend() -> Cuda:
    return Cuda()


def _cupy() -> Any:
    if "cupy" not in sys.modules:
        for name, value in CUPY_SETTINGS.items():
            os.environ.setdefault(name, value)
    return importlib.import_module("cupy")


def choose_gpu(number: int) -> None:
    """Before `probe`, so that no process touches another's GPU. That names what is missing."""
    with contextlib.suppress(Exception):
        cuda = _cupy().cuda
        count = cuda.runtime.getDeviceCount()
        if count:
            cuda.Device(number % count).use()


def probe() -> Probe:
    """Finds the GPU and tries its kernels, once. It never raises, since the CPU is always there.

    Other threads wait for the first. NVRTC's first compile is not thread-safe, and all work on a
    GPU passes through here, so that compile has ended before a second can start.
    """
    global _outcome
    with _probing:
        if _outcome is None:
            found = find_gpu()
            _outcome = found if found.trouble else _try_kernels(_cupy().cuda.runtime)
        return _outcome


def has_been_probed() -> bool:
    return _outcome is not None


def forget_probe() -> None:
    global _outcome, _probing
    _outcome = None
    _probing = threading.Lock()


def find_gpu() -> Probe:
    """The first part of `probe`, which makes no context and compiles nothing."""
    if _owners - {os.getpid()}:
        return _FORKED
    try:
        runtime = _cupy().cuda.runtime
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return Probe(False, f"the package CuPy is not installed; {_EXTRA}")
        return Probe(
            False, f"CuPy is broken or cannot load its libraries ({_gist(error)}); {_EXTRA}"
        )

    try:
        if runtime.getDeviceCount() == 0:
            raise RuntimeError("no device")
    except Exception as error:
        return Probe(
            False,
            f"CuPy finds no GPU with a recent enough NVIDIA driver ({_gist(error)}); install or "
            "update the driver until nvidia-smi lists a GPU, and check CUDA_VISIBLE_DEVICES",
        )
    _owners.add(os.getpid())
    return Probe(True, None)


def _try_kernels(runtime: Any) -> Probe:
    advice = _EXTRA
    try:
        card = runtime.getDeviceProperties(runtime.getDevice())
        capability = (card["major"], card["minor"])
        if capability < _OLDEST_FOR_CUDA_13:
            advice = _CUDA_12
            if runtime.runtimeGetVersion() >= 13_000:
                return Probe(
                    True,
                    "CUDA 13 cannot compile for this GPU, of compute capability {}.{}; run  "
                    "pip uninstall cupy-cuda13x  and then {}".format(*capability, advice),
                )
        with compiling():
            wrong = ", ".join(failures(self_check(cuda_backend(), quick=True)))
        importlib.import_module("cupy_backends.cuda.libs").cusolver  # noqa: B018
        trouble = f"on this GPU {wrong} gave wrong results; see gnlr doctor" if wrong else None
    except MemoryError as error:
        trouble = f"the GPU has no free memory ({_gist(error)})"
    except Exception as error:  # each of NVRTC, cuSOLVER, cuBLAS and cuFFT fails in its own way
        trouble = f"the CUDA libraries are missing or failed ({_gist(error)}); {advice}"
    return Probe(True, trouble, tried=True)


def _gist(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_probe)
