"""Columns of text or categories: telling them from ids, coding them, and filling their gaps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_MOST_INDICATORS = 32  # of one column
_DIRECTIONS = 8
_PSEUDO_COUNT = 2.0  # rows at the overall mean, which each level is given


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


def is_category(column: Labels) -> bool:
    """Rather than ids or free text, most of which occur once."""
    counts = np.bincount(column.codes[column.codes >= 0])
    return bool(len(counts) and 2 * np.count_nonzero(counts) <= counts.sum() + 1)


class Coding(NamedTuple):
    """A few levels get an indicator each. Many get the means of their rows, in a few directions."""

    position: int  # among the columns of text
    levels: list[Any]
    codes: np.ndarray  # a row for each level

    def places(self, column: Labels) -> np.ndarray:
        """Of each cell among the levels, or −1."""
        known = {level: place for place, level in enumerate(self.levels)}
        return np.array([*(known.get(level, -1) for level in column.levels), -1])[column.codes]

    def encoded(self, places: np.ndarray) -> np.ndarray:
        return np.where(places[:, None] < 0, np.nan, self.codes[places])


def learn_coding(position: int, column: Labels, scores: np.ndarray) -> tuple[Coding, np.ndarray]:
    """Also gives the rows' own codes, in which no row sees its own values."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.levels))
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    coding, counts = Coding(position, [column.levels[k] for k in order], np.zeros(0)), counts[order]
    places, repeated = coding.places(column), np.count_nonzero(counts > 1)
    if repeated <= _MOST_INDICATORS:  # the commonest level needs none
        coding = coding._replace(codes=np.eye(max(len(order), 1))[:, 1:repeated])
        return coding, coding.encoded(places)
    scores, sums = np.nan_to_num(scores), np.zeros((len(order) + 1, scores.shape[1]))
    np.add.at(sums, places, scores)
    sums, sizes = sums[:-1], counts[:, None] + _PSEUDO_COUNT
    axes = np.linalg.svd(sums / np.sqrt(sizes), full_matrices=False)[2][:_DIRECTIONS].T
    coding = coding._replace(codes=sums / sizes @ axes)
    return coding, (coding.encoded(places) * sizes[places] - scores @ axes) / (sizes[places] - 1)


def discriminant(features: np.ndarray, places: np.ndarray, levels: int) -> np.ndarray:
    """Fisher's linear rule: [features, 1] times it is each level's log-odds, up to a constant."""
    features, places = features[places >= 0], places[places >= 0]
    counts, sums = np.bincount(places, minlength=levels), np.zeros((levels, features.shape[1]))
    np.add.at(sums, places, features)
    means = sums / (counts[:, None] + _PSEUDO_COUNT / 2)
    left, values, right = np.linalg.svd(features - means[places], full_matrices=False)
    # A ridge of one row keeps the covariance within levels invertible.
    weights = means.T - right.T @ ((values**2 / (values**2 + 1))[:, None] * (right @ means.T))
    weights *= len(left)
    return np.vstack([weights, np.log(counts + 0.5) - np.sum(means.T * weights, axis=0) / 2])
