"""The fields of a table, put together from its blocks or its files."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gnlr.backend import Compact, select_backend
from gnlr.backend.cpu.compact import Multiples, Runs, codes_of, with_codes
from gnlr.data.ids import Words
from gnlr.data.indexing import in_runs
from gnlr.data.text import text_array
from gnlr.data.times import in_whole_seconds
from gnlr.io.tables import arrow

_ROOMY = 1 << 27  # numbers, beyond which a buffer grows by only half
_FEWEST_UNIFIED = 1 << 20  # cells of text


def as_words(field: Any) -> Any:
    """An Arrow dictionary becomes `Words`, and anything else stays as it is."""
    if not isinstance(field, pa.DictionaryArray):
        return field
    return Words(text_array(field.dictionary.to_pylist()), arrow.to_numpy(field.indices))


def compact_triplets(fields: list[Any], value_count: int) -> list[Any]:
    """Each in the smallest form that loses nothing. Any fields after the values are times."""
    fields[0] = in_runs(fields[0])
    for k, field in enumerate(fields[2:], 2):
        if isinstance(field, np.ndarray) and field.dtype.kind == "f":
            is_value = k < 2 + value_count
            fields[k] = _narrowed(field) if is_value else in_whole_seconds(field)
    return fields


def _narrowed(values: np.ndarray) -> Any:
    narrow = select_backend("cpu", 1).narrowed(values)
    if isinstance(narrow, Multiples):
        return replace(narrow, dtype=np.dtype(np.float32))
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if (single == values).all() else values


class Columns:
    """A column is of numbers only if all its pieces are, and otherwise of `Words`."""

    def __init__(self, count: int = 0) -> None:
        self._columns: list[_Numbers | _Text] = [_Numbers() for _ in range(count)]

    def extend(self, fields: list[Any]) -> None:
        """The arrays are taken over, and their list is emptied."""
        self._columns = self._columns or [_Numbers() for _ in fields]
        if not len(fields[0]):
            return
        for k, column in enumerate(self._columns):
            piece = fields.pop(0)
            if isinstance(column, _Numbers) and not column.takes(piece):
                self._columns[k] = _Text(column.whole())
            self._columns[k].extend(piece)

    def whole(self) -> list[Any]:
        return [self._columns.pop(0).whole() for _ in range(len(self._columns))]


class _Numbers:
    """Numbers of one kind grow in one buffer, since joining pieces would hold them twice."""

    def __init__(self) -> None:
        self._parts: list[Any] = []
        self._kinds: set[str] = set()
        self._like: Any = None  # the first piece that is in the buffer
        self._buffer: np.ndarray = np.zeros(0)
        self._length = 0

    def takes(self, piece: Any) -> bool:
        """NumPy would join signed and unsigned integers as floats."""
        is_numeric = isinstance(piece, np.ndarray | Compact)
        return is_numeric and self._kinds | {piece.dtype.kind} != {"i", "u"}

    def extend(self, piece: Any) -> None:
        self._kinds.add(piece.dtype.kind)
        numbers = codes_of(piece)
        if not isinstance(numbers, np.ndarray):
            self._end_part()
            self._parts.append(piece)
        elif type(piece) is type(self._like) and piece.dtype == self._like.dtype:
            self._append(numbers)
        else:
            self._end_part()
            self._like = piece
            self._buffer = numbers
            self._length = len(numbers)

    def whole(self) -> Any:
        self._end_part()
        parts = self._parts
        if len(parts) == 1:
            return parts[0]
        if parts and all(isinstance(x, Runs) and x.dtype == parts[0].dtype for x in parts):
            return _joined_runs(parts)
        return np.concat([part[:] for part in parts] or [np.zeros(0, np.int32)])

    def _append(self, numbers: np.ndarray) -> None:
        start = self._length
        self._length += len(numbers)
        if self._length > len(self._buffer):
            # Room that is never written costs nothing, and NumPy asks for huge pages.
            spare = max(min(7 * self._length, _ROOMY), self._length // 2)
            filled = self._buffer[:start]
            self._buffer = np.empty(self._length + spare, numbers.dtype)
            self._buffer[:start] = filled
        self._buffer[start : self._length] = numbers

    def _end_part(self) -> None:
        if self._like is not None:
            self._parts.append(with_codes(self._like, self._buffer[: self._length]))
            self._like = None


class _Text:
    """Each piece has its own dictionary. From time to time they are unified, to save memory."""

    def __init__(self, numbers_so_far: Any) -> None:
        self._words = pa.nulls(0, arrow.TEXT)
        self._places = _Numbers()  # of each cell, among the words
        self._pending: list[pa.DictionaryArray] = []
        if len(numbers_so_far):
            self.extend(numbers_so_far)

    def extend(self, piece: Any) -> None:
        if isinstance(piece, Words):
            piece = pa.DictionaryArray.from_arrays(piece.numbers[:], arrow.from_numpy(piece.words))
        elif not isinstance(piece, pa.DictionaryArray):
            piece = arrow.spelled(arrow.from_numpy(piece[:])).dictionary_encode()
        self._pending.append(piece)
        if sum(map(len, self._pending)) > max(_FEWEST_UNIFIED, len(self._words)):
            self._unify()

    def whole(self) -> Any:
        """Words that are all integers become so, also if they passed through floats in pandas."""
        self._unify()
        words = self._words
        places = self._places.whole()
        if words[0].as_py().endswith(".0") and arrow.matches(words, r"^-?\d+\.0$").all():
            integers = arrow.integers_or_text(arrow.replaced(words, r"\.0$", ""), pa.int64())
        else:
            integers = arrow.integers_or_text(words, pa.uint64())
        if isinstance(integers, np.ndarray):
            return integers[places[:]]
        return Words(text_array(words.to_pylist()), places)

    def _unify(self) -> None:
        dictionaries = [self._words, *(piece.dictionary for piece in self._pending)]
        unified = pa.concat_arrays(dictionaries).dictionary_encode()
        new_places = arrow.to_numpy(unified.indices)[len(self._words) :]
        for piece in self._pending:
            self._places.extend(in_runs(new_places.take(arrow.to_numpy(piece.indices))))
            new_places = new_places[len(piece.dictionary) :]
        self._words = unified.dictionary
        self._pending.clear()


def _joined_runs(parts: list[Runs]) -> Runs:
    firsts = np.cumulative_sum([len(part) for part in parts], include_initial=True)
    heads = np.concat([part.heads for part in parts])
    starts = np.concat(
        [part.starts[:-1] + first for part, first in zip(parts, firsts, strict=False)]
    )
    is_new = np.append(True, heads[1:] != heads[:-1])
    return Runs(heads[is_new], np.append(starts[is_new], firsts[-1]))
