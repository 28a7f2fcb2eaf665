"""Whole runs of `gnlr fit`, from a file to a saved model: their time, memory and traffic.

It runs every input with every method, number of processes and commit that is named.
"""

import argparse
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bench.harness import (
    Row,
    arguments,
    fit_command,
    isolated,
    isolated_at,
    mpiexec,
    peak_gigabytes,
    report,
)

_DISK_BYTES = 8  # for each synthetic rating, in the parts and the model


def main() -> None:
    from bench.inputs import FORMS

    parser = arguments(__doc__, ratings=False)
    parser.add_argument("ratings", type=Path, nargs="?", help="users, items, ratings and times")
    parser.add_argument("--forms", nargs="*", choices=FORMS, default=FORMS[:1], help="of that file")
    parser.add_argument("--copies", type=int, default=1, help="of its users, for a larger file")
    parser.add_argument("--millions", type=float, nargs="*", default=[], help="synthetic ratings")
    parser.add_argument("--methods", nargs="*", default=[None], help="by default, gnlr's choice")
    parser.add_argument("--sweeps", type=int, help="by default, each fit runs to its own stop")
    parser.add_argument("--processes", type=int, nargs="*", help="under MPI, of one thread each")
    parser.add_argument("--against", nargs="*", default=[], help="earlier commits of gnlr")
    parser.add_argument("--repeats", type=int, default=3, help="figures are medians of so many")
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds the files meanwhile")
    options = parser.parse_args()
    if not (options.ratings or options.millions) or (options.processes and options.against):
        parser.error("give a file or --millions, and at most one of --processes and --against")
    options.data.mkdir(parents=True, exist_ok=True)
    needed = _DISK_BYTES * sum(options.millions) / 1e3
    free = shutil.disk_usage(options.data).free / 1e9
    if needed > free:
        parser.error(f"this needs {needed:.1f} GB in {options.data}, which has {free:.1f} GB free")

    with tempfile.TemporaryDirectory(dir=options.data) as name:
        inputs = _write_inputs(options, Path(name))
        choices = inputs, options.methods, options.processes or [None], [None, *options.against]
        cases = [
            dict(zip(("input", "method", "processes", "commit"), each, strict=True))
            for each in itertools.product(*choices)
        ]
        # Taking the cases in turn spreads any drift in the machine's speed over them all.
        runs = [
            [_run(case, inputs[case["input"]], options) for case in cases]
            for _ in range(options.repeats)
        ]
    rows = [
        case | {key: float(np.median([run[key] for run in repeats])) for key in repeats[0]}
        for case, repeats in zip(cases, zip(*runs, strict=True), strict=True)
    ]
    report(options, "jobs", {"gnlr fit": rows})


def _write_inputs(options: argparse.Namespace, folder: Path) -> dict[str, Path]:
    """Other processes write them, so that this one stays small."""
    from bench.inputs import write_form, write_synthetic

    inputs = {}
    for form in options.forms if options.ratings else ():
        inputs[form] = folder / f"{form}.csv"
        isolated(options.threads, write_form, options.ratings, form, options.copies, inputs[form])
    for millions in options.millions:
        path = inputs[f"{millions:g} million"] = folder / f"{millions:g}"
        isolated(options.threads, write_synthetic, millions, path)
    return inputs


def _run(case: Row, path: Path, options: argparse.Namespace) -> Row:
    model = path.with_name("model.npz")
    words = [path, "-o", model, "--device", options.device]
    if case["input"] == "with-times":
        words += ["--time"]
    if case["method"]:
        words += ["--method", case["method"]]
    if options.sweeps:
        words += ["--tol", 0, "--max-iter", options.sweeps]

    if case["processes"]:
        script = "from bench.jobs import in_each_process; in_each_process()"
        command = [mpiexec() or "mpiexec", "-n", case["processes"], sys.executable, "-c", script]
        told, peak = json.loads(subprocess.check_output([*map(str, command + words)]))
    else:
        told, peak = isolated_at(case["commit"], options.threads, fit_command, *words)

    with np.load(model) as saved:
        sweep = float(np.median(saved["seconds"]))
    keys = "observed", "rows", "iterations", "train_rmse", "seconds", "read_seconds", "MB a sweep"
    row = {key: told[key] for key in keys if told.get(key) is not None}
    return row | {"sweep, s": sweep, "ns a cell": 1e9 * sweep / told["observed"], "peak GB": peak}


def in_each_process() -> None:
    """Run the whole command under MPI, and then two short fits to count the bytes of a sweep."""
    from gnlr.parallel.collectives import load_mpi

    comm = load_mpi().COMM_WORLD
    told = comm.bcast(fit_command(*sys.argv[1:], "--mpi", "--threads", 1))
    peak = max(comm.allgather(peak_gigabytes()))
    if comm.size > 1:
        told["MB a sweep"] = _bytes_of_a_sweep(comm, Path(sys.argv[1]), told["method"]) / 1e6
    if comm.rank == 0:
        print(json.dumps([told, peak]))


def _bytes_of_a_sweep(comm: Any, path: Path, method: str) -> int:
    import gnlr
    from gnlr.data.observations import wrap
    from gnlr.io.options import ReadOptions
    from gnlr.parallel.collectives import collectives_for
    from gnlr.parallel.communicator import MpiCommunicator

    collectives = collectives_for(comm)
    shard = wrap(MpiCommunicator(comm).read(path, ReadOptions()))
    totals = []
    for sweeps in (1, 2):
        before = collectives.bytes_sent
        gnlr.complete(shard, method=method, tol=0, max_iter=sweeps, device="cpu", comm=comm)
        totals.append(collectives.bytes_sent - before)
    return comm.allreduce(totals[1] - totals[0])


if __name__ == "__main__":
    main()
