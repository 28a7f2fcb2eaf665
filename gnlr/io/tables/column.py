"""The fields of a table, put together from its blocks or its files."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend import Compact, select_backend
from gnlr.backend.cpu.compact import Multiples, Runs, codes_of, with_codes
from gnlr.data.ids import Words
from gnlr.data.indexing import in_runs
from gnlr.data.times import in_whole_seconds
from gnlr.deferred import pl
from gnlr.io.tables.table import integers_or_text

_INTEGER = re.compile(r"-?\d+(\.0)?")
_ROOMY = 1 << 27  # numbers, beyond which a buffer grows by only half


def plain(field: Any) -> Any:
    """As an array, or a series of text."""
    return field.spelled() if isinstance(field, Words) else field[:]


def compact_triplets(fields: list[Any], value_count: int) -> list[Any]:
    """Each in the smallest form that loses nothing. Any fields after the values are times."""
    fields[0] = in_runs(fields[0])
    for k, field in enumerate(fields[2:], 2):
        if isinstance(field, np.ndarray) and field.dtype.kind == "f":
            fields[k] = _narrowed(field) if k < 2 + value_count else in_whole_seconds(field)
    return fields


def _narrowed(values: np.ndarray) -> Any:
    if isinstance(narrow := select_backend("cpu", 1).narrowed(values), Multiples):
        return replace(narrow, dtype=np.dtype(np.float32))
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if (single == values).all() else values


class Columns:
    def __init__(self, count: int = 0) -> None:
        self._columns = [_Column() for _ in range(count)]

    def extend(self, fields: list[Any]) -> None:
        """The arrays are taken over, and their list is emptied."""
        self._columns = self._columns or [_Column() for _ in fields]
        for column in self._columns if len(fields[0]) else ():
            column.extend(fields.pop(0))

    def whole(self) -> list[Any]:
        return [self._columns.pop(0).whole() for _ in range(len(self._columns))]


class _Column:
    """Numbers of one kind grow in one buffer, since joining pieces would hold them twice."""

    def __init__(self) -> None:
        self._parts: list[Any] = []
        self._like: Any = None  # the first piece that is in the buffer
        self._buffer: np.ndarray = np.zeros(0)
        self._length = 0

    def extend(self, piece: Any) -> None:
        numbers = codes_of(piece)
        if not isinstance(numbers, np.ndarray) or numbers.dtype.kind not in "iuf":
            self._end_part()
            self._parts.append(piece)
        elif self._length == 0 or (type(piece), piece.dtype) != (
            type(self._like),
            self._like.dtype,
        ):
            self._end_part()
            self._like, self._buffer, self._length = piece, numbers, len(numbers)
        else:
            start, self._length = self._length, self._length + len(piece)
            if self._length > len(self._buffer):
                # Room that is never written costs nothing, and NumPy asks for huge pages.
                room = self._length + max(min(7 * self._length, _ROOMY), self._length // 2)
                filled, self._buffer = self._buffer[:start], np.empty(room, numbers.dtype)
                self._buffer[:start] = filled
            self._buffer[start : self._length] = numbers

    def whole(self) -> Any:
        self._end_part()
        return _joined(self._parts)

    def _end_part(self) -> None:
        if self._length:
            filled, like = self._buffer[: self._length], self._like
            self._parts.append(with_codes(like, filled))
            self._like, self._length = None, 0


def _joined_runs(parts: list[Runs]) -> Runs:
    firsts = np.cumulative_sum([len(part) for part in parts], include_initial=True)
    heads = np.concat([part.heads for part in parts])
    starts = np.concat(
        [part.starts[:-1] + first for part, first in zip(parts, firsts, strict=False)]
    )
    is_new = np.append(True, heads[1:] != heads[:-1])
    return Runs(heads[is_new], np.append(starts[is_new], firsts[-1]))


def _joined(parts: list[Any]) -> Any:
    """Ids are integers only if those of every part are."""
    if len(parts) == 1 and isinstance(parts[0], np.ndarray | Compact):
        return parts[0]
    if parts and all(isinstance(x, Runs) and x.dtype == parts[0].dtype for x in parts):
        return _joined_runs(parts)
    is_words = len(parts) == 1 and isinstance(parts[0], Words)
    if is_words and not all(map(_INTEGER.fullmatch, parts[0].words)):
        return parts[0]
    parts = [plain(part) for part in parts]
    kinds = {part.dtype.kind if isinstance(part, np.ndarray) else "text" for part in parts}
    if "text" not in kinds and kinds != {"i", "u"}:  # NumPy would join those as floats
        return np.concatenate(parts or [np.zeros(0, np.int32)])
    text = pl.concat([pl.Series("id", part).cast(pl.String) for part in parts])
    if text.head(1).str.ends_with(".0").all() and text.str.contains(r"^-?\d+\.0$").all():
        # Integers that passed through a column of floats, as they do in pandas.
        whole = integers_or_text(text.str.strip_suffix(".0"), pl.Int64)
        return whole if isinstance(whole, np.ndarray) else text
    return integers_or_text(text, pl.UInt64)
