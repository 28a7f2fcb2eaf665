"""What each cell of a model said, so that later data can be told from the same data again."""

from typing import Any, NamedTuple, Self

import numpy as np

from gnlr.backend import Array, host_backend, on_host
from gnlr.backend.cpu.compact import Multiples
from gnlr.data.cells import Cells
from gnlr.data.times import in_whole_seconds
from gnlr.storage.archive import Saved


class Record(NamedTuple):
    """Each vector is in the order of the model's cells, and lies wherever the data did."""

    values: Array  # or counts of events
    weights: Array = None
    times: Array = None  # of ratings, since events have a history

    @classmethod
    def of(cls, cells: Cells) -> Self:
        vectors = cells.values, cells.weights, cells.times
        if cells.shard is None:
            return cls(*vectors)
        narrow = cls(*vectors)._narrowed()
        return cls._make(x if x is None else cells.shard.whole_vector(x) for x in narrow)

    def on_host(self) -> "Record":
        """Turn them all into plain arrays."""
        return Record._make(x if x is None else on_host(x)[:] for x in self)

    def arrays(self) -> dict[str, Any]:
        """Half stars and whole seconds are saved as whole numbers of a step."""
        arrays = {}
        for name, vector in self._narrowed()._asdict().items():
            if isinstance(vector, Multiples):
                arrays[f"seen_{name}_step"] = np.array(vector.step, vector.dtype)
                vector = vector.codes
            arrays[f"seen_{name}"] = vector
        return arrays

    @classmethod
    def loaded(cls, saved: Saved, size: int) -> Self | None:
        def vector(name: str) -> Array:
            if f"{name}_step" not in saved:
                return saved.optional(name, size)
            step = saved(f"{name}_step")
            return Multiples(saved(name, size, kinds="iu"), float(step), step.dtype)

        if "seen_values" not in saved:
            return None
        return cls._make(vector(f"seen_{name}") for name in cls._fields)

    def _narrowed(self) -> "Record":
        host = host_backend()
        pairs = zip(
            map(on_host, self), (host.narrowed, host.narrowed, in_whole_seconds), strict=True
        )
        return Record._make(narrow(x) if isinstance(x, np.ndarray) else x for x, narrow in pairs)
