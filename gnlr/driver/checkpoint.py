"""Saving all that a method carries between iterations, so that a rerun goes on as if unbroken."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.backend import Backend, on_host, stretches
from gnlr.data.observations import Observations
from gnlr.driver.snapshot import put_together, taken_apart
from gnlr.errors import InputError
from gnlr.io.files import PathLike, check_output
from gnlr.io.formats.archive import read_archive, read_pieces, write_archive
from gnlr.solvers.loop import Ending, Run, State

_EVERY = 3  # iterations
_LAYOUT = 2  # raise it whenever a method's state changes its fields or their meaning
_MOST_GATHERED = 1 << 16  # numbers of one array; more are fetched as they are written
_HASHED_AT_ONCE = 1 << 16

Shapes = Sequence[Sequence[int]]  # of one array, in each member


class Checkpoint:
    """An array is stored as all the members' parts, end to end. Only the first opens the file.

    `settings` are what decides the course of the fit. A file that has others is refused.
    """

    def __init__(
        self, path: PathLike, backend: Backend, data: Observations, settings: dict[str, Any]
    ) -> None:
        self._path, self._backend, self._team = Path(path), backend.local, data._team
        described = {name: str(value) for name, value in settings.items()}
        self._settings = {"release of gnlr": _LAYOUT, "data": _digest(data), **described}
        self._saved_after = 0

    def note(self, run: Run) -> None:
        """Called after each iteration, and at the end."""
        done, team = len(run.history), self._team
        if run.ending in (Ending.INTERRUPTED, Ending.DIVERGED):  # the state may be half changed
            return
        if done - self._saved_after < (_EVERY if run.ending is Ending.RUNNING else 1):
            return
        outline, arrays = taken_apart(run.state)
        shapes = team.each({name: array.shape for name, array in arrays.items()})
        vectors = {}
        for name, array in arrays.items():
            is_long = sum(math.prod(each[name]) for each in shapes) > _MOST_GATHERED
            vectors[name] = (team.expose if is_long else team.concat)(on_host(array).ravel())
        header = {
            "settings": self._settings,
            "history": run.history,
            "outline": outline,
            "shapes": {name: [each[name] for each in shapes] for name in arrays},
            "dtypes": {name: vector.dtype.name for name, vector in vectors.items()},
        }
        if team.index == 0:
            write_archive(self._path, {"checkpoint": np.array(json.dumps(header)), **vectors})
        del vectors
        team.release()
        self._saved_after = done

    def resume(self, begin: Callable[[], State], advance: Callable[[Any], State]) -> Run:
        team = self._team
        header = team.each(self._header() if team.index == 0 else None)[0]
        if header is None:
            return Run(begin(), [], Ending.RUNNING)
        stored = wanted = header["shapes"]
        if len(stored["state.factors.U"]) != team.size:  # a trial shows how the arrays lie now
            shapes = team.each({k: a.shape for k, a in taken_apart(advance(begin()))[1].items()})
            wanted = {name: [each[name] for each in shapes] for name in stored}
        arrays = {
            name: self._backend.asarray(self._own_part(name, dtype, stored[name], wanted[name]))
            for name, dtype in header["dtypes"].items()
        }
        history = [(objective, seconds) for objective, seconds in header["history"]]
        self._saved_after = len(history)
        return Run(put_together(header["outline"], arrays), history, Ending.RUNNING)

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

    def _own_part(self, name: str, dtype: str, stored: Shapes, wanted: Shapes) -> np.ndarray:
        team = self._team
        lengths = [sum(math.prod(shape[:1]) for shape in shapes) for shapes in (stored, wanted)]
        is_spread = lengths[0] == lengths[1]  # if not, each member has a copy of the whole
        shapes = [[*own[:1], *stored[0][1:]] if is_spread else stored[0] for own in wanted]
        sizes = [math.prod(shape) for shape in shapes]
        pieces: Iterator[np.ndarray] = itertools.repeat(np.zeros(0, dtype))
        if team.index == 0:
            pieces = read_pieces(self._path, name, sizes if is_spread else sizes[:1])
            pieces = pieces if is_spread else itertools.cycle(pieces)
        arrivals = [
            team.exchange(piece, [len(piece) * (k == member) for k in range(team.size)])
            for member, piece in zip(range(team.size), pieces, strict=False)
        ]
        return arrivals[team.index].reshape(shapes[team.index])


def _digest(data: Observations) -> str:
    """A checksum of the cells that does not depend on how they are shared out."""
    pattern, sums = data._pattern, []
    for vector in (pattern.counts, pattern.indices, data._values, data._weights):
        vector = np.zeros(0) if vector is None else on_host(vector)
        first, own = sum(data._team.each(len(vector))[: data._team.index]), 0
        for part in stretches(len(vector), _HASHED_AT_ONCE):
            numbers = vector[part]
            bits = (numbers.real + np.float64(math.pi) * numbers.imag).view(np.uint64)
            places = np.arange(first + part.start, first + part.stop, dtype=np.uint64)
            own += int(np.dot(bits ^ bits >> 32, (2 * places + 1) ** 2))
        sums.append(sum(data._team.each(own)) % 2**64)
    return str([*data.shape, *sums])
