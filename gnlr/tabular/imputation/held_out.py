"""The error to expect of a fill, from observed cells that are hidden and filled again."""

from collections.abc import Callable

import numpy as np

from gnlr.holdout import like_the_gaps
from gnlr.tabular.imputation.scales import Scales
from gnlr.tabular.imputation.table import MixedTable

_MOST_ROWS = 20_000
_MOST_ROUNDS = 5
_ENOUGH_CELLS = 100


def expected_errors(
    table: MixedTable,
    impute: Callable[[MixedTable], MixedTable],
    ordered: bool,
    scales: Scales,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The RMSE of each numeric column on its scale, and the share of wrong levels in each text.

    It is NaN where there are no gaps, or nothing could be hidden.
    """
    rng = np.random.default_rng(seed)
    length, numeric = table.numbers.shape
    if length > _MOST_ROWS:
        first = int(rng.integers(length - _MOST_ROWS))
        rows = slice(first, first + _MOST_ROWS) if ordered else rng.permutation(length)[:_MOST_ROWS]
        table = table.rows(rows)
    gaps = table.gaps()
    wanted = gaps.any(axis=0) & (np.count_nonzero(~gaps, axis=0) > 2)
    truth = scales.standard(table.numbers)
    losses, totals, counts = np.zeros((3, gaps.shape[1]))
    for _ in range(_MOST_ROUNDS):
        if not wanted.any() or np.median(counts[wanted]) >= _ENOUGH_CELLS:
            break
        hidden = like_the_gaps(gaps, wanted, ordered, rng)
        # A pattern is drawn for each of its gaps, so one with many would count too often.
        weights = 1 / np.maximum(hidden[:, wanted] @ (1 / gaps[:, wanted].sum(axis=0)), 1e-9)
        hidden &= ~gaps
        hidden &= (~gaps & ~hidden).any(axis=0)
        filled = impute(table.hiding(hidden))
        wrong = [
            np.fromiter([*new.levels, None], object)[new.codes]
            != np.fromiter([*old.levels, None], object)[old.codes]
            for new, old in zip(filled.texts, table.texts, strict=True)
        ]
        misses = np.column_stack([(scales.standard(filled.numbers) - truth) ** 2, *wrong])
        losses += weights @ np.where(hidden, misses, 0)
        totals += weights @ hidden
        counts += hidden.sum(axis=0)
    means = losses / np.where(wanted & (counts > 0), totals, np.nan)
    return scales.spreads * np.sqrt(means[:numeric]), means[numeric:]
