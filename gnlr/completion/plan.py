"""From the arguments of `complete` to a fit of explicit feedback."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Backend
from gnlr.completion.config import Config
from gnlr.completion.context.centre import centre_of, centred
from gnlr.completion.context.link import Link
from gnlr.completion.context.times import learned_effects
from gnlr.completion.heavy_tails import chosen_link, on_scale
from gnlr.completion.identifiability import warn_if_all_equal, warn_if_undetermined
from gnlr.completion.model import Model, contents_of
from gnlr.completion.model_format import Contents
from gnlr.completion.placed import Placed
from gnlr.data.cells import Cells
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
from gnlr.errors import InputError, real_number, warn
from gnlr.losses import Loss, Squared, as_loss
from gnlr.operators.sampled_maps import SampledMap, sampled_map
from gnlr.solvers import check_pairing
from gnlr.solvers.loop import Solver, State
from gnlr.solvers.methods.vb import VBSolver, VBState
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import Result

_USUAL_RANK = 32
_TRIAL_SWEEPS = 15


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
        require_memory(
            backend, self.solver.traits, shape, size, self.rank, self.dtype, 0, processes
        )

    def fit(self, data: Placed, config: Config, checkpoint: Checkpoint | None) -> Model:
        fit = _prepare(self, data, self._link(data, config))
        if isinstance(config.init, Model):
            start: str | Factors | None = _resumed(contents_of(config.init), data, fit)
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

    def _link(self, data: Placed, config: Config) -> Link | None:
        """Only the default model may change its scale."""
        if config.init is not None and not isinstance(config.init, str):
            link = contents_of(config.init).link if isinstance(config.init, Model) else None
            return link if isinstance(self.solver, VBSolver) else None
        if not (
            isinstance(self.solver, VBSolver)
            and self.biased
            and self.reg is None
            and type(self.loss) is Squared
        ):
            return None

        def trial_fit(cells: Cells) -> Model:
            fit = _prepare(
                self, data._replace(cells=cells, features=(None, None)), None, is_trial=True
            )
            return fit.run(
                tol=0,
                max_iter=_TRIAL_SWEEPS,
                init=None,
                seed=self.seed,
                callback=None,
                progress=False,
            )

        if (link := chosen_link(data, trial_fit, self.seed)) is not None:
            warn(
                "the values have a heavy tail, so they are fitted on a logarithmic scale; if they "
                "count events such as plays, pass feedback='implicit'"
            )
        return link


def make_plan(config: Config, shape: tuple[int, int], given: np.dtype, backend: Backend) -> Plan:
    """For data of this shape and type."""
    solver = config.explicit_solver()
    rank = checked_rank(_USUAL_RANK if config.rank is None else config.rank, shape, backend)
    dtype = precision_for(solver, checked_precision(config.dtype, given))
    if given.kind == "c" and dtype.kind != "c":
        raise InputError(f"the data is complex, so dtype must be too, not {dtype}")
    if config.biases and dtype.kind == "c":
        raise InputError("complex data can have no biases; raise the rank by 2 instead")
    usual = solver.traits.biased_by_default and dtype.kind != "c"
    biased = usual if config.biases is None else bool(config.biases)
    reg = None if config.reg is None else real_number("reg", config.reg)
    return Plan(solver, as_loss(config.loss), rank, reg, biased, dtype, config.seed)


def _prepare(plan: Plan, data: Placed, link: Link | None, is_trial: bool = False) -> Fit[Model]:
    backend, home, cells, _, seen, features = data
    solver, loss, rank, reg, biased, dtype, _ = plan
    with backend.trace("place"):
        weighed = cells.with_weight()
        counted = on_scale(link, weighed)
        map = sampled_map(backend, backend.place(counted.pattern), dtype, rank, biased)
        values = counted.values + 0j if dtype.kind == "c" else counted.values
        problem, units = scaled_problem(map, values, counted.weights, loss, reg, rank, solver)
        known = seen or (map.pattern if weighed is cells else backend.place(cells.pattern))
        rows, columns = (
            None
            if given is None
            else given.design(backend, ids, problem.precision, backend.own(side))
            for side, (given, ids) in enumerate(zip(features, data.ids, strict=True))
        )
        times = None if counted.times is None else backend.asarray(counted.times)
        problem = replace(problem, times=times, designs=(rows, columns))
    check_pairing(solver, problem)
    penalised = solver.traits.chooses_penalty if reg is None else reg > 0
    if not is_trial:
        warn_if_undetermined(SampledMap(home, counted.pattern, dtype, biased), rank, penalised)
        warn_if_all_equal(home, counted.values, map.shape)
    average = None if map.is_complex else units.mean
    if not (map.is_complex or (biased and problem.is_least_squares and link is None)):
        average = float(home.total(weighed.values)) / home.count(len(values))

    def model(result: Result, factors: Factors, state: State) -> Model:
        plain = problem.has_row_systems and problem.is_least_squares
        rule = solver.row_rule(problem, state) if plain else None
        contents = Contents(*data.ids, factors, units, known, result, rule, average, link=link)
        if isinstance(solver, VBSolver) and isinstance(state, VBState):
            return _of_vb(data, contents, solver, problem, state)
        return Model(backend.local, contents)

    return Fit(solver, problem, units, rank, home.local, model)


def _of_vb(
    data: Placed, model: Contents, solver: VBSolver, problem: Problem, state: VBState
) -> Model:
    """With what only "vb" learns: times, features, and what an id with no cells may be like."""
    backend, xp, factors = data.backend, data.backend.xp, model.factors
    counts = Factors(*(backend.allgather(side.mass) for side in problem.sides))
    if problem.times is not None:
        timeline = solver.timeline(problem)
        time, *shifts = learned_effects(
            backend, timeline, state.effects, problem.map.shape, model.biased
        )
        for factor, shift in zip(factors, shifts, strict=True):
            factor[:, -1] += backend.asarray(shift * model.units.scale, factor.dtype)
        model = replace(model, time=time)
    if model.biased:
        centre = centre_of(backend.local, factors, counts)
        factors = Factors(*(centred(backend.local, k, factors[k], centre) for k in (0, 1)))
        for factor, count in zip(factors, counts, strict=True):
            factor *= xp.astype(count > 0, factor.dtype)
        U, V = (backend.local.move(X[:, :-1], data.home.local) for X in factors)
        model = replace(
            model, factors=factors, centre=centre, result=replace(model.result, U=U, V=V)
        )
    priors = [
        each.prior.regression and each.prior.regression.coefficients for each in state.beliefs
    ]
    return data.finished(model, counts, priors)


def _resumed(model: Contents, data: Placed, fit: Fit[Model]) -> Factors:
    map, rank = fit.problem.map, fit.rank
    if (model.rank, model.biased) != (rank, map.biased):
        raise InputError(
            f"init has rank {model.rank} and biases={model.biased}, but this fit has "
            f"rank {rank} and biases={map.biased}; make them the same"
        )
    if model.result.U.dtype.kind == "c" and not map.is_complex:
        raise InputError("init is complex, but this fit is real")
    factors = data.factors_from(model)
    if map.biased:
        factors.V[:, -1] += model.units.mean - fit.units.mean
    return factors
