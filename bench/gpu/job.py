"""The main job on a card, phase by phase: from arrays, from a file, and as a whole command."""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gnlr
from bench.gpu.timeline import Timeline
from bench.harness import Row, Split, arguments, fastest, read_split, report, timed
from gnlr.backend import on_host
from gnlr.data import indexing


def main() -> None:
    parser = arguments(__doc__, test=None, device="cuda", threads=None)
    parser.add_argument("--commands", nargs="*", default=["auto", "auto", "cuda", "cpu"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*not in the model")
    split, timeline = read_split(options.ratings), Timeline()
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "model.npz"
        tables = {
            "Milliseconds from arrays to a model": _from_arrays(split, timeline),
            "Milliseconds to index the host's arrays": _indexing(split),
            "Milliseconds from the file, in a running process": [_from_file(options, saved)],
            "gnlr fit, in a new process": [_command(options, x, saved) for x in options.commands],
        }
    report(options, "gpu-job", tables)
    if any(row["device"] != "cpu" and row["backend"] != "cuda" for row in [*tables.values()][-1]):
        sys.exit("a command left the card unused")


def _from_arrays(split: Split, timeline: Timeline) -> list[Row]:
    places = {"host": split.train, "card": [timeline.asarray(field) for field in split.train]}
    return [
        {"arrays on the": place} | _phases(split, fields, limits, timeline)
        for place, fields in places.items()
        for limits in ({"tol": 0, "max_iter": 1}, {})
    ]


def _phases(split: Split, fields: Any, limits: Row, timeline: Timeline) -> Row:
    def fit(device: Any) -> gnlr.Model:
        return gnlr.complete(gnlr.Observations(*fields), device=device, **limits)

    whole = 1e3 * fastest(lambda: fit("cuda"))
    fit(timeline)  # which loads its kernels
    timeline.take()
    model = fit(timeline)
    ranges = timeline.take()
    phases = {"index": 1e3 * fastest(lambda: gnlr.Observations(*fields))}
    phases |= {name: sum(ranges[name]) for name in ("place", "start", "iteration")}
    phases["all else"] = whole - sum(phases.values())
    error = split.rmse(on_host(model.predict(*split.test[:2])))
    return {"sweeps": len(ranges["iteration"]), "RMSE": error, "whole": whole} | phases


def _indexing(split: Split) -> list[Row]:
    shuffle = np.random.default_rng(0).permutation(len(split.train.values))
    orders = {"as in the file": split.train, "shuffled": [field[shuffle] for field in split.train]}
    rows = []
    for order, fields in orders.items():
        row = {"order": order}
        for name, fewest in (("by the card", 0), ("by the host", math.inf)):
            with mock.patch.object(indexing, "_FEWEST_CELLS_FOR_GPU", fewest):
                row[name] = 1e3 * fastest(lambda fields=fields: gnlr.Observations(*fields))
        rows.append(row)
    return rows


def _from_file(options: argparse.Namespace, saved: Path) -> Row:
    data = gnlr.read(options.ratings)
    model = gnlr.complete(data, device="cuda")
    users = model.row_ids
    phases = {
        "whole": lambda: gnlr.complete(options.ratings, device="cuda").save(saved),
        "read": lambda: gnlr.read(options.ratings),
        "fit": lambda: gnlr.complete(data, device="cuda"),
        "save": lambda: model.save(saved),
        "then lists for all users": lambda: model.recommend(users),
    }
    return {name: 1e3 * fastest(phase, 2) for name, phase in phases.items()}


def _command(options: argparse.Namespace, device: str, saved: Path) -> Row:
    words = "fit", options.ratings, "-o", saved, "--device", device, "--json"
    printed, seconds = timed(
        lambda: subprocess.check_output([sys.executable, "-m", "gnlr", *words])
    )
    told = json.loads(printed)
    row = {"device": device, "backend": told["backend"], "seconds": seconds}
    return row | {key: told[key] for key in ("read_seconds", "fit_seconds", "iterations")}


if __name__ == "__main__":
    main()
