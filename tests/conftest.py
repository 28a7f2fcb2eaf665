import collections
import contextlib
import gc
import importlib.util
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from gnlr.backend import select_backend
from gnlr.backend.cpu.host import Host
from gnlr.backend.cuda.probe import Probe, cuda_backend, find_gpu, probe
from gnlr.cli import main
from tests.backend.cuda.stand_in import installed

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    if "GNLR_TEST_BUILDS" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["GNLR_TEST_BUILDS"] = folder.name
        # For the workers and subprocesses, whose BLAS threads would only get in each other's way.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        # Otherwise glibc gives each large array's pages back, and the next must fault them in.
        os.environ |= dict.fromkeys(
            ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), "33554432"
        )


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A file that imports a package which is not installed is skipped, unless nothing may be."""
    report = yield
    missing = re.search(r"ModuleNotFoundError: No module named '(\w+)'", str(report.longrepr))
    if report.failed and missing and not os.environ.get("GNLR_SKIP_NOTHING"):
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 0, f"Skipped: a whole file needs {missing[1]}"
    return report


def pytest_itemcollected(item):
    if asks_for_gpu(item):
        item.add_marker("gpu")


def asks_for_gpu(item):
    parameters = getattr(getattr(item, "callspec", None), "params", {}).values()
    return "gpu" in [each for each in parameters if isinstance(each, str)]


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all the tests and all that they import


def pytest_terminal_summary(terminalreporter):
    skips = terminalreporter.stats.get("skipped", [])
    for reason, count in collections.Counter(skip.longrepr[2] for skip in skips).most_common():
        terminalreporter.write_line(f"{count:5} {reason}")


def needs(what, found):
    """CI sets GNLR_SKIP_NOTHING, so that a missing tool cannot pass for a success."""
    if not found:
        (pytest.fail if os.environ.get("GNLR_SKIP_NOTHING") else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="session", autouse=True)
def environment_with_gpu():
    """Finds the GPU, which GNLR_STAND_IN has the stand-in play, and hides it from subprocesses.

    A subprocess that is given this environment sees it again.
    """
    environment = dict(os.environ)
    with contextlib.ExitStack() as stack:
        if os.environ.get("GNLR_STAND_IN"):
            stack.enter_context(installed())
        probe()  # CUDA reads the variable below only when it starts
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("CUDA_VISIBLE_DEVICES", "")
        yield environment


@pytest.fixture(autouse=True)
def auto_means_the_cpu(request, monkeypatch):
    """Unless a test asks for a GPU, it must pass the same way on a machine that has one."""
    if not asks_for_gpu(request.node):
        hidden = Probe(False, "the tests hide the GPU, as if the package CuPy were not installed")
        probe_with(monkeypatch, lambda: hidden, lambda: hidden)


def probe_with(monkeypatch, function, finder):
    monkeypatch.setattr(sys.modules["gnlr.backend.select"], "find_gpu", finder)
    for module in ("gnlr.backend.select", "gnlr.cli.doctor"):
        monkeypatch.setattr(sys.modules[module], "probe", function)


@pytest.fixture
def stand_in(monkeypatch):
    """While this lasts, `import cupy` gives the stand-in, and device="auto" chooses it."""
    needs("CuPy and g++", importlib.util.find_spec("cupy") and shutil.which("g++"))
    probe_with(monkeypatch, probe, find_gpu)
    with installed() as cupy:
        yield cupy


def make_backend(request):
    name = request.param
    if name == "reference":
        return Host()
    if name == "stand-in":
        request.getfixturevalue("stand_in")
        return cuda_backend()
    if name == "gpu":
        if not probe().gpu_present and not os.environ.get("GNLR_NEED_GPU"):
            pytest.skip("needs a real GPU")
        return select_backend("cuda")
    from gnlr.backend.cpu.native import INSTRUCTION_SETS, Native

    if name == "native":
        return Native(2)
    if name not in INSTRUCTION_SETS:
        pytest.skip(f"this processor lacks {name}")
    return Native(2, name)


@pytest.fixture(params=["reference", "native", "stand-in", "gpu"])
def backend(request):
    """Pass it as `device`, to run the same behaviour on every backend."""
    return make_backend(request)


@pytest.fixture(params=["stand-in", "gpu"])
def card(request):
    """The CUDA backend, whose `xp` makes arrays on the card."""
    return make_backend(request)


@pytest.fixture(params=["gpu"])
def real_card(request):
    if os.environ.get("GNLR_STAND_IN"):
        pytest.skip("needs a real GPU")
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
