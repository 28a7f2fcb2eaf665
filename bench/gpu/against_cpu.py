"""A card against the CPU beside it: from what size it wins, and by how much in each method."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gnlr
from bench.harness import Row, Split, arguments, fastest, read_split, report

_ITERATIONS = {"tol": 0, "max_iter": 10}


def main() -> None:
    parser = arguments(__doc__, test=None, device="cuda", threads=None)
    parser.add_argument("--side", type=int, default=1024, help="of the Fourier problem")
    parser.add_argument("--shares", type=float, nargs="*", default=[0.003, 0.01, 0.03, 0.1, 1])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    split = read_split(options.ratings)
    tables = {
        "Seconds for the default fit": [_default_fit(split, share) for share in options.shares],
        "Seconds for ten iterations": _methods(split, options.side),
    }
    report(options, "against-cpu", tables)


def _default_fit(split: Split, share: float) -> Row:
    """It is of a share of the users. The card is running already."""
    is_kept = split.train.rows < max(share * split.shape[0], 2)
    data = gnlr.Observations(*(field[is_kept] for field in split.train))
    chosen = gnlr.complete(data, tol=0, max_iter=1).result.backend
    return {"cells": len(data), "auto takes": chosen} | _on_both(partial(gnlr.complete, data))


def _methods(split: Split, side: int) -> list[Row]:
    complete = partial(gnlr.complete, gnlr.Observations(*split.train), **_ITERATIONS)
    rng = np.random.default_rng(0)
    fourier = gnlr.operators.Fourier(np.flatnonzero(rng.random(side**2) < 0.2), (side, side))
    b = fourier.forward(rng.normal(size=(side, 5)) @ rng.normal(size=(5, side)))
    fits = {
        "gn at rank 10, with cuSOLVER's batched Cholesky": partial(complete, 10, method="gn"),
        "als at rank 80, likewise": partial(complete, 80, method="als"),
        "admm-gn at rank 10": partial(complete, 10, method="admm-gn"),
        "rc-admm at rank 10, with the Hadamard update": partial(complete, 10, method="rc-admm"),
        "gn on Fourier samples, with cuFFT": partial(gnlr.solve, fourier, b, 5, **_ITERATIONS),
    }
    return [{"method": name} | _on_both(fit) for name, fit in fits.items()]


def _on_both(fit: Callable[..., Any]) -> Row:
    card, cpu = (fastest(partial(fit, device=device), 2) for device in ("cuda", "cpu"))
    return {"card": card, "CPU": cpu, "times as fast": cpu / card}


if __name__ == "__main__":
    main()
