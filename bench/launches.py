"""What a default fit asks of a GPU, counted with the real CuPy and NVRTC. It needs no GPU.

Nothing here is a time on a GPU. Bytes are by arithmetic: a launch moves each of its arrays once.
"""

import argparse
import importlib.util
import json
import os
import tempfile
from pathlib import Path

from bench.harness import Row, isolated_at, report
from bench.null import fits, machine_code
from gnlr.backend.cuda import program

# For each processor of an sm_89 card, such as an RTX 4090.
_ARCHITECTURE = "sm_89"
_WARPS, _BLOCKS, _REGISTERS, _SHARED_BYTES = 48, 24, 65_536, 100 << 10
_USUAL_THREADS = 128
_SWEEPS, _RANKS = 50, (32, 64, 128)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")
    parser.add_argument("--against", nargs="*", default=[], help="earlier commits of gnlr")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    parser.add_argument("--ratings", type=Path, help="a file, for a whole run of gnlr fit")
    options = parser.parse_args(namespace=argparse.Namespace(device="null", threads=1))
    if not importlib.util.find_spec("cupy"):
        parser.error('CuPy is not installed; run  pip install ".[test-cuda]"')

    sweeps = {
        commit: isolated_at(commit, 1, fits.sweep, _SWEEPS)[0]
        for commit in (None, *options.against)
    }
    totals = {commit: _totals(commit, sweep, options.ratings) for commit, sweep in sweeps.items()}
    own, kernels = totals.pop(None), _kernels(sweeps[None]["ours"])
    own["sweep_gigabytes"] = sum(launch["bytes"] for launch in sweeps[None]["ours"]) / 1e9
    counts = {
        kernel: {
            str(rank): machine_code.gather_instructions(kernel, rank, kernel == "refine_rows")
            for rank in _RANKS
        }
        for kernel in program.GATHERING
    }
    if options.json:
        own |= {
            "gather_instructions": counts.pop("refine_rows"),
            "other_gather_instructions": counts,
        }
        print(json.dumps(own | {"kernels": kernels, "against": totals}))
        return
    rows = [{"gnlr": name} | row for name, row in ({"the checkout": own} | totals).items()]
    tables = {"A sweep at MovieLens-20M's shape, and a first run": rows}
    tables["Gathering instructions for each entry on sm_86, by rank"] = [
        {"kernel": kernel} | row for kernel, row in counts.items()
    ]
    report(options, "launches", tables | {f"Kernels in float32, for {_ARCHITECTURE}": kernels})


def _totals(commit: str | None, sweep: Row, ratings: Path | None) -> Row:
    compiles = isolated_at(commit, 1, fits.first_run)[0]
    return {
        "launches": len(sweep["launched"]),
        "waits": sweep["waits"],
        "host_ms": sweep["host_ms"],
        "compiles": len(compiles),
        "compile_seconds": sum(seconds for _, seconds in compiles),
    } | (_job(commit, ratings) if ratings else {})


def _job(commit: str | None, ratings: Path) -> Row:
    """A first run, and then one that finds everything compiled."""
    with tempfile.TemporaryDirectory() as cache:
        first, later = (
            isolated_at(commit, os.cpu_count(), fits.job, ratings, cache)[0] for _ in range(2)
        )
    return later | {"first_run_waits_seconds": first["job_seconds"] - later["job_seconds"]}


def _kernels(launched: list[Row]) -> list[Row]:
    """A kernel that the default sweep does not launch is given with no dynamic shared memory."""
    rows = []
    names = {
        kernel: machine_code.instance_of(
            kernel, _RANKS[0], half_precision=kernel != "sampled_product"
        )
        for kernel in (*program.GATHERING, *program.KERNELS)
    }
    resources = machine_code.compiled(_ARCHITECTURE, list(names.values()))[1]
    for kernel, used in zip(names, resources.values(), strict=True):
        own = [launch for launch in launched if launch["kernel"] == kernel]
        threads, dynamic = (own[0]["threads"], own[0]["shared"]) if own else (_USUAL_THREADS, 0)
        row = {"kernel": kernel, **used, "shared_bytes": used["shared_bytes"] + dynamic}
        row |= {
            "threads": threads,
            "occupancy": occupancy(row["registers"], row["shared_bytes"], threads),
        }
        rows.append(row | {"launches": len(own), "bytes_moved": sum(each["bytes"] for each in own)})
    return rows


def occupancy(registers: int, shared_bytes: int, threads: int) -> float:
    """The share of a processor's warps that can be resident."""
    warps = threads // program.WARP
    of_a_warp = 256 * program.blocks_of(256, registers * program.WARP)
    by_registers = _REGISTERS // 4 // of_a_warp * 4 // warps
    by_shared = _SHARED_BYTES // (shared_bytes + 1024)  # the driver keeps that much of each block
    return min(_BLOCKS, _WARPS // warps, by_registers, by_shared) * warps / _WARPS


if __name__ == "__main__":
    main()
