"""Serving one row in a fraction of the time, which goes on reading the columns' factor."""

import numpy as np

from gnlr.backend import Backend, chunks
from gnlr.implicit.reranking import Adjustment

_ROUNDED_AT_ONCE = 1 << 18


class Shortlist:
    """A copy of the factor in bytes gives each score to within a known error.

    That rules out nearly all the columns, and never one that belongs on the list.
    """

    def __init__(self, backend: Backend, right: np.ndarray) -> None:
        self._backend = backend
        self._bytes = np.empty(right.shape, np.int8)
        self._steps, self._errors = np.empty((2, len(right)), right.dtype)
        rounding = right.shape[1] * np.finfo(right.dtype).eps
        for part in chunks(len(right), _ROUNDED_AT_ONCE // right.shape[1]):
            steps = abs(right[part]).max(axis=1, keepdims=True) / 127
            exact = right[part] / np.where(steps > 0, steps, 1)
            self._bytes[part] = np.rint(exact).clip(-127, 127)
            self._steps[part] = steps[:, 0]
            lost, size = (np.linalg.norm(X, axis=1) for X in (exact - self._bytes[part], exact))
            self._errors[part] = steps[:, 0] * (lost + rounding * size)

    def of(
        self, left: np.ndarray, count: int, adjustment: Adjustment, is_out: np.ndarray
    ) -> np.ndarray:
        """Some columns, in order, among which are the best `count` of those that are not out."""
        scores = self._backend.byte_product(self._bytes, left)
        scores *= self._steps
        errors = self._errors * np.linalg.norm(left.astype(np.float64)).astype(left.dtype)
        adjustment.of(scores[None])
        adjustment._replace(bonus=0).of(errors[None])
        scores[is_out], place = -np.inf, max(len(scores) - count, 0)
        bar = np.partition(scores - errors, place)[place]
        return np.flatnonzero((scores + errors >= bar) & ~is_out)
