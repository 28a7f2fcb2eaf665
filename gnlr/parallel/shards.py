"""Dealing the observed cells out to a team, in runs of rows that have about as many each."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gnlr.backend import Backend, Pattern, backend_of, on_host, select_backend
from gnlr.backend.base import T
from gnlr.data.ids import encode, locate, united
from gnlr.data.observations import Observations, as_numbers
from gnlr.errors import NoData
from gnlr.parallel.team import Team

Triplets = list[Any]  # row ids, column ids and values. To save memory, it is emptied on use


class Share(Observations):
    """One member's cells, with the ids and shape of the whole. Each member gives what it has.

    Of a cell that several members give, the "last" is that of the last member.
    """

    def __init__(
        self, team: Team, given: Observations | Triplets | None, duplicates: str = "last"
    ) -> None:
        self._team, host = team, select_backend("cpu")
        home = backend_of(given._values) if isinstance(given, Observations) else host
        own_ids, fields, precision = _unpacked(given, host)
        kinds = team.each((precision, [field.dtype for field in fields[2:]]))
        kinds = [each for each in kinds if each[0] is not None]
        if not kinds:
            raise NoData("the data is empty: no process has any observed values")
        self._dtype = np.result_type(*(each[0] for each in kinds))
        fields[2] = fields[2].astype(np.result_type(*(each[1][0] for each in kinds)), copy=False)
        if weighted := [each[1][1] for each in kinds if each[1][1:]]:
            weights = fields.pop() if fields[3:] else np.ones(len(fields[2]))
            fields.append(weights.astype(np.result_type(*weighted), copy=False))

        ids, self._cuts = [], []
        for side in (0, 1):
            ids.append(united(_in_turn(team, own_ids[side])))
            fields[side] = locate(ids[side], own_ids[side]).astype(np.int32)[fields[side]]
            self._cuts.append(_even_cuts(team, host.group_by(fields[side], len(ids[side]))[0]))
        self._row_ids, self._col_ids = (i if i.dtype.kind == "U" else home.asarray(i) for i in ids)
        self._own = slice(*self._cuts[0][team.index :][:2].tolist())

        owners = np.repeat(np.arange(team.size, dtype=np.int32), np.diff(self._cuts[0]))[fields[0]]
        for k in range(len(fields)):
            offsets, (fields[k],) = host.group_by(owners, team.size, fields[k])
            fields[k] = home.asarray(team.exchange(fields[k], np.diff(offsets).tolist()))
        del owners
        fields[0] -= self._own.start
        self._index(home, fields, (self._own.stop - self._own.start, len(ids[1])), duplicates)

    def _whole_pattern(self) -> Pattern:
        """That of all the shares, on the host. Its indices stay with their members."""
        team, pattern = self._team, self._pattern
        team.release()
        offsets = np.cumulative_sum(team.concat(on_host(pattern.counts)), include_initial=True)
        return Pattern(offsets, team.expose(on_host(pattern.indices)), self.shape)


def _unpacked(
    given: Observations | Triplets | None, host: Backend
) -> tuple[list[np.ndarray], list[np.ndarray], Any]:
    """The ids of both sides; positions among them, values and any weights; and the precision."""
    if given is None:
        nothing = np.zeros(0, np.int32)
        return [nothing, nothing], [nothing, nothing, nothing], None
    if isinstance(given, Observations):
        rows = backend_of(given._values).entry_rows(given._pattern)
        fields = [rows, given._pattern.indices, given._values, given._weights]
        own_ids = [on_host(given._row_ids), on_host(given._col_ids)]
        return own_ids, [on_host(field) for field in fields if field is not None], given._dtype
    (row_ids, rows), (col_ids, cols) = (encode(name, given.pop(0)) for name in ("rows", "cols"))
    values, precision = as_numbers("values", given.pop(), host)
    return [row_ids, col_ids], [rows, cols, values], precision


def _in_turn(team: Team, thing: T) -> Iterator[T]:
    """Like `team.each`, but never holds them all at once."""
    for member in range(team.size):
        yield team.each([thing] if member == team.index else [])[member][0]


def _even_cuts(team: Team, offsets: np.ndarray) -> np.ndarray:
    """Where each member's groups start, given the offsets of the groups in its entries so far."""
    offsets = sum(_in_turn(team, offsets), np.zeros_like(offsets))
    middles = (offsets[:-1] + offsets[1:]) / 2
    starts = np.searchsorted(middles, offsets[-1] * np.arange(team.size) / team.size)
    return np.append(starts, len(middles))
