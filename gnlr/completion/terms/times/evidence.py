"""Whether times say anything, judged before the work of fitting them.

If the periods of some scale have effects, the errors of cells that share one agree more than chance
allows. That is the score test for a variance component, and a sample of the rows is enough for it.
"""

import numpy as np

from gnlr.backend import Array, Backend, Pattern, on_host
from gnlr.completion.terms.times.periods import EVERYONE, Clock, keys_of

_SAMPLED_CELLS = 1 << 19
_BEYOND_CHANCE = 3.0  # standard errors


def telling_kinds(
    backend: Backend, pattern: Pattern, clock: Clock, errors: Array
) -> tuple[int, ...]:
    """The kinds of owner whose periods do. `errors` are weighted."""
    first = backend.own_rows(0).start
    offsets = on_host(pattern.offsets)
    step = backend.count(pattern.size) // _SAMPLED_CELLS + 1
    rows = np.arange(-first % step, pattern.shape[0], step)
    counts = offsets[rows + 1] - offsets[rows]
    cells = np.repeat(offsets[rows + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
    places = backend.asarray(cells)
    own = (
        np.repeat(rows + first, counts),
        pattern.indices[places],
        clock.seconds(cells),
        errors[places],
    )
    *owners, seconds, sample = (on_host(backend.allgather(backend.asarray(x))) for x in own)
    owners.insert(EVERYONE, np.zeros_like(seconds))
    kinds = (
        kind
        for kind, scales in clock.scales.items()
        if _agree(keys_of(owners[kind], seconds), sample.astype(np.float64), scales)
    )
    return backend.broadcast_object(tuple(kinds))


def _agree(keys: np.ndarray, errors: np.ndarray, scales: list[int]) -> bool:
    order = np.argsort(keys)
    changes = keys[order[1:]] ^ keys[order[:-1]]
    errors = errors[order]
    squares = errors**2
    powers = np.stack([errors, squares, squares**2])
    for scale in scales[::-1] if len(keys) else ():
        sums = np.add.reduceat(powers, np.flatnonzero(np.append(True, changes >> scale)), axis=1)
        products, spread = np.sum(sums[:2] ** 2 - sums[1:], axis=1)  # over all pairs in a period
        if products > _BEYOND_CHANCE * max(2 * spread, 0) ** 0.5:
            return True
    return False
