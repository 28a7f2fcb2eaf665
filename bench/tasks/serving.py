"""The speed of recommend and fold_in."""

import argparse
from functools import partial

import numpy as np

import gnlr
from bench.harness import Row, arguments, fastest, report, timed
from gnlr.backend.threads import blas_threads


def main() -> None:
    options = arguments(__doc__).parse_args()
    report(options, "serving", {"Seconds": [_serve(options)]})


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
