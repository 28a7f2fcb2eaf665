"""The layer that lets the solvers run over several processes without knowing it.

Each process owns a run of rows and a run of columns: their entries, and their rows of U and V. To a
solver these are the whole problem. A kernel's other factor is gathered before it runs, and sums
over rows or entries are completed. So an iteration sends factors and small sums, and no entries.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gnlr.backend.arrays import Array, Elementwise, Pattern, T, even_sample
from gnlr.backend.base import Backend
from gnlr.backend.cpu.compact import Multiples
from gnlr.backend.rows import Centred, RowSolutions, RowSteps, RowSystems
from gnlr.parallel.collectives import Collectives


def distributed(backend: Backend, comm: Collectives, cuts: Sequence[np.ndarray]) -> Backend:
    """Member k owns the rows from cuts[0][k] to cuts[0][k + 1], and those columns of cuts[1]."""
    return cast(Backend, _Distributed(backend, comm, cuts))


class _Distributed:
    """Each method is as in `Backend`. What needs no other process is the local backend's."""

    def __init__(self, local: Backend, comm: Collectives, cuts: Sequence[np.ndarray]) -> None:
        self.local = local
        self._comm = comm
        self._cuts = cuts
        self.xp = local.xp

    def __getattr__(self, name: str) -> Any:
        return getattr(self.local, name)

    def own_rows(self, side: int) -> slice:
        return slice(*self._cuts[side][self._comm.rank :][:2].tolist())

    def allgather(self, array: Array) -> Array:
        return self._comm.allgather_rows(array)

    def allreduce(self, array: Array) -> Array:
        """Every process adds in the same order, so all get the same bits."""
        return self.xp.sum(self.allgather(array[None, ...]), axis=0)

    def reduce_scatter(self, array: Array) -> Array:
        counts = np.diff(self._cuts[1]).tolist()
        parts = self._comm.alltoall(array, counts)
        shape = self._comm.size, counts[self._comm.rank], *array.shape[1:]
        return self.xp.sum(self.xp.reshape(parts, shape), axis=0)

    def broadcast(self, array: Array) -> Array:
        return self.allgather(array[None, ...][: self._comm.rank == 0])[0, ...]

    def count(self, number: int | Array) -> int:
        return sum(self._comm.allgather(int(number)))

    def span(self, length: int) -> tuple[int, int]:
        return self._comm.span(length)

    smallest = Backend.smallest

    def largest(self, array: Array, of: Elementwise | None = None) -> Array:
        xp = self.xp
        own = self.local.largest(array, of) if array.size else of(array) if of else array
        return xp.max(self.allgather(xp.reshape(own, (own.size,))))

    def sample(self, vector: Array) -> Array:
        return self.allgather(even_sample(vector, *self.span(vector.shape[0])))

    def broadcast_object(self, outcome: T) -> T:
        return cast(T, self._comm.allgather(outcome if self._comm.rank == 0 else None)[0])

    def floats(self, *scalars: Array) -> list[float]:
        return self.broadcast_object(self.local.floats(*scalars))

    def gram(self, A: Array, B: Array) -> Array:
        return self.allreduce(self.local.gram(A, B))

    def dots(self, *arrays: Array, weights: Array | None = None) -> Array:
        return self.allreduce(self.local.dots(*arrays, weights=weights))

    def dot(self, a: Array, b: Array) -> Array:
        return self.allreduce(self.local.dot(a, b))

    squared_norm = Backend.squared_norm

    def total(self, *arguments: Any, **more: Any) -> Array:
        return self.allreduce(self.local.total(*arguments, **more))

    def moments(self, *arguments: Any) -> Array:
        return self.allreduce(self.local.moments(*arguments))

    def misfit(self, systems: RowSystems, solution: Array) -> Array:
        return self.allreduce(self.local.misfit(self._with_all_others(systems), solution))

    def transpose(self, pattern: Pattern, *payloads: Array) -> tuple[Pattern, list[Array]]:
        """The one step that sends entries: each goes to the owner of its column."""
        local = self.local
        xp = self.xp
        comm = self._comm
        cuts = self._cuts[1]
        sent, fields = local.transpose(pattern, *payloads)
        fields.insert(0, sent.indices + self.own_rows(0).start)
        counts = np.diff(local.to_host(sent.offsets)[cuts]).tolist()
        lengths = comm.alltoall(sent.counts, np.diff(cuts).tolist())
        del sent
        fields = [self._exchanged(fields.pop(0), counts) for _ in range(len(fields))]

        # Each sender's entries come sorted by column, and its rows lie below the last one's.
        width = lengths.shape[0] // comm.size
        runs = xp.cumulative_sum(lengths, include_initial=True)
        columns = local.entry_rows(Pattern(runs, fields[0], (lengths.shape[0], 0)))
        columns %= max(width, 1)
        offsets, (rows, *moved) = local.group_by(columns, width, *fields)
        return local.narrowed_pattern(
            Pattern(offsets, rows, (width, int(self._cuts[0][-1])))
        ), moved

    def _exchanged(self, entries: Array, counts: list[int]) -> Array:
        if self.count(not isinstance(entries, Multiples)):
            return self._comm.alltoall(entries[:], counts)
        return replace(entries, codes=self._comm.alltoall(entries.codes, counts))

    def sampled_product(self, pattern: Pattern, U: Array, V: Array, *rest: Any, **more: Any) -> Any:
        return self.local.sampled_product(pattern, U, self.allgather(V), *rest, **more)

    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        return self.local.sampled_line(
            pattern, U, self.allgather(V), dU, self.allgather(dV), biased
        )

    def sparse_product(self, pattern: Pattern, values: Array, V: Array, biased: bool) -> Array:
        return self.local.sparse_product(pattern, values, self.allgather(V), biased)

    def centred_product(self, pattern: Pattern, entries: Centred, V: Array) -> Array:
        entries = entries._replace(column_biases=self.allgather(entries.column_biases))
        return self.local.centred_product(pattern, entries, self.allgather(V))

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        return self.local.solve_rows(self._with_all_others(systems))

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        return self.local.refine_rows(self._with_all_others(systems), steps)

    def noise_scales(self, *arguments: Any) -> tuple[Array, ...]:
        *columns, sums = self.local.noise_scales(*arguments)
        return *columns, self.allreduce(sums)

    def _with_all_others(self, systems: RowSystems) -> RowSystems:
        own = {name: x for name, x in vars(systems).items() if name.startswith("other")}
        return replace(systems, **{k: self.allgather(x) for k, x in own.items() if x is not None})

    def multiplier_update(self, *arguments: Any) -> tuple[Array, Array, Array]:
        target, multiplier, sums = self.local.multiplier_update(*arguments)
        return target, multiplier, self.allreduce(sums)
