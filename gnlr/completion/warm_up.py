"""Making a GPU ready while a file is read, by a small fit that compiles what the real one needs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend import Backend
from gnlr.backend.select import start_gpu
from gnlr.completion.factorization import Inputs, Likelihood
from gnlr.completion.fitter import Fitter, Recipe
from gnlr.completion.inputs import Communicator, bytes_on_disk
from gnlr.completion.plan import Arguments, Plan
from gnlr.data.cells import cells_from
from gnlr.losses import Squared
from gnlr.solvers import VB

_TEXT_BYTES = 16  # for each cell of a file
_SWEEPS = 15
_SHAPE = 4000, 2500
_CELLS = 300_000  # just enough to be fitted as large data is


def expect_fit(communicator: Communicator, data: Any, arguments: Arguments) -> Callable[[], None]:
    """Start any GPU that a large file will need. Call the result once the data is read."""
    rank = arguments.likely_rank("explicit")
    work = bytes_on_disk(data) // _TEXT_BYTES * rank
    warm_up = functools.partial(_warm_up, rank=rank)
    return start_gpu(arguments.device, communicator.gpu, work, warm_up)


@functools.cache
def _warm_up(backend: Backend, rank: int) -> None:
    places = np.arange(_CELLS)
    stars = np.random.default_rng(0).integers(1, 6, _CELLS).astype(np.float32)
    cells = cells_from([places * _SHAPE[0] // _CELLS, places % _SHAPE[1], stars])
    plan = Plan(
        feedback="explicit",
        likelihood=None,
        method=VB(),
        loss=Squared(),
        rank=rank,
        reg=None,
        biases=True,
        dtype=cells.dtype,
        seed=0,
    )
    inputs = Inputs(backend, cells)
    Fitter(plan, inputs, seen=None).trial(Likelihood(), inputs, Recipe(rank), sweeps=_SWEEPS)
