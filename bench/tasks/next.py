"""Predicting what happens next in a log, beside recent popularity at its best half-life.

That half-life is chosen on the held-out events themselves. All lists are judged by this file.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import scipy.sparse

import gnlr
from bench.harness import Row, arguments, placement, report, timed
from gnlr.data.times import as_seconds
from gnlr.io.options import ReadOptions
from gnlr.io.sources import read_fields

_N = 10
_HALF_LIVES = 60 * 2.0 ** np.arange(22)
_CANDIDATES = 2500  # more than any row has seen of the most popular


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--cuts", type=float, nargs="*", default=[], help="hours after the start")
    parser.add_argument("--hours", type=float, default=3, help="that are judged after each cut")
    options = parser.parse_args()
    files = filter(None, (options.ratings, options.test))
    parts = [read_fields(path, 2, ReadOptions(time=True)) for path in files]
    rows, cols, times = map(np.concat, zip(*parts, strict=True))
    times, table = as_seconds("the times", times), []
    warnings.simplefilter("ignore")

    def events(kept: Any) -> gnlr.Observations:
        return gnlr.Observations(rows[kept], cols[kept], times=times[kept])

    for hour in options.cuts:
        cut = times.min() + 3600 * hour
        is_next = (times >= cut) & (times < cut + 3600 * options.hours)
        past = rows[times < cut], cols[times < cut], times[times < cut]
        table.append({"held out": f"from hour {hour:g}"} | _race(past, events(is_next), options))
    if not options.cuts:
        is_past = times < np.quantile(times, 0.9)
        past, known = (rows[is_past], cols[is_past], times[is_past]), np.isin(rows, rows[is_past])
        table.append({"held out": "latest tenth"} | _race(past, events(~is_past & known), options))
        rest, last = events(slice(None)).split(by="last")
        past = rest.rows, rest.cols, rest.times
        table.append({"held out": "each row's last"} | _race(past, last, options))
    report(options, "next", {f"{options.ratings.name}, NDCG@{_N}": table})


def _race(
    past: tuple[np.ndarray, ...], future: gnlr.Observations, options: argparse.Namespace
) -> Row:
    (rows, cols, times), settings = past, placement(options)
    judge, row = _Judge(rows, cols, future), {}
    for name, given in (("gnlr", times), ("without times", None)):
        data = gnlr.Observations(rows, cols, times=given)
        model, seconds = timed(lambda data=data: gnlr.complete(data, **settings))
        lists, _ = model.recommend(judge.rows, _N, times=None if given is None else judge.moments)
        row |= {name: judge.ndcg(np.searchsorted(judge.cols, lists)), f"{name}, s": seconds}
        if given is not None:
            row["its own baseline"] = gnlr.evaluate(model, future, n=_N)["baseline"]["ndcg"]
    if judge.moments.min() >= times.max():
        ages, places = times.max() - times, np.searchsorted(judge.cols, cols)
        counts = (np.bincount(places, 0.5 ** (ages / each)) for each in _HALF_LIVES)
        best = max(judge.ndcg(judge.unseen(np.argsort(-each))) for each in counts)
        row |= {"best recent popularity": best, "gain, %": 100 * (row["gnlr"] / best - 1)}
    return row


class _Judge:
    def __init__(self, rows: np.ndarray, cols: np.ndarray, future: gnlr.Observations) -> None:
        self.rows, places = np.unique_inverse(future.rows)
        self.cols, self.moments = np.union1d(cols, future.cols), np.full(len(self.rows), np.inf)
        np.minimum.at(self.moments, places, future.times)
        asked = np.isin(rows, self.rows)
        self._seen, self._wanted = (
            self._matrix(rows[asked], cols[asked]),
            self._matrix(future.rows, future.cols),
        )

    def _matrix(self, rows: np.ndarray, cols: np.ndarray) -> scipy.sparse.csr_array:
        cells = np.searchsorted(self.rows, rows), np.searchsorted(self.cols, cols)
        return scipy.sparse.csr_array(
            (np.ones(len(rows), bool), cells), (len(self.rows), len(self.cols))
        )

    def unseen(self, order: np.ndarray) -> np.ndarray:
        order = order[: min(_CANDIDATES, np.diff(self._seen.indptr).max() + _N)]
        return order[np.argsort(self._seen[:, order].toarray(), axis=1, kind="stable")[:, :_N]]

    def ndcg(self, lists: np.ndarray) -> float:
        hits = self._wanted[np.arange(len(lists))[:, None], lists].toarray()
        gains, counts = 1 / np.log2(np.arange(_N) + 2), np.diff(self._wanted.indptr)
        return float(np.mean(hits @ gains / np.cumsum(gains)[np.minimum(counts, _N) - 1]))


if __name__ == "__main__":
    main()
