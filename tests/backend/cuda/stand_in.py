"""A strict stand-in for CuPy, on which the real CUDA backend runs with no GPU.

It is made from the installed CuPy: it has only the names that has, and binds calls against its
signatures. Kernels run in the emulator. New memory holds garbage, and so does a failed Cholesky.
"""

import contextlib
import ctypes
import functools
import importlib
import importlib.util
import inspect
import re
import sys
import time
import types
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse

from gnlr.backend import select
from gnlr.backend.cuda import probe as probe_module
from gnlr.backend.cuda import program
from gnlr.backend.cuda.probe import cuda_backend
from tests.backend.cuda import emulator
from tests.backend.cuda.stand_in_array import (
    FRESH_GPU,
    gpu,
    ledger,
    ndarray,
    on_device,
    unwrap,
    wait,
    wrap,
)

# The size of these results depends on the data, or cuSOLVER iterates on the host's orders.
WAITING = {
    "nonzero",
    "flatnonzero",
    "unique",
    "repeat",
    "bincount",
    "svd",
    "eigh",
    "eigvalsh",
    "qr",
}
# CuPy's reductions give arrays where NumPy's give Python numbers, and its results no names.
ADAPTED = {"count_nonzero": lambda a, axis=None: np.asarray(np.count_nonzero(a, axis))}


def eigh(a, UPLO="L"):
    """Like cuSOLVER's, its vectors have other signs than LAPACK's."""
    values, vectors = np.linalg.eigh(a, UPLO)
    vectors[..., ::2] *= -1
    return values, vectors


def gesvdj(a):
    left, values, right = np.linalg.svd(a)
    return left, values, right.conj().T


def garbage(shape, dtype=float, order="C"):
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 111, dtype, order)


def _quietly(function):
    """CuPy's linear algebra does not raise on a singular or indefinite matrix."""

    def call(matrix, *args, **kwargs):
        try:
            return function(matrix, *args, **kwargs)
        except np.linalg.LinAlgError:
            rubbish = function(np.eye(*matrix.shape, dtype=matrix.dtype), *args, **kwargs)
            many = isinstance(rubbish, tuple)
            return tuple(part * np.nan for part in rubbish) if many else rubbish * 1e9

    return functools.wraps(function)(call)


def _mirror(real, host, **own):
    """A module with those of the real one's names that NumPy can stand behind."""
    module = types.ModuleType(real.__name__)
    module.__path__, module.__spec__ = [], real.__spec__
    for name in dir(real):
        theirs, ours = getattr(real, name), own.get(name, vars(host).get(name))
        if (
            name.startswith("_")
            or ours is None
            or (name not in own and isinstance(ours, types.ModuleType))
        ):
            continue
        if callable(ours) and not isinstance(ours, type) and name not in own:
            ours = eigh if ours is np.linalg.eigh else ADAPTED.get(name, ours)
            ours = _quietly(ours) if host is np.linalg else ours
            ours = on_device(ours, theirs, waits=name in WAITING)
        setattr(module, name, ours)
    assert set(own) <= set(dir(real)), set(own) - set(dir(real))
    return module


def _only(real, **own):
    return _mirror(real, types.SimpleNamespace(), **own)


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    if isinstance(a, ndarray):
        return ndarray(np.asarray(a._array, dtype, order, copy=copy))
    uploaded = np.array(a, dtype, order=order or "K")
    ledger.uploads.append(uploaded.size)
    return ndarray(uploaded)


def _strict_array(obj, dtype=None, copy=True, order="K", **_):
    return asarray(obj, dtype, order, copy=copy or None)


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        (name,) = name_expressions
        plain = [program.instance(x, "f" if "<float" in name else "d") for x in program.KERNELS]
        self._names = tuple(plain if name in plain else [name])  # g++ is slow to start
        self._library = emulator.build(code, self._names)

    def get_function(self, name):
        index = self._names.index(name)

        def kernel(grid, block, args, *, shared_mem=0):
            assert isinstance(args, tuple)
            emulator.launch(self._library, index, grid, block, shared_mem, unwrap(args))

        return kernel


class Device:
    def __init__(self, device=None):
        self.id = gpu.current if device is None else getattr(device, "id", device)

    def use(self):
        assert 0 <= self.id < gpu.count
        gpu.current = self.id

    def __enter__(self):
        self._before = gpu.current
        self.use()

    def __exit__(self, *_):
        gpu.current = self._before

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id


class Event:
    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        wait()


class coo_matrix:
    """As much of cupyx.scipy.sparse as a user's matrix needs to be read."""

    def __init__(self, matrix, index_dtype):
        cells = matrix.tocoo()
        self.row, self.col = asarray(cells.row, index_dtype), asarray(cells.col, index_dtype)
        self.data, self.shape = asarray(cells.data), cells.shape

    def tocoo(self):
        return self

    def tocsr(self):
        raise NotImplementedError

    def get(self):
        cells = self.data.get(), (self.row.get(), self.col.get())
        return scipy.sparse.coo_matrix(cells, self.shape)


def _at(address, dtype, *shape):
    memory = (ctypes.c_char * (int(np.prod(shape)) * np.dtype(dtype).itemsize)).from_address(
        address
    )
    return np.frombuffer(memory, dtype).reshape(shape, order="F")


def _cusolver():
    """Column-major, like the real one, which reads one triangle and may spoil the other."""
    upper = 1

    def potrf(dtype, handle, uplo, n, Aarray, lda, infoArray, batchSize):
        assert (handle, uplo, lda) == ("cusolver", upper, n)
        lapack = scipy.linalg.get_lapack_funcs("potrf", dtype=dtype)
        for k, address in enumerate(_at(Aarray, np.intp, batchSize).tolist()):
            matrix = _at(address, dtype, n, n)
            factor, failed = lapack(matrix, lower=False, clean=False)
            matrix[:] = 0.5 if failed else np.where(np.tri(n, k=-1), np.nan, factor)
            _at(infoArray, np.int32, batchSize)[k] = failed

    def potrs(dtype, handle, uplo, n, nrhs, Aarray, lda, Barray, ldb, devInfo, batchSize):
        assert (handle, uplo, nrhs, lda, ldb) == ("cusolver", upper, 1, n, n)
        _at(devInfo, np.int32, 1)[0] = 0
        addresses = (_at(table, np.intp, batchSize).tolist() for table in (Aarray, Barray))
        for a, b in zip(*addresses, strict=True):
            factor, target = _at(a, dtype, n, n), _at(b, dtype, n)
            target[:] = scipy.linalg.cho_solve((factor, False), target, check_finite=False)

    # The binding will not import without cuSOLVER itself, but its signatures are in its file.
    binding = Path(importlib.util.find_spec("cupy_backends.cuda.libs.cusolver").origin).read_bytes()
    routines = {}
    for letter, dtype in (("s", np.float32), ("d", np.float64)):
        for routine in (potrf, potrs):
            name = f"{letter}{routine.__name__}Batched"
            routines[name] = functools.partial(routine, dtype)
            declared = re.search(rb"%b\((intptr_t .*?)\)" % name.encode(), binding)[1].decode()
            parameters = [parameter.split()[1] for parameter in declared.split(",")]
            assert parameters == list(inspect.signature(routines[name]).parameters)
    return types.SimpleNamespace(**routines)


@functools.cache
def _modules():
    real = importlib.import_module("cupy")
    ndarray.real_class = real.ndarray
    runtime = _only(
        real.cuda.runtime,
        getDeviceCount=lambda: gpu.count,
        getDevice=lambda: gpu.current,
        getDeviceProperties=lambda device: dict(
            zip(("name", "major", "minor"), (b"stand-in", *gpu.card), strict=True)
        ),
        runtimeGetVersion=lambda: gpu.cuda,
        memGetInfo=lambda: (gpu.free_bytes, 1 << 34),
    )
    device = _only(real.cuda.device, Device=Device, get_cusolver_handle=lambda: "cusolver")
    assert hasattr(real.cuda.Device, "use")
    assert hasattr(real.cuda.Stream, "synchronize")
    assert all(hasattr(real.cuda.Event, name) for name in ("record", "synchronize"))
    cuda = _only(
        real.cuda,
        runtime=runtime,
        device=device,
        Device=Device,
        Event=Event,
        get_elapsed_time=lambda start, end: 1e3 * (end.time - start.time),
        get_current_stream=lambda: types.SimpleNamespace(synchronize=wait),
        alloc_pinned_memory=lambda size: bytearray(b"\xff" * size),
    )
    linalg, fft = _mirror(real.linalg, np.linalg), _mirror(real.fft, np.fft)
    pool = {
        "free_bytes": lambda: gpu.pooled,
        "used_bytes": lambda: gpu.used,
        "get_limit": lambda: gpu.limit,
    }
    assert all(hasattr(real.cuda.MemoryPool, name) for name in pool)
    assert hasattr(real.RawModule, "get_function")
    cupy = _mirror(
        real,
        np,
        ndarray=ndarray,
        asarray=asarray,
        array=_strict_array,
        empty=on_device(garbage, real.empty),
        empty_like=lambda a, dtype=None: wrap(garbage(unwrap(a).shape, dtype or a.dtype)),
        RawModule=RawModule,
        from_dlpack=lambda x, **_: ndarray(np.from_dlpack(x.on_the_host)),
        get_default_memory_pool=lambda: types.SimpleNamespace(**pool),
        cuda=cuda,
        linalg=linalg,
        fft=fft,
    )
    libraries = types.ModuleType("cupy_backends.cuda.libs")
    libraries.cusolver = _cusolver()
    jacobi = types.ModuleType("cupyx.cusolver")
    jacobi.gesvdj = on_device(_quietly(gesvdj), waits=True)
    modules = cupy, cuda, device, linalg, fft, libraries, jacobi
    modules = {module.__name__: module for module in modules}

    # The real array-api-compat wraps the stand-in, so its own waits and quirks count too.
    with _swapped(modules):
        importlib.import_module("array_api_compat.cupy")
        return modules | {name: sys.modules[name] for name in _compat_names()}


def _compat_names():
    return [name for name in sys.modules if name.startswith("array_api_compat.cupy")]


@contextlib.contextmanager
def _swapped(modules):
    kept = {name: sys.modules.pop(name) for name in {*modules, *_compat_names()} & set(sys.modules)}
    sys.modules.update(modules)
    forget_gpu()
    try:
        yield
    finally:
        for name in {*modules, *_compat_names()}:
            del sys.modules[name]
        sys.modules.update(kept)
        forget_gpu()


def forget_gpu():
    probe_module._owners.clear()
    probe_module.forget_probe()
    cuda_backend.cache_clear()


@contextlib.contextmanager
def installed():
    """Until this ends, `import cupy` gives the stand-in, and no problem is too small for it."""
    with _swapped(_modules()), mock.patch.object(select, "_LEAST_GPU_WORK", 0):
        vars(gpu).update(FRESH_GPU)
        ledger.take()
        program._said.set()  # g++ takes its time only in whichever test comes first
        yield sys.modules["cupy"]
