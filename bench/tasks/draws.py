"""Multiple imputation: how often pooled 95% intervals hold the truth, and the bias of estimates."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from threadpoolctl import threadpool_limits

from bench.harness import Row, arguments, report, timed
from bench.rivals.iterative_imputer import IterativeImputer
from gnlr.sklearn import LowRankImputer

Rng = np.random.Generator


class Study(NamedTuple):
    """The analysis regresses the first column on the next two. Its target is the first slope."""

    make: Callable[[Rng, int], np.ndarray]
    slope: float = 0.5
    gappy: int = 1  # the column that loses two fifths of its cells
    analysed: Callable[[np.ndarray], np.ndarray] = np.asarray
    settings: dict[str, Any] = {}  # noqa: RUF012
    rows: int = 300


def _normal(rng: Rng, rows: int, shape: Callable[[Any], np.ndarray] = np.asarray) -> np.ndarray:
    x = shape(rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), rows))
    return np.column_stack([0.5 * x[:, 0] + 0.6 * rng.normal(size=rows), x])


def _series(rng: Rng, rows: int) -> np.ndarray:
    table = rng.normal(size=(rows + 50, 2))
    for row in range(1, len(table)):
        table[row] += table[row - 1] @ [[0.5, 0], [0.3, 0.7]]
    return table[50:]


@cache
def _answers(path: Path) -> np.ndarray:
    """Complete rows, which stand for a population. Anger is regressed on irritation and moods."""
    frame = pd.read_csv(path, index_col=0).dropna()
    return frame[["N1", "N2", "N3", *frame.columns.drop(["N1", "N2", "N3"])]].to_numpy(float)


def studies(bfi: Path | None) -> dict[str, Study]:
    skewed = partial(_normal, shape=lambda z: np.exp(0.7 * z))
    binary = partial(_normal, shape=lambda z: np.column_stack([2.0 * (z[:, 0] > 0.3), z[:, 1:]]))
    found = {
        "normal": Study(_normal),
        "skewed predictor": Study(skewed),
        "skewed outcome": Study(skewed, gappy=0),
        "log-normal": Study(lambda rng, rows: np.exp(_normal(rng, rows)), analysed=np.log),
        "binary": Study(binary),
        "category": Study(binary, settings={"fill_categories": True}),
        "ordered": Study(_series, 0.5, 0, lambda x: np.c_[x[1:, 0], x[:-1]], {"ordered": True}),
    }
    if bfi is not None:
        people = _answers(bfi)
        found["bfi"] = Study(lambda rng, rows: rng.choice(people, rows), _fit(people)[0], rows=500)
    return found


def _fit(table: np.ndarray) -> tuple[float, float]:
    """The first slope, and its variance by the sandwich formula HC3."""
    design = np.column_stack([table[:, 1:3], np.ones(len(table))])
    inverse = np.linalg.pinv(design)
    slopes = inverse @ table[:, 0]
    residuals = (table[:, 0] - design @ slopes) / (1 - np.sum(design * inverse.T, axis=1))
    return slopes[0], np.sum((inverse[0] * residuals) ** 2)


def pooled(tables: list[np.ndarray]) -> tuple[float, float]:
    """By Rubin's rules, with Barnard and Rubin's degrees of freedom: the slope, and its margin."""
    slopes, variances = np.transpose(list(map(_fit, tables)))
    between = (1 + 1 / len(tables)) * (slopes.var(ddof=1) if tables[1:] else 0)
    share = between / (total := variances.mean() + between)
    freedom = 1 / (share**2 / max(len(tables) - 1, 1) + 1 / ((len(tables[0]) - 3) * (1 - share)))
    return slopes.mean(), stats.t.ppf(0.975, freedom) * total**0.5


def _gnlr(table: np.ndarray, study: Study, count: int, seed: int) -> list[Any]:
    frame = pd.DataFrame(table)
    if "fill_categories" in study.settings:
        frame[1] = frame[1].astype("category")
    imputer = LowRankImputer(seed=seed, device="cpu", threads=1, **study.settings).fit(frame)
    return imputer.sample(frame, count) if count else [imputer.transform(frame)]


def _scikit_learn(table: np.ndarray, study: Study, count: int, seed: int) -> list[Any]:
    """With gaps in one column, one round is all that it needs."""
    make = partial(IterativeImputer, sample_posterior=True, skip_complete=True, max_iter=1)
    return [make(random_state=seed * count + k).fit_transform(table) for k in range(count)]


def _miceforest(table: np.ndarray, study: Study, count: int, seed: int) -> list[Any]:
    import miceforest

    kernel = miceforest.ImputationKernel(
        pd.DataFrame(table).rename(columns=str), count, random_state=seed
    )
    kernel.mice(1, num_threads=1)
    return [kernel.complete_data(k) for k in range(count)]


IMPUTERS = {
    "gnlr": _gnlr,
    "single-fill": lambda table, study, count, seed: _gnlr(table, study, 0, seed),
    "scikit-learn": _scikit_learn,
    "miceforest": _miceforest,
    "no-gaps": None,
}


def trial(
    bfi: Path | None, name: str, depends: bool, imputer: str, count: int, seed: int
) -> tuple[float, bool, float]:
    """The relative distance from the slope with no gaps, whether the truth is held, and seconds."""
    study, rng = studies(bfi)[name], np.random.default_rng(seed)
    table = study.make(rng, study.rows)
    cause = stats.zscore(stats.rankdata(table[:, 1 - study.gappy])) * depends
    gappy, tables, seconds = table.copy(), [table], 0.0
    gappy[rng.random(len(table)) < special.expit(cause - 0.45), study.gappy] = np.nan
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        if impute := IMPUTERS[imputer]:
            tables, seconds = timed(partial(impute, gappy, study, count, seed))
        analysed = [study.analysed(np.asarray(each, float)) for each in tables]
    if not np.isfinite(analysed).all():  # a draw had no logarithm
        return np.nan, False, seconds
    slope, margin = pooled(analysed)
    return (
        (slope - _fit(study.analysed(table))[0]) / study.slope,
        abs(slope - study.slope) < margin,
        seconds,
    )


def main() -> None:
    parser = arguments(__doc__, ratings=False, device="cpu")
    parser.add_argument("--bfi", type=Path, help="the 25 answers of Revelle's bfi, as CSV")
    parser.add_argument("--studies", nargs="*")
    parser.add_argument("--imputers", nargs="*", default=list(IMPUTERS), choices=IMPUTERS)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=10)
    options, rows = parser.parse_args(), []
    with ProcessPoolExecutor(options.threads, multiprocessing.get_context("spawn")) as pool:
        for name in options.studies or studies(options.bfi):
            for depends in (False, True):
                row: Row = {"table": name, "gaps": "by a column" if depends else "random"}
                for imputer in options.imputers:
                    run = partial(trial, options.bfi, name, depends, imputer, options.draws)
                    trials = list(pool.map(run, range(options.trials), chunksize=10))
                    bias, held, seconds = np.mean(trials, axis=0).tolist()
                    row[f"{imputer}, % held"] = 100 * held
                    if seconds:
                        row |= {f"{imputer}, % bias": 100 * bias, f"{imputer}, s": seconds}
                rows.append(row)
    report(options, "draws", {"Pooled 95% intervals for a slope": rows})


if __name__ == "__main__":
    main()
