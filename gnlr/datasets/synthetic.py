"""Synthetic ratings with the published statistics of MovieLens, and none of its ratings."""

from dataclasses import dataclass

import numpy as np
import scipy

from gnlr.backend import Pattern, select_backend


@dataclass(frozen=True)
class Profile:
    """The figures to imitate. Quantiles are of ratings per user or per item, by share."""

    users: int
    items: int
    histogram: dict[float, int]
    user_quantiles: dict[float, int]
    item_quantiles: dict[float, int]

    @property
    def ratings(self) -> int:
        return sum(self.histogram.values())


# GroupLens's counts (Harper and Konstan 2015). The quantiles above 0.75 are ours, set so that
# the standard deviation and the Gini coefficient of the counts come out as published.
_ML_20M = Profile(
    users=138_493,
    items=26_744,
    histogram={
        0.5: 239_125,
        1.0: 680_732,
        1.5: 279_252,
        2.0: 1_430_997,
        2.5: 883_398,
        3.0: 4_291_193,
        3.5: 2_200_156,
        4.0: 5_561_926,
        4.5: 1_534_824,
        5.0: 2_898_660,
    },
    user_quantiles={
        0: 20,
        0.05: 21,
        0.25: 35,
        0.5: 68,
        0.75: 155,
        0.95: 520,
        0.99: 1115,
        0.999: 2290,
        1: 9254,
    },
    item_quantiles={
        0: 1,
        0.15: 1,
        0.25: 3,
        0.5: 18,
        0.75: 205,
        0.95: 3600,
        0.99: 14_400,
        0.999: 39_000,
        1: 67_310,
    },
)
_ML_1M = Profile(
    users=6040,
    items=3706,
    histogram={1.0: 56_174, 2.0: 107_557, 3.0: 261_197, 4.0: 348_971, 5.0: 226_310},
    user_quantiles={0: 20, 0.05: 23, 0.25: 44, 0.5: 96, 0.75: 208, 0.99: 907, 1: 2314},
    item_quantiles={0: 1, 0.05: 2, 0.25: 33, 0.5: 124, 0.75: 350, 0.99: 1785, 1: 3428},
)
PROFILES = {"synthetic-1m": _ML_1M, "synthetic-20m": _ML_20M}

# Shares of the variance of a score. With them a good model has an error near 0.8 stars.
_USER_BIAS = 0.15
_ITEM_BIAS = 0.17
_TASTE = 0.24
_NOISE = 0.44
_TASTE_RANK = 100  # component k has a variance proportional to 1/k^1.2
_USERS_PER_SHUFFLE = 32


def synthetic_ratings(profile: Profile, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Users, items and ratings, sorted by user and item, with ids counted from 1.

    Who rates what is independent of taste. In real data it is not, and `vb` gains from that.
    """
    rng = np.random.default_rng(seed)
    user_counts = rng.permutation(_counts(profile.user_quantiles, profile.users, profile.ratings))
    item_counts = rng.permutation(_counts(profile.item_quantiles, profile.items, profile.ratings))
    pattern = _pattern(user_counts, item_counts, rng)
    users = np.repeat(np.arange(profile.users, dtype=np.int32), user_counts)
    stars = _stars(_scores(pattern, users, item_counts, rng), profile.histogram)
    return users + 1, pattern.indices + 1, stars


def _counts(quantiles: dict[float, int], size: int, total: int) -> np.ndarray:
    """Counts that are log-normal between the quantiles, and bent near the top to the total."""
    shares = (np.arange(size) + 0.5) / size
    position = scipy.special.ndtri(shares)
    knots = scipy.special.ndtri(np.clip(list(quantiles), shares[0], shares[-1]))
    logarithm = np.interp(position, knots, np.log(list(quantiles.values())))
    bend = np.sin(np.interp(position, [scipy.special.ndtri(0.75), knots[-2]], [0, np.pi]))
    amount = scipy.optimize.brentq(lambda a: np.exp(logarithm + a * bend).sum() - total, -2, 2)
    counts = np.rint(np.exp(logarithm + amount * bend)).astype(np.int64)
    shortfall = total - counts.sum()
    counts[-1 - abs(shortfall) : -1] += np.sign(shortfall)
    return counts


def _pattern(user_counts: np.ndarray, item_counts: np.ndarray, rng: np.random.Generator) -> Pattern:
    """Cells with exactly these counts for users, and very nearly these for items."""
    users = len(user_counts)
    items = len(item_counts)
    offsets = np.cumulative_sum(user_counts, include_initial=True)
    indices = np.empty(offsets[-1], np.int32)
    levels, level_of_user = np.unique(user_counts, return_inverse=True)
    user_odds, item_odds = _odds(levels, np.bincount(level_of_user), item_counts)
    for level, odds in enumerate(user_odds):
        # Systematic sampling: evenly spaced marks on a line on which each item is as long as
        # its chance. No item is marked twice, and each user gets the exact count.
        group = np.flatnonzero(level_of_user == level)
        count = levels[level]
        chances = odds * item_odds / (1 + odds * item_odds)
        for start in range(0, len(group), _USERS_PER_SHUFFLE):
            some = group[start : start + _USERS_PER_SHUFFLE]
            order = rng.permutation(items)
            ends = np.cumsum(chances[order])
            marks = (rng.random((len(some), 1)) + np.arange(count)) * (ends[-1] / count)
            chosen = order[np.searchsorted(ends, marks)]
            indices[offsets[some, None] + np.arange(count)] = chosen
    _include_every_item(indices, items, rng)
    cells = np.repeat(np.arange(users) * items, user_counts) + indices
    cells.sort()
    return Pattern(offsets, (cells % items).astype(np.int32), (users, items))


def _odds(
    levels: np.ndarray, users_at_level: np.ndarray, item_counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """a and b such that cells with the odds aᵢbⱼ have the wanted counts, on average."""
    item_levels, level_of_item = np.unique(item_counts, return_inverse=True)
    items_at_level = np.bincount(level_of_item)
    a = levels / levels.mean()
    b = item_levels / users_at_level.sum()
    for _ in range(20):
        b = item_levels / (users_at_level @ (1 / (1 / a[:, None] + b)))
        a = levels / ((1 / (a[:, None] + 1 / b)) @ items_at_level)
    return a, b[level_of_item]


def _include_every_item(indices: np.ndarray, items: int, rng: np.random.Generator) -> None:
    """Give each item that chance left out one rating, taken from a popular item."""
    counts = np.bincount(indices, minlength=items)
    unrated = np.flatnonzero(counts == 0)
    popular = np.flatnonzero((counts > 100)[indices])
    indices[rng.choice(popular, len(unrated), replace=False)] = unrated


def _scores(
    pattern: Pattern, users: np.ndarray, item_counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, dtype=np.float32)

    def bias(counts: np.ndarray, correlation: float) -> np.ndarray:
        activity = np.log(counts)
        activity = (activity - np.average(activity, weights=counts)) / activity.std()
        return correlation * activity + np.sqrt(1 - correlation**2) * normal(len(counts))

    spectrum = np.arange(1, _TASTE_RANK + 1) ** -1.2
    spread = np.sqrt(_TASTE * spectrum / spectrum.sum())
    # Keen users are a little harsher, and popular items are liked more.
    left = [normal(pattern.shape[0], _TASTE_RANK), _USER_BIAS**0.5 * bias(pattern.counts, -0.2)]
    right = [
        normal(pattern.shape[1], _TASTE_RANK) * spread,
        _ITEM_BIAS**0.5 * bias(item_counts, 0.3),
    ]
    U, V = (np.column_stack(parts).astype(np.float32) for parts in (left, right))
    fickleness = np.exp(0.25 * normal(pattern.shape[0]))  # some users are noisier than others
    noise = normal(pattern.size) * (fickleness * (_NOISE / np.mean(fickleness**2)) ** 0.5)[users]
    return select_backend("cpu").sampled_product(pattern, U, V, biased=True, minus=noise)


def _stars(scores: np.ndarray, histogram: dict[float, int]) -> np.ndarray:
    """Cut the scores, by rank, into exactly this histogram."""
    stars = np.empty_like(scores)
    order = np.argpartition(scores, np.cumsum(list(histogram.values()))[:-1])
    stars[order] = np.repeat(np.array(list(histogram), np.float32), list(histogram.values()))
    return stars
