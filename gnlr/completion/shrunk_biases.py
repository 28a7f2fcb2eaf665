"""The simplest strong rival for ratings: a mean, and a shrunk bias for each row and column."""

import numpy as np

from gnlr.backend import chunks, host_backend, on_host
from gnlr.completion.factorization import Likelihood
from gnlr.data.cells import Cells
from gnlr.data.ids import locate

_SHRINKAGE = 5.0  # cells at the mean, which every id is taken to have too
_ROUNDS = 2
_AT_ONCE = 1 << 20  # cells


def rmse_of_biases(training: Cells, held_out: Cells) -> float:
    """Fit by alternating means, and judge over the held-out cells of every process."""
    host = training.shared(host_backend())
    pattern = training.pattern
    offsets = on_host(pattern.offsets)
    columns = on_host(pattern.indices)
    values = on_host(training.values)
    mean = float(host.total(values)) / host.count(pattern.size)
    sizes = len(training.row_ids), len(training.col_ids)

    def shrunk_means(side: int, others: np.ndarray) -> np.ndarray:
        def sums(part: slice) -> np.ndarray:
            counts = np.diff(np.clip(offsets, part.start, part.stop))
            at = np.arange(sizes[0]).repeat(counts), columns[part]
            errors = values[part] - mean - others[at[1 - side]]
            return np.stack([np.bincount(at[side], x, sizes[side]) for x in (errors, None)])

        found = sum(host.for_each(sums, chunks(pattern.size, _AT_ONCE)), np.zeros((2, sizes[side])))
        errors, counts = host.allreduce(found) if side else found
        return errors / (counts + _SHRINKAGE)

    biases = [np.zeros(size) for size in sizes]
    for side in (1, 0) * _ROUNDS:
        biases[side] = shrunk_means(side, biases[1 - side])
    biases[0] = host.allgather(biases[0])

    errors = on_host(held_out.values)[:] - mean
    for side in (0, 1):
        at = locate(on_host(training.ids[side]), on_host(held_out.ids[side]))
        errors = errors - np.append(biases[side], [0])[at][on_host(held_out.positions(side))[:]]
    return Likelihood().errors(host, 0.0, errors)["rmse"]
