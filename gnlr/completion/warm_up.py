"""Making a GPU ready while a file is read, by a small fit that compiles what the real one needs."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend import Backend
from gnlr.backend.select import start_gpu
from gnlr.completion.factorization import RANK, Inputs, Likelihood
from gnlr.completion.fitter import Fitter
from gnlr.completion.plan import Arguments, Plan
from gnlr.completion.team import Team
from gnlr.data.cells import cells_from
from gnlr.errors import InputError
from gnlr.implicit.search import EVENT_RANKS
from gnlr.io.parts import data_files, stamps
from gnlr.losses import Squared
from gnlr.solvers import VB

_TEXT_BYTES = 16  # for each cell of a file
# Just large enough to be fitted as large data is.
_SHAPE = (4000, 2500)
_CELLS = 300_000


def expect_fit(team: Team, data: Any, arguments: Arguments) -> Callable[[], None]:
    """Starts any GPU that a large file will need. Call the result once the data is read."""
    rank = likely_rank(arguments, "explicit")
    size = 0
    with contextlib.suppress(InputError):  # the reader will say what is wrong
        files = data_files(data) if isinstance(data, str | os.PathLike) else []
        size = sum(size for _, size, _ in stamps(files))
    work = size // _TEXT_BYTES * rank
    return start_gpu(arguments.device, team.gpu, work, lambda backend: _warm_up(backend, rank))


def likely_rank(arguments: Arguments, feedback: str) -> int:
    if isinstance(arguments.rank, int) and arguments.rank > 0:
        return arguments.rank
    return RANK if feedback == "explicit" else EVENT_RANKS[1]


@functools.cache
def _warm_up(backend: Backend, rank: int) -> None:
    places = np.arange(_CELLS)
    stars = np.random.default_rng(0).integers(1, 6, _CELLS).astype(np.float32)
    cells = cells_from([places * _SHAPE[0] // _CELLS, places % _SHAPE[1], stars])
    plan = Plan("explicit", None, VB(), Squared(), rank, None, True, cells.dtype, 0)
    Fitter(plan, Inputs(backend, cells), None).fitted(Likelihood(), cells)
