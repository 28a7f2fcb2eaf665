"""Small seeded problems with known answers."""

import numpy as np

from gnlr.backend import Pattern


def low_rank(rows, columns, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns)) / rank**0.5


def sampled(matrix, rate, noise=0.0, seed=1):
    """The matrix with noise added, and NaN in all but this share of its cells."""
    rng = np.random.default_rng(seed)
    noisy = matrix + noise * rng.standard_normal(matrix.shape)
    return np.where(rng.random(matrix.shape) < rate, noisy, np.nan)


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def pattern_with(counts, columns, rng):
    indices = [np.sort(rng.choice(columns, count, replace=False)) for count in counts]
    offsets = np.cumulative_sum(counts, include_initial=True, dtype=np.int64)
    return Pattern(offsets, np.concatenate(indices).astype(np.int32), (len(counts), columns))


def rows_of(pattern):
    return np.repeat(np.arange(pattern.shape[0]), pattern.counts)
