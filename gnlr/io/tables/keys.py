"""Columns of numbers that name the rows of a table, and measure nothing."""

import re

import numpy as np

from gnlr.io.tables.evidence import words_of

_INDEX = re.compile(r"(?i)unnamed: 0|index|row(id|name)?s?|(patient|subject|user|sample|case)id")
_ID_WORDS = "id", "uuid", "idx"
_FEWEST_STEPS = 10


def is_id(name: str, numbers: np.ndarray) -> bool:
    """It is named as one, and its numbers are whole."""
    is_named = _INDEX.fullmatch(name.strip()) or "".join(words_of(name)[-1:]) in _ID_WORDS
    return bool(is_named) and not np.nansum(numbers % 1)


def labels_rows(name: str, numbers: np.ndarray, is_first: bool) -> bool:
    """It is an id or, if it comes first, an axis in even steps, such as wavelengths or years."""
    if is_id(name, numbers):
        return True
    if not is_first or len(numbers) <= _FEWEST_STEPS:
        return False
    steps = np.diff(numbers)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.05, atol=0))
