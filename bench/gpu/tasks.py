"""Other work on a card, beside one thread of the CPU: events, times, lists, PCA and NMF."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import gnlr
from bench.harness import arguments, fastest, isolated, read_split, report
from gnlr.backend import select_backend
from gnlr.sklearn import NMF, PCA

_COLUMNS = 200  # of the dense table, which has as many cells as there are ratings
_EVENTS_SHARE = 0.05  # of the users, whose ratings stand for events
_FIVE_SWEEPS = {"tol": 0, "max_iter": 5}


class Tasks:
    """Each method prepares some work, and returns it to be timed."""

    def __init__(self, ratings: Path, device: str) -> None:
        self._split = read_split(ratings)
        self._device = device
        self._backend = select_backend(device)
        self._complete = partial(gnlr.complete, device=device)
        self._model = cache(lambda: self._complete(self._ratings(), **_FIVE_SWEEPS))
        self._event_model = cache(self.search_for_events())

    def lists(self) -> Callable[[], Any]:
        return partial(self._model().recommend, self._model().row_ids)

    def evaluate_lists(self) -> Callable[[], Any]:
        return partial(gnlr.evaluate, self._model(), gnlr.Observations(*self._split.test), n=10)

    def fit_with_times(self) -> Callable[[], Any]:
        return partial(self._complete, self._ratings(self._times()), **_FIVE_SWEEPS)

    def predict_with_times(self) -> Callable[[], Any]:
        rows, cols, times = map(self._backend.asarray, (*self._split.train[:2], self._times()))
        return partial(self.fit_with_times()().predict, rows, cols, times=times)

    def search_for_events(self) -> Callable[[], Any]:
        rows, cols, _ = self._split.train
        is_kept = rows < max(_EVENTS_SHARE * self._split.shape[0], 50)
        return partial(self._complete, gnlr.Observations(rows[is_kept], cols[is_kept]))

    def lists_for_events(self) -> Callable[[], Any]:
        return partial(self._event_model().recommend, self._event_model().row_ids)

    def pca(self) -> Callable[[], Any]:
        return partial(PCA(10, device=self._device).fit_transform, self._table())

    def nmf(self) -> Callable[[], Any]:
        return partial(NMF(10, device=self._device).fit_transform, self._table())

    def _ratings(self, times: Any = None) -> gnlr.Observations:
        return gnlr.Observations(*self._split.train, times=times)

    def _times(self) -> np.ndarray:
        """Each user gives all of their ratings within a month."""
        rng = np.random.default_rng(0)
        rows = self._split.train.rows
        firsts = rng.integers(10**9, 14 * 10**8, self._split.shape[0])
        return firsts[rows] + rng.integers(0, 30 * 86_400, len(rows))

    def _table(self) -> Any:
        rng = np.random.default_rng(0)
        rows = max(len(self._split.train.rows) // _COLUMNS, 20)
        table = rng.random((rows, 10)) ** 4 @ rng.random((10, _COLUMNS)) ** 4
        return self._backend.asarray(table + 0.1 * rng.random(table.shape), np.float32)


NAMES = [name for name in vars(Tasks) if not name.startswith("_")]


def main() -> None:
    parser = arguments(__doc__, test=None, device="cuda", threads=None)
    parser.add_argument("--tasks", nargs="*", choices=NAMES, default=NAMES)
    options = parser.parse_args()
    on_card = seconds(options.ratings, options.tasks, "cuda")
    on_cpu, _ = isolated(1, seconds, options.ratings, options.tasks, "cpu")
    rows = [
        {"task": name, "card": card, "one thread": cpu, "times as fast": cpu / card}
        for name, card, cpu in zip(options.tasks, on_card, on_cpu, strict=True)
    ]
    report(options, "gpu-tasks", {"Seconds": rows})


def seconds(ratings: Path, names: list[str], device: str) -> list[float]:
    """A card's first run compiles, so it has a second."""
    warnings.simplefilter("ignore")
    tasks = Tasks(ratings, device)
    backend = select_backend(device)

    def finished(work: Callable[[], Any]) -> None:
        work()
        backend.synchronize()

    works = (partial(finished, getattr(tasks, name)()) for name in names)
    return [fastest(work, 2 if backend.is_device else 1) for work in works]


if __name__ == "__main__":
    main()
