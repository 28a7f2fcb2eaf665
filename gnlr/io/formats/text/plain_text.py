"""A short cut for plain text, through kernels/cpu/indexing/parse.hpp."""

import contextlib
from typing import Any

import numpy as np

from gnlr.backend.threads import thread_count
from gnlr.io.deferred import pl
from gnlr.io.tables.table import integers_or_text

_NUMBERS = np.int32, np.int32, np.float64


class PlainParser:
    """For the blocks of one file. Once a side's ids are seen to be words, they are numbered."""

    def __init__(self, separator: str, width: int) -> None:
        self._separator, self._width, self._cpu = separator, width, None
        self.letters = "rc"  # capitals for words
        with contextlib.suppress(ImportError):
            import gnlr.backend._cpu as cpu

            self._cpu = cpu.Cpu("portable", thread_count(None))
            self._words = cpu.Vocabulary(), cpu.Vocabulary()

    def parse(self, block: bytes, fields: list[int]) -> list[np.ndarray] | None:
        """The ids and any values. None asks for the long way: the text is not plain."""
        for letters in ("rc", "Rc", "rC", "RC"):
            if all(new <= old for new, old in zip(letters, self.letters, strict=True)):
                found = self._parsed(block, dict(zip(fields, letters + "v", strict=False)))
                if found is not None:
                    self.letters = letters
                    return found[: len(fields)]
        return None

    def numbers(self, block: bytes, field: int) -> np.ndarray | None:
        found = self._parsed(block, {field: "v"})
        return found and found[2]  # type: ignore[return-value]

    def ids(self, side: int, numbers: np.ndarray) -> Any:
        """From the numbers of words. Text stays numbered, as an Enum."""
        text = self._words[side].words().decode()
        words = pl.Series([text[:-1]]).str.split("\n").explode().str.strip_chars()
        if isinstance(ids := integers_or_text(words, pl.Int64), np.ndarray):
            return ids[numbers]
        return words.cast(pl.Enum(words.unique().sort())).gather(pl.Series(numbers.view(np.uint32)))

    def _parsed(self, block: bytes, letters: dict[int, str]) -> list[np.ndarray] | None:
        if self._cpu is None:
            return None
        roles = "".join(letters.get(field, "-") for field in range(self._width))
        # Pages that are never written cost nothing.
        fields = [np.empty(len(block) // 4, dtype) for dtype in _NUMBERS]
        text = np.frombuffer(block, np.uint8)
        count = self._cpu.parse_triplets(text, self._separator, roles, *fields, *self._words)
        return None if count < 0 else [field[:count].copy() for field in fields]
