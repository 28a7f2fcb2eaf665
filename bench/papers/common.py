"""What the experiments share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

import gnlr
from bench.harness import Row, timed
from gnlr.operators import Operator, Sampling

SIZES = ("smallest", "quick", "full")
T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    size: str
    device: str
    threads: int
    data: Path
    output: Path

    def pick(self, smallest: T, quick: T, full: T) -> T:
        return (smallest, quick, full)[SIZES.index(self.size)]

    @property
    def where(self) -> dict[str, Any]:
        return {"device": self.device, "threads": self.threads}

    @contextmanager
    def plot(self, name: str, panels: int = 1) -> Iterator[Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.2 * panels, 3.4), layout="constrained")
        yield figure.subplots(1, panels, squeeze=False)[0]
        figure.savefig(self.output / f"{name}.png", dpi=110)


class Outcome(NamedTuple):
    U: np.ndarray
    V: np.ndarray
    iterations: int

    def product(self) -> np.ndarray:
        return self.U @ self.V.conj().T


def solve_until(
    setting: Setting, operator: Operator, b: np.ndarray, rank: int, residual: float, **more: Any
) -> tuple[gnlr.Result, float]:
    """Solve to a relative residual, or else until converged. Gives the seconds too."""
    goal = (residual * np.linalg.norm(b)) ** 2 / 2

    def reached(result: gnlr.Result) -> bool:
        return bool(result.history.objective[-1] <= goal)

    settings = {"reg": 0, "callback": reached} | setting.where | more
    return timed(lambda: gnlr.solve(operator, b, rank, **settings))


def sample(matrix: np.ndarray, count: int, rng: np.random.Generator) -> tuple[Sampling, np.ndarray]:
    cells = np.sort(rng.choice(matrix.size, count, replace=False))
    return Sampling(*np.divmod(cells, matrix.shape[1]), matrix.shape), matrix.ravel()[cells]


def relative(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def averaged(trials: list[Row]) -> Row:
    """The mean of each column, over the trials that have it."""
    return {key: float(np.mean([t[key] for t in trials if key in t])) for key in trials[0]}
