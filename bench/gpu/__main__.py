"""Test and measure a GPU in five minutes, and write one report: results/gpu-report.txt.

It installs nothing and needs no network. A step that fails, or runs out of its time, is recorded,
and the others still run. Time that a step leaves goes to the next.

    data, doctor   makes 20 million synthetic ratings; checks each kernel
    tests          those that need a card. With GNLR_DATA, they include MovieLens-1M. One needs
                   MPI, and Open MPI does not start as root
    ceilings       the card's memory, its cache, its link to the host and its fixed costs
    sweeps         a sweep and each of its kernels, by the card's own events
    job            each phase of a fit from arrays, from a file and as a command, and lists
    implicit       a sweep against that of `implicit` on the same card

These run only if they are named:

    memcheck, racecheck   the tests of the kernels, and `gnlr doctor`, under compute-sanitizer
    kernels        each kernel beside the card's ceilings
    against-cpu    the size from which the card wins, and the papers' methods on both
    tasks          lists, `evaluate`, times, events, PCA and NMF, beside one thread of the CPU
    svd            against PyTorch and cupyx
    mri            `dynamic_mri` on a synthetic scan
    libmf          against LIBMF, whose source it downloads
    billion        a billion synthetic ratings
"""

import argparse
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple, TextIO

_USUAL = "data", "doctor", "tests", "ceilings", "sweeps", "job", "implicit"
_MOST_WORKERS = 12
_PYTEST = "-m", "pytest", "--quiet", "--tb=short", "-m", "gpu", "-p", "no:benchmark"


class Step(NamedTuple):
    seconds: float  # that it may take
    command: list[str | Path]


def steps(options: argparse.Namespace) -> dict[str, Step]:
    python, ratings = sys.executable, options.data / options.ratings
    workers = str(min(os.cpu_count() or 1, _MOST_WORKERS))
    tests = [python, *_PYTEST, "--maxfail", "40", "-n", workers, "--dist", "worksteal"]
    kernel_tests = [python, *_PYTEST, "tests/backend/test_kernels.py"]
    kernel_tests += ["tests/backend/test_row_steps.py"]

    def bench(name: str, *words: str | Path) -> list[str | Path]:
        return [python, "-m", f"bench.{name}", "-o", options.output, *words]

    def beside_peer(name: str, *words: str) -> list[str | Path]:
        return bench(name, ratings, "--device", "cuda", *words)

    doctor = [python, "-m", "gnlr", "doctor", "--device", "cuda"]

    def sanitizer(tool: str, command: list[str]) -> list[str | Path]:
        return ["compute-sanitizer", "--tool", tool, "--error-exitcode", "1", *command]

    return {
        "data": Step(25, [python, "-m", "gnlr", "data", options.ratings, "-o", options.data]),
        "doctor": Step(40, [*doctor]),
        "tests": Step(110, tests),
        "ceilings": Step(15, bench("gpu.ceilings")),
        "sweeps": Step(30, bench("gpu.sweeps", ratings)),
        "job": Step(45, bench("gpu.job", ratings)),
        "implicit": Step(25, beside_peer("sweeps", "--ranks", "128", "--parts", "implicit")),
        # These run only if they are named.
        "memcheck": Step(240, sanitizer("memcheck", kernel_tests)),
        "racecheck": Step(120, sanitizer("racecheck", doctor)),
        "kernels": Step(60, beside_peer("kernels", "--ranks", "32", "128")),
        "against-cpu": Step(180, bench("gpu.against_cpu", ratings)),
        "tasks": Step(300, bench("gpu.tasks", ratings)),
        "svd": Step(90, bench("gpu.svd", ratings)),
        "mri": Step(60, bench("tasks.mri", "--device", "cuda", "--peers")),
        "libmf": Step(540, beside_peer("race", "--peers", "libmf")),
        "billion": Step(
            540,
            bench(
                "jobs", "--device", "cuda", "--millions", "1000", "--sweeps", "5", "--repeats", "1"
            ),
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=_USUAL, help="of the steps to run")
    parser.add_argument("--ratings", default="synthetic-20m", help="a name that gnlr data takes")
    parser.add_argument("--data", type=Path, default=Path("data"), help="keeps the ratings")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    known = steps(options)
    if unknown := set(options.names) - set(known):
        parser.error(f"the steps are {', '.join(known)}, not {', '.join(unknown)}")

    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "gpu-report.txt"
    deadline = time.monotonic()
    failed = []
    with path.open("w", buffering=1, encoding="utf-8") as report:
        for name in options.names:
            report.write(f"\n===== {name} =====\n")
            started = time.monotonic()
            deadline += known[name].seconds
            ending = run(known[name].command, deadline - started, report)
            line = f"{name}: {ending} after {time.monotonic() - started:.0f} s"
            report.write(f"{line}\n")
            print(line, flush=True)
            if ending != "passed":
                failed.append(name)
        verdict = f"failed: {', '.join(failed)}" if failed else "every step passed"
        report.write(f"\n===== {verdict} =====\n")
    print(f"{verdict}; the report is {path}")
    sys.exit(bool(failed))


def run(command: list[str | Path], seconds: float, report: TextIO) -> str:
    """Says how the command ended. One that overruns is ended with all that it has started."""
    # With the first of these, the tests fail where they would skip for want of a GPU.
    environment = os.environ | {"GNLR_NEED_GPU": "1", "PYTHONUNBUFFERED": "1"}
    try:
        process = subprocess.Popen(
            command, stdout=report, stderr=subprocess.STDOUT, env=environment, process_group=0
        )
    except FileNotFoundError:
        return f"found no {command[0]}"
    try:
        return "failed" if process.wait(seconds) else "passed"
    except subprocess.TimeoutExpired:
        return "ran out of time"
    finally:
        if process.poll() is None:
            _end(process)


def _end(process: subprocess.Popen[bytes]) -> None:
    """An interruption comes first, at which pytest lists the failures that it has met."""
    os.killpg(process.pid, signal.SIGINT)
    try:
        process.wait(5)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


if __name__ == "__main__":
    main()
