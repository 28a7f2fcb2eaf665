"""Exact recovery near the limit: varpro, beside gn, als and rc-admm."""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.io

import gnlr
from bench.harness import Row, arguments, isolated, read_jester, report, timed

METHODS = ("varpro", "gn", "als", "rc-admm")
RANK = 5
# The rank and the best known RMS over the observed cells (Hong and Fitzgibbon 2015).
BEST_KNOWN = {
    "dino_trimmed": (4, 1.084673),
    "giraffe": (6, 0.322795),
    "face_trimmed": (4, 0.022461),
    "jester-1": (7, 3.678013),
}
_RIVAL_ITERATIONS = 1000


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--parts", nargs="*", default=["threshold", "real", "large"])
    parser.add_argument("--oversampling", type=float, nargs="*", default=[1.2, 1.3, 1.4, 1.5, 1.7])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--rival-seeds", type=int, default=3)
    parser.add_argument("--sides", type=int, nargs=2, default=[1000, 100_000])
    parser.add_argument("--data", type=Path, default=os.environ.get("GNLR_DATA", "data"))
    options, tables = parser.parse_args(), {}
    warnings.filterwarnings("ignore", ".*ran out of iterations")
    if "threshold" in options.parts:
        rows = [_threshold(c, o, options) for c in (10.0, 1e5) for o in options.oversampling]
        tables[f"Median error, {options.sides[0]} square, rank {RANK}"] = rows
        _plot(rows, options.output / "limits.png")
    if "real" in options.parts:
        tables["Seeds within 0.01% of the best known"] = [
            _real(name, options) for name in BEST_KNOWN
        ]
    if "large" in options.parts:
        row, peak = isolated(
            options.threads, _recover, options.sides[1], 10.0, 3.0, 0, "varpro", options
        )
        tables[f"{options.sides[1]} square, oversampling 3"] = [row | {"peak GB": peak}]
    report(options, "limits", tables)


def synthetic(
    side: int, condition: float, oversampling: float, seed: int
) -> tuple[gnlr.Observations, np.ndarray, np.ndarray]:
    """Log-spaced singular values, and cells at random with at least RANK in each row and column."""
    rng, count = np.random.default_rng(seed), round(oversampling * RANK * (2 * side - RANK))
    U, V = (np.linalg.qr(rng.normal(size=(side, RANK)))[0] for _ in range(2))
    U *= np.geomspace(condition, 1, RANK)
    rows, cols = np.divmod(rng.choice(side**2, count, replace=False), side)
    while True:  # move cells, drawn at random, into the rows and columns that are short
        short = [np.flatnonzero(np.bincount(each, minlength=side) < RANK) for each in (rows, cols)]
        repeated = np.setdiff1d(
            np.arange(count), np.unique(rows * side + cols, return_index=True)[1]
        )
        if not any(map(len, (*short, repeated))):
            break
        cols[repeated] = rng.integers(side, size=len(repeated))
        for each, needy in zip((rows, cols), short, strict=True):
            each[rng.choice(count, len(needy), replace=False)] = needy
    values = np.einsum("ek,ek->e", U[rows], V[cols])
    return gnlr.Observations(rows, cols, values, shape=(side, side)), U, V


def error(result: gnlr.Result, U: np.ndarray, V: np.ndarray) -> float:
    """The relative error of the whole matrix, which is never formed."""
    left, right = (
        np.linalg.qr(np.hstack(pair), mode="r") for pair in ((result.U, -U), (result.V, V))
    )
    return float(np.linalg.norm(left @ right.T) / np.linalg.norm(U))


def _fit(
    data: gnlr.Observations, rank: int, method: str, seed: int, options: argparse.Namespace
) -> tuple[gnlr.Result, float]:
    settings = {
        "method": method,
        "seed": seed,
        "device": options.device,
        "threads": options.threads,
    }
    if method != "varpro":
        settings |= {"reg": 0, "biases": False, "tol": 1e-12, "max_iter": _RIVAL_ITERATIONS}
        settings["max_iter"] //= 10 if len(data) > 10**6 else 1
    return timed(lambda: gnlr.complete(data, rank, **settings).result)


def _recover(
    side: int,
    condition: float,
    oversampling: float,
    seed: int,
    method: str,
    options: argparse.Namespace,
) -> Row:
    data, U, V = synthetic(side, condition, oversampling, seed)
    result, seconds = _fit(data, RANK, method, seed, options)
    return {"error": error(result, U, V), "iterations": result.iterations, "seconds": seconds}


def _seeds(method: str, options: argparse.Namespace) -> range:
    return range(options.seeds if method == "varpro" else options.rival_seeds)


def _threshold(condition: float, oversampling: float, options: argparse.Namespace) -> Row:
    row = {"condition": condition, "oversampling": oversampling}
    for method in METHODS:
        given = options.sides[0], condition, oversampling
        runs = []
        for seed in _seeds(method, options):
            runs.append(_recover(*given, seed, method, options))
            if seed == 2 and min(run["error"] for run in runs) > 1e-9:
                break  # it has broken down, and failing is slow
        row[method] = float(np.median([run["error"] for run in runs]))
        if method == "varpro":
            row["at most 1e-9"] = f"{sum(run['error'] <= 1e-9 for run in runs)} of {len(runs)}"
            row["seconds"] = float(np.median([run["seconds"] for run in runs]))
    print(row, file=sys.stderr)
    return row


def real_matrix(folder: Path, name: str) -> np.ndarray:
    """With NaN in the missing cells."""
    if name == "jester-1":
        return read_jester(folder / name)
    arrays = scipy.io.loadmat(folder / "factorization" / f"{name}.mat")
    return np.where(arrays["W"] != 0, arrays["M"], np.nan)


def _real(name: str, options: argparse.Namespace) -> Row:
    rank, best = BEST_KNOWN[name]
    try:
        matrix = real_matrix(options.data, name)
    except OSError:
        return {"data": f"{name}: not in {options.data}"}
    cells = np.nonzero(~np.isnan(matrix))
    data, row = (
        gnlr.Observations(*cells, matrix[cells], shape=matrix.shape),
        {"data": name, "best known": best},
    )
    for method in METHODS:
        seeds = _seeds(method, options)[:: 4 if len(data) > 10**6 else 1]
        runs = [_fit(data, rank, method, seed, options) for seed in seeds]
        errors = np.array(
            [np.mean(((r.U @ r.V.T)[cells] - matrix[cells]) ** 2) ** 0.5 for r, _ in runs]
        )
        seconds = np.median([seconds for _, seconds in runs])
        row[method] = (
            f"{np.sum(errors <= 1.0001 * best)} of {len(runs)}; {errors.min():.6f}; {seconds:.1f} s"
        )
    print(row, file=sys.stderr)
    return row


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, part in zip(panels, (rows[: len(rows) // 2], rows[len(rows) // 2 :]), strict=True):
        for method in METHODS:
            axes.semilogy(
                *zip(*((r["oversampling"], r[method]) for r in part), strict=True),
                ".-",
                label=method,
            )
        axes.set(xlabel="oversampling", title=f"condition number {part[0]['condition']:g}")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="median relative error")
    panels[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
