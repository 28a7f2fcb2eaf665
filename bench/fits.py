"""Timed fits that use only gnlr's public interface, so that any commit can run them."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import gnlr
from bench.harness import Row, Split, timed


def error_curve(split_file: Path, settings: dict[str, Any]) -> list[Row]:
    """The held-out error after each iteration, and the seconds from the arrays to that model."""
    split, curve = Split.load(split_file), []
    gnlr.complete([[1.0, 2.0], [3.0, 4.0]], **settings | {"rank": 1})  # loads the backend
    warnings.filterwarnings("ignore", ".*not in the model")
    origin = time.perf_counter()

    def record(model: gnlr.Model) -> None:
        nonlocal origin
        paused = time.perf_counter()
        point = {"seconds": paused - origin, "iterations": model.result.iterations}
        curve.append({"RMSE": split.rmse(model.predict(*split.test[:2])), **point})
        origin += time.perf_counter() - paused

    model = gnlr.complete(gnlr.Observations(*split.train), callback=record, **settings)
    mean, deviation = model.predict(*split.test[:2], return_std=True)
    curve[-1]["in the 90% interval"] = float(
        np.mean(abs(mean - split.test.values) <= 1.645 * deviation)
    )
    return curve


def history(split_file: Path, settings: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, float]:
    """The objective and the seconds of each iteration, and the seconds before the first."""
    split = Split.load(split_file)
    data = gnlr.Observations(*split.train, shape=split.shape)
    model, seconds = timed(lambda: gnlr.complete(data, **settings))
    steps = model.result.history
    return steps.objective, steps.seconds, seconds - steps.seconds.sum()
