"""What a fit gives back."""

from dataclasses import dataclass, field

import numpy as np

from gnlr.backend import Array

HISTORY_DTYPE = np.dtype([("objective", np.float64), ("seconds", np.float64)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The factors of the answer U Vᴴ, and how the method got there.

    `history` has one record for each iteration: the `objective` after it, and the `seconds` it
    took. If the run has not `converged`, `status` says why, and what to do.

    `rc-admm` also gives a `certificate`: the norm of its multiplier, over twice that of the
    data. It falls to zero only if the answer fits exactly, and so is a global minimum.
    """

    U: Array = field(repr=False)
    V: Array = field(repr=False)
    iterations: int
    converged: bool
    status: str
    history: np.recarray = field(repr=False)
    backend: str
    certificate: float | None = None
