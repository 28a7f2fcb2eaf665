"""`complete(comm=...)`: the steps of a fit in one process, on a shard and a distributed backend."""

from collections.abc import Callable
from typing import Any

from gnlr.backend.threads import blas_threads, threads_by_default
from gnlr.completion.config import Config, checked_backend
from gnlr.completion.implicit import make_event_plan
from gnlr.completion.model import Model
from gnlr.completion.placed import Placed
from gnlr.completion.plan import make_plan
from gnlr.data.events import as_events
from gnlr.driver.supervisor import check_callback, means_stop
from gnlr.errors import InputError
from gnlr.parallel.backend import distributed
from gnlr.parallel.checkpoint import SharedCheckpoint
from gnlr.parallel.communicator import Communicator, communicator_for
from gnlr.parallel.read import as_shard


def complete_together(mpi_comm: Any, data: Any, config: Config) -> Model:
    comm = communicator_for(mpi_comm)
    with threads_by_default(config.threads), comm.together(), blas_threads(1):
        local = checked_backend(config, comm.local_rank)
        shard = as_shard(comm, data, config.duplicates)
        if config.is_implicit:
            shard = shard._replace(cells=as_events(shard.cells, may_be_empty=True))
        cells = shard.cells
        plan = (make_event_plan if config.is_implicit else make_plan)(
            config, shard.shape, cells.dtype, local
        )
        _check_agreement(comm, plan.described, config)
        plan.require_memory(local, shard.shape, cells.pattern.size, comm.size)
        backend, home = (distributed(each, comm, shard.cuts) for each in (local, cells.home))
        seen = shard.whole_pattern() if comm.size > 1 else None
        placed = Placed(backend, home, cells, shard.row_ids, seen).with_features(config)
        _check_agreement(comm, placed.described, config)
        path, described = config.checkpoint, plan.described | placed.described
        saver = None if path is None else SharedCheckpoint(path, local, shard, described)
        callback = _shared_callback(comm, config.callback)
        config = config._replace(callback=callback, progress=config.progress and comm.rank == 0)
        return plan.fit(placed, config, saver)


def _check_agreement(comm: Communicator, described: dict[str, Any], config: Config) -> None:
    settings = (
        {"feedback": config.feedback} | described | {"tol": config.tol, "max_iter": config.max_iter}
    )
    settings |= {
        "use of checkpoint": config.checkpoint is not None,
        "kind of init": type(config.init),
    }
    everyones = comm.allgather({name: str(value) for name, value in settings.items()})
    for name in settings:
        if len(given := sorted({each[name] for each in everyones})) > 1:
            raise InputError(f"every process must give the same {name}, not {' and '.join(given)}")


def _shared_callback(
    comm: Communicator, callback: Callable[[Model], Any] | None
) -> Callable[[Model], bool] | None:
    """It takes every process to make a model, and any of them may stop the run."""
    check_callback(callback)
    if not any(comm.allgather(callback is not None)):
        return None
    return lambda model: any(comm.allgather(callback is not None and means_stop(callback(model))))
