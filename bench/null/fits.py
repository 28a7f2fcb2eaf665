"""Default fits on the null device. Any commit of gnlr can run them, each in a fresh process."""

import contextlib
import ctypes
import functools
import os
import tempfile
import time
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.harness import Row, fit_command
from bench.null import device
from bench.null.device import record

MOVIELENS_20M = 138_493, 26_744, 20_000_263
_SMALL = 4000, 1000, 300_000
_JOB_SWEEPS = 13
_SANE = 1e12
_TO_DEVICE, _TO_HOST = 1, 2


def sweep(sweeps: int, shape: tuple[int, int, int] = MOVIELENS_20M) -> Row:
    """The launches, waits and bytes of the last sweep, and the host's median time."""
    device.plug_in()
    import gnlr

    backend, data = _backend(shape), _ratings(*shape)
    gnlr.complete(data, device=backend, tol=0, max_iter=sweeps)
    seconds = float(np.median([each["seconds"] for each in backend.sweeps[2:sweeps]]))
    _note_launches(backend)  # which takes time of its own
    gnlr.complete(data, device=backend, tol=0, max_iter=3)
    return backend.sweeps[sweeps + 2] | {"host_ms": 1e3 * seconds}


def first_run() -> list[tuple[str, float]]:
    """What is compiled for the probe, a fit, a prediction and a recommendation."""
    with tempfile.TemporaryDirectory() as cache:
        backend = _with_cache(cache, _SMALL)
        import gnlr
        from gnlr.backend.select import probe

        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            probe()
            model = gnlr.complete(_ratings(*_SMALL), device=backend, tol=0, max_iter=2)
            model.predict([1, 2], [3, 4])
            model.recommend([1, 2])
    return record.compiles


def job(ratings: Path, cache: str) -> Row:
    """`gnlr fit` from a file of about MovieLens-20M's shape to a saved model."""
    _with_cache(cache, MOVIELENS_20M)
    words = ratings, "-o", Path(cache) / "model.npz", "--tol", 0, "--max-iter", _JOB_SWEEPS
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        seconds = fit_command(*words)["seconds"]
    sent, fetched = (record.copied[kind] / 1e6 for kind in (_TO_DEVICE, _TO_HOST))
    return {"job_seconds": seconds, "job_megabytes_sent": sent, "job_megabytes_fetched": fetched}


def _with_cache(cache: str, shape: tuple[int, int, int]) -> Any:
    """A backend whose probe runs that commit's self-check, though nothing can come of it."""
    from gnlr.backend import select
    from gnlr.backend.check import self_check
    from gnlr.backend.cuda import probe

    os.environ |= {"CUPY_CACHE_DIR": cache, "CUDA_CACHE_DISABLE": "1"}
    os.environ |= getattr(probe, "CUPY_SETTINGS", {})
    device.plug_in()
    backend, quickly = _backend(shape), {"quick": True} if hasattr(probe, "CUPY_SETTINGS") else {}

    @functools.cache
    def checked() -> Any:
        with np.errstate(all="ignore"):
            self_check(backend, **quickly)
        return probe.Probe(True, None)

    select.probe = checked
    select.gpu_is_present = lambda: True  # for release 1.2.0
    return backend


def _ratings(rows: int, columns: int, size: int) -> Any:
    import gnlr

    entries = np.arange(size)
    stars = np.random.default_rng(0).integers(1, 11, size).astype(np.float32) / 2
    return gnlr.Observations(entries * rows // size, entries % columns, stars)


def _backend(shape: tuple[int, int, int]) -> Any:
    """The CUDA backend, with likely answers put where a fit looks at what the device has made."""
    from gnlr.backend import select
    from gnlr.backend.cuda import probe
    from gnlr.backend.cuda.backend import Cuda

    class Hollow(Cuda):
        def __init__(self) -> None:
            super().__init__()
            self.sweeps: list[Row] = []
            self.kernels: list[Row] = []
            xp, self.xp = self.xp, types.SimpleNamespace(**vars(self.xp))
            self.xp.count_nonzero = lambda x, **k: _holding(x.size, xp.count_nonzero(x, **k))
            self.xp.all = lambda x: _holding(True, xp.all(x))
            self.xp.any = lambda x: _holding(False, xp.any(x))
            self.xp.argmax = lambda x: _holding(0, xp.argmax(x))

        @contextlib.contextmanager
        def _sweep(self) -> Iterator[None]:
            first, waits, self.kernels = len(record.launches), record.waits, []
            started = time.process_time()
            yield
            made = {"seconds": time.process_time() - started, "waits": record.waits - waits}
            self.sweeps.append(
                made | {"launched": record.launches[first:], "ours": [*self.kernels]}
            )

        def trace(self, name: str) -> Any:
            return self._sweep() if name == "iteration" else super().trace(name)

        def floats(self, *scalars: Any) -> list[float]:
            return [shape[2] / 2 for _ in super().floats(*scalars)]

        def total(self, *given: Any, **named: Any) -> Any:
            return _holding(shape[2] / 2, super().total(*given, **named))

        def dots(self, *given: Any, **named: Any) -> Any:
            return _holding(shape[2] / 2, super().dots(*given, **named))

        def largest(self, *given: Any, **named: Any) -> Any:
            return _holding(1, super().largest(*given, **named))

        def to_host(self, array: Any) -> np.ndarray:
            """No kernel writes, so an array holds whatever the pool's last one left there."""
            fetched = super().to_host(array)
            if fetched.dtype.kind != "f":
                return np.zeros_like(fetched)
            np.copyto(fetched, 0, where=~((fetched > -_SANE) & (fetched < _SANE)))
            return fetched

        def fetch(self, *arrays: Any) -> list[np.ndarray]:
            return [_likely(each.shape, shape[2]) for each in super().fetch(*arrays)]

    backend = Hollow()
    select.probe, select.cuda_backend = lambda: probe.Probe(True, None), lambda: backend
    return backend


def _note_launches(backend: Any) -> None:
    from gnlr.backend.cuda import program

    launch, matmul = program.Program.launch, backend.matmul

    def matmul_small(A: Any, B: Any) -> Any:
        product = matmul(A, B)
        backend.kernels.append({"kernel": "cuBLAS", "bytes": A.nbytes + B.nbytes + product.nbytes})
        return product

    def noted(self: Any, kernel: str, grid: Any, block: int, *given: Any, **named: Any) -> None:
        moved = sum(each.nbytes for each in given if isinstance(each, backend._cupy.ndarray))
        if 0 not in grid:
            shared = named.get("shared", 0)
            backend.kernels.append(
                {"kernel": kernel, "threads": block, "shared": shared, "bytes": moved}
            )
        launch(self, kernel, grid, block, *given, **named)

    program.Program.launch, backend.matmul = noted, matmul_small


def _holding(number: float, array: Any) -> Any:
    """Sets the first element behind CuPy's back."""
    ctypes.memmove(array.data.ptr, np.array(number, array.dtype).tobytes(), array.itemsize)
    return array


@functools.cache
def _likely(shape: tuple[int, ...], entries: int) -> np.ndarray:
    """A Gram matrix, a ridge, or the moments of a sweep at rank 32."""
    from gnlr.backend import Moments

    if len(shape) == 2 and shape[0] == shape[1]:
        return np.eye(shape[0])
    numbers = np.ones(shape)
    if numbers.size > 68**2:
        gram, variances, scalars = Moments.of(np, numbers, 33)
        gram += np.diag(np.linspace(1e3, 1e4, 68))
        variances *= 100
        scalars[1] = entries / 2
    return numbers
