"""Rivals that are built from source when a benchmark first needs them, and kept in build/bench."""

import hashlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
LIBMF_FLAGS = "-DUSEAVX -DUSEOMP -O3 -march=native"

_KEPT = ROOT / "build" / "bench"
_LIBMF = "libmf==0.9.2"
_LIBMF_SHA256 = "11260ed5f2eea534039a443c2f8925dcd91ea047371f3d325ef2fb9b79e9dac9"
_PIP = (sys.executable, "-m", "pip", "--quiet")


def libmf(processor: str) -> Path:
    """A shared library of LIBMF with AVX and OpenMP, which the build on PyPI leaves out."""
    name = hashlib.sha256(f"{_LIBMF} {LIBMF_FLAGS} {processor}".encode()).hexdigest()[:12]
    library = _KEPT / f"libmf-{name}.so"
    if not library.exists():
        with _workshop() as folder:
            _run(*_PIP, "download", "--no-deps", "--no-binary", "libmf", "--dest", folder, _LIBMF)
            (sdist,) = Path(folder).glob("*.tar.gz")
            if hashlib.sha256(sdist.read_bytes()).hexdigest() != _LIBMF_SHA256:
                raise RuntimeError(f"{sdist.name} is not the source that this benchmark expects")
            _unpack(sdist.read_bytes(), Path(folder))
            (source,), built = Path(folder).glob("*/src_cpp/mf.cpp"), Path(folder) / "libmf.so"
            flags = f"{LIBMF_FLAGS} -std=c++11 -fopenmp -pthread -shared -fPIC -w".split()
            _run(os.environ.get("CXX", "g++"), *flags, source, "-o", built)
            built.replace(library)
    return library


def gnlr_at(commit: str) -> Path:
    """A folder from which gnlr, as it was at that commit, can be imported."""
    name = _run("git", "rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}")
    site = _KEPT / f"gnlr-{name.decode().strip()}"
    if not site.exists():
        with _workshop() as folder:
            source, built = Path(folder) / "source", Path(folder) / "site"
            _unpack(_run("git", "archive", name.decode().strip()), source)
            _run(*_PIP, "install", "--no-deps", "--target", built, source)
            if not any(built.glob("gnlr/backend/_cpu*")):
                raise RuntimeError(f"the C++ kernels of {commit} did not build")
            built.replace(site)
    return site


def _workshop() -> tempfile.TemporaryDirectory[str]:
    _KEPT.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(dir=_KEPT)


def _unpack(archive: bytes, folder: Path) -> None:
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def _run(*words: str | Path) -> bytes:
    return subprocess.run(words, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
