"""Rerun the papers' experiments, and print each published figure beside ours."""

import os
import sys
import warnings
from pathlib import Path

from bench.harness import arguments, report
from bench.papers import applications, liu, tran_dinh
from bench.papers.common import SIZES, Setting

EXPERIMENTS = {
    "figures-1-2": tran_dinh.gn_beside_ama,
    "figure-3": applications.truncated_svd,
    "table-1": applications.tomography,
    "table-2": tran_dinh.exact_completion,
    "table-3": tran_dinh.noisy_completion,
    "table-4": tran_dinh.real_ratings,
    "table-5": applications.video,
    "liu-phase": liu.phase_transition,
    "liu-multiplier": liu.multiplier_decay,
    "liu-table-2": liu.by_sampling_rate,
    "liu-table-3": liu.by_rank,
    "liu-table-4": liu.by_size,
}


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--only", nargs="*", default=list(EXPERIMENTS), choices=list(EXPERIMENTS))
    parser.add_argument("--size", default="quick", choices=SIZES)
    parser.add_argument("--data", type=Path, default=os.environ.get("GNLR_DATA", "data"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", ".*ran out of iterations")  # the papers cap them
    setting = Setting(options.size, options.device, options.threads, options.data, options.output)
    tables = {}
    for name in options.only:
        print(name, file=sys.stderr)
        tables[f"{name}: {EXPERIMENTS[name].__doc__}"] = EXPERIMENTS[name](setting)
    report(options, "papers", tables)


if __name__ == "__main__":
    main()
