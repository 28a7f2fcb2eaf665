"""Imputation beside scikit-learn's imputers, and the speed of recommend and fold_in."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import gnlr
from bench.harness import Row, arguments, fastest, report, timed
from gnlr.backend.threads import blas_threads
from gnlr.sklearn import LowRankImputer

TABLES = ("iris", "wine", "diabetes", "breast_cancer", "digits")


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--tables", nargs="*", default=TABLES, choices=TABLES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--ratings", type=Path, help="to time recommend and fold_in on")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*Early stopping")
    rows = [_impute(name, share, options) for name in options.tables for share in (0.2, 0.5)]
    tables = {"RMSE of the hidden cells, in deviations of their columns": rows}
    if options.ratings:
        tables["Seconds"] = [_serve(options)]
    report(options, "everyday", tables)


def _impute(name: str, share: float, options: argparse.Namespace) -> Row:
    """Every imputer gets standardised columns, which KNNImputer needs."""
    truth = getattr(datasets, f"load_{name}")().data
    truth = truth[:, truth.std(axis=0) > 0]
    truth = (truth - truth.mean(axis=0)) / truth.std(axis=0)
    imputers = {
        "gnlr": LowRankImputer(device=options.device, threads=options.threads),
        "IterativeImputer": IterativeImputer(random_state=0),
        "KNNImputer": KNNImputer(),
    }
    errors, seconds = {}, {}
    for label, imputer in imputers.items():
        runs = []
        for seed in range(options.seeds):
            hidden = np.random.default_rng(seed).random(truth.shape) < share
            with blas_threads(1):  # on tables so small, threads only slow the peers
                filled, time = timed(
                    partial(imputer.fit_transform, np.where(hidden, np.nan, truth))
                )
            runs.append((np.mean((filled - truth)[hidden] ** 2) ** 0.5, time))
        errors[label], seconds[f"{label} seconds"] = np.mean(runs, axis=0).tolist()
    ratio = seconds["gnlr seconds"] / seconds["IterativeImputer seconds"]
    return {"table": name, "hidden": share, **errors, **seconds, "gnlr / Iterative, time": ratio}


def _serve(options: argparse.Namespace) -> Row:
    settings = {"device": options.device, "threads": options.threads}
    model = gnlr.complete(options.ratings, tol=0, max_iter=2, **settings)
    U, V = (np.ascontiguousarray(factor) for factor in (model.result.U, model.result.V))

    def product(step: int) -> None:
        scores = np.empty((step, len(V)), V.dtype)
        for start in range(0, len(U), step):
            np.matmul(U[start : start + step], V.T, out=scores[: len(U) - start])

    with blas_threads(options.threads):
        bare = min(timed(partial(product, step))[1] for step in (64, 256, 2048))
    ours = fastest(lambda: model.recommend(model.row_ids), 2)
    stranger = gnlr.Observations([-1] * 5, model.col_ids[:5], [5, 4, 1, 3, 5])
    return {
        "recommend for all": ours,
        "the bare product, in its best blocks": bare,
        "share of its speed": bare / ours,
        "fold_in one row": fastest(lambda: model.fold_in(stranger)),
    }


if __name__ == "__main__":
    main()
