"""Moving what a model keeps for each id, when ids are added or removed."""

from dataclasses import dataclass

import numpy as np

from gnlr.backend import Array, Pattern, backend_of
from gnlr.patterns import bounds_of_rows, host_pattern, spans


@dataclass(frozen=True)
class Renumbering:
    places: list[np.ndarray]  # where each old row now lies, and each old column; −1 if nowhere
    shape: tuple[int, int]

    def rows(self, side: int, array: Array, filler: Array) -> Array:
        """Of an array that has a row for each id of this side. New ids get the filler."""
        data_backend = backend_of(array)
        places = self.places[side]
        moved = data_backend.xp.empty((self.shape[side] + 1, *array.shape[1:]), dtype=array.dtype)
        moved[...] = filler
        moved[data_backend.asarray(np.where(places < 0, self.shape[side], places))] = array[:]
        return moved[:-1]

    def cells(
        self, pattern: Pattern, *payloads: np.ndarray, side: int = 0
    ) -> tuple[Pattern, list[np.ndarray]]:
        """Of a pattern whose rows are the ids of this side, and of what its cells carry."""
        pattern = host_pattern(pattern)
        rows = self.places[side]
        columns = self.places[1]
        starts, counts = bounds_of_rows(pattern, self.rows(side, np.arange(len(rows)), -1))
        offsets = np.cumulative_sum(counts, include_initial=True)
        entries = [pattern.indices, *payloads]
        if (np.diff(rows, prepend=-1) <= 0).any():  # some are gone, or became text and sort so
            entries = [each[spans(starts, counts)[1]] for each in entries]
        if (columns != np.arange(len(columns))).any():
            entries[0] = columns.astype(np.int32)[entries[0][:]]
        moved = Pattern(offsets, entries[0][:], (self.shape[side], self.shape[1]))
        if (columns >= 0).all():
            return moved, entries[1:]
        kept = moved.indices >= 0
        return moved.where(np, kept), [each[kept] for each in entries[1:]]
