"""`gnlr doctor`."""

import importlib.metadata
import platform
from typing import Annotated

import numpy as np
import typer

import gnlr
from gnlr.backend import Backend
from gnlr.backend.check import failures, self_check
from gnlr.backend.cuda.probe import cuda_backend, probe
from gnlr.backend.threads import thread_count
from gnlr.errors import one_of

_PACKAGES = ("numpy", "scipy", "pyarrow", "array-api-compat")
_EXTRAS = ("cupy-cuda12x", "cupy-cuda13x", "nvtx", "mpi4py")


def doctor(
    device: Annotated[
        str, typer.Option(help="auto; cuda, to fail if there is no GPU; or cpu, to leave it alone.")
    ] = "auto",
) -> None:
    """List versions and backends, and check each kernel. Exits 1 if a backend is faulty."""
    one_of("--device", device, ("auto", "cpu", "cuda"))
    print(f"gnlr {gnlr.__version__}, Python {platform.python_version()}, {platform.platform()}")
    versions = {name: _version(name) for name in _PACKAGES + _EXTRAS}
    print(", ".join(f"{name} {version}" for name, version in versions.items() if version))
    print("\nreference: always available, and what the others are checked against")
    healthy = [_native()]
    if device != "cpu":
        healthy.append(_cuda(is_required=device == "cuda"))
    raise typer.Exit(0 if all(healthy) else 1)


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _native() -> bool:
    try:
        from gnlr.backend.cpu.native import INSTRUCTION_SETS, Native
    except ImportError as error:
        print(f"native: not built ({error}); install GCC or Clang, and install gnlr again")
        return True
    print(f"native: {INSTRUCTION_SETS[0]}, {thread_count(None)} threads")
    return _check(Native(thread_count(None)))


def _cuda(is_required: bool) -> bool:
    gpu_present, trouble, tried = probe()
    if not tried:
        print(f"cuda: not available, because {trouble}")
        return not (gpu_present or is_required)
    print(f"cuda: {trouble or cuda_backend().describe()}")
    try:
        return _check(cuda_backend()) and trouble is None
    except Exception as error:  # the probe gave its gist; a bug report needs all of it
        print(error)
        return False


def _check(backend: Backend) -> bool:
    results = {dtype.__name__: self_check(backend, dtype) for dtype in (np.float32, np.float64)}
    wrong = {precision: failures(errors) for precision, errors in results.items()}
    for kernel in results["float32"]:
        verdicts = (f"{name} {'WRONG' if kernel in wrong[name] else 'ok'}" for name in results)
        print(f"  {kernel:<32}{', '.join(verdicts)}")
    return not any(wrong.values())
