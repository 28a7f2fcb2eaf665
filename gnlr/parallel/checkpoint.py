"""A checkpoint of all the processes' parts, end to end. Only the first process opens the file."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gnlr.backend import Array
from gnlr.parallel.collectives import Collectives
from gnlr.solvers.driver.checkpoint import Checkpoint, Shapes, recut
from gnlr.storage.archive import read_pieces

_MOST_GATHERED = 1 << 16  # numbers of one array; more are fetched as they are written


class SharedCheckpoint(Checkpoint):
    def __init__(self, comm: Collectives, *arguments: Any) -> None:
        self._comm = comm
        self._parts = comm.size
        super().__init__(*arguments)

    def _shapes(self, arrays: dict[str, Array]) -> dict[str, Shapes]:
        everyones = self._comm.allgather({name: array.shape for name, array in arrays.items()})
        return {name: [each[name] for each in everyones] for name in arrays}

    def _write(self, header: dict[str, Any], vectors: dict[str, Any]) -> None:
        comm = self._comm
        for name, shapes in header["shapes"].items():
            is_long = sum(map(math.prod, shapes)) > _MOST_GATHERED
            vectors[name] = (comm.expose if is_long else comm.allgather_rows)(vectors[name])
        if comm.rank == 0:
            super()._write(header, vectors)
        vectors.clear()
        comm.release()

    def _header(self) -> dict[str, Any] | None:
        return self._comm.allgather(super()._header() if self._comm.rank == 0 else None)[0]

    def _read(self, name: str, dtype: str, stored: Shapes, wanted: Shapes) -> np.ndarray:
        comm = self._comm
        shapes, is_cut = recut(stored, wanted)
        sizes = [math.prod(shape) for shape in shapes]
        pieces: Iterator[np.ndarray] = itertools.repeat(np.zeros(0, dtype))
        if comm.rank == 0:
            pieces = read_pieces(self._path, name, sizes if is_cut else sizes[:1])
            if not is_cut:
                pieces = itertools.cycle(pieces)
        arrivals = [
            comm.alltoall(piece, [len(piece) * (k == owner) for k in range(comm.size)])
            for owner, piece in zip(range(comm.size), pieces, strict=False)
        ]
        return arrivals[comm.rank].reshape(shapes[comm.rank])
