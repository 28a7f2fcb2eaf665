"""From the arguments of `complete` to a fit of implicit feedback: the search, then the sweeps."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Backend
from gnlr.completion.config import Config
from gnlr.completion.model import Model, contents_of
from gnlr.completion.model_format import Contents
from gnlr.completion.placed import Placed
from gnlr.driver.checkpoint import Checkpoint
from gnlr.driver.fit import checked_precision, checked_rank, require_memory, result_of
from gnlr.driver.supervisor import Interrupted, check_callback, checked_limits, supervise
from gnlr.driver.units import Units
from gnlr.errors import InputError, NoData, warn, whole_number
from gnlr.solvers.implicit import ials
from gnlr.solvers.implicit.event_rule import EventRule
from gnlr.solvers.implicit.events import Confidence, Events, Group
from gnlr.solvers.implicit.ials import IALS, IALSState
from gnlr.solvers.implicit.search import Position, Search, highest_rank, weighting_at
from gnlr.solvers.loop import Limits, Run
from gnlr.solvers.problem import Factors

_SEARCH_LIMITS = Limits(tol=1.0, max_iter=64)
_GUESSED_RANK = 32  # for data that is too small to search
_LEAST_SCORE = 1e-3  # below which the penalty has left nothing


class EventPlan(NamedTuple):
    """As `Plan`."""

    settings: IALS
    dtype: np.dtype
    seed: int

    @property
    def described(self) -> dict[str, Any]:
        return {
            "feedback": "implicit",
            "method": self.settings,
            "dtype": self.dtype,
            "seed": self.seed,
        }

    def require_memory(
        self, backend: Backend, shape: tuple[int, int], size: int, processes: int = 1
    ) -> None:
        rank = self.settings.rank or highest_rank(shape, size * processes)
        require_memory(backend, ials.TRAITS, shape, size, rank, self.dtype, 0, processes)

    def fit(self, data: Placed, config: Config, checkpoint: Checkpoint | None) -> Model:
        limits = checked_limits(config.tol, config.max_iter, ials.TRAITS.tol, ials.TRAITS.max_iter)
        check_callback(config.callback)
        backend, (events, confidence) = data.backend, _events(data, self.dtype)
        # A list, so that the first factors are let go of once the sweeps have begun.
        start = [self._start(data, events, config, checkpoint)]
        counts = Factors(*map(backend.allgather, events.counts))
        ids, seen = data.ids, data.seen or events.rows.pattern

        def model(run: Run) -> Model:
            assert isinstance(run.state, IALSState)
            weighting = run.state.weighting
            pairs = zip(run.state.factors, events.targets(weighting.popularity), strict=True)
            factors = Factors(*(backend.allgather(factor / target) for factor, target in pairs))
            result = result_of(run, factors, backend.local, data.home.local)
            rule = EventRule(weighting, confidence, counts, events.mean_counts)
            contents = Contents(*ids, factors, Units(0.0, 1.0, 1.0), seen, result, rule)
            return data.finished(contents, counts)

        advance = partial(ials.advance, events)
        watching = config.callback, config.progress, checkpoint
        fitted = supervise(ials.TRAITS.name, backend, start.pop, advance, limits, model, *watching)
        if self.settings.reg is not None:
            _warn_if_collapsed(contents_of(fitted))
        return fitted

    def _start(
        self, data: Placed, events: Events, config: Config, checkpoint: Checkpoint | None
    ) -> IALSState:
        settings, position = self.settings, Position()
        if isinstance(config.init, Model):
            weighting = weighting_at(position, events, settings)
            whole, targets = (
                data.factors_from(contents_of(config.init)),
                events.targets(weighting.popularity),
            )
            own = (data.backend.asarray(whole[k][data.backend.own(k)], self.dtype) for k in (0, 1))
            return ials.begin(
                Factors(*(X * t for X, t in zip(own, targets, strict=True))), weighting
            )
        is_past_search = checkpoint is not None and checkpoint.saved_stage() == "fit"
        if None in vars(settings).values() and not is_past_search:
            search = Search(events, settings, self.seed)
            if search.is_informed:
                factors, position = _searched(search, data.backend, config.progress, checkpoint)
                return ials.begin(factors, weighting_at(position, events, settings))
        rank = settings.rank or min(_GUESSED_RANK, *events.shape)
        factors = ials.random_start(events, rank, self.seed)
        return ials.begin(factors, weighting_at(position, events, settings))


def make_event_plan(
    config: Config, shape: tuple[int, int], given: np.dtype, backend: Backend
) -> EventPlan:
    settings, init = config.implicit_settings(), config.init
    dtype = checked_precision(config.dtype, np.dtype(np.float32))
    if dtype.kind == "c":
        raise InputError(f"implicit feedback is real, so dtype must be too, not {dtype}")
    if isinstance(init, Model) and (earlier := init.settings) is not None:
        settings = replace(earlier, **{k: x for k, x in vars(settings).items() if x is not None})
        if settings.rank != earlier.rank:
            raise InputError(f"init has rank {earlier.rank}, but this fit has rank {settings.rank}")
    elif init is not None and not (isinstance(init, str) and init == "random"):
        raise InputError("for implicit feedback, init must be 'random' or an earlier Model")
    elif settings.rank is not None:
        settings = replace(settings, rank=checked_rank(settings.rank, shape, backend))
    return EventPlan(settings, dtype, whole_number("seed", config.seed, 0))


def _events(data: Placed, dtype: np.dtype) -> tuple[Events, Confidence]:
    backend, xp, cells = data.backend, data.backend.xp, data.cells
    if cells.times is not None:
        raise InputError("ials cannot handle times; leave the times out of the data")
    if not (size := backend.count(cells.pattern.size)):
        raise NoData("the data is empty: every count is zero")
    counts = backend.asarray(cells.values)
    weights = None if cells.weights is None else backend.asarray(cells.weights)
    confidence = Confidence(-float(backend.largest(counts, of=xp.negative)), 1.0)
    if weights is None and float(backend.largest(counts)) == confidence.unit:
        each, confidence = None, confidence._replace(mean=float(np.log(2)))
    else:
        each = confidence.of(xp, counts, weights)
        confidence = confidence._replace(mean=float(backend.total(each)) / size)
        each = xp.astype(each / confidence.mean, dtype, copy=False)
    rows, shape = Group(backend.place(cells.pattern), each), (len(data.row_ids), cells.shape[1])
    return Events(backend, rows, shape, dtype), confidence


def _searched(
    search: Search, backend: Backend, progress: bool, checkpoint: Checkpoint | None
) -> tuple[Factors, Position]:
    saver = None if checkpoint is None else checkpoint.for_stage("search")
    steps = search.begin, search.advance
    try:
        run = supervise("search", backend, *steps, _SEARCH_LIMITS, _whole, None, progress, saver)
    except Interrupted:
        raise KeyboardInterrupt from None  # there is no model yet
    return run.state.factors, run.state.position


def _whole(run: Run) -> Any:
    return run


def _warn_if_collapsed(model: Contents) -> None:
    U, V = model.factors
    if float(abs(U).max() * abs(V).max()) < _LEAST_SCORE:
        warn("reg is so large that every score is about 0; lower it, or leave it unset")
