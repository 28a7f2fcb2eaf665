"""Writing a fill as the other numbers of its column are written."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnlr.io.records.reading import Records
from gnlr.io.tables import arrow

_MOST_DIGITS = 15
_SAMPLED_CELLS = 100_000  # of the table
_FEWEST_SAMPLED = 20  # of each column
_SIGNIFICANT = 3  # digits, for a fill that its column's own would spoil


class Spelling:
    """A column's fills have as many digits as nine in ten of its own cells have."""

    def __init__(self, records: Records) -> None:
        numbers = records.numbers
        width = len(records.numeric)
        known = ~np.isnan(numbers)
        every = known.sum(axis=0) // max(_SAMPLED_CELLS // width, _FEWEST_SAMPLED) + 1
        rows, columns = np.nonzero(
            known & (np.cumsum(known, 0, np.int32) % every.astype(np.int32) == 0)
        )
        written = records.written(rows, columns)
        sampled = np.bincount(columns, minlength=width)

        def share(pattern: str) -> np.ndarray:
            return np.bincount(columns, arrow.matches(written, pattern), width) / sampled

        fractions = pc.extract_regex(written, r"[.,](?P<digits>\d*)(?:[eE][-+]?\d+)?$")
        digits = arrow.to_numpy(pc.utf8_length(pc.struct_field(fractions, 0)).fill_null(0))
        counts = np.zeros((width, _MOST_DIGITS + 1))
        np.add.at(counts, (columns, np.minimum(digits, _MOST_DIGITS)), 1)
        usual = np.argmax(counts.cumsum(axis=1) > 0.9 * (sampled[:, None] - 1), axis=1)
        self._is_scientific = share(r"\d[eE]") > 0.5
        is_whole = ~self._is_scientific & np.all(numbers == np.round(numbers), axis=0, where=known)
        padding = np.argmax(counts > 0, axis=1) * (share(r"[.,]0+$") == 1)  # as in 18.0
        self._places = np.where(is_whole, padding, np.maximum(usual, 1))
        self._is_positive = np.fmin.reduce(numbers) > 0

    def spelled(
        self, values: np.ndarray, columns: np.ndarray, bounds: tuple[np.ndarray, np.ndarray] | None
    ) -> pa.Array:
        """With a decimal point. Rounding takes no value out of its bounds, or down to 0."""
        low, high = np.broadcast_arrays(*bounds or (-np.inf, np.inf), values)[:2]
        words = np.empty(len(values), object)
        styles = (2 * self._places + self._is_scientific)[columns]
        for style in np.unique(styles).tolist():
            (these,) = np.nonzero(styles == style)
            places, is_scientific = divmod(style, 2)
            rounded = values[these] if is_scientific else np.round(values[these], places) + 0.0
            words[these] = list(map(f"%.{places}{'fe'[is_scientific]}".__mod__, rounded.tolist()))
            if is_scientific:
                rounded = words[these].astype(float)
            is_lost = self._is_positive[columns[these]] & (rounded <= 0) & (values[these] > 0)
            for k in these[is_lost | (rounded < low[these]) | (rounded > high[these])].tolist():
                finer = np.clip(float(f"{values[k]:.{_SIGNIFICANT}g}"), low[k], high[k])
                words[k] = np.format_float_positional(finer, trim="-")
        return arrow.text_of(words.tolist())
