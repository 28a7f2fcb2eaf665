"""What a default fit asks of a GPU, counted with the real CuPy and NVRTC. It needs no GPU.

Nothing here is a time on a GPU. Bytes are by arithmetic: a launch moves each of its arrays once.
"""

import argparse
import io
import json
import re
from pathlib import Path

import numpy as np

from bench.harness import Row, isolated_at, report
from bench.null import fits
from gnlr.backend.cuda import program

# For each processor of an sm_89 card, such as an RTX 4090.
_ARCHITECTURE = "sm_89"
_WARPS, _BLOCKS, _REGISTERS, _SHARED_BYTES = 48, 24, 65_536, 100 << 10
_USUAL_THREADS = 128
_SWEEPS = 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")
    parser.add_argument("--against", nargs="*", default=[], help="earlier commits of gnlr")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    options = parser.parse_args(namespace=argparse.Namespace(device="null", threads=1))

    sweeps = {
        commit: isolated_at(commit, 1, fits.sweep, _SWEEPS)[0]
        for commit in (None, *options.against)
    }
    totals = {commit: _totals(commit, sweep) for commit, sweep in sweeps.items()}
    own, kernels = totals.pop(None), _kernels(sweeps[None]["ours"])
    own["sweep_gigabytes"] = sum(launch["bytes"] for launch in sweeps[None]["ours"]) / 1e9
    if options.json:
        print(json.dumps(own | {"kernels": kernels, "against": totals}))
        return
    rows = [{"gnlr": name} | row for name, row in ({"the checkout": own} | totals).items()]
    tables = {"A sweep at MovieLens-20M's shape, and a first run": rows}
    report(options, "launches", tables | {f"Kernels in float32, for {_ARCHITECTURE}": kernels})


def _totals(commit: str | None, sweep: Row) -> Row:
    compiles = isolated_at(commit, 1, fits.first_run)[0]
    return {
        "launches": len(sweep["launched"]),
        "waits": sweep["waits"],
        "host_ms": sweep["host_ms"],
        "compiles": len(compiles),
        "compile_seconds": sum(seconds for _, seconds in compiles),
    }


def _kernels(launched: list[Row]) -> list[Row]:
    """A kernel that the default sweep does not launch is given with no dynamic shared memory."""
    rows = []
    for kernel, used in resources(_ARCHITECTURE, np.float32).items():
        own = [launch for launch in launched if launch["kernel"] == kernel]
        threads, dynamic = (own[0]["threads"], own[0]["shared"]) if own else (_USUAL_THREADS, 0)
        row = {"kernel": kernel, **used, "shared_bytes": used["shared_bytes"] + dynamic}
        row |= {
            "threads": threads,
            "occupancy": occupancy(row["registers"], row["shared_bytes"], threads),
        }
        rows.append(row | {"launches": len(own), "bytes_moved": sum(each["bytes"] for each in own)})
    return rows


def resources(architecture: str, dtype: type) -> dict[str, Row]:
    """What ptxas says of each kernel, compiled as CuPy compiles it, which always adds -ftz."""
    from cuda.core import Program, ProgramOptions

    settings = ProgramOptions(
        arch=architecture, std="c++17", ftz=True, ptxas_options="-v", no_cache=True
    )
    log, names = io.StringIO(), program.instances(dtype)
    Program(program.source(), "c++", settings).compile("cubin", name_expressions=names, logs=log)
    if "warning" in log.getvalue():
        raise RuntimeError(log.getvalue())
    parts = log.getvalue().split("Compiling entry function '_Z")[1:]

    def used(kernel: str) -> Row:
        (part,) = (part for part in parts if part.startswith(f"{len(kernel)}{kernel}I"))
        numbers = {
            "registers": r"Used (\d+) registers",
            "shared_bytes": r"(\d+) bytes smem",
            "spilled_bytes": r"(\d+) bytes (?:stack frame|spill)",
        }
        return {name: sum(map(int, re.findall(text, part))) for name, text in numbers.items()}

    return {kernel: used(kernel) for kernel in program.KERNELS}


def occupancy(registers: int, shared_bytes: int, threads: int) -> float:
    """The share of a processor's warps that can be resident."""
    warps = threads // program.WARP
    of_a_warp = 256 * program.blocks_of(256, registers * program.WARP)
    by_registers = _REGISTERS // 4 // of_a_warp * 4 // warps
    by_shared = _SHARED_BYTES // (shared_bytes + 1024)  # the driver keeps that much of each block
    return min(_BLOCKS, _WARPS // warps, by_registers, by_shared) * warps / _WARPS


if __name__ == "__main__":
    main()
