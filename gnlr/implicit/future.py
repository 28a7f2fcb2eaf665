"""Holding out what happens next, in the two ways in which a recommender is asked for it.

Some rows come back after the data has ended, and some are asked straight after their last event.
"""

import numpy as np

from gnlr.backend import host_backend
from gnlr.data.history import History
from gnlr.implicit.weighing import HeldOut
from gnlr.patterns import cells_of_rows, distinct_cells, has_cells

_SHARES = 0.03, 0.06, 0.12  # of the events; the first that has enough rows is held out
_ENOUGH_ROWS = 500  # of each kind
_MOST_ROWS = 2000  # of each kind


def held_out_in_time(history: History, seed: int) -> HeldOut:
    host = host_backend()
    pattern = history.pattern
    times = history.times
    rng = np.random.default_rng(seed)
    rows = host.entry_rows(pattern)
    for share in _SHARES:
        is_held = times > history.time_before_latest(share)
        later = np.bincount(rows[is_held], minlength=pattern.shape[0])
        returning = np.flatnonzero((later > 0) & (later < pattern.counts))
        if len(returning) >= _ENOUGH_ROWS:
            break
    going_on = rng.permutation(np.flatnonzero((later == 0) & (pattern.counts > 1)))[:_MOST_ROWS]
    is_held[pattern.offsets[going_on + 1] - 1] = True
    judged = np.r_[np.sort(going_on), np.sort(rng.permutation(returning)[:_MOST_ROWS])]

    seen = distinct_cells(rows[~is_held], pattern.indices[~is_held], pattern.shape)
    future = history.where(is_held).of_rows(judged)
    cells = host.entry_rows(future.pattern), future.pattern.indices
    is_new = ~has_cells(cells_of_rows(seen, judged), *cells)
    wanted = distinct_cells(cells[0][is_new], cells[1][is_new], future.pattern.shape)
    (useful,) = np.nonzero(wanted.counts)
    moments = future.times[future.pattern.offsets[:-1]]
    found = judged[useful], cells_of_rows(wanted, useful), 1 * (useful >= len(going_on))
    return HeldOut(seen, *found, history.where(~is_held), moments[useful])
