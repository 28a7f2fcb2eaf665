"""A table as the imputer sees it, whether it came from a file or a frame."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gnlr.errors import InputError
from gnlr.tabular.imputation.categories import Labels


class Bounds(NamedTuple):
    """Of the true value of each gap. They are infinite where nothing is known."""

    low: np.ndarray
    high: np.ndarray

    def at(self, cells: Any) -> "Bounds":
        return Bounds(self.low[cells], self.high[cells])


class MixedTable(NamedTuple):
    """Its columns are counted with the numbers first, and then the texts."""

    numbers: np.ndarray  # with NaN in the gaps
    texts: list[Labels]
    names: Sequence[str] = ()
    bounds: Bounds | None = None
    chains: np.ndarray | None = None  # if rows are ordered, those that follow on have one number
    moments: np.ndarray | None = None  # of those rows, if one column gives their times

    def rows(self, rows: Any) -> "MixedTable":
        chains = self.chains
        if chains is not None:
            places = np.arange(len(chains))[rows]
            chains = numbered_runs(chains[rows], places - np.arange(len(places)))
        texts = [text.rows(rows) for text in self.texts]
        bounds = self.bounds and self.bounds.at(rows)
        moments = None if self.moments is None else self.moments[rows]
        return MixedTable(self.numbers[rows], texts, self.names, bounds, chains, moments)

    def hiding(self, hidden: np.ndarray) -> "MixedTable":
        """Make gaps of these cells, of which no bounds are then known."""
        in_numbers, in_texts = np.hsplit(hidden, [self.numbers.shape[1]])
        texts = [
            text._replace(codes=np.where(these, -1, text.codes))
            for text, these in zip(self.texts, in_texts.T, strict=True)
        ]
        bounds = self.bounds and Bounds(
            *np.where(in_numbers, [[[-np.inf]], [[np.inf]]], self.bounds)
        )
        numbers = np.where(in_numbers, np.nan, self.numbers)
        return self._replace(numbers=numbers, texts=texts, bounds=bounds)

    def labels(self, column: int) -> Labels:
        numeric = self.numbers.shape[1]
        if column >= numeric:
            return self.texts[column - numeric]
        values = self.numbers[:, column]
        levels, codes = np.unique(values, return_inverse=True)
        return Labels(levels[~np.isnan(levels)].tolist(), np.where(np.isnan(values), -1, codes))

    def gaps(self) -> np.ndarray:
        return np.column_stack([np.isnan(self.numbers), *(text.codes < 0 for text in self.texts)])


def numbered_runs(*keys: np.ndarray) -> np.ndarray:
    """The number goes up wherever a key changes."""
    changes = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.cumulative_sum(changes, include_initial=True)[: len(keys[0])]


def with_bounds(table: MixedTable, given: Mapping[int, Any]) -> MixedTable:
    """`given` has (low, high) for some columns. A cell's own limit, as in <0.5, comes first."""
    if not given:
        return table
    ends = np.tile([[-np.inf], [np.inf]], table.numbers.shape[1])
    for column, pair in given.items():
        if column >= table.numbers.shape[1]:
            raise InputError(f"bounds has {table.names[column]!r}, which is not a numeric column")
        ends[:, column] = _checked(table.names[column], pair)
    low, high = (np.broadcast_to(end, table.numbers.shape) for end in ends)
    own = table.bounds
    if own is not None:
        low = np.where(np.isinf(own.low) & (low < own.high), low, own.low)
        high = np.where(np.isinf(own.high) & (high > own.low), high, own.high)
    return table._replace(bounds=Bounds(low, high))


def _checked(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        low = -np.inf if pair[0] is None else pair[0]
        high = np.inf if pair[1] is None else pair[1]
        if (
            isinstance(low, numbers.Real)
            and isinstance(high, numbers.Real)
            and float(low) < float(high)
        ):
            return float(low), float(high)
    raise InputError(f"the bounds of {name!r} must be a low and a higher one, not {pair!r}")
