"""Synthetic tables with gaps, and the time that it takes to fill them."""

import contextlib
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bench.harness import timed
from gnlr.cli import app
from gnlr.sklearn import LowRankImputer


def fill(shape: str, size: tuple[int, int]) -> tuple[float, float]:
    """The seconds and the error. Those of "years" and "wide" are from file to file."""
    truth, hidden = _synthetic(shape, size)
    gappy, ordered = np.where(hidden, np.nan, truth), shape in ("series", "years")
    if shape in ("long", "series"):
        filled, seconds = timed(partial(LowRankImputer(ordered=ordered).fit_transform, gappy))
    else:
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
            pd.DataFrame(gappy.round(3)).add_prefix("x").to_csv(source, index=False)
            words = ["impute", str(source), "-o", str(target), "--device", "cpu"]
            with contextlib.redirect_stdout(None):
                _, seconds = timed(
                    partial(app, words + ["--ordered"] * ordered, standalone_mode=False)
                )
            filled = np.loadtxt(target, delimiter=",", skiprows=1)
    return seconds, float(np.mean(((filled - truth) / truth.std(axis=0))[hidden] ** 2) ** 0.5)


def _synthetic(shape: str, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Eight factors and noise, which drift if rows are ordered. Every third column is skewed."""
    rng, (rows, columns) = np.random.default_rng(0), size
    factors, noise = rng.normal(size=(rows, 8)), 0.3 * rng.normal(size=size)
    if shape in ("series", "years"):
        factors, noise = lfilter([0.2], [1, -0.98], factors, 0), lfilter([0.6], [1, -0.8], noise, 0)
    truth = factors @ rng.normal(size=(8, columns)) / 3 + noise
    truth[:, ::3] = np.exp(truth[:, ::3])
    hidden = rng.random(size) < (0.05 if shape == "years" else 0.2)
    for column in [*range(columns)] * 2 if shape == "years" else ():
        first = rng.integers(rows)
        hidden[first : first + rng.integers(rows // 14, rows // 3), column] = True
    return truth, hidden
