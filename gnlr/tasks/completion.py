"""Completing a matrix from some of its entries."""

from collections.abc import Callable
from typing import Any

from gnlr.backend import backend_of, select_backend
from gnlr.backend.threads import blas_threads
from gnlr.errors import InputError
from gnlr.ids import locate
from gnlr.io.read import as_observations
from gnlr.losses import Loss, as_loss
from gnlr.observations import Observations
from gnlr.operators.sampled_maps import SampledMap, sampled_map
from gnlr.solvers import as_method, check_pairing
from gnlr.solvers.loop import Method, State
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result
from gnlr.tasks.fitting import (
    Fit,
    checked_precision,
    checked_rank,
    precision_for,
    require_memory,
    warm_start,
)
from gnlr.tasks.identifiability import warn_if_undetermined
from gnlr.tasks.model import Model
from gnlr.tasks.model_format import Contents
from gnlr.tasks.units import scaled_problem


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
) -> Model:
    """Fit a low-rank model to the observed cells of a matrix.

    `data` is `Observations`, a path, a data frame of (row, column, value), a sparse matrix
    (stored zeros are observed), or a dense or masked array (NaN is missing). The defaults need
    no tuning. docs/api.md describes every argument.
    """
    method, loss, backend = as_method(method), as_loss(loss), select_backend(device, threads)
    if biases not in (None, True, False):
        raise InputError(f"biases must be True, False or None, not {biases!r}")
    data = as_observations(data)
    rank = checked_rank(rank, data.shape, backend)
    dtype = precision_for(method, checked_precision(dtype, data._dtype))
    if data._dtype.kind == "c" and dtype.kind != "c":
        raise InputError(f"the data is complex, so dtype must be too, not {dtype}")
    if biases and dtype.kind == "c":
        raise InputError("complex data can have no biases; raise the rank by 2 instead")
    biased = method._biased_by_default and dtype.kind != "c" if biases is None else bool(biases)
    require_memory(backend, method, data.shape, len(data), rank, dtype)

    # The dense steps are thin. On one thread they leave the cores to the kernels, and round the
    # same way whatever `threads` is.
    with blas_threads(1):
        with backend.trace("place"):
            counted = data._with_weight()
            map = sampled_map(backend, backend.place(counted._pattern), dtype, rank, biased)
            seen = map.pattern if counted is data else backend.place(data._pattern)
            values = counted._values + 0j if dtype.kind == "c" else counted._values
            problem, units = scaled_problem(map, values, counted._weights, loss, reg, rank, method)
        check_pairing(method, problem)
        penalised = method._chooses_penalty if reg is None else reg > 0
        warn_if_undetermined(counted._pattern, rank, biased, penalised)
        ids, home = (data._row_ids, data._col_ids), backend_of(data._values)

        def model(result: Result, factors: Factors, state: State) -> Model:
            plain = problem.has_row_systems and problem.is_least_squares
            rule = method._row_rule(problem, state) if plain else None
            return Model(backend, Contents(*ids, factors, units, seen, result, rule))

        if isinstance(init, Model):
            start: str | Factors | None = _resumed(init._contents, data, map, rank, units.mean)
        else:
            start = warm_start(init, problem, rank)
        return Fit(method, problem, units, rank, home, model).run(
            tol=tol, max_iter=max_iter, init=start, seed=seed, callback=callback, progress=progress
        )


def _resumed(
    model: Contents, data: Observations, map: SampledMap, rank: int, mean: float
) -> Factors:
    """The model's factors, matched to the data by id. Rows that are new to it start at zero."""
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
        factors[1][:, -1] += model.units.mean - mean
    return Factors(*factors)
