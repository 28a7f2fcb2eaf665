"""Judging a model by rows that it has never met, as a service meets new users."""

from dataclasses import replace

import numpy as np

from gnlr.backend import Pattern, on_host
from gnlr.completion.model import Model, entries_of
from gnlr.completion.queries.entries import Entries
from gnlr.completion.queries.fold_in import fold_in
from gnlr.completion.queries.other_ids import enlarged
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError
from gnlr.holdout import first_of_each_row

USUAL_SHARE = 0.8  # as in Liang and others (2018)


def with_newcomers(model: Model, cells: Cells, share: float) -> tuple[Model, Cells]:
    """Fold in a share of each row that the model lacks, and return the cells that are left.

    Each process does so for its own rows. No newcomer learns from another.
    """
    entries = entries_of(model)
    backend = entries.backend
    fitted = entries.model
    rows = on_host(cells.backend.entry_rows(cells.pattern))
    columns = on_host(cells.pattern.indices)[:]
    row_counts = np.append(entries.counts[0], [0])[locate(fitted.ids[0], on_host(cells.row_ids))]
    column_counts = np.append(entries.counts[1], [0])[locate(fitted.ids[1], on_host(cells.col_ids))]

    is_first = on_host(first_of_each_row(cells.backend, cells.pattern, cells.times, share))
    is_given = is_first & (row_counts[rows] == 0)
    left = cells.where(cells.backend.asarray(~is_given))
    if not cells.backend.count(left.pattern.size):
        raise InputError(f"the rows are so short that folding in {share} of each leaves nothing")
    is_given &= column_counts[columns] > 0
    if not is_given.any():
        return model, left

    given = replace(cells.where(cells.backend.asarray(is_given)), shard=None)
    if not fitted.has_times:
        given = given.without_times()
    given = _without_empty_columns(given)
    before, _ = enlarged(backend, fitted, [*enumerate(given.ids)])
    after, _ = fold_in(backend, fitted, entries.counts, given, ())
    larger = Model(backend, after)
    entries_of(larger).rerankers = Entries(backend, before).rerankers
    return larger, left


def _without_empty_columns(cells: Cells) -> Cells:
    kept = on_host(cells.col_ids)[np.unique(on_host(cells.pattern.indices)[:])]
    numbers = cells.backend.asarray(locate(kept, on_host(cells.col_ids)), np.int32)

    def renumbered(pattern: Pattern) -> Pattern:
        return Pattern(pattern.offsets, numbers[pattern.indices[:]], (pattern.shape[0], len(kept)))

    repeats = cells.repeats and cells.repeats._replace(pattern=renumbered(cells.repeats.pattern))
    return replace(cells, col_ids=kept, pattern=renumbered(cells.pattern), repeats=repeats)
