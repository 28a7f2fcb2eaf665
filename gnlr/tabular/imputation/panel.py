"""Which column names the units of a table, and which give the order of its rows.

Names and types only nominate a column. It is taken if the values bear it out.
"""

import datetime
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import sorted_set
from gnlr.data.times import as_seconds, looks_like_a_date
from gnlr.errors import InputError, warn
from gnlr.io.tables.evidence import KEY, ROW, TIME, named_role, words_of
from gnlr.tabular.imputation.categories import is_category, scale_sums
from gnlr.tabular.imputation.normal import column_scales
from gnlr.tabular.imputation.table import MixedTable, numbered_runs

# From the coarsest to the finest.
_PERIODS = "year quarter month week date day wave round visit period hour minute second time step t"
_YEAR_FIRST = re.compile(r"(\d{4})\W?[A-Z]?(\d\d?)")  # as 2024-03 and 2024Q1 are
_MOST_TRIED = 12  # columns
_MOST_JUDGED = 24  # columns
_FAVOUR = 0.85  # how much smoother an arrangement counts, for each column that it explains
_NEARLY_ALL = 0.9
_JUMP = 3.0  # of the squared change between two units, over that within one
_PAUSE = 20  # usual steps of time, beyond which a row does not follow on
_FEWEST_UNITS = 8


class Panel(NamedTuple):
    """Columns are counted as in `MixedTable`."""

    ordered: bool = False
    unit: int | None = None
    times: tuple[int, ...] = ()
    is_named: bool = False  # whether the user named the unit

    def arranged(self, table: MixedTable) -> tuple[MixedTable, np.ndarray | None]:
        """In order, with its chains, and any numbered units as one more text; and that order."""
        length, numeric = table.numbers.shape
        units = np.zeros(length, int)
        if self.unit is not None:
            labels = table.labels(self.unit)
            units = labels.codes
            if self.is_named and (units < 0).any():
                raise InputError(
                    f"the group {table.names[self.unit]!r} has {np.sum(units < 0):,} gaps, but "
                    "every row must name its unit"
                )
            table = table._replace(texts=[*table.texts, *[labels] * (self.unit < numeric)])
        if not self.ordered:
            return table, None
        keys = [key for k in self.times if (key := _moments(table, k)) is not None]
        if len(keys) < len(self.times):
            warn(f"the times in {table.names[self.times[0]]!r} cannot be read, and are not used")
        order, chains = _order_and_chains(units, keys)
        table = table._replace(moments=keys[0] if len(keys) == 1 else None)
        if (np.diff(order) > 0).all():
            return table._replace(chains=chains), None
        return table.rows(order)._replace(chains=chains), order

    def unit_text(self, arranged: MixedTable) -> int | None:
        """Where the units are among its texts."""
        if self.unit is None:
            return None
        numeric = arranged.numbers.shape[1]
        if self.unit >= numeric:
            return self.unit - numeric
        return len(arranged.texts) - 1


def notice(table: MixedTable, ordered: bool, group: int | None) -> Panel:
    if not ordered:
        unit = _numbered_unit(table) if group is None else group
        return Panel(False, unit, is_named=group is not None)
    keys = {k: key for k in _named_or_dated(table) if (key := _moments(table, k)) is not None}
    dates = [k for k in keys if _are_dates(table, k)]
    periods = sorted(keys.keys() - dates, key=lambda k: _period(table.names[k]))
    clocks = [(), *((k,) for k in dates), *((k, *periods) for k in dates if periods)]
    clocks += [*((k,) for k in periods), *[tuple(periods)] * (len(periods) > 1)]
    units = [group] if group is not None else [None, *_possible_units(table, set(keys))]
    judged = [k for k in range(table.numbers.shape[1]) if k not in keys]
    is_gappy = np.isnan(table.numbers).any(axis=0)
    judged = sorted(judged, key=lambda k: not is_gappy[k])[:_MOST_JUDGED]
    scores = _scores(table, judged)
    best = (np.inf, Panel(True, group, (), group is not None))
    for unit, clock in itertools.product(units, clocks) if len(units + clocks) > 2 else ():
        codes = np.zeros(len(scores), int) if unit is None else table.labels(unit).codes
        times = [keys[k] for k in clock]
        others = scores[:, [k != unit for k in judged]]
        is_dated = bool(set(clock) & set(dates))
        roughness = _roughness(others, codes, times, is_dated, unit is not None and group is None)
        roughness = roughness * _FAVOUR ** (bool(clock) + (unit is not None))
        if roughness < best[0]:
            best = roughness, Panel(True, unit, clock, group is not None)
    return best[1]


def _roughness(
    scores: np.ndarray, units: np.ndarray, times: list[np.ndarray], is_dated: bool, is_guessed: bool
) -> float:
    """The mean squared change from row to row, or infinity if a column belies its part."""
    order, _ = _order_and_chains(units, times)
    changes = np.diff(scores[order], axis=0) ** 2
    within = np.diff(units[order]) == 0
    roughness = _mean(changes[within])
    is_stacked = numbered_runs(units)[-1] < len(sorted_set(units))
    if not times:
        is_borne_out = not is_guessed or (
            is_stacked and _mean(changes[~within]) > _JUMP * roughness
        )
        return roughness if is_borne_out else np.inf
    are_distinct = _are_distinct(units, *times)
    if is_guessed and not (are_distinct and (is_stacked or not _are_distinct(*times))):
        return np.inf
    return roughness if are_distinct or is_dated else np.inf


def _are_distinct(*keys: np.ndarray) -> bool:
    order = np.lexsort(keys)
    return bool(numbered_runs(*(key[order] for key in keys))[-1] + 1 > _NEARLY_ALL * len(order))


def _mean(squares: np.ndarray) -> float:
    """With one more square, of two unrelated scores, so that a few say little."""
    return float((np.nansum(squares) + 2) / (np.count_nonzero(~np.isnan(squares)) + 1))


def _order_and_chains(units: np.ndarray, times: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort([*times[::-1], units])
    chains = numbered_runs(units[order])
    if len(times) == 1:
        steps = np.diff(times[0][order]) * (np.diff(chains) == 0)
        if (steps > 0).any():
            chains[1:] += np.cumsum(steps > _PAUSE * np.median(steps[steps > 0]))
    return order, chains


def _scores(table: MixedTable, columns: list[int]) -> np.ndarray:
    """With their tails drawn in, so that a few large values do not decide."""
    values = table.numbers[:, columns]
    if len(values):
        values = np.arcsinh(3 * column_scales(values).scores(values))
    scales = column_scales(values)
    return np.where(scales.spreads > 0, scales.scores(values), np.nan)


def _period(name: str) -> int:
    """Its place among the periods, or −1 if the name is not that of a time."""
    periods = _PERIODS.split()
    words = [word.removesuffix("s") for word in words_of(name)]
    named = [periods.index(word) for word in words if word in periods]
    if named:
        return named[0]
    return len(periods) if named_role(name).role == TIME else -1


def _named_or_dated(table: MixedTable) -> list[int]:
    """A number that has gaps, such as a count of visits, is something that was measured."""
    is_measured = np.append(np.isnan(table.numbers).any(axis=0), [False] * len(table.texts))
    names = ((k, table.names[k]) for k in np.flatnonzero(is_measured == 0).tolist())
    found = (k for k, name in names if _period(name) >= 0 or _are_dates(table, k))
    return list(itertools.islice(found, _MOST_TRIED))


def _is_date(level: Any) -> bool:
    text = str(level).upper()
    is_period = _YEAR_FIRST.fullmatch(text) and not text.isdecimal()
    return isinstance(level, datetime.date) or looks_like_a_date(text) or bool(is_period)


def _are_dates(table: MixedTable, column: int) -> bool:
    levels = table.labels(column).levels[:20] if column >= table.numbers.shape[1] else []
    return 2 * sum(map(_is_date, levels)) > len(levels)


def _moments(table: MixedTable, column: int) -> np.ndarray | None:
    """A number that grows with time. A row that has none stays beside the one above it."""
    if column < table.numbers.shape[1]:
        moments = table.numbers[:, column].astype(np.float64)
    else:
        levels, codes = table.labels(column)
        are_dates = _are_dates(table, column)
        known = [k for k, level in enumerate(levels) if not are_dates or _is_date(level)]
        moments = np.full(len(levels) + 1, np.nan)
        try:
            moments[known] = _as_numbers(table.names[column], [levels[k] for k in known])
        except InputError as error:
            if are_dates:
                warn(f"the rows keep their order, since {error}")
        moments = moments[codes]
    is_known = ~np.isnan(moments)
    if is_known.mean() < _NEARLY_ALL:
        return None
    places = np.where(is_known, np.arange(len(moments)), is_known.argmax())
    return moments[np.maximum.accumulate(places)]


def _as_numbers(name: str, times: list[Any]) -> np.ndarray:
    periods = [_YEAR_FIRST.fullmatch(str(each).upper()) for each in times]
    if not all(periods):
        return as_seconds(repr(name), np.fromiter(times, object), allow_gaps=True)
    pairs = np.array([each.groups() for each in periods if each], float).reshape(-1, 2)
    return pairs @ [pairs[:, 1].max(initial=1), 1]


def _possible_units(table: MixedTable, times: set[int]) -> list[int]:
    """Categories and whole numbers that have no gaps, and first those that are named as ids."""
    head = table.numbers[:100]
    numeric = table.numbers.shape[1]
    columns = [
        *range(numeric, len(table.names)),
        *np.flatnonzero((head == np.round(head)).all(axis=0)).tolist(),
    ]
    columns = sorted(
        (k for k in columns if k not in times), key=lambda k: not _is_id(table.names[k])
    )
    labelled = ((k, table.labels(k)) for k in columns[: 2 * _MOST_TRIED])
    found = [k for k, x in labelled if len(x.levels) > 1 and x.codes.min() >= 0 and is_category(x)]
    return found[:_MOST_TRIED]


def _is_id(name: str) -> bool:
    return named_role(name).role in (ROW, KEY)


def _numbered_unit(table: MixedTable) -> int | None:
    """A number whose rows are alike, though those of the next number are no guide to them."""
    numeric = table.numbers.shape[1]
    found = {}
    possible = [k for k in _possible_units(table, set()) if k < numeric]
    judged = list(range(min(numeric, _MOST_JUDGED)))
    scores = _scores(table, judged) if possible else np.zeros(0)
    for unit in possible:
        levels, codes = table.labels(unit)
        if len(levels) < _FEWEST_UNITS:
            continue
        counts, sums, within = scale_sums(codes, len(levels), scores)
        means = sums / np.maximum(counts, 1)
        is_erratic = np.sum(np.diff(means, axis=0) ** 2, axis=0) > np.sum(means**2, axis=0)
        # The variance between levels, against the F ratio's own noise.
        ratios = np.sum(sums * means, axis=0) / len(levels) / within
        is_clear = (ratios - 1) * np.sqrt(len(levels) / 2) > 10
        explained = np.sum((1 - within) * (is_erratic & is_clear & (np.array(judged) != unit)))
        if explained > (0.05 if _is_id(table.names[unit]) else 0.5):
            found[unit] = explained + _is_id(table.names[unit])
    return max(found, key=found.__getitem__, default=None)
