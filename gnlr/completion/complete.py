"""Completing a matrix from some of its entries."""

from collections.abc import Callable
from typing import Any

from gnlr.backend.threads import blas_threads, threads_by_default
from gnlr.completion.model import Model
from gnlr.completion.plan import Config, checked_backend, make_plan, prepare, run_fit
from gnlr.driver.checkpoint import Checkpoint
from gnlr.io.files import PathLike
from gnlr.io.read import as_cells
from gnlr.losses import Loss
from gnlr.solvers.loop import Method
from gnlr.solvers.result import Result


def complete(
    data: Any,
    rank: int = 32,
    *,
    method: str | Method = "vb",
    loss: str | Loss = "squared",
    reg: float | None = None,
    biases: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Model | Result | tuple[Any, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[Model], Any] | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    comm: Any = None,
) -> Model:
    """Fit a low-rank model to the observed cells of a matrix.

    `data` is `Observations`, a path, a data frame of (row, column, value), a sparse matrix
    (stored zeros are observed), or a dense or masked array (NaN is missing). The defaults need
    no tuning. docs/api.md describes every argument.
    """
    given = rank, method, loss, reg, biases, tol, max_iter, init, seed, device, dtype, threads
    config = Config(*given, callback, progress, checkpoint)
    if comm is not None:
        from gnlr.parallel.completion import complete_together

        return complete_together(comm, data, config)
    # The dense steps are thin. On one thread they leave the cores to the kernels, and round the
    # same way whatever `threads` is.
    with threads_by_default(threads), blas_threads(1):
        backend = checked_backend(config)
        cells = as_cells(data)
        plan = make_plan(config, cells.shape, cells.dtype, backend)
        plan.require_memory(backend, cells.shape, cells.pattern.size)
        fit = prepare(plan, backend, cells.home, cells, cells.row_ids)
        saver = (
            None if checkpoint is None else Checkpoint(checkpoint, backend, cells, plan.described)
        )
        return run_fit(fit, config, cells.row_ids, cells.col_ids, saver)
