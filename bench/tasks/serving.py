"""The speed of lists, of fold_in and of opening a model."""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import gnlr
from bench.harness import Row, arguments, fastest, placement, report, timed
from gnlr.backend.threads import blas_threads


def main() -> None:
    options = arguments(__doc__, test=None).parse_args()
    settings = placement(options)
    model = gnlr.complete(options.ratings, tol=0, max_iter=2, **settings)
    report(
        options, "serving", {"Seconds": [_serve(model, options)], "One request, ms": [_one(model)]}
    )


def _one(model: gnlr.Model) -> Row:
    rng, cols = np.random.default_rng(0), model.col_ids
    rows, half = rng.choice(model.row_ids, 200).tolist(), rng.permutation(cols)[::2]
    basket, values = half[:20].tolist(), None if model.settings else [4] * len(half[:20])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model.save(path := Path(folder, "model.npz"))
        asks = {
            "known row": model.recommend,
            "its id as text": lambda row: model.recommend(str(row)),
            "unknown row": lambda _: model.recommend("?"),
            "among half the columns": lambda row: model.recommend(row, among=half),
            "visitor": lambda _: model.recommend_for(basket, values=values),
            "open, mapped": lambda _: gnlr.load(path, mmap=True),
        }
        times = {name: [timed(partial(ask, row))[1] for row in rows] for name, ask in asks.items()}
        size = {"file MB": path.stat().st_size / 1e6}
    return {name: 1e3 * float(np.median(each)) for name, each in times.items()} | size


def _serve(model: gnlr.Model, options: argparse.Namespace) -> Row:
    U, V = (np.ascontiguousarray(each.vectors) for each in model.embeddings())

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
