"""A short cut for plain text, through kernels/cpu/indexing/parse.hpp."""

import contextlib
import itertools
import re
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gnlr.backend.threads import thread_count
from gnlr.data.ids import Words
from gnlr.data.text import text_array
from gnlr.deferred import pl
from gnlr.io.tables.table import NO_IDS, integers_or_text

_NO_NUMBER = re.compile(r"(?m)^(?!-?\d+(?:\.0)?$).+")
_NUMBERS = np.int32, np.int32, np.float64, np.float64


class PlainParser:
    """For the blocks of one file. Once a side's ids are seen to be words, they are numbered."""

    def __init__(self, separator: str, width: int) -> None:
        self._separator, self._width, self._cpu = separator, width, None
        self.letters = "rc"  # capitals for words
        self._numbered = [0, 1]  # the sides that have shown no true word
        self._using_words = threading.Lock()
        self._room: list[np.ndarray] = []
        with contextlib.suppress(ImportError):
            import gnlr.backend._cpu as cpu

            # With integers the caller has as much to do as the parser, and so needs a core.
            threads = thread_count(None)
            self._cpu = [cpu.Cpu("portable", count) for count in (max(threads - 1, 1), threads)]
            self._words = cpu.Vocabulary(), cpu.Vocabulary()

    def each_parsed(
        self, blocks: Iterator[bytes], fields: list[int], time: int | None
    ) -> Iterator[tuple[bytes, list[Any] | None, str]]:
        """Each block, its `parse` and its letters. The next is parsed meanwhile."""

        def parsed(block: bytes) -> tuple[bytes, list[Any] | None, str]:
            return block, self.parse(block, fields, time), self.letters

        first = list(itertools.islice(blocks, 2))
        if len(first) < 2 or thread_count(None) == 1:
            yield from map(parsed, itertools.chain(first, blocks))
            return
        with ThreadPoolExecutor(1) as helper:
            coming = deque(helper.submit(parsed, first.pop(0)) for _ in range(2))
            for block in blocks:
                coming.append(helper.submit(parsed, block))
                yield coming.popleft().result()
            yield from (each.result() for each in coming)

    def parse(self, block: bytes, fields: list[int], time: int | None = None) -> list[Any] | None:
        """The ids, any values and any times. None asks for the long way: the text is not plain."""
        if self._cpu is None or time in fields:
            return None
        if not self._room or len(self._room[0]) < len(block) // 4:  # unwritten pages cost nothing
            self._room = [np.empty(len(block) // 3, dtype) for dtype in _NUMBERS]
        found, text = self._room, np.frombuffer(block, np.uint8)
        for letters in ("rc", "Rc", "rC", "RC"):
            if any(new > old for new, old in zip(letters, self.letters, strict=True)):
                continue
            known = {time: "t"} | dict(zip(fields, letters + "v", strict=False))
            roles = "".join(known.get(field, "-") for field in range(self._width))
            with self._using_words:
                cpu = self._cpu[letters != "rc"]
                count = cpu.parse_triplets(text, self._separator, roles, *found, *self._words)
            if count >= 0 and self._has_absent_ids(letters):
                return None
            if count >= 0:
                self.letters = letters
                wanted = found[: len(fields)] + found[3:] * (time is not None)
                return [field[:count].copy() for field in wanted]
        return None

    def _has_absent_ids(self, letters: str) -> bool:
        """Whether a side's only words are such as NA, which the long way leaves out."""
        for side in [side for side in self._numbered if letters[side].isupper()]:
            with self._using_words:
                text = self._words[side].words().decode()
            words = {found[0].strip().lower() for found in _NO_NUMBER.finditer(text)}
            if not words <= set(NO_IDS):
                self._numbered.remove(side)
            elif words:
                return True
        return False

    def ids(self, side: int, numbers: Any) -> Any:
        """From the numbers of words."""
        with self._using_words:
            text = self._words[side].words().decode()
        words = [word.strip() for word in text[:-1].split("\n")]
        is_numeric = all(
            word.lstrip("-").isdecimal() for word in words
        )  # else Polars is not needed
        ids = is_numeric and integers_or_text(pl.Series(words), pl.Int64)
        return ids[numbers[:]] if isinstance(ids, np.ndarray) else Words(text_array(words), numbers)
