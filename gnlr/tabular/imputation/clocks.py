"""Columns of dates or durations, which inform the fills as numbers do."""

import contextlib
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.data.times import as_seconds, looks_like_a_date
from gnlr.errors import InputError
from gnlr.tabular.imputation.categories import Labels
from gnlr.tabular.imputation.table import MixedTable

_FEWEST_LEVELS = 33  # with fewer, each is a category


class Clock(NamedTuple):
    position: int  # among the columns of text
    centre: float
    spread: float


def clocks_of(table: MixedTable, skipped: set[int]) -> list[Clock]:
    clocks = []
    for position, text in enumerate(table.texts):
        if position not in skipped and len(text.levels) >= _FEWEST_LEVELS:
            seconds = _seconds(text)
            seconds = seconds[~np.isnan(seconds)]
            if len(seconds) and seconds.std():
                clocks.append(Clock(position, float(seconds.mean()), float(seconds.std())))
    return clocks


def clock_codes(clocks: Sequence[Clock], table: MixedTable) -> np.ndarray:
    """Give a standardised column for each clock."""
    columns = [(_seconds(table.texts[k]) - centre) / spread for k, centre, spread in clocks]
    return np.column_stack([np.zeros((len(table.numbers), 0)), *columns])


def _seconds(text: Labels) -> np.ndarray:
    """They are all NaN if the column is neither of dates nor of durations."""
    levels = text.levels
    seconds = np.full(len(levels) + 1, np.nan)
    first = next(iter(levels), None)
    if isinstance(first, datetime.timedelta):
        seconds[:-1] = [getattr(x, "total_seconds", lambda: np.nan)() for x in levels]
    elif isinstance(first, datetime.date) or looks_like_a_date(str(first)):
        with contextlib.suppress(InputError):
            seconds[:-1] = as_seconds("the dates", np.fromiter(levels, object), allow_gaps=True)
    return seconds[text.codes]
