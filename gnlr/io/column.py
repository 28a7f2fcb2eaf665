"""One field of a table, put together from its blocks or its files."""

from typing import Any

import numpy as np
import polars as pl

from gnlr.io.table import integers_or_text


class Column:
    """Numbers of one type grow in one buffer, since joining pieces would hold them twice."""

    def __init__(self) -> None:
        self._runs: list[Any] = []
        self._buffer, self._dtype = bytearray(), np.dtype(np.int32)

    def extend(self, piece: np.ndarray | pl.Series) -> None:
        if not isinstance(piece, np.ndarray) or piece.dtype.kind not in "iuf":
            self._end_run()
            self._runs.append(piece)
            return
        if piece.dtype != self._dtype:
            self._end_run()
            self._dtype = piece.dtype
        self._buffer += np.ascontiguousarray(piece).data

    def whole(self) -> Any:
        self._end_run()
        return joined_field(self._runs)

    def _end_run(self) -> None:
        if self._buffer:
            self._runs.append(np.frombuffer(self._buffer, self._dtype))
            self._buffer = bytearray()


def joined_field(parts: list[Any]) -> Any:
    """Ids are integers only if those of every part are."""
    if len(parts) == 1 and isinstance(parts[0], np.ndarray):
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
