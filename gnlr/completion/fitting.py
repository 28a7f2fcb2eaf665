"""The one path from data to a `Model`, for any feedback and any number of processes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gnlr.backend import device_for, select_backend
from gnlr.backend.threads import blas_threads, threads_by_default
from gnlr.completion.factorization import Factorization, Inputs, Likelihood
from gnlr.completion.feedback import read_as
from gnlr.completion.fitter import Fitter
from gnlr.completion.growing_rank import grown_rank
from gnlr.completion.identifiability import (
    warn_if_all_equal,
    warn_if_no_better,
    warn_if_undetermined,
)
from gnlr.completion.likelihoods.choice import chosen_likelihood, nonnegative_likelihood
from gnlr.completion.model import Model, factorization_of
from gnlr.completion.plan import Arguments, Plan, plan_for
from gnlr.completion.team import Team
from gnlr.completion.terms.features import GivenFeatures
from gnlr.completion.warm_up import expect_fit, likely_rank
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn
from gnlr.implicit.fit import EventChoices
from gnlr.implicit.ials import IALSSolver
from gnlr.implicit.search import highest_rank
from gnlr.io.options import ReadOptions
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.driver.run import Controls, Fit, Start, warm_start
from gnlr.solvers.driver.supervisor import check_callback, checked_limits, means_stop
from gnlr.solvers.problem import Factors

_HIGHEST_GROWN_RANK = 256
_LEAST_SCORE = 1e-3  # of implicit feedback, below which the penalty has left nothing


def fitted_model(team: Team, data: Any, arguments: Arguments) -> Model:
    # The dense steps are thin. On one thread they leave the cores to the kernels, and round the
    # same way whatever `threads` is.
    with threads_by_default(arguments.threads), team.together(), blas_threads(1):
        feedback = arguments.stated_feedback()
        wait = expect_fit(team, data, arguments)
        _check_agreement(team, {"feedback": feedback})
        whole, feedback = read_as(feedback, data, ReadOptions(), team.read)
        wait()
        work = whole.home.count(whole.pattern.size) * likely_rank(arguments, feedback)
        device = device_for(arguments.device, work, whole.home)
        local = select_backend(device, arguments.threads, team.gpu)
        plan = plan_for(arguments, feedback, whole, local)
        cells = whole.with_weight()
        if plan.rank or feedback == "explicit":
            rank = plan.rank or 1
        else:
            rank = highest_rank(cells.shape, cells.pattern.size * team.size)
        plan.require_memory(local, cells, rank, Likelihood())

        sources = enumerate((arguments.row_features, arguments.col_features))
        features = [GivenFeatures(k, x, cells.ids[k]) for k, x in sources if x is not None]
        described = plan.described | dict.fromkeys(("row_features", "col_features"))
        described |= {given.name: given for given in features}
        controls = _shared_controls(team, arguments, described)
        path = arguments.checkpoint
        checkpoint = None if path is None else team.checkpoint(path, local, whole, described)

        inputs = Inputs(cells.shared(local), cells, features)
        seen = None
        if whole.shard is not None:
            seen = whole.shard.whole_pattern(whole.pattern)
        elif whole.home.xp is np:  # even beside a GPU, since it is only sliced and saved
            seen = whole.pattern
        elif whole is not cells:
            seen = local.place(whole.pattern)
        fitter = Fitter(plan, inputs, seen)
        remembered = checkpoint.chosen if checkpoint else _choose
        start = arguments.earlier or (None if isinstance(arguments.init, str) else arguments.init)
        asked = feedback, plan.likelihood, plan.loss, plan.reg, plan.biases
        if plan.nonnegative:
            likelihood = nonnegative_likelihood(cells, plan.likelihood, arguments.earlier)
        else:
            likelihood = chosen_likelihood(cells, plan.solver, *asked, start, fitter, remembered)
        if plan.rank is None and feedback == "explicit":
            most = min(_HIGHEST_GROWN_RANK, *cells.shape)
            rank = remembered("rank", lambda: grown_rank(cells, likelihood, fitter, most))
        fit = fitter.prepared(likelihood, inputs, rank)
        _warn_of_the_data(plan, cells, rank)
        fit, start = _started(fit, cells, arguments, controls, checkpoint)
        model = fit.run(start, controls, checkpoint)
        if feedback == "explicit" and factorization_of(model).result.converged:
            warn_if_no_better(model, cells, fit.problem)
        if feedback == "implicit" and getattr(plan.method, "reg", None):
            U, V = factorization_of(model).factors
            if float(local.xp.max(abs(U)) * local.xp.max(abs(V))) < _LEAST_SCORE:
                warn("reg is so large that every score is about 0; lower it, or leave it unset")
        return model


def _choose(name: str, choose: Callable[[], Any]) -> Any:
    return choose()


def _check_agreement(team: Team, settings: dict[str, Any]) -> None:
    everyones = team.gathered({name: str(value) for name, value in settings.items()})
    for name in settings:
        given = sorted({each[name] for each in everyones})
        if len(given) > 1:
            raise InputError(f"every process must give the same {name}, not {' and '.join(given)}")


def _shared_controls(team: Team, arguments: Arguments, described: dict[str, Any]) -> Controls:
    """It takes every process to make a model for a callback, and any of them may stop the run."""
    tol = arguments.tol
    max_iter = arguments.max_iter
    callback = arguments.callback
    checked_limits(tol, max_iter, 0.0, 1)
    check_callback(callback)
    kinds = {"use of checkpoint": bool(arguments.checkpoint), "kind of init": type(arguments.init)}
    _check_agreement(team, described | kinds | {"tol": tol, "max_iter": max_iter})

    def watch(model: Model) -> bool:
        return any(team.gathered(callback is not None and means_stop(callback(model))))

    watcher = watch if any(team.gathered(callback is not None)) else None
    return Controls(tol, max_iter, arguments.seed, watcher, arguments.progress and team.leads)


def _warn_of_the_data(plan: Plan, cells: Cells, rank: int) -> None:
    if plan.feedback == "explicit":
        penalised = plan.solver.traits.chooses_penalty if plan.reg is None else plan.reg > 0
        map = SampledMap(cells.home, cells.pattern, plan.dtype, plan.biases)
        warn_if_undetermined(map, rank, penalised)
        warn_if_all_equal(cells.home, cells.values, cells.shape)


def _started(
    fit: Fit, cells: Cells, arguments: Arguments, controls: Controls, checkpoint: Checkpoint | None
) -> tuple[Fit, Start]:
    earlier = arguments.earlier
    init = arguments.init
    start = earlier and _matched_by_id(earlier, cells, fit)
    fit = replace(fit, answer=partial(fit.answer, earlier=earlier))
    if not isinstance(fit.solver, IALSSolver):
        return fit, start or warm_start(init, fit.problem, fit.rank)
    if not (earlier or init is None or (isinstance(init, str) and init == "random")):
        raise InputError("for implicit feedback, init must be 'random' or an earlier Model")
    choices = EventChoices(fit.solver, fit.problem, cells, controls, checkpoint)
    return replace(fit, answer=partial(fit.answer, choices=choices)), start or choices.first_state


def _matched_by_id(model: Factorization, cells: Cells, fit: Fit) -> Factors:
    """An earlier model's factors. Rows that are new to it are zero."""
    map = fit.problem.map
    backend = fit.problem.backend.local
    factors = []
    if (model.rank, model.biased) != (fit.rank, map.biased):
        raise InputError(
            f"init has rank {model.rank} and biases={model.biased}, but this fit has "
            f"rank {fit.rank} and biases={map.biased}; make them the same"
        )
    if model.result.U.dtype.kind == "c" and not map.is_complex:
        raise InputError("init is complex, but this fit is real")
    for side, factor in enumerate(model.factors):
        at = backend.asarray(locate(model.ids[side], cells.ids[side]))
        if not backend.xp.any(at >= 0):
            raise InputError("init has no row ids, or no column ids, in common with the data")
        factor = model.shifted(backend, side, backend.asarray(factor[:]), back=True)
        factors.append(backend.xp.where(at[:, None] < 0, 0, factor[at]))
    if map.biased:
        factors[1][:, -1] += model.units.mean - fit.units.mean
    return Factors(*factors)
