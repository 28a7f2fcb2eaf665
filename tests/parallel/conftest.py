import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from bench.harness import mpiexec
from tests.conftest import needs

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def launch():
    """Starts Python under mpiexec."""
    needs("mpi4py and mpiexec", mpiexec() and importlib.util.find_spec("mpi4py"))

    def start(processes, *words, **options):
        command = [mpiexec(), "-n", str(processes), sys.executable, *map(str, words)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=ROOT, text=True, **pipes, **options)

    return start


def finished(job):
    """Its exit code, standard output and standard error. The limit turns a hang into a failure."""
    try:
        out, err = job.communicate(timeout=180)
    finally:
        job.terminate()
    return job.returncode, out, err


@pytest.fixture(scope="session")
def program(launch, tmp_path_factory):
    """Runs a function of programs.py in each process, and gives what each returned."""

    def run(processes, function, *arguments, **options):
        folder = tmp_path_factory.mktemp("mpi")
        (folder / "call").write_bytes(pickle.dumps((function.__name__, arguments)))
        code, out, err = finished(
            launch(processes, "-m", "mpi4py", "-m", "tests.parallel.programs", folder, **options)
        )
        assert (code, out, err) == (0, "", ""), err
        return [pickle.loads((folder / str(k)).read_bytes()) for k in range(processes)]

    return run
