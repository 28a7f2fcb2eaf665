"""Held-out error against time: gnlr with its defaults, and its peers after a search.

The peers' settings are chosen on the held-out ratings themselves, which favours them. With
--implicit the data is events, the figures are of ranking, and the peers are `implicit` and irspack.
"""

import argparse
import importlib.util
import sys
import tempfile
from pathlib import Path
from typing import Any

from bench.fits import error_curve
from bench.harness import Row, arguments, isolated, isolated_at, placement, read_split, report
from bench.rivals import context, events
from bench.rivals.peers import PEERS, run_peer
from gnlr.io.options import ReadOptions

_NEAR_ENOUGH = 0.0005  # a peer is credited with its best error as soon as it is this close


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rank", type=_rank, help="32, or 256 for the peers on events")
    parser.add_argument("--implicit", action="store_true")
    parser.add_argument("--layout", default="auto", help="as for gnlr.read, or counted")
    parser.add_argument("-n", type=int, default=20, help="the length of the lists, for events")
    parser.add_argument(
        "--peers", nargs="*", choices=[*PEERS, "myfm", *events.PEERS], help="by default all"
    )
    parser.add_argument("--time", action="store_true", help="this and the next three race myFM")
    parser.add_argument("--row-features", type=Path)
    parser.add_argument("--col-features", type=Path)
    parser.add_argument("--encoding", help="of the features")
    parser.add_argument("--hold-out", default="random", choices=["random", "latest", "columns"])
    parser.add_argument("--against", nargs="*", default=[], help="earlier commits of gnlr")
    parser.add_argument("--repeats", type=int, default=3, help="times are the least of so many")
    options = parser.parse_args()
    options.rank = options.rank or (256 if options.implicit else 32)
    reading = ReadOptions(encoding=options.encoding)
    options.row_features = reading.for_features(options.row_features)
    options.col_features = reading.for_features(options.col_features)
    has_context = (
        options.time or options.row_features or options.col_features or options.hold_out != "random"
    )
    if options.peers is None:
        options.peers = list(
            events.PEERS if options.implicit else context.PEERS if has_context else PEERS
        )
    if options.rank == "auto" and (options.peers or not has_context):
        parser.error("--rank auto is for a race with times or features, and with no --peers")
    modules = [PEERS[name].module if name in PEERS else name for name in options.peers]
    if missing := sorted(name for name in set(modules) if not importlib.util.find_spec(name)):
        parser.error(f'{", ".join(missing)} not installed; run  pip install ".[bench]"')

    if has_context:
        title = f"{options.ratings.name}, rank {options.rank}, held out: {options.hold_out}"
        return report(options, "race", {title: context.race(options)})
    with tempfile.TemporaryDirectory() as folder:
        share = 0.2 if options.implicit else 0.1
        cells = read_split(options.ratings, options.test, options.layout, share)
        split = cells.save(Path(folder) / "split.npz")
        if options.implicit:
            title = f"{options.ratings.name}, lists of {options.n}"
            return report(options, "race", {title: events.race(split, options)})
        curves = {name: _peer_curve(name, split, options) for name in options.peers}
        commits = {"gnlr": None} | {f"gnlr at {commit}": commit for commit in options.against}
        # Taking them in turn spreads any drift in the machine's speed over them all.
        runs = [
            [_gnlr_curve(split, options, commit) for commit in commits.values()]
            for _ in range(options.repeats)
        ]
        ours = map(_at_their_fastest, zip(*runs, strict=True))
        curves = dict(zip(commits, ours, strict=True)) | curves
        longer = 4 * len(curves["gnlr"])
        overrun = _gnlr_curve(split, options, tol=0, max_iter=longer)[-1] if options.peers else None

    rows = [{"contender": name, **curves[name][-1]} for name in commits]
    if overrun:
        rows.append({"contender": "gnlr, run on", **overrun})
    rows += [_comparison(name, curves, list(commits)) for name in options.peers]
    report(options, "race", {f"{options.ratings.name}, rank {options.rank}": rows}, curves=curves)
    name = (options.ratings if options.ratings.is_dir() else options.ratings.resolve().parent).name
    return _plot(curves, options.output / "race.png", f"{name}, {options.threads} threads")


def _rank(word: str) -> int | str:
    return word if word == "auto" else int(word)


def _gnlr_curve(
    split: Path, options: argparse.Namespace, commit: str | None = None, **settings: Any
) -> list[Row]:
    shared = {"rank": options.rank} | placement(options)
    curve, peak = isolated_at(commit, options.threads, error_curve, split, shared | settings)
    return [
        point | {"peak GB": peak, "settings": _words(settings) or "defaults"} for point in curve
    ]


def _at_their_fastest(curves: list[list[Row]]) -> list[Row]:
    return [min(points, key=lambda point: point["seconds"]) for points in zip(*curves, strict=True)]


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
    curve = [best if count == middle else run(settings, count) for count in peer.iterations]
    reached = _reached(curve)
    again = (run(settings, reached["iterations"]) for _ in range(options.repeats - 1))
    reached["seconds"] = min(point["seconds"] for point in (reached, *again))
    return curve


def _reached(curve: list[Row]) -> Row:
    best = min(point["RMSE"] for point in curve)
    return next(point for point in curve if point["RMSE"] <= best + _NEAR_ENOUGH)


def _comparison(name: str, curves: dict[str, list[Row]], ours: list[str]) -> Row:
    best = min(point["RMSE"] for point in curves[name])
    row = {"contender": name, **_reached(curves[name]), "RMSE": best}
    for own in ours:
        matched = next((point["seconds"] for point in curves[own] if point["RMSE"] <= best), None)
        row[f"{own} gets there in"] = matched or "never"
        row[f"{own}: times as fast"] = matched and row["seconds"] / matched
    return row | {"note": PEERS[name].note}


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
