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
from gnlr.operators.sampling import SampledMap
from gnlr.solvers import as_method
from gnlr.solvers.loop import Method
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result
from gnlr.tasks.fitting import Fit, checked_precision, checked_rank
from gnlr.tasks.model import Model
from gnlr.tasks.units import scaled_problem

_INDEX_BYTES = 32  # for each entry: both patterns, and the sort that makes the second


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
    init: str | Model | None = None,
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
    biased = method.biased_by_default if biases is None else bool(biases)
    data = as_observations(data)
    rank = checked_rank(rank, data.shape, backend)
    dtype = checked_precision(dtype, data._dtype)
    backend.require_memory(
        _bytes_needed(data, rank, dtype.itemsize, method),
        f"a fit of {len(data):,} entries at rank {rank}",
        "lower the rank",
    )

    # The dense steps are thin. On one thread they leave the cores to the kernels, and round the
    # same way whatever `threads` is.
    with blas_threads(1):
        with backend.trace("place"):
            map = SampledMap(backend, backend.place(data._pattern), dtype, biased)
            problem, units = scaled_problem(map, data._values, data._weights, loss, reg, rank)
        ids, home = (data._row_ids, data._col_ids), backend_of(data._values)

        def model(factors: Factors, result: Result) -> Model:
            return Model(backend, *ids, factors, units.mean, map.pattern, result)

        start = _resumed(init, data, map, rank, units.mean) if isinstance(init, Model) else init
        return Fit(method, problem, units, rank, home, model).run(
            tol=tol, max_iter=max_iter, init=start, seed=seed, callback=callback, progress=progress
        )


def _bytes_needed(data: Observations, rank: int, itemsize: int, method: Method[Any]) -> int:
    """An estimate of the peak. The tests hold it against what fits really allocate."""
    vectors = method.vectors_held + (0 if data._weights is None else 4)
    factors = method.factors_held * (rank + 1) * sum(data.shape)
    return len(data) * (_INDEX_BYTES + vectors * itemsize) + factors * itemsize


def _resumed(model: Model, data: Observations, map: SampledMap, rank: int, mean: float) -> Factors:
    """The model's factors, matched to the data by id. Rows that are new to it start at zero."""
    if (model.result.U.shape[1], model._biased) != (rank, map.biased):
        raise InputError(
            f"init has rank {model.result.U.shape[1]} and biases={model._biased}, but this fit has "
            f"rank {rank} and biases={map.biased}; make them the same"
        )
    backend, xp = map.backend, map.backend.xp
    factors = []
    known_ids, wanted_ids = (model._row_ids, model._col_ids), (data._row_ids, data._col_ids)
    for factor, known, wanted in zip(model._factors, known_ids, wanted_ids, strict=True):
        positions = backend.asarray(locate(known, wanted))
        if not xp.any(positions >= 0):
            raise InputError("init has no row ids, or no column ids, in common with the data")
        factors.append(xp.where(positions[:, None] < 0, 0, backend.asarray(factor)[positions]))
    if map.biased:
        factors[1][:, -1] += model._mean - mean
    return Factors(*factors)
