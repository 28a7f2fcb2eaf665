"""Fits over two hosts, which are network namespaces joined by a veth pair. It needs root.

For each MPI that is installed, it checks the model against that of one process, kills a process,
resumes from the checkpoint, and times a sweep over a link of 1 Gbit/s.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

import gnlr
from bench.harness import Row, arguments, mpiexec, report

_HOSTS = "10.77.0.1", "10.77.0.2"  # each names its namespace too
_LINK, _BITS_A_SECOND = "gnlr0", 10**9
_SWEEPS = 8
# What mpiexec runs in place of ssh. With a name of its own, a host shares no memory with the other.
_REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec "gnlr-$host" unshare --uts --ipc sh -c "hostname host-${host##*.}; $*"
"""


def main() -> None:
    options = arguments(__doc__, test=None, device="cpu", threads=1).parse_args()
    with tempfile.TemporaryDirectory() as name, _network():
        folder = Path(name)
        (shell := folder / "remote").write_text(_REMOTE_SHELL)
        shell.chmod(0o755)
        expected = gnlr.complete(options.ratings, tol=0, max_iter=_SWEEPS, device="cpu")
        rows = [
            {"MPI": mpi}
            | _trials([shell, _HOSTS[0], *launcher], options.ratings.resolve(), folder, expected)
            for mpi, launcher in _launchers(shell).items()
        ]
    report(options, "hosts", {f"{options.ratings.name} on two hosts of one thread": rows})


def _run(line: str) -> str:
    return subprocess.check_output(line.split(), text=True)


@contextmanager
def _network() -> Iterator[None]:
    spaces = [f"gnlr-{host}" for host in _HOSTS]
    try:
        for space in spaces:
            _run(f"ip netns add {space}")
        _run(f"ip link add {_LINK} netns {spaces[0]} type veth peer {_LINK} netns {spaces[1]}")
        for space, host in zip(spaces, _HOSTS, strict=True):
            _run(f"ip -n {space} address add {host}/24 dev {_LINK}")
            for device in (_LINK, "lo"):
                _run(f"ip -n {space} link set {device} up")
        _await_link(spaces)
        yield
    finally:
        for space in spaces:
            subprocess.run(["ip", "netns", "delete", space], check=False)


def _await_link(spaces: list[str], patience: int = 100) -> None:
    """The kernel may take a second to call it up, and until then MPI would pass it over."""
    for _ in range(patience):
        if all("state UP" in _run(f"ip -n {space} link show {_LINK}") for space in spaces):
            return
        time.sleep(0.05)
    raise RuntimeError("the link between the namespaces did not come up")


@contextmanager
def _slow_link() -> Iterator[None]:
    def control(verb: str, rule: str = "") -> None:
        for host in _HOSTS:
            _run(f"tc -n gnlr-{host} qdisc {verb} dev {_LINK} root {rule}")

    control("add", f"tbf rate {_BITS_A_SECOND}bit burst 256kb latency 50ms")
    yield
    control("delete")


def _bytes_on_the_link() -> int:
    (link,) = json.loads(_run(f"ip -n gnlr-{_HOSTS[0]} -json -statistics link show {_LINK}"))
    return link["stats64"]["rx"]["bytes"] + link["stats64"]["tx"]["bytes"]


def _launchers(shell: Path) -> dict[str, list[str]]:
    hosts, found = ",".join(_HOSTS), {}
    if (hydra := mpiexec()) and "HYDRA" in _run(f"{hydra} --version"):
        found["MPICH"] = (
            f"env FI_PROVIDER=tcp UCX_TLS=tcp,self {hydra} -launcher ssh -launcher-exec {shell} "
            f"-iface {_LINK} -hosts {hosts} -n 2"
        )
    if launcher := shutil.which("mpiexec.openmpi"):
        found["Open MPI"] = (
            f"{launcher} --allow-run-as-root --bind-to none --mca plm_rsh_agent {shell} "
            f"--mca pml ob1 --mca btl tcp,self -x MPI4PY_LIBMPI=libmpi.so.40 --host {hosts} -n 2"
        )
    return {name: line.split() for name, line in found.items()}


def _trials(launcher: list, ratings: Path, folder: Path, expected: gnlr.Model) -> Row:
    model, state = folder / "model.npz", folder / "state"

    def start(sweeps: int, *more: object) -> subprocess.Popen:
        model.unlink(missing_ok=True)
        words = [*launcher, sys.executable, "-m", "gnlr", "fit", ratings, "--mpi", "-o", model]
        words += ["--threads", 1, "--device", "cpu", "--tol", 0, "--max-iter", sweeps, *more]
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        return subprocess.Popen(list(map(str, words)), **quiet)

    def fit(sweeps: int, *more: object) -> tuple[gnlr.Model, int]:
        before = _bytes_on_the_link()
        if start(sweeps, *more).wait(600):
            raise RuntimeError("the fit failed")
        return gnlr.load(model), _bytes_on_the_link() - before

    def difference(found: gnlr.Model) -> float:
        cells = expected.row_ids[::100, None], expected.col_ids[::100]
        return float(np.std(found.predict(*cells) - expected.predict(*cells)))

    (fast, total), (_, fewer) = fit(_SWEEPS), fit(_SWEEPS - 2)
    with _slow_link():
        slow, _ = fit(_SWEEPS)
    state.unlink(missing_ok=True)
    job = start(10**6, "--checkpoint", state)
    while not state.exists() and job.poll() is None:
        time.sleep(0.02)
    ending = _seconds_to_end_after_a_kill(job)
    return {
        "RMS difference from one process": difference(fast),
        "seconds to end after a kill": ending,
        "RMS difference once resumed": difference(fit(_SWEEPS, "--checkpoint", state)[0]),
        "MB on the link a sweep": (total - fewer) / 2e6,
        "sweep, s": float(np.median(fast.result.history.seconds)),
        "at 1 Gbit/s": float(np.median(slow.result.history.seconds)),
    }


def _seconds_to_end_after_a_kill(job: subprocess.Popen) -> float:
    """The process on the second host is killed, and the first has to end."""
    here, there = (
        next(
            process
            for process in map(psutil.Process, map(int, _run(f"ip netns pids gnlr-{host}").split()))
            if process.cmdline()[:3] == [sys.executable, "-m", "gnlr"]
        )
        for host in _HOSTS
    )
    started = time.perf_counter()
    there.kill()
    if job.wait(60) == os.EX_OK:
        raise RuntimeError("the job did not report the killed process")
    while here.is_running() and here.status() != psutil.STATUS_ZOMBIE:
        if time.perf_counter() - started > 60:
            raise RuntimeError("a process outlived the job")
        time.sleep(0.01)
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
