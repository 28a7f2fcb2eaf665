"""What a card can do at best: its memory, its cache, its link to the host, and its fixed costs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.harness import Row, arguments, device_seconds, fastest, report
from gnlr.backend import Backend, select_backend

# Each warp reads rows of 256 bytes at scattered places, as a sweep at rank 128 does.
_GATHER = """
struct alignas(16) Word { float at[4]; };

template <class T>
__global__ void gather(const float *table, int rows, int reads, float *sums) {
  const unsigned thread = blockIdx.x * blockDim.x + threadIdx.x;
  const Word *const words = reinterpret_cast<const Word *>(table) + thread % 16;
  unsigned state = thread / 16 * 2654435761u;
  T sum = 0;
#pragma unroll 8
  for (int read = 0; read < reads; ++read) {
    state = state * 1664525u + 1013904223u;
    const Word word = words[((unsigned long long)state * rows >> 32) * 16];
    sum += word.at[0] + word.at[1] + word.at[2] + word.at[3];
  }
  sums[thread] = sum;
}
"""
_ROW_BYTES, _THREAD_BYTES, _BLOCK, _READS = 256, 16, 256, 512


def main() -> None:
    parser = arguments(__doc__, ratings=False, device="cuda", threads=None)
    parser.add_argument("--megabytes", type=float, default=256, help="of the largest array")
    options = parser.parse_args()
    card = select_backend("cuda")
    numbers = np.random.default_rng(0).random(int(options.megabytes * 2**18), np.float32)
    tables = {
        card.describe(): _rates(card, numbers),
        "Gathering scattered rows from a table": _gathers(card, numbers),
        "Fixed costs": _fixed_costs(card),
    }
    report(options, "ceilings", tables)


def _rates(card: Backend, numbers: np.ndarray) -> list[Row]:
    import cupy

    source = card.asarray(numbers)
    target = cupy.empty_like(source)
    pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(numbers.nbytes), "f4", numbers.size)
    side = math.isqrt(numbers.size) // 2
    square = source[: side**2].reshape(side, side)
    copy = device_seconds(card, lambda: cupy.copyto(target, source))
    product = device_seconds(card, lambda: square @ square)
    rows = [
        {"work": "a copy on the card, read and written", "GB/s": 2 * numbers.nbytes / copy / 1e9},
        {"work": "a product in float32", "GFLOP/s": 2 * side**3 / product / 1e9},
    ]
    transfers = {
        "up, from pinned memory": lambda: target.set(pinned),
        "up, by gnlr": lambda: card.asarray(numbers),
        "up, by CuPy": lambda: cupy.asarray(numbers),
        "down, to pinned memory": lambda: source.get(out=pinned),
        "down, by gnlr": lambda: card.to_host(source),
        "down, by CuPy": source.get,
    }
    for name, transfer in transfers.items():
        rows.append({"work": name, "GB/s": numbers.nbytes / _host_seconds(card, transfer) / 1e9})
    return rows


def _gathers(card: Backend, numbers: np.ndarray) -> list[Row]:
    """The smaller tables lie in the L2 cache, whose rate bounds a sweep."""
    import cupy

    name = "gather<float>"
    module = cupy.RawModule(code=_GATHER, options=("--std=c++17",), name_expressions=[name])
    blocks = max(numbers.size >> 14, 1)
    table, sums = card.asarray(numbers), cupy.empty(blocks * _BLOCK, np.float32)
    rows = []
    for share in (1 / 64, 1 / 16, 1 / 8, 1 / 4, 1):
        size = int(share * numbers.nbytes)
        operands = table, np.int32(size // _ROW_BYTES), np.int32(_READS), sums
        launch = partial(module.get_function(name), (blocks,), (_BLOCK,), operands)
        rate = sums.size * _READS * _THREAD_BYTES / device_seconds(card, launch)
        rows.append({"MB": size / 1e6, "GB/s": rate / 1e9})
    return rows


def _fixed_costs(card: Backend) -> list[Row]:
    import cupy

    one, small = cupy.ones(1), cupy.eye(33) + 0.01
    calls = {
        "a launch": lambda: one + one,
        "a launch and a wait": lambda: (one + one).get(),
        "asking what memory is free": cupy.cuda.runtime.memGetInfo,
    }
    for name in ("cholesky", "inv", "eigh", "svd"):
        calls[f"{name} of 33 × 33"] = partial(getattr(cupy.linalg, name), small)
    return [
        {"call": name, "microseconds": 1e6 * _host_seconds(card, call, times=10)}
        for name, call in calls.items()
    ]


def _host_seconds(card: Backend, work: Callable[[], Any], times: int = 1) -> float:
    """For each call, by the host's clock, until the card is idle."""

    def repeated() -> None:
        for _ in range(times):
            work()
        card.synchronize()

    return fastest(repeated) / times


if __name__ == "__main__":
    main()
