"""The race on implicit feedback: gnlr, the library `implicit`, and irspack, both tuned."""

import argparse
import itertools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import gnlr
from bench.harness import Row, Split, isolated, timed

PEERS = "implicit", "irspack"
_ALPHAS, _PENALTIES = (10, 30, 100), (10, 30, 100)
_IRSPACK = {
    "IALS": {"alpha0": (0.01, 0.03, 0.1), "reg": (0.0003, 0.001, 0.003, 0.01)},
    "RP3beta": {"beta": (0.01, 0.1, 0.2, 0.4), "top_k": (500,)},
}
_NEAR_ENOUGH = 0.0005  # of NDCG
_EPOCHS = 12
_SERVED = 300  # rows, one at a time


def race(split: Path, options: argparse.Namespace) -> list[Row]:
    def run(function: Callable[..., list[Row]], **settings: Any) -> list[Row]:
        curve, peak = isolated(options.threads, function, split, options, settings)
        print(function.__name__, settings, curve[-1], file=sys.stderr)
        return [point | {"peak GB": peak} for point in curve]

    rows = [{"contender": "gnlr, defaults"} | run(_gnlr)[-1]]
    if "irspack" in options.peers:
        for name, grid in _IRSPACK.items():
            points = (
                dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())
            )
            tried = [run(_irspack, recommender=name, **settings)[-1] for settings in points]
            rows.append(
                {"contender": f"irspack {name}, tuned"} | max(tried, key=lambda x: x["NDCG"])
            )
    if "implicit" not in options.peers:
        return rows
    rows.append({"contender": "implicit, defaults"} | run(_implicit)[-1])
    tried = (
        run(_implicit, factors=options.rank, alpha=alpha, regularization=penalty)[-1]
        for alpha, penalty in itertools.product(_ALPHAS, _PENALTIES)
    )
    best = max(tried, key=lambda point: point["NDCG"])
    theirs = run(_implicit, watched=True, **best["settings"])
    ours, narrower = (
        run(_gnlr, watched=True, **rows[0]["settings"] | {"rank": rank})
        for rank in (options.rank, options.rank // 2)
    )
    rows.append({"contender": "implicit, tuned"} | best)
    for name, curve, goal in (
        ("implicit, tuned, stopped near its best", theirs, best["NDCG"] - _NEAR_ENOUGH),
        ("gnlr, settings given, stopped past that", ours, best["NDCG"]),
        ("the same at half the rank", narrower, best["NDCG"]),
    ):
        rows.append({"contender": name} | next((p for p in curve if p["NDCG"] >= goal), {}))
    return [*rows, {"contender": "gnlr, settings given"} | ours[-1]]


class _Judge:
    """Scores any contender's lists, with none of gnlr's code, and off the clock."""

    def __init__(self, split_file: Path, n: int) -> None:
        split, self._n, self.curve = Split.load(split_file), n, []
        self.train, self._test = (
            scipy.sparse.csr_matrix((cells.values, cells[:2]), split.shape) for cells in split[:2]
        )
        self._rows = np.flatnonzero(np.diff(self._test.indptr))
        self._origin = time.perf_counter()

    def note(self, lists_of: Callable[[np.ndarray], Any], iterations: int, settings: Row) -> None:
        paused, wanted = time.perf_counter(), np.diff(self._test.indptr)[self._rows]
        hits = self._test[self._rows[:, None], np.array(lists_of(self._rows))].toarray() > 0
        gains = 1 / np.log2(np.arange(self._n) + 2)
        ndcg = hits @ gains / np.cumsum(gains)[np.minimum(wanted, self._n) - 1]
        point = {"recall": float(np.mean(hits.sum(axis=1) / wanted)), "NDCG": float(ndcg.mean())}
        point |= {"seconds": paused - self._origin, "iterations": iterations, "settings": settings}
        self.curve.append(point)
        self._origin += time.perf_counter() - paused

    def time_one_row(self, serve: Callable[[int], Any]) -> None:
        times = [timed(lambda row=row: serve(row))[1] for row in self._rows[:_SERVED].tolist()]
        self.curve[-1]["ms for one row"] = 1e3 * float(np.median(times))


def _gnlr(split: Path, options: argparse.Namespace, settings: Row) -> list[Row]:
    gnlr.complete([[1]], feedback="implicit", device=options.device)  # loads the backend
    judge, watched = _Judge(split, options.n), settings.pop("watched", False)

    def note(model: gnlr.Model) -> None:
        chosen = {
            name: type(x)(f"{x:.3g}") for name, x in vars(model.settings).items() if x is not None
        }
        judge.note(
            lambda rows: model.recommend(rows, options.n)[0], model.result.iterations, chosen
        )

    model = gnlr.complete(
        judge.train,
        feedback="implicit",
        method=gnlr.solvers.IALS(**settings),
        device=options.device,
        callback=note if watched else None,
    )
    note(model)
    judge.time_one_row(lambda row: model.recommend(row, options.n))
    return judge.curve


def _implicit(split: Path, options: argparse.Namespace, settings: Row) -> list[Row]:
    from implicit.als import AlternatingLeastSquares

    judge, watched = _Judge(split, options.n), settings.pop("watched", False)
    train = judge.train.copy()
    train.data = np.log1p(train.data) / np.log1p(train.data).mean()  # as gnlr does

    def note(iterations: int) -> None:
        judge.note(
            lambda rows: model.recommend(rows, train[rows], options.n)[0], iterations, settings
        )

    with threadpool_limits(1, "blas"):  # as it asks, since it has threads of its own
        model = AlternatingLeastSquares(**settings, use_gpu=False, random_state=0)
        model.fit(train, False, (lambda done, *_: note(done + 1)) if watched else None)
    note(model.iterations)
    judge.time_one_row(lambda row: model.recommend(row, train[row], options.n))
    return judge.curve


def _irspack(split: Path, options: argparse.Namespace, settings: Row) -> list[Row]:
    import irspack

    judge, given = _Judge(split, options.n), dict(settings, n_threads=options.threads)
    if (name := given.pop("recommender")) == "IALS":
        given |= {"n_components": options.rank, "train_epochs": _EPOCHS}
    model = getattr(irspack, f"{name}Recommender")(judge.train.sign(), **given).learn()

    def lists_of(rows: np.ndarray) -> np.ndarray:
        def best(some: np.ndarray) -> np.ndarray:
            scores = -model.get_score_remove_seen(some)
            top = np.argpartition(scores, options.n)[:, : options.n]
            return np.take_along_axis(top, np.argsort(np.take_along_axis(scores, top, 1)), 1)

        return np.concat([*map(best, np.array_split(rows, len(rows) // 500 + 1))])

    judge.note(lists_of, given.get("train_epochs", 1), settings)
    judge.time_one_row(lambda row: lists_of(np.array([row])))
    return judge.curve
