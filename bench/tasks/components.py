"""Sparse SVD against SciPy, and non-negative factors against scikit-learn and LIBMF."""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds
from sklearn import datasets, decomposition

import gnlr
from bench.harness import Row, arguments, placement, read_split, report, timed
from bench.rivals import libmf
from gnlr.sklearn import NMF

_ACCURACY = 1e-6
_TOLS = 1e-1, 3e-2, 1e-2, 1e-3, 0  # a peer gets the loosest that is as accurate
_LONG = 3.0  # seconds, above which nothing is repeated


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--ratings", type=Path, nargs="*", default=[], help="files of triplets")
    parser.add_argument("--lists", type=Path, nargs="*", default=[], help="files of lists")
    parser.add_argument("--ranks", type=int, nargs="+", default=[10, 50, 256])
    parser.add_argument(
        "--parts", nargs="+", default=["svd", "nmf"], choices=["svd", "nmf", "libmf"]
    )
    parser.add_argument("--cells", type=int, default=10_000, help="the rows of synthetic data")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sparse = {"synthetic cells": gene_counts(options.cells).log1p()}
    sparse |= {path.parent.name: _matrix(path, "auto") for path in options.ratings}
    sparse |= {path.parent.name: _matrix(path, "lists") for path in options.lists}
    tables = {}
    if "svd" in options.parts:
        cases = itertools.product(sparse, options.ranks)
        tables["SVD, seconds"] = [{"data": x} | _svd(sparse[x], k, options) for x, k in cases]
    if "nmf" in options.parts:
        cases = [("digits", datasets.load_digits().data, 16, "normal")]
        cases += [("synthetic spectra", spectra(options.cells // 2, 1000, 10)[0], 10, "normal")]
        cases += [(name, matrix, 20, "normal") for name, matrix in sparse.items()]
        cases += [("synthetic cells", gene_counts(options.cells // 3), 15, "counts")]
        cases += [("digits", datasets.load_digits().data, 16, "counts")]
        tables["NMF"] = [{"data": name} | _nmf(*case, options) for name, *case in cases]
    if "libmf" in options.parts:
        tables["Ratings"] = [row for path in options.ratings for row in _ratings(path, options)]
    report(options, "components", tables)


def gene_counts(cells: int, genes: int = 2000, programs: int = 15) -> scipy.sparse.csr_array:
    """Synthetic: each cell mixes a few programs, and about a tenth of its counts are above 0."""
    rng = np.random.default_rng(0)
    levels = rng.lognormal(-2.8, 1.2, genes) * rng.lognormal(0, 0.7, (programs, genes))
    mixtures = rng.dirichlet(np.full(programs, 0.1), cells) * rng.lognormal(-0.5, 0.3, (cells, 1))
    return scipy.sparse.csr_array(rng.poisson(mixtures @ levels).astype(np.float32))


def spectra(rows: int, bands: int, parts: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Synthetic mixtures with noise, and the parts, each of which has three peaks."""
    rng = np.random.default_rng(seed)
    places, widths, heights = rng.uniform([0, 0.01, 0.3], [1, 0.04, 1], (1, 3, parts, 3)).T
    pure = (heights * np.exp(-(((np.linspace(0, 1, bands) - places) / widths) ** 2) / 2)).sum(
        axis=1
    )
    mixed = rng.gamma(0.7, size=(rows, parts)) @ pure
    return np.maximum(mixed + rng.normal(0, 0.05 * mixed.std(), mixed.shape), 0), pure


def _matrix(path: Path, layout: str) -> scipy.sparse.csr_array:
    cells = gnlr.read(path, layout=layout)
    at = np.searchsorted(cells.row_ids, cells.rows), np.searchsorted(cells.col_ids, cells.cols)
    return scipy.sparse.csr_array((cells.values.astype(np.float64), np.int32(at)))


def _fastest(function: Any) -> tuple[Any, float]:
    answer, seconds = timed(function)
    return answer, min([seconds, *(timed(function)[1] for _ in range(2 * (seconds < _LONG)))])


def _svd(matrix: Any, rank: int, options: argparse.Namespace) -> Row:
    machine = placement(options)
    exact = gnlr.svd(matrix.astype(np.float64), rank, tol=1e-13, **machine)[1]
    (_, values, _), seconds = _fastest(partial(gnlr.svd, matrix, rank, **machine))
    row = {"rank": rank, "error": float(abs(values / exact - 1).max()), "gnlr": seconds}
    needed = max(_ACCURACY, 100 * np.finfo(matrix.dtype).eps)
    for solver in ("arpack", "propack"):
        for tol in _TOLS:
            try:
                (_, values, _), seconds = _fastest(
                    partial(svds, matrix, rank, tol=tol, solver=solver, rng=0)
                )
            except np.linalg.LinAlgError:
                continue
            if abs(np.sort(values)[::-1] / exact - 1).max() <= needed:
                row[solver.upper()] = seconds
                break
    return row | {
        "times as fast": min(row.get(x, np.inf) for x in ("ARPACK", "PROPACK")) / row["gnlr"]
    }


def _nmf(table: Any, rank: int, likelihood: str, options: argparse.Namespace) -> Row:
    given = {"beta_loss": "kullback-leibler", "solver": "mu"} if likelihood == "counts" else {}
    peer, theirs = _fastest(lambda: decomposition.NMF(rank, random_state=0, **given).fit(table))
    estimator = partial(NMF, rank, likelihood=likelihood, **placement(options))
    whole, ours = _fastest(lambda: estimator().fit(table))
    row = {"rank": rank, "likelihood": likelihood, "scikit-learn, s": theirs, "gnlr, s": ours}
    row |= {
        "sweeps": whole.n_iter_,
        "error / theirs": whole.reconstruction_err_ / float(peer.reconstruction_err_),
    }
    for sweeps in np.unique(np.geomspace(2, whole.n_iter_, 14).round().astype(int)).tolist():
        stopped = estimator(tol=0, max_iter=sweeps)
        if stopped.fit(table).reconstruction_err_ <= peer.reconstruction_err_ * (1 + 1e-3):
            seconds = _fastest(partial(stopped.fit, table))[1]
            return row | {
                "within 0.1% of their error, s": seconds,
                "times as fast": theirs / seconds,
            }
    return row


def _ratings(path: Path, options: argparse.Namespace, rank: int = 32) -> list[Row]:
    split, threads = read_split(path), options.threads

    def ours(**stop: Any) -> Row:
        model, seconds = _fastest(
            lambda: gnlr.complete(
                gnlr.Observations(*split.train, shape=split.shape),
                rank,
                nonnegative=True,
                device=options.device,
                threads=threads,
                **stop,
            )
        )
        error = split.rmse(model.predict(*split.test[:2]))
        return {"RMSE": error, "seconds": seconds, "sweeps": model.result.iterations}

    def theirs(sweeps: int, penalty: float, eta: float) -> Row:
        seconds, predictions = libmf.fit(split, rank, threads, sweeps, penalty, eta, 5, True)
        return {"RMSE": split.rmse(predictions), "seconds": seconds, "sweeps": sweeps}

    grid = itertools.product((20, 40, 80), (0.03, 0.05, 0.07, 0.1), (0.05, 0.1, 0.2))
    best = min(itertools.starmap(theirs, grid), key=lambda row: row["RMSE"])
    early = (ours(tol=0, max_iter=sweeps) for sweeps in (2, 3, 4, 6, 8, 12, 16, 24, 32))
    reached = next((row for row in early if row["RMSE"] <= best["RMSE"]), {})
    rows = {"LIBMF, tuned": best, "gnlr": ours(), "gnlr, stopped past LIBMF": reached}
    return [{"contender": name} | row for name, row in rows.items()]


if __name__ == "__main__":
    main()
