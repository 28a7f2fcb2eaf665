"""What a fit gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gnlr.backend import Array
from gnlr.backend.foreign import HoldsArrays
from gnlr.summaries import as_html

HISTORY_DTYPE = np.dtype([("objective", np.float64), ("seconds", np.float64)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(HoldsArrays):
    """The factors of an answer, and how the method got there. The constructor is not public.

    Attributes
    ----------
    U, V : arrays
        The answer is `U @ V.conj().T`.
    iterations : int
        How many were run.
    converged : bool
        Whether the run ended by meeting its tolerance.
    status : str
        How it ended and, if it has not converged, what to do.
    history : record array
        For each iteration, the `objective` after it and the `seconds` that it took.
    backend : {"cuda", "native", "reference"}
        What it ran on.
    certificate : float or None
        For "rc-admm", the norm of its multiplier over twice that of the data. It falls to zero
        only if the answer fits exactly, and so is a global minimum.
    residual : float or None
        ‖A(U Vᴴ) − b‖ / ‖b‖, with any biases, weights and effects of time, and on the
        logarithmic scale if the fit is. It is None for implicit feedback, and for an answer that
        release 1.0.0 saved.
    held_out_residual : float or None
        The same of the tenth of the measurements that the search for a rank and a penalty did not
        fit. It is the figure to trust, and is None if there was no search.

    Examples
    --------
    >>> gnlr.complete([[1, 2], [2, 4]], 1, method="gn").result.status
    'converged'
    """

    U: Array
    V: Array
    iterations: int
    converged: bool
    status: str
    history: np.recarray
    backend: str
    certificate: float | None = None
    residual: float | None = None
    held_out_residual: float | None = None

    def __repr__(self) -> str:
        rows, rank = self.U.shape
        ending = self.status.split(";")[0].split(",")[0]
        residual = "" if self.residual is None else f", residual {self.residual:.2g}"
        return (
            f"<Result: {rows:,} × {self.V.shape[0]:,} of rank {rank}{residual}, {ending} after "
            f"{self.iterations:,} iterations, on {self.backend}>"
        )

    def _repr_html_(self) -> str:
        return as_html("gnlr.Result", facts_of(self).items())


def facts_of(result: Result) -> dict[str, Any]:
    facts = {
        "shape": f"{result.U.shape[0]:,} × {result.V.shape[0]:,}",
        "rank": result.U.shape[1],
        "status": result.status,
        "iterations": result.iterations,
        "seconds": float(result.history.seconds.sum()),
        "residual": result.residual,
        "held-out residual": result.held_out_residual,
        "certificate": result.certificate,
        "backend": result.backend,
    }
    return {name: fact for name, fact in facts.items() if fact is not None}
