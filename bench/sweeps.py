"""The cost of a sweep beside cmfrec's and an earlier commit's, and that of the papers' methods."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bench.fits import history
from bench.harness import (
    Row,
    arguments,
    isolated,
    isolated_at,
    placement,
    read_split,
    report,
)
from bench.rivals.peers import implicit_sweep, run_peer

_CMFREC_SOLVERS = {"conjugate gradients": {"use_cg": True}, "Cholesky": {"use_cg": False}}
_PENALTY = 15.0


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="*", default=[10, 32, 64])
    parser.add_argument("--parts", nargs="*", default=["cmfrec", "gn", "admm"])
    parser.add_argument("--against", nargs="*", default=[], help="earlier commits of gnlr")
    parser.add_argument("--repeats", type=int, default=3, help="of each, when against a commit")
    options = parser.parse_args()
    tables = {}
    with tempfile.TemporaryDirectory() as folder:
        split = read_split(options.ratings, options.test).save(Path(folder) / "split.npz")
        solvers = dict(_CMFREC_SOLVERS) if "cmfrec" in options.parts else {}
        tables["Seconds for one sweep"] = []
        for rank in sorted(options.ranks):
            row = _sweep(split, rank, solvers, options)
            tables["Seconds for one sweep"].append(row)
            # Cholesky's cost grows faster with the rank, so once behind it stays behind.
            if row.get("cmfrec, Cholesky", 0) > row.get("cmfrec, conjugate gradients", 0):
                del solvers["Cholesky"]
        if "gn" in options.parts:
            tables["gn to within 0.1% of converged als"] = [_gn_beside_als(split, options)]
        if "admm" in options.parts:
            tables["An iteration at rank 10"] = _admm_beside_gn(split, options)
    report(options, "sweeps", tables)


def _run(
    split: Path, options: argparse.Namespace, commit: str | None = None, **settings: Any
) -> Any:
    settings |= placement(options)
    return isolated_at(commit, options.threads, history, split, settings)[0]


def _sweep_seconds(
    split: Path, options: argparse.Namespace, method: str, rank: int, commit: str | None = None
) -> float:
    seconds = _run(split, options, commit, method=method, rank=rank, tol=0, max_iter=5)[1]
    return float(np.median(seconds))


def _sweep(split: Path, rank: int, solvers: dict[str, Any], options: argparse.Namespace) -> Row:
    als, vb = (_sweep_seconds(split, options, method, rank) for method in ("als", "vb"))
    row = {"rank": rank, "als": als, "vb": vb}
    for commit in options.against:
        # Taking them in turn spreads any drift in the machine's speed over both.
        pairs = [
            [_sweep_seconds(split, options, "vb", rank, at) for at in (commit, None)]
            for _ in range(options.repeats)
        ]
        earlier, row["vb"] = np.median(pairs, axis=0).tolist()
        row |= {f"vb at {commit}": earlier, f"vb at {commit} / vb": earlier / row["vb"]}
    if "implicit" in options.parts:
        given = split, rank, options.threads, options.device == "cuda"
        theirs = isolated(options.threads, implicit_sweep, *given)[0]
        row |= {"implicit": theirs, "implicit / vb": theirs / vb}
    if not solvers:
        return row

    def cmfrec(iterations: int, solver: dict[str, Any]) -> float:
        settings = {"rank": rank, "threads": options.threads, "iterations": iterations, **solver}
        return isolated(options.threads, run_peer, "cmfrec", split, settings)[0][0]

    # The difference of two runs leaves out its set-up.
    peers = {f"cmfrec, {k}": (cmfrec(3, s) - cmfrec(1, s)) / 2 for k, s in solvers.items()}
    return (
        row | peers | {f"fastest cmfrec / {k}": min(peers.values()) / row[k] for k in ("als", "vb")}
    )


def _gn_beside_als(split: Path, options: argparse.Namespace) -> Row:
    shared = {"rank": 32, "reg": _PENALTY, "biases": True}
    als_objectives, als_seconds, als_setup = _run(split, options, method="als", **shared)
    count = len(als_objectives)
    objectives, seconds, setup = _run(split, options, method="gn", tol=0, max_iter=count, **shared)
    reached = np.flatnonzero(objectives <= 1.001 * als_objectives[-1])
    row = {"reg": _PENALTY, "als sweeps": count, "als seconds": als_setup + als_seconds.sum()}
    if len(reached) == 0:
        return row | {"gn iterations": f"over {count}"}
    gn = setup + seconds[: reached[0] + 1].sum()
    ratio = gn / row["als seconds"]
    return row | {"gn iterations": int(reached[0]) + 1, "gn seconds": gn, "gn / als": ratio}


def _admm_beside_gn(split: Path, options: argparse.Namespace) -> list[Row]:
    rows: list[Row] = []
    for method in ("gn", "admm-gn", "rc-admm"):
        settings = {"method": method, "rank": 10, "tol": 0, "max_iter": 10}
        settings |= placement(options)
        (objectives, seconds, _), peak = isolated(options.threads, history, split, settings)
        row = {"method": method, "seconds": float(np.median(seconds)), "peak GB": peak}
        rows.append(row | {"objective after 10": float(objectives[-1])})
        rows[-1]["in gn iterations"] = rows[-1]["seconds"] / rows[0]["seconds"]
    return rows


if __name__ == "__main__":
    main()
