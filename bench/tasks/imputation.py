"""Imputation beside scikit-learn's imputers, and its time beside an earlier commit's."""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.impute import KNNImputer

from bench.harness import Row, arguments, isolated_at, placement, report, timed
from bench.rivals.iterative_imputer import IterativeImputer
from bench.tasks.gappy_tables import fill
from gnlr.backend.threads import blas_threads
from gnlr.sklearn import LowRankImputer

BUNDLED = ("iris", "wine", "diabetes", "breast_cancer", "digits")
_AIR = {"sep": ";", "decimal": ",", "usecols": range(2, 15), "na_values": ["-200", "-200,0"]}
SHAPES = {"long": (10**6, 50), "series": (50_000, 10), "years": (7000, 40), "wide": (200, 20_000)}
_MOST_CELLS_FOR_TREES = 20_000


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument(
        "--tables", nargs="*", default=BUNDLED, help="those names, interactions, or CSV files"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--trees", type=int, default=100)
    parser.add_argument("--shapes", nargs="*", default=[], choices=SHAPES, help="synthetic tables")
    parser.add_argument("--shrink", type=int, default=1, help="divides their long sides")
    parser.add_argument("--against", help="a commit, to time them with as well")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*Early stopping")
    tables = {
        "RMSE of a hidden fifth, in deviations of each column": [
            _race(name, options) for name in options.tables
        ],
        "Synthetic tables": [_timings(shape, options) for shape in options.shapes],
    }
    report(options, "imputation", {title: rows for title, rows in tables.items() if rows})


def _race(name: str, options: argparse.Namespace) -> Row:
    """The peers get standardised columns, and an indicator for each level of a category."""
    ordered = Path(name).stem == "air_quality"
    if name == "interactions":
        frame = _interactions()
    elif name in BUNDLED:
        frame = pd.DataFrame(getattr(datasets, f"load_{name}")().data).rename(columns=str)
    else:
        frame = pd.read_csv(name, **_AIR if ordered else {}).dropna(how="all")
    truth = frame.select_dtypes("number").filter(regex="^(?!Unnamed)")
    truth = ((truth - truth.mean()) / truth.std(ddof=0)).dropna(axis=1, how="all")
    text = frame.select_dtypes(exclude="number")
    indicators = [pd.get_dummies(text[k]) for k in text if 2 * text[k].nunique() < len(text)]
    trees = ExtraTreesRegressor(options.trees, n_jobs=options.threads or -1, random_state=0)
    imputers = {
        "gnlr": LowRankImputer(ordered=ordered, **placement(options)),
        "extra trees": IterativeImputer(trees, skip_complete=True, random_state=0),
        "IterativeImputer": IterativeImputer(random_state=0),
        "KNNImputer": KNNImputer(),
    }
    row: Row = {"table": Path(name).stem}
    for label, imputer in imputers.items():
        runs = []
        is_slow = label == "extra trees" and truth.size > _MOST_CELLS_FOR_TREES
        for seed in range(options.seeds * (not is_slow)):
            hidden = np.random.default_rng(seed).random(truth.shape) < 0.2
            gappy = truth.mask(hidden)
            given = gappy.join(text) if label == "gnlr" else np.hstack([gappy, *indicators])
            with blas_threads(1):  # on tables so small, threads only slow the peers
                filled, seconds = timed(partial(imputer.fit_transform, given))
            errors = np.asarray(filled)[:, : truth.shape[1]].astype(float) - truth.to_numpy()
            runs.append((np.nanmean(errors[hidden] ** 2) ** 0.5, seconds))
        row[label], row[f"{label}, s"] = np.mean(runs, axis=0).tolist() if runs else (None, None)
    return row


def _interactions(rows: int = 500) -> pd.DataFrame:
    """Synthetic: four independent columns, and the product of each pair of them."""
    x = np.random.default_rng(0).normal(size=(4, rows))
    products = [a * b for a, b in itertools.combinations(x, 2)]
    return pd.DataFrame(np.column_stack([*x, *products])).rename(columns=str)


def _timings(shape: str, options: argparse.Namespace) -> Row:
    rows, columns = SHAPES[shape]
    size = (
        (rows, columns // options.shrink) if shape == "wide" else (rows // options.shrink, columns)
    )
    row: Row = {"table": "{}, {:,} × {:,}".format(shape, *size)}
    commits = {"now": None} | (
        {"before": options.against} if options.against and shape != "wide" else {}
    )
    for label, commit in commits.items():
        (seconds, error), peak = isolated_at(commit, options.threads, fill, shape, size)
        row |= {f"{label}, s": seconds, f"{label}, RMSE": error, f"{label}, GB": peak}
    return row


if __name__ == "__main__":
    main()
