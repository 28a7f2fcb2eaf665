"""Builds CUDA source against emulator.hpp, and launches its kernels with every argument checked."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("emulator.hpp")
FLAGS = ["-std=c++17", "-fPIC", "-fno-extern-tls-init", "-fcf-protection=none"]
FLAGS += ["-fno-strict-aliasing", "-U_FORTIFY_SOURCE"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1", "-Og"]
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def build(code, names):
    """Sanitized if this process has the address sanitizer preloaded."""
    table = ", ".join(f"describe<{name}>({name})" for name in (f"::{name}" for name in names))
    text = f"{code}\nconst emulator::Kernel emulator::kernels[] = {{{table}}};"
    with tempfile.TemporaryDirectory() as own:
        # Other workers and subprocesses of this run of the tests need the same builds.
        folder = Path(os.environ.get("GNLR_TEST_BUILDS", own))
        header = _compile(folder, HEADER.read_text(), ".gch", "-x", "c++-header").with_suffix("")
        library = _compile(folder, text, ".so", "-shared", "-include", header, "-x", "c++")
        built = ctypes.CDLL(str(library))
    built.signature.restype = ctypes.c_char_p
    return built


def _compile(folder, text, suffix, *flags):
    environment = dict(os.environ)
    sanitized = "libasan" in environment.pop("LD_PRELOAD", "")
    command = ["g++", *FLAGS, *(SANITIZERS if sanitized else ["-O1"]), *flags]
    made = folder / (hashlib.sha1(f"{command}{text}".encode()).hexdigest() + suffix)
    if not made.exists():
        with tempfile.TemporaryDirectory(dir=folder) as own:
            source, draft = Path(own) / "source", Path(own) / "draft"
            source.write_text(text)
            subprocess.run([*command, source, "-o", draft], check=True, env=environment)
            draft.replace(made)
    return made


def launch(library, index, grid, block, shared, arguments):
    """Arrays are those that the device holds; all else must be a NumPy number."""
    (threads,), (across, down) = block, (*grid, 1)[:2]
    assert 0 < across < 2**31 and 0 < down < 2**16, f"no GPU has the grid {grid}"  # noqa: PT018
    assert threads in range(32, 1025, 32), f"{threads} threads are not whole warps"
    assert shared <= 48 << 10, "so much shared memory must be asked for"
    kinds = library.signature(index).decode().split()
    if len(kinds) != len(arguments):
        raise TypeError(f"the kernel takes {len(kinds)} arguments, not {len(arguments)}")
    cells = [_cell(n, *pair) for n, pair in enumerate(zip(kinds, arguments, strict=True))]
    addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    with _ONE_AT_A_TIME:
        if not library.launch(index, across, down, threads, shared, addresses):
            raise RuntimeError("threads diverged at a barrier or a shuffle")


def _cell(position, kind, given):
    if kind.startswith("*"):
        if isinstance(given, np.uintp) and given == 0:
            return np.array(given)
        if isinstance(given, np.ndarray) and given.dtype == kind[1:] and given.flags.c_contiguous:
            return np.array(given.ctypes.data, np.uintp)
    elif isinstance(given, np.generic) and given.dtype == kind:
        return np.array(given)
    found = f"{type(given).__name__} of {getattr(given, 'dtype', None)}"
    raise TypeError(f"argument {position} should be {kind} with no gaps, not {found}")
