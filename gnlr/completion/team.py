"""The processes that share a fit. As written here there is one; `gnlr.parallel` has several."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from gnlr.backend.arrays import T
from gnlr.data.cells import Cells
from gnlr.io.options import ReadOptions
from gnlr.io.read import as_cells
from gnlr.solvers.driver.checkpoint import Checkpoint


class Team:
    # The one that leads prints, and writes files.
    size = 1
    leads = True
    gpu: int | None = None  # the one to take, if not the current one

    def together(self) -> AbstractContextManager[None]:
        return nullcontext()

    def gathered(self, own: T) -> list[T]:
        return [own]

    def read(self, data: Any, options: ReadOptions) -> Cells:
        return as_cells(data, options)

    def checkpoint(self, *arguments: Any) -> Checkpoint:
        return Checkpoint(*arguments)
