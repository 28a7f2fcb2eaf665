import importlib.util
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from gnlr.backend import select_backend
from gnlr.backend.cuda.probe import cuda_backend, probe
from gnlr.backend.reference import Reference
from gnlr.cli import main
from tests.cuda.stand_in import installed

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def needs(what, found):
    """CI sets GNLR_SKIP_NOTHING, so that a missing tool cannot pass for a success."""
    if not found:
        (pytest.fail if os.environ.get("GNLR_SKIP_NOTHING") else pytest.skip)(f"needs {what}")


@pytest.fixture
def stand_in():
    """While this lasts, `import cupy` gives the stand-in, and device="auto" chooses it."""
    needs("CuPy and g++", importlib.util.find_spec("cupy") and shutil.which("g++"))
    with installed() as cupy:
        yield cupy


def make_backend(request):
    name = request.param
    if name == "reference":
        return Reference()
    if name == "stand-in":
        request.getfixturevalue("stand_in")
        return cuda_backend()
    if name == "gpu":
        if not probe().gpu_present and not os.environ.get("GNLR_NEED_GPU"):
            pytest.skip("needs a real GPU")
        return select_backend("cuda")
    from gnlr.backend.native import INSTRUCTION_SETS, Native

    if name == "native":
        return Native(2)
    if name not in INSTRUCTION_SETS:
        pytest.skip(f"this processor lacks {name}")
    return Native(2, name)


@pytest.fixture(params=["reference", "native", "stand-in", "gpu"])
def backend(request):
    """Pass it as `device`, to run the same behaviour on every backend."""
    return make_backend(request)


@pytest.fixture(params=["reference", "avx512", "avx2", "portable", "stand-in", "gpu"])
def kernels(request):
    return make_backend(request)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("GNLR_DATA"):
        pytest.skip("GNLR_DATA does not name a folder of real data")
    return Path(os.environ["GNLR_DATA"])


@pytest.fixture
def command(capsys):
    """Runs `gnlr`, and gives its exit code, standard output and standard error."""

    def run(*words):
        with pytest.raises(SystemExit) as ending:
            main([str(word) for word in words])
        return ending.value.code, *capsys.readouterr()

    return run
