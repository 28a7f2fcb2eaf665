"""`gnlr fit --mpi` on more and more processes of one thread: time, memory and bytes sent."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from gnlr.deferred import pl

import gnlr
from bench.harness import (
    Row,
    arguments,
    fit_command,
    least_of_each,
    mpiexec,
    peak_gigabytes,
    report,
)
from gnlr.data.observations import wrap
from gnlr.io.options import ReadOptions
from gnlr.io.sources import read_fields
from gnlr.parallel.communicator import communicator_for, load_mpi
from gnlr.parallel.team import MpiTeam

_PARTS = 12
_ITERATIONS = 6


def main() -> None:
    parser = arguments(__doc__, test=None, threads=1)
    parser.add_argument("--processes", type=int, nargs="*", default=[1, 2])
    parser.add_argument("--methods", nargs="*", default=["vb", "als", "gn", "admm-gn"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_shuffled_parts(options.ratings, folder / "parts")
        for method in options.methods:
            words = ["--method", method, "--device", options.device]
            runs = [
                [_run(n, folder, words) for n in options.processes] for _ in range(options.repeats)
            ]
            best = [least_of_each(repeats) for repeats in zip(*runs, strict=True)]
            rows += [_beside(run, best[0]) for run in best]
    report(options, "processes", {f"{options.ratings.name}, in {_PARTS} shuffled parts": rows})


def _write_shuffled_parts(ratings: Path, folder: Path) -> None:
    table = pl.DataFrame(read_fields(ratings, 3), ["user", "item", "rating"])
    table = table.sample(fraction=1, shuffle=True, seed=0)
    folder.mkdir()
    for k, part in enumerate(table.iter_slices(-(-len(table) // _PARTS))):
        part.write_csv(folder / f"part-{k}.csv")


def _run(processes: int, folder: Path, words: list[str]) -> Row:
    script = "from bench.processes import fit; fit()"
    command = [
        mpiexec() or "mpiexec",
        "-n",
        str(processes),
        sys.executable,
        "-c",
        script,
        folder,
        *words,
    ]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _beside(run: Row, first: Row) -> Row:
    return run | {
        "times as fast": first["sweep, s"] / run["sweep, s"],
        "by the fastest sweeps": first["fastest, s"] / run["fastest, s"],
        "share of the peak": run["peak GB"] / first["peak GB"],
    }


def fit() -> None:
    """What each process runs: the whole command, and then two short fits to count the bytes."""
    comm, folder = load_mpi().COMM_WORLD, Path(sys.argv[1])
    words = [folder / "parts", "--mpi", "-o", folder / "model.npz", *sys.argv[2:]]
    told = fit_command(*words, "--threads", 1, "--tol", 0, "--max-iter", _ITERATIONS)
    told, peak = comm.bcast(told), max(comm.allgather(peak_gigabytes()))
    sent = _bytes_of_a_sweep(comm, folder / "parts", told["method"]) if comm.size > 1 else 0
    if comm.rank == 0:
        row = {"method": told["method"], "processes": comm.size, "read, s": told["read_seconds"]}
        seconds = gnlr.load(folder / "model.npz").result.history.seconds
        row |= {"sweep, s": float(np.median(seconds)), "fastest, s": float(seconds.min())}
        row |= {"peak GB": peak}
        print(json.dumps(row | {"MB sent a sweep": sent / 1e6, "RMSE": told["train_rmse"]}))


def _bytes_of_a_sweep(comm: Any, parts: Path, method: str) -> int:
    shared, totals = communicator_for(comm), []
    shard = wrap(MpiTeam(comm).read(parts, ReadOptions()))
    for count in (1, 2):
        before = shared.bytes_sent
        gnlr.complete(shard, method=method, tol=0, max_iter=count, device="cpu", comm=comm)
        totals.append(shared.bytes_sent - before)
    return comm.allreduce(totals[1] - totals[0])


if __name__ == "__main__":
    main()
