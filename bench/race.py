"""Held-out error against time: gnlr with its defaults, and its peers after a search.

The peers' settings are chosen on the held-out ratings themselves, which favours them.
"""

import argparse
import importlib.util
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import gnlr
from bench.harness import Row, Split, arguments, isolated, read_split, report
from bench.peers import PEERS, run_peer

_NEAR_ENOUGH = 0.0005  # a peer is credited with its best error as soon as it is this close


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    options = parser.parse_args()
    if missing := [p for p in options.peers if not importlib.util.find_spec(PEERS[p].module)]:
        parser.error(f'{", ".join(missing)} not installed; run  pip install ".[bench]"')

    with tempfile.TemporaryDirectory() as folder:
        split = read_split(options.ratings, options.test).save(Path(folder) / "split.npz")
        curves = {"gnlr": _gnlr_curve(split, options)}
        curves |= {name: _peer_curve(name, split, options) for name in options.peers}
        longer = 4 * len(curves["gnlr"])
        overrun = _gnlr_curve(split, options, tol=0, max_iter=longer)[-1] if options.peers else None

    rows = [{"contender": "gnlr", **curves["gnlr"][-1]}]
    if overrun:
        rows.append({"contender": "gnlr, run on", **overrun})
    rows += [_comparison(name, curves[name], curves["gnlr"]) for name in options.peers]
    report(options, "race", {f"{options.ratings.name}, rank {options.rank}": rows}, curves=curves)
    _plot(curves, options.output / "race.png", f"{options.ratings.name}, {options.threads} threads")


def _gnlr_curve(split: Path, options: argparse.Namespace, **settings: Any) -> list[Row]:
    shared = {"rank": options.rank, "device": options.device, "threads": options.threads}
    curve, peak = isolated(options.threads, _run_gnlr, split, shared | settings)
    return [
        point | {"peak GB": peak, "settings": _words(settings) or "defaults"} for point in curve
    ]


def _run_gnlr(split_file: Path, settings: dict[str, Any]) -> list[Row]:
    split, curve = Split.load(split_file), []
    gnlr.complete([[1.0, 2.0], [3.0, 4.0]], **settings | {"rank": 1})  # loads the backend
    warnings.filterwarnings("ignore", ".*not in the model")
    origin = time.perf_counter()

    def record(model: gnlr.Model) -> None:
        nonlocal origin
        paused = time.perf_counter()
        point = {"seconds": paused - origin, "iterations": model.result.iterations}
        curve.append({"RMSE": split.rmse(model.predict(*split.test[:2])), **point})
        origin += time.perf_counter() - paused

    gnlr.complete(gnlr.Observations(*split.train), callback=record, **settings)
    return curve


def _peer_curve(name: str, split: Path, options: argparse.Namespace) -> list[Row]:
    peer = PEERS[name]

    def run(settings: dict[str, Any], iterations: int) -> Row:
        shared = {"rank": options.rank, "threads": options.threads, "iterations": iterations}
        (seconds, rmse), peak = isolated(options.threads, run_peer, name, split, shared | settings)
        point = {"RMSE": rmse, "seconds": seconds, "iterations": iterations, "peak GB": peak}
        print(name, settings, point, file=sys.stderr)
        return point | {"settings": _words(settings)}

    middle = peer.iterations[len(peer.iterations) // 2]
    tried = [(run(settings, middle), settings) for settings in peer.search]
    best, settings = min(tried, key=lambda pair: pair[0]["RMSE"])
    return [best if count == middle else run(settings, count) for count in peer.iterations]


def _comparison(name: str, curve: list[Row], ours: list[Row]) -> Row:
    best = min(point["RMSE"] for point in curve)
    reached = next(point for point in curve if point["RMSE"] <= best + _NEAR_ENOUGH)
    matched = next((point["seconds"] for point in ours if point["RMSE"] <= best), None)
    return {
        "contender": name,
        **reached,
        "RMSE": best,
        "gnlr gets there in": matched or "never",
        "times as fast": matched and reached["seconds"] / matched,
        "note": PEERS[name].note,
    }


def _words(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def _plot(curves: dict[str, list[Row]], path: Path, title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(*zip(*((p["seconds"], p["RMSE"]) for p in curve), strict=True), ".-", label=name)
    axes.set(xscale="log", xlabel="seconds, indexing included", ylabel="held-out RMSE", title=title)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()
