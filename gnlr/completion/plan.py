"""From the arguments of `complete` to a fit that is ready to run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, select_backend
from gnlr.completion.identifiability import warn_if_undetermined
from gnlr.completion.model import Model, contents_of
from gnlr.completion.model_format import Contents
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.driver.checkpoint import Checkpoint
from gnlr.driver.fit import (
    Fit,
    checked_precision,
    checked_rank,
    precision_for,
    require_memory,
    warm_start,
)
from gnlr.driver.units import scaled_problem
from gnlr.errors import InputError, real_number
from gnlr.io.files import PathLike
from gnlr.losses import Loss, as_loss
from gnlr.operators.sampled_maps import SampledMap, sampled_map
from gnlr.solvers import check_pairing, solver_for
from gnlr.solvers.loop import Method, Solver, State
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result


class Config(NamedTuple):
    """The arguments, as the user gave them."""

    rank: int
    method: str | Method
    loss: str | Loss
    reg: float | None
    biases: bool | None
    tol: float | None
    max_iter: int | None
    init: Any
    seed: int
    device: str
    dtype: Any
    threads: int | None
    callback: Callable[[Model], Any] | None
    progress: bool
    checkpoint: PathLike | None


class Plan(NamedTuple):
    """What decides the iterates, checked and with its defaults filled in."""

    solver: Solver[Any, Any]
    loss: Loss
    rank: int
    reg: float | None
    biased: bool
    dtype: np.dtype
    seed: int

    @property
    def described(self) -> dict[str, Any]:
        """By the names of the arguments."""
        loss = type(self.loss).__name__, vars(self.loss)
        given = self.solver.settings, loss, self.rank, self.reg, self.biased, self.dtype, self.seed
        names = "method", "loss", "rank", "reg", "biases", "dtype", "seed"
        return dict(zip(names, given, strict=True))

    def require_memory(
        self, backend: Backend, shape: tuple[int, int], size: int, processes: int = 1
    ) -> None:
        require_memory(backend, self.solver, shape, size, self.rank, self.dtype, 0, processes)


def checked_backend(config: Config, gpu: int | None = None) -> Backend:
    """Also refuses what else can be refused before the data is read."""
    solver_for(config.method)
    as_loss(config.loss)
    backend = select_backend(config.device, config.threads, gpu)
    if config.biases not in (None, True, False):
        raise InputError(f"biases must be True, False or None, not {config.biases!r}")
    return backend


def make_plan(config: Config, shape: tuple[int, int], given: np.dtype, backend: Backend) -> Plan:
    """For data of this shape and type."""
    solver, rank = solver_for(config.method), checked_rank(config.rank, shape, backend)
    dtype = precision_for(solver, checked_precision(config.dtype, given))
    if given.kind == "c" and dtype.kind != "c":
        raise InputError(f"the data is complex, so dtype must be too, not {dtype}")
    if config.biases and dtype.kind == "c":
        raise InputError("complex data can have no biases; raise the rank by 2 instead")
    usual = solver.traits.biased_by_default and dtype.kind != "c"
    biased = usual if config.biases is None else bool(config.biases)
    reg = None if config.reg is None else real_number("reg", config.reg)
    return Plan(solver, as_loss(config.loss), rank, reg, biased, dtype, config.seed)


def prepare(
    plan: Plan,
    backend: Backend,
    home: Backend,
    cells: Cells,
    row_ids: Array,
    seen: Pattern | None = None,
) -> Fit[Model]:
    """`home` is where the cells lie. The model gets these `row_ids` and, if given, `seen`."""
    solver, loss, rank, reg, biased, dtype, _ = plan
    with backend.trace("place"):
        counted = cells.with_weight()
        map = sampled_map(backend, backend.place(counted.pattern), dtype, rank, biased)
        values = counted.values + 0j if dtype.kind == "c" else counted.values
        problem, units = scaled_problem(map, values, counted.weights, loss, reg, rank, solver)
        known = seen or (map.pattern if counted is cells else backend.place(cells.pattern))
    check_pairing(solver, problem)
    penalised = solver.traits.chooses_penalty if reg is None else reg > 0
    warn_if_undetermined(SampledMap(home, counted.pattern, dtype, biased), rank, penalised)
    ids = row_ids, cells.col_ids

    def model(result: Result, factors: Factors, state: State) -> Model:
        plain = problem.has_row_systems and problem.is_least_squares
        rule = solver.row_rule(problem, state) if plain else None
        return Model(backend.local, Contents(*ids, factors, units, known, result, rule))

    return Fit(solver, problem, units, rank, home.local, model)


def run_fit(
    fit: Fit[Model], config: Config, row_ids: Array, col_ids: Array, checkpoint: Checkpoint | None
) -> Model:
    if isinstance(config.init, Model):
        start: str | Factors | None = _resumed(contents_of(config.init), (row_ids, col_ids), fit)
    else:
        start = warm_start(config.init, fit.problem, fit.rank)
    return fit.run(
        tol=config.tol,
        max_iter=config.max_iter,
        init=start,
        seed=config.seed,
        callback=config.callback,
        progress=config.progress,
        checkpoint=checkpoint,
    )


def _resumed(model: Contents, wanted_ids: tuple[Array, Array], fit: Fit[Model]) -> Factors:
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
    known_ids = model.row_ids, model.col_ids
    for factor, known, wanted in zip(model.factors, known_ids, wanted_ids, strict=True):
        positions = backend.asarray(locate(known, wanted))
        if not xp.any(positions >= 0):
            raise InputError("init has no row ids, or no column ids, in common with the data")
        factors.append(xp.where(positions[:, None] < 0, 0, backend.asarray(factor)[positions]))
    if map.biased:
        factors[1][:, -1] += model.units.mean - fit.units.mean
    return Factors(*factors)
