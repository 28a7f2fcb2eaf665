"""Timed fits that use only gnlr's public interface, so that any commit can run them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import gnlr
from bench.harness import Row, Split, timed


def error_curve(split_file: Path, settings: dict[str, Any]) -> list[Row]:
    """The held-out error after each iteration, and the seconds from the arrays to that model.

    The errors come from one fit and the times from another, which builds only its last model.
    """
    split, errors = Split.load(split_file), []
    warnings.filterwarnings("ignore", ".*not in the model")

    def fit(**more: Any) -> gnlr.Model:
        return gnlr.complete(gnlr.Observations(*split.train), **settings, **more)

    def note_error(model: gnlr.Model) -> None:
        errors.append(split.rmse(model.predict(*split.test[:2])))

    if fit(callback=note_error).result.backend == "cuda":
        fit()  # only a card that is already in use indexes the cells, with kernels of its own
    model, seconds = timed(fit)
    sweeps = model.result.history.seconds
    ends = seconds - sweeps.sum() + np.cumsum(sweeps)
    curve = [
        {"RMSE": error, "seconds": float(end), "iterations": count}
        for count, (error, end) in enumerate(zip(errors, ends, strict=True), 1)
    ]
    mean, deviation = model.predict(*split.test[:2], return_std=True)
    is_inside = abs(mean - split.test.values) <= 1.645 * deviation
    curve[-1]["in the 90% interval"] = float(is_inside.mean())
    return curve


def history(split_file: Path, settings: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, float]:
    """The objective and the seconds of each iteration, and the seconds before the first."""
    split = Split.load(split_file)
    data = gnlr.Observations(*split.train, shape=split.shape)
    model, seconds = timed(lambda: gnlr.complete(data, **settings))
    steps = model.result.history
    return steps.objective, steps.seconds, seconds - steps.seconds.sum()
