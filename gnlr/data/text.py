"""Arrays of text, whose cost follows the total length.

NumPy gives every string the room of the longest, and drops any NUL at its end. Where that would
matter, the array holds objects instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

_SHORT = 64  # letters
_MOST_WASTE = 4  # the length of the longest word, over the mean length


def is_text(array: Any) -> bool:
    return array.dtype.kind in "UO"


def text_array(words: Sequence[str]) -> np.ndarray:
    lengths = np.fromiter(map(len, words), np.int64, len(words))
    longest = lengths.max(initial=1)
    total = lengths.sum()
    if longest <= _SHORT or longest * len(words) <= _MOST_WASTE * total:
        array = np.array(words, f"U{longest}")
        if np.strings.str_len(array).sum() == total:
            return array
    return np.fromiter(words, object, len(words))


def as_text(array: np.ndarray) -> np.ndarray:
    """Integers are spelled out."""
    if is_text(array):
        return array
    ends = (array.min(), array.max()) if array.size else ()
    return array.astype(f"U{max((len(str(end)) for end in ends), default=1)}")


def concatenated(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Of vectors of text or integers, as text."""
    arrays = list(map(as_text, arrays))
    widths = {each.itemsize for each in arrays}
    if all(x.dtype.kind == "U" for x in arrays) and (len(widths) == 1 or max(widths) <= 4 * _SHORT):
        return np.concat(arrays)
    return text_array([word for each in arrays for word in each.tolist()])


def fitted_to(words: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """In so many letters each, and whether each is still whole."""
    cut = words.astype(f"U{width}", copy=False)
    return cut, np.asarray(
        np.strings.str_len(words) <= width if words.dtype.kind == "U" else cut == words
    )


def packed(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their UTF-8 end to end, and the number of letters in each."""
    text = "".join(words).encode(errors="surrogatepass")
    return np.frombuffer(text, np.uint8), np.fromiter(map(len, words), np.int64, len(words))


def unpacked(content: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    text = content.tobytes().decode(errors="surrogatepass")
    ends = np.cumsum(lengths).tolist()
    if (lengths < 0).any() or lengths.sum() != len(text):
        raise ValueError("the lengths of its words do not fit their text")
    return np.fromiter(map(text.__getitem__, map(slice, [0, *ends], ends)), object, len(ends))
