"""Each kernel's share of the machine's measured GEMM rate or memory bandwidth."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import gnlr
from bench.harness import Row, arguments, device_seconds, read_split, report
from gnlr.backend import Backend, RowSolutions, RowSteps, RowSystems, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.data.observations import unwrap


def main() -> None:
    parser = arguments(__doc__, test=None)
    parser.add_argument("--ranks", type=int, nargs="*", default=[10, 32, 64])
    parser.add_argument(
        "--side", type=int, default=3000, help="of the square that tries the machine"
    )
    options = parser.parse_args()
    backend, split = select_backend(options.device, options.threads), read_split(options.ratings)
    data = gnlr.Observations(*split.train, shape=split.shape)
    machine = _machine(backend, options.threads, options.side)
    rows = [row for rank in options.ranks for row in _kernels(backend, data, rank, machine)]
    report(options, "kernels", {"The machine": [machine], "Kernels, in float32": rows})


def _machine(backend: Backend, threads: int, side: int) -> Row:
    xp = backend.xp
    threads = 1 if backend.name == "cuda" else threads
    square = xp.ones((side, side), dtype=xp.float32)
    with blas_threads(threads):
        gemm = 2 * side**3 / device_seconds(backend, lambda: square @ square)
    time.sleep(0.5)  # BLAS threads spin for a while
    source, target = (
        xp.ones((threads, 11 * side**2 // threads), dtype=xp.float32) for _ in range(2)
    )
    with ThreadPoolExecutor(threads) as pool:
        seconds = device_seconds(backend, lambda: list(pool.map(xp.copyto, target, source)))
    return {"GEMM, GFLOP/s": gemm / 1e9, "copy, GB/s": 2 * source.nbytes / seconds / 1e9}


def _kernels(backend: Backend, data: gnlr.Observations, rank: int, machine: Row) -> list[Row]:
    """Flops are the least the sums need. Bytes count each row read, though caches serve many."""
    xp, entries, width = backend.xp, len(data), rank + 1
    by_row, values = backend.place(unwrap(data).pattern), backend.asarray(unwrap(data).values)
    by_column, (moved,) = backend.transpose(by_row, values)
    rng = np.random.default_rng(0)
    U, V = (backend.asarray(rng.standard_normal((n, width)), np.float32) for n in data.shape)
    sides, ridge = ((by_row, values, V), (by_column, moved, U)), xp.ones((1, 1), dtype=xp.float32)

    def solve() -> None:
        for pattern, given, other in sides:
            backend.solve_rows(RowSystems(pattern, other, ridge, True, given))

    flops = 2 * entries * width * (width + 3) + sum(data.shape) * width**3 / 3
    seconds = device_seconds(backend, solve)
    rate = flops / seconds / 1e9
    rows = [
        {"kernel": "solve_rows, both sides", "rank": rank, "seconds": seconds, "GFLOP/s": rate}
        | {"% of GEMM": 100 * rate / machine["GEMM, GFLOP/s"]}
        | {"% of copy": 100 * 8 * (width + 2) * entries / seconds / 1e9 / machine["copy, GB/s"]}
    ]

    def refine(half_precision: bool) -> None:
        for (pattern, given, other), own in zip(sides, (U, V), strict=True):
            systems = RowSystems(pattern, other, ridge, True, given)
            backend.refine_rows(
                systems, RowSteps(own, 1, posterior=True, half_precision=half_precision)
            )

    weighted_counts, bins = xp.ones_like(U[:, :1]), xp.zeros((U.shape[0], 1), dtype=xp.int32)
    solved = RowSolutions(U, weighted_counts[:, 0], U**2 + 1, U + 1)
    streams = {
        "refine_rows, both sides": (lambda: refine(False), 2 * (width + 2)),
        "the same in 16 bits": (lambda: refine(True), 2 * (rank / 2 + 3)),
        "hadamard_update": (lambda: backend.hadamard_update(values, moved, None, 1.0), 4),
        "inner_products": (lambda: backend.inner_products([values, moved]), 2),
        "moments": (
            lambda: backend.moments(solved, weighted_counts, bins, 1),
            3 * U.size / entries,
        ),
        "sampled_product": (lambda: backend.sampled_product(by_row, U, V, True, values), width + 3),
        "sampled_line": (lambda: backend.sampled_line(by_row, U, V, U, V, True), 2 * width + 3),
        "sparse_product, by row": (lambda: backend.sparse_product(*sides[0], True), rank + 2),
        "sparse_product, by column": (lambda: backend.sparse_product(*sides[1], True), rank + 2),
    }
    for name, (work, numbers) in streams.items():
        seconds = device_seconds(backend, work)
        rate = 4 * numbers * entries / seconds / 1e9
        rows.append(
            {"kernel": name, "rank": rank, "seconds": seconds, "GB/s": rate}
            | {"% of copy": 100 * rate / machine["copy, GB/s"]}
        )
    return rows


if __name__ == "__main__":
    main()
