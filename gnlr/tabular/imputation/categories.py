"""Columns of text or categories: telling them from ids, coding them, and filling their gaps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_MOST_INDICATORS = 32  # of one column
# With more directions, a row could find itself in them.
_MOST_DIRECTIONS = 32
_LEVELS_FOR_EACH = 4


class Labels(NamedTuple):
    """A column, as a number for each cell. A gap is −1."""

    levels: list[Any]
    codes: np.ndarray

    def rows(self, rows: Any) -> "Labels":
        return Labels(self.levels, self.codes[rows])


def labels_of(cells: Iterable[Any]) -> Labels:
    """None is a gap."""
    numbers: dict[Any, int] = {None: -1}
    codes = np.array([numbers.setdefault(cell, len(numbers) - 1) for cell in cells], np.int32)
    return Labels(list(numbers)[1:], codes)


def joined(first: Labels, second: Labels) -> Labels:
    """One below the other, with only the levels that they use."""
    levels, codes = labels_of([*first.levels, *second.levels])
    ends = np.split(codes, [len(first.levels)])
    codes = np.concat(
        [np.append(a, [-1])[b.codes] for a, b in zip(ends, (first, second), strict=True)]
    )
    used, codes = np.unique(np.append(codes, [-1]), return_inverse=True)
    return Labels([levels[k] for k in used[1:]], codes[:-1] - 1)


def is_category(column: Labels) -> bool:
    """Rather than ids or free text, most of which occur once."""
    counts = np.bincount(column.codes[column.codes >= 0])
    return bool(len(counts) and 2 * np.count_nonzero(counts) <= counts.sum() + 1)


class Coding(NamedTuple):
    """A few levels get an indicator each. Many get the means of their rows, in a few directions."""

    position: int  # among the columns of text
    levels: list[Any]
    codes: np.ndarray  # a row for each level
    axes: np.ndarray | None = None  # of those directions
    pseudo_counts: np.ndarray | None = None  # by which each column's means shrink to 0

    def places(self, column: Labels) -> np.ndarray:
        """Of each cell among the levels, or −1."""
        known = {level: place for place, level in enumerate(self.levels)}
        return np.array([*(known.get(level, -1) for level in column.levels), -1])[column.codes]

    def encoded(self, places: np.ndarray) -> np.ndarray:
        return np.where(places[:, None] < 0, np.nan, self.codes[places])

    def extended(self, column: Labels, scores: np.ndarray) -> "Coding":
        """With the levels that only this column has, if their own rows can give them codes."""
        known = set(self.levels)
        new = [k for k, level in enumerate(column.levels) if level not in known]
        if self.axes is None or not new:
            return self
        counts, sums, _ = scale_sums(column.codes, len(column.levels), scores)
        codes = sums[new] / (counts[new] + self.pseudo_counts) @ self.axes
        levels = [*self.levels, *(column.levels[k] for k in new)]
        return self._replace(levels=levels, codes=np.vstack([self.codes, codes]))


def learn_coding(
    position: int, column: Labels, scores: np.ndarray, rows: Any
) -> tuple[Coding, np.ndarray]:
    """Also gives the codes of these rows, in which no row sees its own values."""
    sizes = np.bincount(column.codes[column.codes >= 0], minlength=len(column.levels))
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    coding = Coding(position, [column.levels[k] for k in order], np.zeros(0))
    sizes = sizes[order]
    places = coding.places(column)
    repeated = np.count_nonzero(sizes > 1)
    if repeated <= _MOST_INDICATORS:  # the commonest level needs none
        coding = coding._replace(codes=np.eye(max(len(order), 1))[:, 1:repeated])
        return coding, coding.encoded(places[rows])
    counts, sums, within = scale_sums(places, len(order), scores)
    pseudo_counts = np.maximum(within, 0.01) / np.maximum(1 - within, 0.01)
    means = sums / (counts + pseudo_counts)
    axes = np.linalg.svd(means * np.sqrt(sizes[:, None]), full_matrices=False)[2].T
    axes = axes[:, : min(repeated // _LEVELS_FOR_EACH, _MOST_DIRECTIONS)]
    places = places[rows]
    own = scores[rows]
    others = (sums[places] - np.nan_to_num(own)) / (counts[places] - ~np.isnan(own) + pseudo_counts)
    coding = coding._replace(codes=means @ axes, axes=axes, pseudo_counts=pseudo_counts)
    return coding, np.where(places[:, None] < 0, np.nan, others @ axes)


def scale_sums(
    places: np.ndarray, levels: int, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts and sums of each level's known scores, and the variances within levels."""
    counts, sums, squares = np.zeros((3, levels, scores.shape[1]))
    for k, column in enumerate(scores.T):
        known = ~np.isnan(column) & (places >= 0)
        for power, found in enumerate((counts, sums, squares)):
            found[:, k] = np.bincount(places[known], column[known] ** power, levels)
    scatter = np.sum(squares - sums**2 / np.maximum(counts, 1), axis=0)
    return counts, sums, (scatter + 1) / (np.maximum(counts - 1, 0).sum(axis=0) + 1)


def discriminant(features: np.ndarray, places: np.ndarray, levels: int) -> np.ndarray:
    """Fisher's linear rule: [features, 1] times it is each level's log-odds, up to a constant."""
    features = features[places >= 0]
    places = places[places >= 0]
    counts = np.bincount(places, minlength=levels)
    sums = np.zeros((levels, features.shape[1]))
    np.add.at(sums, places, features)
    means = sums / (counts[:, None] + 1)
    left, values, right = np.linalg.svd(features - means[places], full_matrices=False)
    # A ridge of one row keeps the covariance within levels invertible.
    weights = means.T - right.T @ ((values**2 / (values**2 + 1))[:, None] * (right @ means.T))
    weights *= len(left)
    return np.vstack([weights, np.log(counts + 0.5) - np.sum(means.T * weights, axis=0) / 2])
