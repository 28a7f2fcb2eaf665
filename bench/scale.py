"""`gnlr fit` on more and more synthetic ratings: time and memory for each rating."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from bench.harness import Row, arguments, fit_command, isolated, least_of_each, report
from gnlr.io.datasets.catalogue import write_synthetic
from gnlr.io.datasets.synthetic import PROFILES, Profile

_SWEEPS = 5


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--millions", type=float, nargs="*", default=[2, 20, 200])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path("data"), help="keeps the ratings")
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    files = [options.data / f"scale-{millions:g}m.csv" for millions in options.millions]
    for millions, file in zip(options.millions, files, strict=True):
        if not file.exists():
            isolated(options.threads, write_synthetic, scaled(millions / 20), file, 0)

    # Taking the sizes in turn spreads any drift in the machine's speed over them all.
    runs = [[_run(file, options) for file in files] for _ in range(options.repeats)]
    rows = [least_of_each(repeats) for repeats in zip(*runs, strict=True)]
    report(options, "scale", {f"{_SWEEPS} sweeps of vb at rank 32; the least of each": rows})


def scaled(factor: float) -> Profile:
    """Like synthetic-20m, with `factor` times the users and √factor times the items."""
    base, root = PROFILES["synthetic-20m"], factor**0.5
    users, items = round(base.users * factor), round(base.items * root)
    return Profile(
        users,
        items,
        {stars: round(count * factor) for stars, count in base.histogram.items()},
        {share: min(count, items // 8) for share, count in base.user_quantiles.items()},
        {
            share: min(max(round(count * root), 1), users // 3)
            for share, count in base.item_quantiles.items()
        },
    )


def _run(file: Path, options: argparse.Namespace) -> Row:
    with tempfile.TemporaryDirectory(dir=options.data) as folder:
        model = Path(folder) / "model.npz"
        words = file, "-o", model, "--tol", 0, "--max-iter", _SWEEPS, "--device", options.device
        told, peak = isolated(options.threads, fit_command, *words)
        with np.load(model) as saved:
            sweeps = saved["seconds"]
    count, sweep = told["observed"], float(np.median(sweeps))
    return {key: told[key] for key in ("observed", "rows", "cols")} | {
        "sweep, s": sweep,
        "peak GB": peak,
        "bytes a rating": peak * 1e9 / count,
        "sweep, ns a rating": sweep * 1e9 / count,
        "reading": told["read_seconds"] * 1e9 / count,
        "start": (told["fit_seconds"] - sweeps.sum()) * 1e9 / count,
        "scoring and saving": (told["seconds"] - told["read_seconds"] - told["fit_seconds"])
        * (1e9 / count),
    }


if __name__ == "__main__":
    main()
