"""The real CuPy and NVRTC, over a device that does nothing but keep a record.

Arrays lie in the host's memory and no kernel changes them, so their contents mean nothing. But
types, shapes, grids, compiling and the host's time are CuPy's own. This needs gcc, nm and the
`test-cuda` extra, and must be plugged in before CuPy is imported.
"""

import ctypes
import importlib.util
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

_LIBRARIES = (
    *("libnvJitLink.so.13", "libcublasLt.so.13", "libcublas.so.13", "libcusparse.so.12"),
    *("libcusolver.so.12", "libcufft.so.12", "libcurand.so.10"),
)
_NVMATH_BINDINGS = "cublas", "cusolver", "cusolverDn", "cusparse", "cufft", "curand"
_CARD = {"name": b"null device", "major": 8, "minor": 9, "warpSize": 32}
# By cudaDeviceAttr: threads and shared bytes of a block, warp, processors, their threads, version.
_ATTRIBUTES = {1: 1024, 8: 48 << 10, 10: 32, 16: 128, 39: 1536, 75: 8, 76: 9}
_C_TYPES = {"int": ctypes.c_int, "unsigned int": ctypes.c_uint, "PyObject *": ctypes.py_object}
_C_TYPES |= {"intptr_t": ctypes.c_ssize_t, "size_t": ctypes.c_size_t}


@dataclass
class Record:
    launches: list[tuple[str, int]] = field(default_factory=list)  # names, and blocks if known
    compiles: list[tuple[str, float]] = field(default_factory=list)  # names and seconds
    waits: int = 0
    copied: Counter[int] = field(default_factory=Counter)  # bytes, by cudaMemcpyKind


record = Record()
_callbacks: list[Any] = []  # C holds only their addresses
_libc = ctypes.CDLL(None)


def plug_in() -> None:
    if "cupy" in sys.modules:
        raise RuntimeError("the null device must come before CuPy is imported")
    libraries = _load_hollow_libraries()
    from cupy_backends.cuda.api import driver, runtime

    _hollow_runtime(runtime)
    names: list[str] = []

    def function(_: int, name: str) -> int:
        names.append(name)
        return len(names)

    def launch(function: int, x: int, y: int, z: int, *_: Any) -> None:
        record.launches.append((names[function - 1], x * y * z))

    _override(driver, moduleGetFunction=function, launchKernel=launch)
    _answer(driver, moduleLoadData=1, moduleUnload=None, ctxGetCurrent=1, funcGetAttribute=1024)
    _hollow_cupy(libraries)


def _hollow_runtime(runtime: ModuleType) -> None:
    _libc.calloc.restype, _libc.calloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2

    def allocate(size: int, *_: Any) -> int:
        """CuPy's pool wants 512-byte alignment, and keeps what it gets."""
        size = size if size < 1 << 32 else 0  # a hollow cuFFT leaves the size of its work unset
        return -(-_libc.calloc(size + 512, 1) // 512) * 512

    def copy(target: int, source: int, size: int, kind: int, *_: Any) -> None:
        record.copied[kind] += size
        ctypes.memmove(target, source, size)

    def wait(*_: Any) -> None:
        record.waits += 1

    _override(runtime, malloc=allocate, hostAlloc=allocate, memcpy=copy, memcpyAsync=copy)
    _override(runtime, streamSynchronize=wait, deviceSynchronize=wait, eventSynchronize=wait)
    _override(runtime, deviceGetAttribute=lambda attribute, _: _ATTRIBUTES.get(attribute, 1))
    fill = lambda *_: record.launches.append(("memset", 0))  # noqa: E731
    _override(runtime, memset=fill, memsetAsync=fill)
    idle = "setDevice _ensure_context free freeHost eventRecord eventDestroy"
    _answer(runtime, **dict.fromkeys(idle.split()))
    _answer(runtime, getDevice=0, streamIsCapturing=0, eventQuery=0, pointerGetMemoryType=0)
    _answer(runtime, getDeviceCount=1, eventCreate=1, eventCreateWithFlags=1)
    _answer(runtime, driverGetVersion=13_000, runtimeGetVersion=13_000, _getCUDAMajorVersion=13)
    _answer(runtime, memGetInfo=(22 << 30, 24 << 30), getDeviceProperties=_CARD)


def _hollow_cupy(libraries: list[ctypes.CDLL]) -> None:
    from cupy._core import _accelerator
    from cupy.cuda import compiler, thrust
    from cupy_backends.cuda.libs import cublas, cusolver

    @ctypes.CFUNCTYPE(None, ctypes.c_char_p)
    def called(name: bytes) -> None:
        record.launches.append((name.decode(), 0))

    _callbacks.append(called)
    for library in libraries:
        ctypes.c_void_p.in_dll(library, "called").value = ctypes.cast(called, ctypes.c_void_p).value
    for binding in (cublas, cusolver):
        for name in (name for name in dir(binding) if name.endswith("bufferSize")):
            setattr(binding, name, lambda *_, size=(8, 8) if name[0] == "x" else 8: size)
    # Thrust and CUB's device-wide routines are compiled into CuPy, with a runtime of their own.
    for name in ("sort", "argsort", "lexsort"):
        setattr(thrust, name, lambda *_, name=name: record.launches.append((name, 0)))
    _accelerator.set_routine_accelerators([])

    compile_with_nvrtc = compiler._compile_using_nvrtc_no_warning

    def timed(source: str, *arguments: Any, **settings: Any) -> Any:
        started = time.thread_time()
        code = compile_with_nvrtc(source, *arguments, **settings)
        names = re.findall(r"__global__ void\s+(\w+)", source)
        name = names[0] if len(names) == 1 else f"{len(names)} kernels"
        record.compiles.append((name, time.thread_time() - started))
        return code

    compiler._compile_using_nvrtc_no_warning = timed


def _load_hollow_libraries() -> list[ctypes.CDLL]:
    """cuBLAS and its kin, with every function that CuPy calls. Those that do work report it."""
    site = Path(importlib.util.find_spec("cupy").origin).parents[1]
    modules = [file for folder in site.glob("cupy*") for file in folder.rglob("*.so")]
    symbols = subprocess.check_output(["nm", "--dynamic", "--undefined-only", *modules], text=True)
    loaded = []
    for soname in _LIBRARIES:
        linked = re.findall(rf"(\w+)@{re.escape(soname)}", symbols)
        loaded.append(_hollow_library(soname, linked))
    if importlib.util.find_spec("nvmath"):
        loaded.append(_hollow_nvmath())
    return loaded


def _hollow_nvmath() -> ctypes.CDLL:
    """From release 14.3, CuPy calls the libraries through nvmath's tables of pointers."""
    capsules = {}
    for name in _NVMATH_BINDINGS:
        capsules |= importlib.import_module(f"nvmath.bindings.cy{name}").__pyx_capi__
    library = _hollow_library("libhollow.so", capsules)
    for name, capsule in capsules.items():
        _point(capsule, library[name])
    return library


def _hollow_library(soname: str, functions: Iterable[str]) -> ctypes.CDLL:
    lines = ["void (*called)(const char *);"]
    for name in set(functions):
        is_idle = re.search("Create|Destroy|Set|Get|bufferSize|Plan", name)
        report = "" if is_idle else f'called("{name}");'
        lines.append(f"int {name}() {{ {report} return 0; }}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "hollow.c").write_text("\n".join(lines))
        Path(folder, "versions").write_text(f"{soname} {{ global: *; }};")
        link = f"-Wl,-Bsymbolic,-soname,{soname},--version-script,versions"
        build = ["gcc", "-shared", "-fPIC", link, "hollow.c", "-o", soname]
        subprocess.run(build, cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/{soname}", ctypes.RTLD_GLOBAL)


def _point(capsule: Any, function: Any) -> None:
    address = ctypes.cast(function, ctypes.c_void_p)
    ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), address)


def _answer(module: ModuleType, **answers: Any) -> None:
    _override(module, **{name: lambda *_, given=given: given for name, given in answers.items()})


def _override(module: ModuleType, **functions: Callable[..., Any]) -> None:
    """Other Cython modules call these through a table of pointers, which they copy on import."""
    for name, function in functions.items():
        capsule = module.__pyx_capi__[name]
        result, listed = re.search(r'"([^(]*?) ?\((.*)\)"', repr(capsule)).groups()
        parameters = [] if listed == "void" else listed.split(", ")
        given = len([each for each in parameters if "__pyx" not in each])
        kinds = [
            _C_TYPES.get(each.removesuffix(" __pyx_skip_dispatch"), ctypes.c_void_p)
            for each in parameters
        ]
        callback = ctypes.PYFUNCTYPE(_C_TYPES[result], *kinds)(
            lambda *arguments, function=function, given=given: function(*arguments[:given])
        )
        _callbacks.append(callback)
        _point(capsule, callback)
        setattr(module, name, function)
