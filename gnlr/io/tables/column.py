"""The fields of a table, put together from its blocks or its files."""

from __future__ import annotations

from typing import Any

import numpy as np

from gnlr.io.deferred import pl
from gnlr.io.tables.table import integers_or_text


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
    """Numbers of one type grow in one buffer, since joining pieces would hold them twice."""

    def __init__(self) -> None:
        self._runs: list[Any] = []
        self._buffer, self._length = np.zeros(0, np.int32), 0

    def extend(self, piece: np.ndarray | pl.Series) -> None:
        if not isinstance(piece, np.ndarray) or piece.dtype.kind not in "iuf":
            self._end_run()
            self._runs.append(piece)
        elif self._length == 0 or piece.dtype != self._buffer.dtype:
            self._end_run()
            self._buffer, self._length = piece, len(piece)
        else:
            start, self._length = self._length, self._length + len(piece)
            if self._length > len(self._buffer):
                # Room that is never written costs nothing, and NumPy asks for huge pages.
                filled, self._buffer = self._buffer[:start], np.empty(2 * self._length, piece.dtype)
                self._buffer[:start] = filled
            self._buffer[start : self._length] = piece

    def whole(self) -> Any:
        self._end_run()
        return _joined(self._runs)

    def _end_run(self) -> None:
        if self._length:
            self._runs.append(self._buffer[: self._length])
            self._length = 0


def _joined(parts: list[Any]) -> Any:
    """Ids are integers only if those of every part are."""
    if len(parts) == 1 and isinstance(parts[0], np.ndarray):
        return parts[0]
    if len(parts) == 1 and isinstance(parts[0].dtype, pl.Enum):
        words = parts[0].dtype.categories
        if not (words.str.contains(r"^-?\d+(\.0)?$")).all():
            return parts[0]
    kinds = {part.dtype.kind if isinstance(part, np.ndarray) else "text" for part in parts}
    if "text" not in kinds and kinds != {"i", "u"}:  # NumPy would join those as floats
        return np.concatenate(parts or [np.zeros(0, np.int32)])
    text = pl.concat([pl.Series("id", part).cast(pl.String) for part in parts])
    if text.head(1).str.ends_with(".0").all() and text.str.contains(r"^-?\d+\.0$").all():
        # Integers that passed through a column of floats, as they do in pandas.
        whole = integers_or_text(text.str.strip_suffix(".0"), pl.Int64)
        return whole if isinstance(whole, np.ndarray) else text
    return integers_or_text(text, pl.UInt64)
