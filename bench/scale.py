"""`gnlr fit` on more and more synthetic ratings: time and memory for each rating."""

import argparse
import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from bench.harness import Row, arguments, fit_command, isolated, least_of_each, report
from gnlr.datasets.synthetic import PROFILES, Profile, synthetic_ratings

_PART = 20  # million ratings
_DISK_BYTES = 8  # for each rating, in the parts and the model
_SWEEPS = 5


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--millions", type=float, nargs="*", default=[2, 20, 200])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help="holds the ratings meanwhile"
    )
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    needed, free = (
        _DISK_BYTES * sum(options.millions) / 1e3,
        shutil.disk_usage(options.data).free / 1e9,
    )
    if needed > free:
        parser.error(f"this needs {needed:.1f} GB in {options.data}, which has {free:.1f} GB free")
    with tempfile.TemporaryDirectory(dir=options.data) as home:
        folders = [Path(home) / str(k) for k in range(len(options.millions))]
        for millions, folder in zip(options.millions, folders, strict=True):
            isolated(options.threads, write_parts, millions, folder)
        # Taking the sizes in turn spreads any drift in the machine's speed over them all.
        runs = [[_run(each, options) for each in folders] for _ in range(options.repeats)]
    rows = [least_of_each(repeats) for repeats in zip(*runs, strict=True)]
    report(options, "scale", {f"{_SWEEPS} sweeps of vb at rank 32; the least of each": rows})


def write_parts(millions: float, folder: Path) -> None:
    """Parquet files of equal size, which have the same ratings by different users."""
    count = math.ceil(millions / _PART)
    profile = scaled(millions / count / _PART, (millions / _PART) ** 0.5)
    users, items, stars = synthetic_ratings(profile)
    folder.mkdir()
    for k in range(count):
        part = pl.DataFrame({"user": users + k * profile.users, "item": items, "rating": stars})
        part.write_parquet(folder / f"part-{k}.parquet", compression_level=1)


def scaled(more_users: float, more_items: float) -> Profile:
    """Like synthetic-20m, with so many times the users and the items."""
    base = PROFILES["synthetic-20m"]
    users, items = round(base.users * more_users), round(base.items * more_items)
    return Profile(
        users,
        items,
        {stars: round(count * more_users) for stars, count in base.histogram.items()},
        {share: min(count, items // 8) for share, count in base.user_quantiles.items()},
        {
            share: min(max(round(count * more_users / more_items), 1), users // 3)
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
        "whole seconds": told["seconds"],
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
