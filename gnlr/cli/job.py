"""The steps of `gnlr fit` that touch the data."""

import itertools
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from gnlr.backend import on_host
from gnlr.backend.arrays import T
from gnlr.completion import evaluate
from gnlr.completion.complete import complete
from gnlr.completion.model import Model, contents_of
from gnlr.data.cells import Cells
from gnlr.data.events import as_events
from gnlr.data.observations import wrap
from gnlr.data.splitting import split_cells
from gnlr.io.options import ReadOptions
from gnlr.io.read import read_cells

_LONG = 500_000  # cells


class Job:
    reports = True  # whether this process prints, and writes files
    gpu: int | None = None  # the one to take, if not the current one

    def running(self) -> AbstractContextManager[None]:
        return nullcontext()

    def read(self, path: Path, options: ReadOptions) -> Any:
        return read_cells(path, options)

    def as_events(self, data: Any) -> Any:
        return as_events(data)

    def split(self, data: Any, fraction: float, seed: int, by: str) -> tuple[Any, Any]:
        return split_cells(data, fraction, seed, by)

    def timeless(self, data: Any) -> Any:
        return replace(data, times=None)

    def complete(self, data: Any, **settings: Any) -> Model:
        return complete(wrap(data), **settings)

    def cells(self, data: Any) -> Cells:
        """Those that this process has."""
        return data

    def gathered(self, own: T) -> list[T]:
        return [own]

    def first_row(self, model: Model, data: Any) -> int | None:
        """As `errors_at` takes it."""
        return 0 if data.col_ids is contents_of(model).col_ids else None

    def count(self, data: Any) -> int:
        return sum(self.gathered(self.cells(data).pattern.size))

    def value_range(self, data: Any) -> tuple[float, float] | None:
        values = self.cells(data).values
        if values.dtype.kind == "c":
            return None
        ends = self.gathered([float(values.min()), float(values.max())] if len(values) else [])
        return min(itertools.chain(*ends)), max(itertools.chain(*ends))

    def rmse(self, model: Model, data: Any) -> float:
        return self._size_of(
            evaluate.errors_at(model, self.cells(data), self.first_row(model, data))
        )

    def training_rmse(self, model: Model, data: Any) -> float:
        """For long data, from the fit's own residual, which spares a pass over it."""
        residual = model.result.residual
        if residual is None or contents_of(model).link or self.count(data) < _LONG:
            return self.rmse(model, data)
        return residual * self._size_of(on_host(self.cells(data).values))

    def baseline_rmse(self, model: Model, data: Any) -> float:
        return self._size_of(evaluate.baseline_errors(model, self.cells(data)))

    def ranking(self, model: Model, data: Any, n: int) -> dict[str, Any]:
        tally = evaluate.tally_lists(model, self.cells(data), n)
        return evaluate.ranking_figures(self.gathered(tally))

    def _size_of(self, errors: Any) -> float:
        return evaluate.root_mean_square(self.gathered(evaluate.squares(errors)))
