"""Dealing the observed cells out, in runs of rows that have about as many each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, on_host, select_backend
from gnlr.backend.arrays import T
from gnlr.backend.cpu.compact import Multiples, codes_of
from gnlr.data.cells import UNSTATED, Cells, Triplets, first_repeat, indexed, merged, report_repeats
from gnlr.data.ids import encode, locate, united
from gnlr.data.numbers import as_numbers
from gnlr.data.text import is_text
from gnlr.data.times import as_seconds
from gnlr.errors import InputError, NoData
from gnlr.parallel.backend import distributed
from gnlr.parallel.collectives import Collectives


class Shard(NamedTuple):
    """What one process's cells, which have only its own rows, know of the others."""

    comm: Collectives
    row_ids: Array  # of all the shards
    cuts: list[np.ndarray]  # where each process's rows start, and its columns

    def backend(self, local: Backend) -> Backend:
        return distributed(local, self.comm, self.cuts)

    def whole_pattern(self, pattern: Pattern) -> Pattern:
        """That of all the shards, on the host. Its indices stay with their processes."""
        comm = self.comm
        shape = (len(self.row_ids), pattern.shape[1])
        comm.release()
        counts = comm.allgather_rows(on_host(pattern.counts))
        offsets = np.cumulative_sum(counts, include_initial=True)
        return Pattern(offsets, comm.expose(on_host(pattern.indices)[:]), shape)

    def whole_vector(self, vector: Array) -> Any:
        """Expose something that each cell has, in the order of the whole pattern."""
        vector = on_host(vector)
        form = (vector.step, vector.codes.dtype) if isinstance(vector, Multiples) else None
        forms = {each for each, size in self.comm.allgather((form, len(vector))) if size}
        if len(forms) > 1 or None in forms:
            return self.comm.expose(vector[:])
        step, kind = forms.pop()  # type: ignore[misc]
        return Multiples(self.comm.expose(codes_of(vector).astype(kind)), step, vector.dtype)


def deal(
    comm: Collectives,
    given: Cells | Triplets | None,
    duplicates: str = "last",
    timed: bool = False,
) -> Cells:
    """Each process gives what it has. Of a cell that several give, the "last" is the last one's.

    `timed` says that triplets end with times.
    """
    host = select_backend("cpu")
    if isinstance(given, Cells) and given.repeats and duplicates == "sum":
        given = given.events if given.repeats.rule in ("sum", UNSTATED) else given
    data_backend = given.backend if isinstance(given, Cells) else host
    times = given.times if isinstance(given, Cells) else given.pop() if given and timed else None
    own_ids, fields, precision = _unpacked(given, host)
    timings = set(comm.allgather(None if precision is None else times is not None))
    if {True, False} <= timings:
        raise InputError("the data of some processes has times, and that of others has none")
    kinds = comm.allgather((precision, [field.dtype for field in fields[2:]]))
    kinds = [each for each in kinds if each[0] is not None]
    if not kinds:
        raise NoData("the data is empty: no process has any observed values")
    fields[2] = fields[2].astype(np.result_type(*(each[1][0] for each in kinds)), copy=False)
    weighted = [each[1][1] for each in kinds if each[1][1:]]
    if weighted:
        weights = fields.pop() if fields[3:] else np.ones(len(fields[2]))
        fields.append(weights.astype(np.result_type(*weighted), copy=False))
    timed = True in timings
    if timed:
        fields.append(np.zeros(0) if times is None else as_seconds("the times", times)[:])

    ids = []
    cuts = []
    for side in (0, 1):
        ids.append(united(_in_turn(comm, own_ids[side])))
        fields[side] = locate(ids[side], own_ids[side]).astype(np.int32)[fields[side]]
        cuts.append(_even_cuts(comm, host.group_by(fields[side], len(ids[side]))[0]))
    row_ids, col_ids = (i if is_text(i) else data_backend.asarray(i) for i in ids)
    first, end = cuts[0][comm.rank :][:2].tolist()

    owners = np.repeat(np.arange(comm.size, dtype=np.int32), np.diff(cuts[0]))[fields[0]]
    for k in range(len(fields)):
        offsets, (fields[k],) = host.group_by(owners, comm.size, fields[k])
        fields[k] = data_backend.asarray(comm.alltoall(fields[k], np.diff(offsets).tolist()))
    del owners
    fields[0] -= first
    dtype = np.result_type(*(each[0] for each in kinds))
    cells, repeats = indexed(data_backend, row_ids[first:end], col_ids, fields, dtype, timed)
    everyones = comm.allgather((repeats.shape[0], first_repeat(cells, repeats)))
    counts, examples = zip(*everyones, strict=True)
    report_repeats(sum(counts), next(filter(None, examples), None), duplicates)
    shard = Shard(comm, row_ids, cuts) if comm.size > 1 else None
    tables = [x for x in comm.allgather(given.labels if isinstance(given, Cells) else ()) if x]
    labels = (
        x[0]._replace(ids=np.concat([each.ids for each in x])) for x in zip(*tables, strict=True)
    )
    return replace(merged(cells, repeats, duplicates), shard=shard, labels=tuple(labels))


def _unpacked(
    given: Cells | Triplets | None, host: Backend
) -> tuple[list[np.ndarray], list[np.ndarray], Any]:
    """The ids of both sides; positions among them, values and any weights; and the precision."""
    if given is None:
        nothing = np.zeros(0, np.int32)
        return [nothing, nothing], [nothing, nothing, nothing], None
    if isinstance(given, Cells):
        rows = given.backend.entry_rows(given.pattern)
        fields = [rows, given.pattern.indices, given.values, given.weights]
        own_ids = [on_host(given.row_ids), on_host(given.col_ids)]
        return own_ids, [on_host(field)[:] for field in fields if field is not None], given.dtype
    (row_ids, rows), (col_ids, cols) = (encode(name, given.pop(0)) for name in ("rows", "cols"))
    values, precision = as_numbers("values", given.pop(), host)
    return [row_ids, col_ids], [rows, cols, values[:]], precision


def _in_turn(comm: Collectives, thing: T) -> Iterator[T]:
    """Like `comm.allgather`, but never holds them all at once."""
    for process in range(comm.size):
        yield comm.allgather([thing] if process == comm.rank else [])[process][0]


def _even_cuts(comm: Collectives, offsets: np.ndarray) -> np.ndarray:
    """Where each process's groups start, given the offsets of the groups in its entries so far."""
    offsets = sum(_in_turn(comm, offsets), np.zeros_like(offsets))
    middles = (offsets[:-1] + offsets[1:]) / 2
    starts = np.searchsorted(middles, offsets[-1] * np.arange(comm.size) / comm.size)
    return np.append(starts, [len(middles)])
