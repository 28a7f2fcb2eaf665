"""Everything that should be run on a new GPU, written to one file: results/gpu-report.txt.

A step that fails is recorded, and the rest still run.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path


def steps(options: argparse.Namespace) -> dict[str, list[str | Path]]:
    gnlr, ratings = ["-m", "gnlr"], options.data / options.ratings

    def bench(name: str, *words: str) -> list[str | Path]:
        return [
            "-m",
            f"bench.{name}",
            ratings,
            "--device",
            options.device,
            "-o",
            options.output,
            *words,
        ]

    return {
        "doctor": [*gnlr, "doctor"],
        "tests": ["-m", "pytest", "--quiet", "--tb=short"],
        "data": [*gnlr, "data", options.ratings, "-o", options.data],
        "kernels": bench("kernels"),
        "implicit": bench("sweeps", "--ranks", *options.ranks, "--parts", "implicit"),
        "race": bench("race", "--peers", "libmf"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratings", default="synthetic-20m", help="a name that gnlr data takes")
    parser.add_argument("--ranks", nargs="+", default=["32", "64", "128"])
    parser.add_argument("--only", nargs="+", help="some of the steps")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--data", type=Path, default=Path("data"), help="keeps the ratings")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    known = steps(options)
    if unknown := set(options.only or ()) - set(known):
        parser.error(f"the steps are {', '.join(known)}, not {', '.join(unknown)}")

    options.output.mkdir(parents=True, exist_ok=True)
    path, failed = options.output / "gpu-report.txt", []
    # With this set, the tests fail where they would skip for want of a GPU.
    settings = {"env": os.environ | {"GNLR_NEED_GPU": "1"}, "stderr": subprocess.STDOUT}
    with path.open("w", buffering=1, encoding="utf-8") as report:
        for name in options.only or known:
            print(f"{name} ...", flush=True)
            report.write(f"\n===== {name} =====\n")
            done = subprocess.run([sys.executable, *known[name]], stdout=report, **settings)
            failed += [name] * (done.returncode != 0)
        verdict = f"failed: {', '.join(failed)}" if failed else "every step passed"
        report.write(f"\n===== {verdict} =====\n")
    print(f"{verdict}; please send {path}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
