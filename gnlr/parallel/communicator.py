"""The processes of an MPI communicator, which share a fit."""

import contextlib
import os
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from gnlr.backend.arrays import T
from gnlr.completion.inputs import Communicator
from gnlr.data.cells import Cells
from gnlr.data.observations import Observations, unwrap
from gnlr.errors import InputError, NoData
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files, stamps
from gnlr.parallel.checkpoint import SharedCheckpoint
from gnlr.parallel.collectives import collectives_for
from gnlr.parallel.read import read_shard
from gnlr.parallel.shards import deal


class MpiCommunicator(Communicator):
    def __init__(self, mpi_comm: Any, shares_files: bool = False) -> None:
        """With `shares_files`, a path must lead every process to the same files."""
        self._comm = collectives_for(mpi_comm)
        self._shares_files = shares_files
        self.size = self._comm.size
        self.leads = not self._comm.rank
        self.gpu = self._comm.local_rank

    def together(self) -> AbstractContextManager[None]:
        return self._comm.together()

    def allgather(self, thing: T) -> list[T]:
        return self._comm.allgather(thing)

    def read(self, data: Any, options: ReadOptions) -> Cells:
        """`data` is a process's own, or None, or else the same files for all."""
        if isinstance(data, Observations) and (unwrap(data).shard or self.size == 1):
            return unwrap(data)
        is_path = isinstance(data, str | os.PathLike)
        known = 2 if self._shares_files else 3  # of a stamp, whose last part is the file's time
        files = [each[:known] for each in stamps(data_files(data))] if is_path else []
        if self.allgather(files).count(files) == self.size and is_path:
            return read_shard(self._comm, data, options)
        if self._shares_files:
            raise InputError(f"the processes find different files at {data}; it must be shared")
        own = None
        with contextlib.suppress(*[NoData] * (self.size > 1)):
            own = None if data is None else super().read(data, options)
        are_pairs = all(self.allgather(own is None or own.are_pairs))
        cells = deal(self._comm, own, options.duplicates or ("sum" if are_pairs else "last"))
        return replace(cells, given_as_pairs=are_pairs)

    def checkpoint(self, *arguments: Any) -> SharedCheckpoint:
        return SharedCheckpoint(self._comm, *arguments)
