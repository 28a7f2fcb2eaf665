"""`gnlr fit --mpi`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from typer import Exit

from gnlr.backend.arrays import T
from gnlr.cli.job import Job
from gnlr.cli.messages import REFUSALS, say
from gnlr.completion.complete import complete
from gnlr.completion.model import Model, contents_of
from gnlr.data.cells import Cells
from gnlr.data.events import as_events
from gnlr.io.options import ReadOptions
from gnlr.parallel.communicator import communicator_for, load_mpi
from gnlr.parallel.read import read_shard
from gnlr.parallel.shards import Shard


class MpiJob(Job):
    def __init__(self) -> None:
        self._world = load_mpi().COMM_WORLD
        self._comm = communicator_for(self._world)
        self.reports, self.gpu = self._comm.rank == 0, self._comm.local_rank

    @contextmanager
    def running(self) -> Iterator[None]:
        """The first process warns at once, and at the end adds what only the others met."""
        met: list[str] = []

        def note(message: Warning | str, *_: Any, **__: Any) -> None:
            met.append(str(message))
            if self.reports:
                say("warning", message)

        try:
            with warnings.catch_warnings(), self._comm.together():
                warnings.showwarning = note
                yield
                others = [
                    text for each in self._comm.allgather(met) for text in each if text not in met
                ]
        except REFUSALS:
            if self.reports:
                raise
            raise Exit(2) from None
        for text in dict.fromkeys(others) if self.reports else ():
            say("warning", text)

    def read(self, path: Path, options: ReadOptions) -> Shard:
        return read_shard(self._comm, path, options)

    def split(self, data: Shard, fraction: float, seed: int, by: str) -> tuple[Shard, Shard]:
        return data.split(fraction, seed, by)

    def timeless(self, data: Shard) -> Shard:
        return data._replace(cells=super().timeless(data.cells))

    def complete(self, data: Shard, **settings: Any) -> Model:
        return complete(data, comm=self._world, **settings)

    def as_events(self, data: Shard) -> Shard:
        return data._replace(cells=as_events(data.cells, may_be_empty=True))

    def cells(self, data: Shard) -> Cells:
        return data.cells

    def gathered(self, own: T) -> list[T]:
        return self._comm.allgather(own)

    def first_row(self, model: Model, data: Shard) -> int | None:
        has_its_ids = data.row_ids is contents_of(model).row_ids
        return int(data.cuts[0][self._comm.rank]) if has_its_ids else None
