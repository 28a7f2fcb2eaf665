"""Whole runs of `gnlr fit`, from text to a saved model, beside those of earlier commits."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from bench.harness import Row, arguments, fit_command, isolated, isolated_at, report

_JOBS = "ratings", "with-times", "text-ids", "events"


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("ratings", type=Path, help="a file of users, items, ratings and times")
    parser.add_argument("--copies", type=int, default=1, help="of the users, for a larger file")
    parser.add_argument("--jobs", nargs="*", choices=_JOBS, default=_JOBS)
    parser.add_argument("--against", nargs="*", default=[], help="earlier commits of gnlr")
    parser.add_argument("--repeats", type=int, default=3, help="figures are medians of so many")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cases = [(job, commit) for job in options.jobs for commit in (None, *options.against)]
        isolated(options.threads, _write_variants, options, Path(folder))
        # Taking them in turn spreads any drift in the machine's speed over them all.
        runs = [
            [_run(*case, Path(folder), options) for case in cases] for _ in range(options.repeats)
        ]
    rows = [
        {"job": job, "commit": commit}
        | {key: float(np.median([x[key] for x in own])) for key in own[0]}
        for (job, commit), own in zip(cases, zip(*runs, strict=True), strict=True)
    ]
    report(options, "jobs", {options.ratings.name: rows})


def _write_variants(options: argparse.Namespace, folder: Path) -> None:
    import polars as pl

    from gnlr.io.options import ReadOptions
    from gnlr.io.sources import read_fields

    fields = read_fields(options.ratings, 3, ReadOptions(time=True))
    table = pl.DataFrame(fields, ["user", "item", "rating", "timestamp"])
    users = pl.col("user").cast(pl.Int64)
    table = pl.concat(table.with_columns(users + k * users.max()) for k in range(options.copies))
    table = table.with_columns(pl.col("timestamp").cast(pl.Int64))
    words = (pl.concat_str(pl.lit(name[0]), name).alias(name) for name in ("user", "item"))
    variants = table, table, table.with_columns(words), table.select("user", "item")
    for job, variant in zip(_JOBS, variants, strict=True):
        if job in options.jobs:
            variant.write_csv(folder / f"{job}.csv")


def _run(job: str, commit: str | None, folder: Path, options: argparse.Namespace) -> Row:
    words = [folder / f"{job}.csv", *["--time"] * (job == "with-times")]
    words += ["-o", folder / "model.npz", "--device", options.device]
    told, peak = isolated_at(commit, options.threads, fit_command, *words)
    return {key: told[key] for key in ("seconds", "read_seconds", "iterations")} | {"peak GB": peak}


if __name__ == "__main__":
    main()
