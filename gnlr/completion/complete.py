"""Completing a matrix from some of its entries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend import Backend, backend_of, select_backend
from gnlr.backend.threads import blas_threads, threads_by_default
from gnlr.completion.identifiability import warn_if_undetermined
from gnlr.completion.model import Model
from gnlr.completion.model_format import Contents
from gnlr.data.ids import locate
from gnlr.data.observations import Observations
from gnlr.driver.checkpoint import Checkpoint
from gnlr.driver.fit import (
    Fit,
    checked_precision,
    checked_rank,
    precision_for,
    require_memory,
    warm_start,
)
from gnlr.driver.supervisor import shared_callback
from gnlr.driver.units import scaled_problem
from gnlr.errors import InputError, real_number
from gnlr.io.files import PathLike
from gnlr.io.read import as_observations
from gnlr.losses import Loss, as_loss
from gnlr.operators.sampled_maps import SampledMap, sampled_map
from gnlr.parallel.backend import spread
from gnlr.parallel.communicator import team_of
from gnlr.parallel.shards import Share
from gnlr.parallel.team import ALONE, Team
from gnlr.solvers import as_method, check_pairing
from gnlr.solvers.loop import Method, State
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result


def complete(
    data: Any,
    rank: int = 32,
    *,
    method: str | Method[Any] = "vb",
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
    team = ALONE if comm is None else team_of(comm)
    # The dense steps are thin. On one thread they leave the cores to the kernels, and round the
    # same way whatever `threads` is.
    with threads_by_default(threads), team.together(), blas_threads(1):
        method, loss = as_method(method), as_loss(loss)
        backend = select_backend(device, threads, team.index_on_host)
        if biases not in (None, True, False):
            raise InputError(f"biases must be True, False or None, not {biases!r}")
        data = as_observations(data, team)
        rank = checked_rank(rank, data.shape, backend)
        dtype, biased = _precision_and_biases(data, method, dtype, biases)
        course = {"method": method, "loss": (type(loss).__name__, vars(loss)), "rank": rank}
        course |= {"reg": reg if reg is None else real_number("reg", reg), "biases": biased}
        course |= {"dtype": dtype, "seed": seed}
        ending = {"tol": tol, "max_iter": max_iter, "use of checkpoint": checkpoint is not None}
        _check_agreement(team, course | ending | {"kind of init": type(init)})
        require_memory(backend, method, data.shape, len(data), rank, dtype, members=team.size)

        fit = _prepared(backend, data, method, loss, reg, rank, dtype, biased)
        if isinstance(init, Model):
            start: str | Factors | None = _resumed(init._contents, data, fit)
        else:
            start = warm_start(init, fit.problem, rank)
        saver = None if checkpoint is None else Checkpoint(checkpoint, backend, data, course)
        return fit.run(
            tol=tol,
            max_iter=max_iter,
            init=start,
            seed=seed,
            callback=shared_callback(team, callback),
            progress=progress and team.index == 0,
            checkpoint=saver,
        )


def _precision_and_biases(
    data: Observations, method: Method[Any], dtype: Any, biases: bool | None
) -> tuple[np.dtype, bool]:
    dtype = precision_for(method, checked_precision(dtype, data._dtype))
    if data._dtype.kind == "c" and dtype.kind != "c":
        raise InputError(f"the data is complex, so dtype must be too, not {dtype}")
    if biases and dtype.kind == "c":
        raise InputError("complex data can have no biases; raise the rank by 2 instead")
    usual = method._biased_by_default and dtype.kind != "c"
    return dtype, usual if biases is None else bool(biases)


def _check_agreement(team: Team, settings: dict[str, Any]) -> None:
    everyones = team.each({name: str(value) for name, value in settings.items()})
    for name in settings:
        if len(given := sorted({each[name] for each in everyones})) > 1:
            raise InputError(f"every process must give the same {name}, not {' and '.join(given)}")


def _prepared(
    backend: Backend,
    data: Observations,
    method: Method[Any],
    loss: Loss,
    reg: float | None,
    rank: int,
    dtype: np.dtype,
    biased: bool,
) -> Fit[Model]:
    home = backend_of(data._values)
    if isinstance(data, Share):
        backend, searcher = (spread(each, data._team, data._cuts) for each in (backend, home))
    else:
        searcher = home
    with backend.trace("place"):
        counted = data._with_weight()
        map = sampled_map(backend, backend.place(counted._pattern), dtype, rank, biased)
        values = counted._values + 0j if dtype.kind == "c" else counted._values
        problem, units = scaled_problem(map, values, counted._weights, loss, reg, rank, method)
        if isinstance(data, Share):
            seen = data._whole_pattern()
        else:
            seen = map.pattern if counted is data else backend.place(data._pattern)
    check_pairing(method, problem)
    cells = SampledMap(searcher, counted._pattern, dtype, biased)  # searched where they lie
    warn_if_undetermined(cells, rank, penalised=method._chooses_penalty if reg is None else reg > 0)
    ids = data._row_ids, data._col_ids

    def model(result: Result, factors: Factors, state: State) -> Model:
        plain = problem.has_row_systems and problem.is_least_squares
        rule = method._row_rule(problem, state) if plain else None
        return Model(backend.local, Contents(*ids, factors, units, seen, result, rule))

    return Fit(method, problem, units, rank, home, model)


def _resumed(model: Contents, data: Observations, fit: Fit[Model]) -> Factors:
    """The model's factors, matched to the data by id. Rows that are new to it start at zero."""
    map, rank = fit.problem.map, fit.rank
    if (model.rank, model.biased) != (rank, map.biased):
        raise InputError(
            f"init has rank {model.rank} and biases={model.biased}, but this fit has "
            f"rank {rank} and biases={map.biased}; make them the same"
        )
    if model.result.U.dtype.kind == "c" and not map.is_complex:
        raise InputError("init is complex, but this fit is real")
    backend, xp = map.backend, map.backend.xp
    factors = []
    known_ids, wanted_ids = (model.row_ids, model.col_ids), (data._row_ids, data._col_ids)
    for factor, known, wanted in zip(model.factors, known_ids, wanted_ids, strict=True):
        positions = backend.asarray(locate(known, wanted))
        if not xp.any(positions >= 0):
            raise InputError("init has no row ids, or no column ids, in common with the data")
        factors.append(xp.where(positions[:, None] < 0, 0, backend.asarray(factor)[positions]))
    if map.biased:
        factors[1][:, -1] += model.units.mean - fit.units.mean
    return Factors(*factors)
