"""A model's entries, each as one dot product."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gnlr.backend import Array, Backend, on_host, stretches
from gnlr.completion.model_format import Contents
from gnlr.completion.queries.shortlist import Shortlist
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn
from gnlr.solvers.implicit.event_rule import EventRule

_NUMBERS_AT_ONCE = 1 << 20  # of each factor


class Entries:
    """Biases are laid out as (u, b + mean, 1) and (v, 1, c). The position −1 is an unknown id.

    Implicit feedback is laid out as (u, whether nothing is known of the row) and (v, popularity).
    """

    def __init__(self, backend: Backend, model: Contents) -> None:
        self.backend, self.model = backend, model

    def left(self, positions: Array) -> Array:
        xp, model = self.backend.xp, self.model
        rows = self._rows_of(0, positions)
        if isinstance(model.rule, EventRule):
            is_cold = ~xp.any(rows, axis=1, keepdims=True)
            return xp.concat([rows, xp.astype(is_cold, rows.dtype)], axis=1)
        if not model.biased:
            return rows
        rows[:, -1] += model.units.mean
        return xp.concat([rows, xp.ones_like(rows[:, :1])], axis=1)

    def right(self, positions: Array) -> Array:
        xp, model = self.backend.xp, self.model
        rows = self._rows_of(1, positions)
        if isinstance(model.rule, EventRule):
            shares = model.rule.counts.V[positions] / len(model.row_ids)
            return xp.concat([rows, xp.where(positions[:, None] < 0, 0, shares)], axis=1)
        if not model.biased:
            return xp.conj(rows)
        return xp.concat([rows[:, :-1], xp.ones_like(rows[:, :1]), rows[:, -1:]], axis=1)

    @cached_property
    def every_right(self) -> Array:
        """Kept, since making it takes longer than serving one row."""
        return self.right(self.backend.xp.arange(len(self.model.col_ids)))

    @cached_property
    def shortlist(self) -> Shortlist | None:
        is_worth_it = self.backend.gains_from_bytes and self.every_right.size > _NUMBERS_AT_ONCE
        return Shortlist(self.backend, self.every_right) if is_worth_it else None

    def at(self, rows: Array, cols: Array) -> Array:
        return self.backend.xp.einsum("ek,ek->e", self.left(rows), self.right(cols))

    def for_each_pair(
        self, formula: Callable[[Array, Array], Array], rows: Array, cols: Array
    ) -> Array:
        U = self.model.factors.U
        answers = self.backend.xp.empty(rows.shape, dtype=U.dtype)
        for part in stretches(rows.shape[0], _NUMBERS_AT_ONCE // U.shape[1]):
            answers[part] = formula(rows[part], cols[part])
        return answers

    def effects_of_time(self, rows: Array, cols: Array, times: Array | None) -> Array:
        """Their sums, and the standard deviations of those."""
        time, rows, cols = self.model.time, on_host(rows), on_host(cols)
        assert time is not None
        times = np.full(len(rows), np.nan) if times is None else on_host(times)
        found = np.empty((2, len(rows)), self.model.factors.U.dtype)

        def look_up(part: slice) -> None:
            mean, variance = time.at(rows[part], cols[part], times[part])
            found[:, part] = self.model.units.scale * np.stack([mean, np.sqrt(variance)])

        self.backend.for_each(look_up, stretches(len(rows), _NUMBERS_AT_ONCE // 16))
        return self.backend.asarray(found)

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """How many cells each row has in the data, and each column."""
        seen = self.model.seen
        columns = np.zeros(seen.shape[1], np.int64)
        for part in stretches(seen.size, max(4 * _NUMBERS_AT_ONCE, len(columns))):
            columns += np.bincount(on_host(seen.indices[part]), minlength=len(columns))
        return on_host(seen.counts), columns

    def require_real(self, action: str) -> None:
        if self.backend.is_complex(self.model.factors.U):
            raise InputError(f"cannot {action} with a complex model: its entries have no order")

    def warn_of_unknown(self, unknown: Array, what: str, ids: Sequence[Array] = ()) -> None:
        """`ids` are those that were given for rows and for columns, if both were."""
        if count := int(unknown.sum()):
            instead = (
                "a new row gets the popular columns, and a new column gets 0"
                if self.model.is_implicit
                else "those get the mean, plus whichever bias is known"
            )
            swap = "; the rows and columns look swapped" * bool(ids and self._look_swapped(*ids))
            warn(f"{count:,} of {unknown.size:,} {what} not in the model; {instead}" + swap)

    def _look_swapped(self, rows: Array, cols: Array) -> bool:
        def strangers(*ids: Array) -> float:
            pairs = zip((self.model.row_ids, self.model.col_ids), ids, strict=True)
            return sum(float((locate(known, each) < 0).mean()) for known, each in pairs)

        return strangers(cols, rows) < strangers(rows, cols) / 2

    def stranger(self, side: int) -> Array:
        """The factor of an unknown id. Without biases, the mean lies in the factors."""
        model = self.model
        is_centred = model.biased or model.is_implicit
        return 0 if is_centred else self.backend.xp.mean(model.factors[side], axis=0)

    def _rows_of(self, side: int, positions: Array) -> Array:
        xp, rows = self.backend.xp, self.model.factors[side][positions]
        if self.model.biased or self.model.is_implicit:  # CuPy takes seconds to compile `any`
            rows *= xp.astype(xp.astype(positions, xp.float32) > -1.0, rows.dtype)[..., None]
        elif xp.any(unknown := positions < 0):
            rows[unknown] = self.stranger(side)
        return rows
