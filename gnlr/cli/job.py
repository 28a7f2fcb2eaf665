"""The steps of `gnlr fit` that touch the data."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.backend import backend_of
from gnlr.completion.complete import complete
from gnlr.completion.model import Model, contents_of, errors_at
from gnlr.data.observations import wrap
from gnlr.data.splitting import split_cells
from gnlr.io.options import ReadOptions
from gnlr.io.read import read_cells


class Job:
    reports = True  # whether this process prints, and writes files
    gpu: int | None = None  # the one to take, if not the current one

    def running(self) -> AbstractContextManager[None]:
        return nullcontext()

    def read(self, path: Path, options: ReadOptions) -> Any:
        return read_cells(path, options)

    def split(self, data: Any, fraction: float, seed: int) -> tuple[Any, Any]:
        return split_cells(data, fraction, seed)

    def complete(self, data: Any, **settings: Any) -> Model:
        return complete(wrap(data), **settings)

    def count(self, data: Any) -> int:
        return data.pattern.size

    def rmse(self, model: Model, data: Any) -> float:
        has_its_ids = data.col_ids is contents_of(model).col_ids
        return root_mean_square([squares(errors_at(model, data, 0 if has_its_ids else None))])


def squares(errors: np.ndarray) -> tuple[float, float, int]:
    """The largest size, the sum of squares in units of that, lest one overflow, and the count."""
    host = backend_of(errors)
    peak = (float(host.largest(errors, of=np.abs)) if len(errors) else 0.0) or 1.0
    errors /= peak
    return peak, float(host.dots(errors)[0, 0]), len(errors)


def root_mean_square(parts: Sequence[tuple[float, float, int]]) -> float:
    peak = max((own for own, total, _ in parts if total), default=1.0)
    total = sum(total * (own / peak) ** 2 for own, total, _ in parts if total)
    return peak * (total / sum(count for *_, count in parts)) ** 0.5
