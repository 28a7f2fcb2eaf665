"""Measure the figures of the manual: all of them, or those of the steps that are named.

Each step is one benchmark with its arguments, and writes to results/STEP. A name stands for every
step that starts with it. A step that lacks its data, or root, is skipped, and one that fails does
not stop the others.
"""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

_20M = "@synthetic-20m/ratings.csv"
_1M = "@ml-1m/train.dat --test @ml-1m/test.dat"
_100K = "@ml-100k/u1.base --test @ml-100k/u1.test"
_TIMED = "@ml-1m-timed/train.dat.gz --test @ml-1m-timed/test.dat.gz"
_FEATURES = "--row-features @ml-1m-timed/users.dat --col-features @ml-1m-timed/movies.dat"
_FEATURES += " --encoding latin-1"  # as GroupLens wrote them
_GOWALLA = "@gowalla/train.txt.gz --test @gowalla/test.txt.gz --layout lists"
_DRAWS = "tasks.draws --bfi @tables/bfi.csv --draws 5"
_TABLES = " ".join(f"@tables/{name}.csv" for name in ("penguins", "mpg", "bfi", "air_quality"))

# A word that starts with @ is a file in the folder of data.
STEPS = {
    "ratings-1m": f"race {_1M}",
    "ratings-20m": f"race {_20M} --peers libmf",
    "ratings-100k": f"race {_100K}",
    "context-1m": f"race {_TIMED} --time {_FEATURES} --peers",
    "context-auto": f"race {_TIMED} --time {_FEATURES} --peers --rank auto --repeats 1",
    "context-100k": f"race {_100K} --time --row-features @ml-100k/u.user"
    " --col-features @ml-100k/u.item --encoding latin-1",
    "context-new": f"race {_TIMED} {_FEATURES} --hold-out columns --peers cmfrec",
    "context-latest": f"race {_TIMED} --time --hold-out latest --peers",
    "context-latest-small": "race @ml-latest-small/ratings.csv --time --hold-out latest --peers",
    "events-gowalla": f"race {_GOWALLA} --implicit",
    "events-citeulike": "race @citeulike-a/users.dat.gz --layout counted --implicit --rank 512"
    " --peers implicit",
    "events-lastfm": "race @lastfm-2k/user_artists.dat --implicit",
    "movielens-1m": "movielens @ml-1m/train.dat --ease",
    "next-1m": f"tasks.next {_TIMED}",
    "next-globo": "tasks.next @globo/clicks.parquet --cuts 36 48 60 72 84 96 108",
    "likelihoods": f"tasks.likelihoods {_100K} --ranks 8 16",
    "hard-cases": "tasks.hard_cases --plays @lastfm-2k/user_artists.dat",
    "jobs-20m": f"jobs {_20M} --forms ratings with-times text-ids events",
    "jobs-times": "jobs @ml-1m-timed/train.dat.gz --copies 22 --forms ratings with-times",
    "scale": "jobs --millions 20 200 1000 --sweeps 5 --repeats 1",
    "sweeps": f"sweeps {_20M} --ranks 32 64 128 --parts cmfrec gn",
    "kernels": f"kernels {_20M} --ranks 32",
    "processes": f"jobs {_20M} --forms shuffled-parts --processes 1 2 --methods vb als gn"
    " --sweeps 6 --repeats 1",
    "hosts": f"hosts {_20M}",
    "serving": f"tasks.serving {_20M}",
    "service": f"tasks.service {_GOWALLA} --clients 8 64",
    "imputation": f"tasks.imputation --tables {_TABLES} iris wine diabetes breast_cancer digits"
    " interactions --seeds 2 --shapes long series wide",
    "draws-all": f"{_DRAWS} --trials 600 --imputers gnlr single-fill scikit-learn no-gaps",
    "draws-forests": f"{_DRAWS} --trials 100 --imputers miceforest",
    "components": "tasks.components --ratings @ml-1m/train.dat --lists @gowalla/train.txt.gz"
    " --ranks 10 50 256 --parts svd nmf libmf",
    "features": "features",
    "search": "tasks.search",
    "mri": "tasks.mri --scans @scans --iterations 100 400",
    "tomography": "tasks.tomography",
    "video": "tasks.video",
    "limits-small": "limits --parts threshold real --oversampling 1.3 1.5 1.7 --seeds 5"
    " --rival-seeds 1 --threads 1 --data @",
    "limits-large": "limits --parts large",
    "papers-tables": "papers --only figure-3 table-1 table-2 table-3 table-4 table-5 --data @",
    "papers-errors": "papers --only figures-1-2 liu-phase liu-multiplier liu-table-2 liu-table-3"
    " liu-table-4 --threads 1",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"steps: {', '.join(STEPS)}")
    parser.add_argument("names", nargs="*", default=list(STEPS))
    parser.add_argument("--data", type=Path, default=os.environ.get("GNLR_DATA", "data"))
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    options, failed = parser.parse_args(), []
    if unknown := [x for x in options.names if not any(step.startswith(x) for step in STEPS)]:
        parser.error(f"no step is named {', '.join(unknown)}")
    _split_movielens(options.data)
    for step in (step for step in STEPS if step.startswith(tuple(options.names))):
        words = [options.data / x[1:] if x[0] == "@" else x for x in STEPS[step].split()]
        missing = [x for x in words if isinstance(x, Path) and not x.exists()]
        if missing := missing + ["root"] * (step == "hosts" and os.geteuid() != 0):
            print(f"{step}: skipped, for want of {missing[0]}", flush=True)
            continue
        command = [sys.executable, "-m", f"bench.{words[0]}", *words[1:]]
        started = time.perf_counter()
        code = subprocess.run([*command, "-o", options.output / step]).returncode
        failed += [step] * (code != 0)
        ending = "failed" if code else "done"
        print(f"{step}: {ending} after {time.perf_counter() - started:.0f} s", flush=True)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


def _split_movielens(data: Path) -> None:
    """From the files of `gnlr data ml-1m`, unless there is a split already."""
    plain, timed = data / "ml-1m", data / "ml-1m-timed"
    if not (plain / "ratings.dat").exists() or (plain / "train.dat").exists():
        return
    lines = np.array((plain / "ratings.dat").read_bytes().splitlines(keepends=True))
    held_out = np.random.default_rng(0).random(len(lines)) < 0.1
    timed.mkdir(exist_ok=True)
    for features in (plain / "users.dat", plain / "movies.dat"):
        if features.exists():  # or else the steps that need them are skipped
            shutil.copy(features, timed)
    for name, part in (("test.dat", lines[held_out]), ("train.dat", lines[~held_out])):
        (timed / f"{name}.gz").write_bytes(gzip.compress(b"".join(part), 1))
        (plain / name).write_bytes(b"".join(part))


if __name__ == "__main__":
    main()
