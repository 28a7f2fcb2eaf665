"""Saving all that a method carries between iterations, so that a rerun goes on as if unbroken."""

import copy
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, chunks, on_host
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.files import PathLike, check_output
from gnlr.solvers.driver.snapshot import flatten, unflatten
from gnlr.solvers.loop import Ending, Run, State
from gnlr.storage.archive import read_archive, read_pieces, write_archive

_EVERY = 3  # iterations
_LAYOUT = 8  # raise it whenever a method's state changes its fields or their meaning
_HASHED_AT_ONCE = 1 << 16

Shapes = Sequence[Sequence[int]]  # of the parts in which one array was saved


class Checkpoint:
    """`config` is what decides the iterates. A file that has another is refused.

    Arrays are stored flat, with the shapes of their parts: one for each process that saved them.
    """

    _parts = 1

    def __init__(
        self, path: PathLike, backend: Backend, cells: Cells, config: dict[str, Any]
    ) -> None:
        self._path = Path(path)
        self._backend = backend
        described = {name: str(value) for name, value in config.items()}
        self._settings = {"release of gnlr": _LAYOUT, "data": _digest(cells), **described}
        self._saved_after = 0
        self._stage = "fit"
        self._choices: dict[str, Any] = {}

    def chosen(self, name: str, choose: Callable[[], Any]) -> Any:
        """A costly choice that comes before the run, made only once. It must suit JSON."""
        saved = (self._header() or {}).get("choices", {})
        self._choices[name] = saved[name] if name in saved else choose()
        return self._choices[name]

    def for_stage(self, name: str) -> "Checkpoint":
        """The same file, for a run that comes before the fit."""
        other = copy.copy(self)
        other._stage = name
        return other

    def saved_stage(self) -> str | None:
        header = self._header()
        return None if header is None else header.get("stage", "fit")

    def note(self, run: Run) -> None:
        """Called after each iteration, and at the end."""
        done = len(run.history)
        if run.ending in (Ending.INTERRUPTED, Ending.DIVERGED):  # the state may be half changed
            return
        if done - self._saved_after >= (_EVERY if run.ending is Ending.RUNNING else 1):
            outline, arrays = flatten(run.state)
            header = {"settings": self._settings, "history": run.history, "outline": outline}
            header |= {"stage": self._stage, "choices": self._choices}
            header["shapes"] = self._shapes(arrays)
            header["dtypes"] = {name: array.dtype.name for name, array in arrays.items()}
            self._write(header, {name: on_host(array).ravel() for name, array in arrays.items()})
            self._saved_after = done

    def resume(self, begin: Callable[[], State], advance: Callable[[Any], State]) -> Run:
        header = self._header()
        if header is None or header.get("stage", "fit") != self._stage:
            return Run(begin(), [], Ending.RUNNING)
        stored = wanted = header["shapes"]
        if len(stored["state.factors.U"]) != self._parts:  # a trial shows how the arrays lie now
            wanted = self._shapes(flatten(advance(begin()))[1])
        arrays = {
            name: self._backend.asarray(self._read(name, dtype, stored[name], wanted[name]))
            for name, dtype in header["dtypes"].items()
        }
        history = [(objective, seconds) for objective, seconds in header["history"]]
        self._saved_after = len(history)
        return Run(unflatten(header["outline"], arrays), history, Ending.RUNNING)

    def _shapes(self, arrays: dict[str, Array]) -> dict[str, Shapes]:
        return {name: [array.shape] for name, array in arrays.items()}

    def _write(self, header: dict[str, Any], vectors: dict[str, Any]) -> None:
        write_archive(self._path, {"checkpoint": np.array(json.dumps(header)), **vectors})

    def _read(self, name: str, dtype: str, stored: Shapes, wanted: Shapes) -> np.ndarray:
        (shape,), _ = recut(stored, wanted)
        return next(read_pieces(self._path, name, [math.prod(shape)])).reshape(shape)

    def _header(self) -> dict[str, Any] | None:
        check_output(self._path)
        if not self._path.exists():
            return None
        text = read_archive(self._path, "checkpoint", only=["checkpoint"]).get("checkpoint")
        if text is None:
            raise InputError(f"{self._path} is not a gnlr checkpoint; choose another file")
        header = json.loads(text.item())
        for name, value in self._settings.items():
            if header["settings"].get(name) != value:
                raise InputError(
                    f"the checkpoint {self._path} is of a fit that differs in its {name}; delete "
                    "it to start afresh, or choose another file"
                )
        return header


def recut(stored: Shapes, wanted: Shapes) -> tuple[Shapes, bool]:
    """The shapes to read, and whether they are parts of one array rather than copies of it."""
    lengths = [sum(math.prod(shape[:1]) for shape in shapes) for shapes in (stored, wanted)]
    is_cut = lengths[0] == lengths[1]
    return [[*own[:1], *stored[0][1:]] if is_cut else stored[0] for own in wanted], is_cut


def _digest(cells: Cells) -> str:
    """The same however many processes share the cells."""
    data_backend = cells.backend
    sums = []
    cells = cells.events
    for x in cells.pattern.counts, cells.pattern.indices, cells.values, cells.weights, cells.times:
        vector = np.zeros(0) if x is None else on_host(x)
        sums.append(data_backend.count(checksum(vector, data_backend.span(len(vector))[0])) % 2**64)
    return str([*cells.shape, *sums])


def checksum(vector: np.ndarray, first: int = 0) -> int:
    """Those of the chunks of a vector, each with its `first` place, add up to the whole's."""
    total = 0
    for part in chunks(len(vector), _HASHED_AT_ONCE):
        numbers = vector[part]
        bits = (numbers.real + np.float64(math.pi) * numbers.imag).view(np.uint64)
        places = np.arange(first + part.start, first + part.stop, dtype=np.uint64)
        total += int(np.dot(bits ^ bits >> 32, (2 * places + 1) ** 2))
    return total % 2**64
