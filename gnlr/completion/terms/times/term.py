"""The effects of time that a model has learned. They are on the host, in the solver's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gnlr.backend import Array, Backend, on_host
from gnlr.completion.factorization import Factorization, Inputs, Outcome, Term
from gnlr.completion.renumbering import Renumbering
from gnlr.completion.terms.times.periods import (
    COLUMNS,
    EVERYONE,
    ROUND_TIME,
    ROWS,
    TIME_BITS,
    keys_of,
)
from gnlr.completion.terms.times.timeline import Timeline
from gnlr.errors import InputError
from gnlr.solvers.problem import Capability, Problem
from gnlr.storage.archive import Saved

_VANISHED = 1e-5  # the variance of a scale that is not worth keeping


class Scale(NamedTuple):
    kind: int
    scale: int
    prior_variance: float
    keys: np.ndarray
    means: np.ndarray
    variances: np.ndarray  # of each effect plus those of the coarser periods that it lies in


@dataclass(frozen=True)
class Times(Term):
    name = "times"

    origin: float
    scales: list[Scale]
    owners: tuple[np.ndarray, np.ndarray]  # each row's and column's place in the fit, or −1

    @classmethod
    def learner(cls, inputs: Inputs, problem: Problem) -> Timeline | None:
        times = inputs.cells.times
        is_implicit = Capability.IMPLICIT in problem.required_capabilities
        if times is None or is_implicit:
            return None
        return Timeline(problem, inputs.backend.kept(times))

    @classmethod
    def finished(
        cls, model: Factorization, outcome: Outcome, learner: Any, learned: Any
    ) -> Factorization:
        """Each owner's average effect moves into its bias, so that a time of which nothing is known
        gets the owner's usual level."""
        backend = outcome.problem.backend
        scales = []
        for kind, each in zip(*learned or (), strict=True):
            periods = learner.periods(kind)
            is_spread = periods.kind == ROWS and backend.local is not backend
            average = learner.averages(kind, each.totals) * model.biased
            average = on_host(backend.allgather(average) if is_spread else average)
            found = periods.scales, each.variances, periods.keys, each.means, each.spreads
            for scale, variance, *arrays in zip(*found, strict=True):
                if variance < _VANISHED:
                    continue
                if is_spread:
                    arrays[0] = arrays[0] + (backend.own_rows(0).start << TIME_BITS - scale)
                    arrays = [backend.allgather(backend.asarray(array)) for array in arrays]
                scales.append(Scale(periods.kind, scale, variance, *map(on_host, arrays)))
            if scales and (top := scales[-1]).kind == periods.kind:
                owners = top.keys >> TIME_BITS - top.scale
                factor = model.factors[top.kind == COLUMNS]
                scales[-1] = top._replace(means=top.means - average[owners])
                factor[:, -1] += backend.asarray(average * model.units.scale, factor.dtype)
                model = _widened(model, int(top.kind == COLUMNS), float(np.var(average)))
        rows, columns = map(np.arange, model.seen.shape)
        return model.plus(cls(learner.clock.origin, scales, (rows, columns)))

    def has_effects(self, with_times: bool) -> bool:
        return with_times

    def effects(self, backend: Backend, rows: Array, cols: Array, times: Array) -> Any:
        """A period that had no cells has its prior."""
        xp = backend.xp
        scales, (row_owners, column_owners) = self._tables_on(backend)
        seconds = times - self.origin
        is_inside = (seconds >= 0) & (seconds < 2**TIME_BITS)
        seconds = xp.where(is_inside, seconds, 0.0)
        owners = {
            ROWS: xp.where(rows < 0, -1, row_owners[rows]),
            COLUMNS: xp.where(cols < 0, -1, column_owners[cols]),
            EVERYONE: xp.zeros_like(rows),
        }
        keys = {kind: xp.where(is_inside, keys_of(x, seconds), -1) for kind, x in owners.items()}

        mean = xp.zeros(len(times), dtype=xp.float64)
        variance_of = dict.fromkeys(owners, xp.zeros_like(mean))
        for kind, scale, prior_variance, known, means, variances in reversed(scales):
            sought = keys[kind] >> scale
            places = xp.minimum(xp.searchsorted(known, sought), len(known) - 1)
            is_known = known[places] == sought
            mean += xp.where(is_known, means[places], 0.0)
            unknown_variance = variance_of[kind] + prior_variance
            variance_of[kind] = xp.where(is_known, variances[places], unknown_variance)
        return mean, sum(variance_of.values())

    def _tables_on(self, backend: Backend) -> tuple[list[Scale], list[Array]]:
        """They go to a card once, when it is first asked about a time."""
        if not backend.is_device:
            return self.scales, list(self.owners)
        if backend not in self._placed:
            scales = [Scale(*each[:3], *map(backend.asarray, each[3:])) for each in self.scales]
            self._placed[backend] = scales, [backend.asarray(each) for each in self.owners]
        return self._placed[backend]

    @cached_property
    def _placed(self) -> dict[Backend, Any]:
        return {}

    def renumbered(self, moves: Renumbering) -> Self:
        return replace(
            self, owners=(moves.rows(0, self.owners[0], -1), moves.rows(1, self.owners[1], -1))
        )

    def after_forgetting(self, model: Factorization) -> Self:
        """The origin of an old model is someone's first time, so its periods move a little."""
        excess = self.origin % ROUND_TIME
        scales = []
        for each in self.scales:
            each = each._replace(keys=each.keys + round(excess / 2**each.scale))
            owners = [0] if each.kind == EVERYONE else self.owners[each.kind == COLUMNS]
            kept = np.isin(each.keys >> TIME_BITS - each.scale, owners)
            if kept.any():
                scales.append(Scale(*each[:3], *(array[kept] for array in each[3:])))
        return replace(self, origin=self.origin - excess, scales=scales)

    def arrays(self, model: Factorization) -> dict[str, Any]:
        own = {"origin": self.origin, "rows": self.owners[0], "cols": self.owners[1]}
        own["scales"] = np.array([each[:2] for each in self.scales], np.int64).reshape(-1, 2)
        own["priors"] = np.array([each.prior_variance for each in self.scales], float)
        for k, each in enumerate(self.scales):
            own |= {f"{name}_{k}": getattr(each, name) for name in Scale._fields[3:]}
        return {f"time_{name}": array for name, array in own.items()}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        if "time_origin" not in saved:
            return model
        scales = []
        kinds = saved("time_scales", None, 2, kinds="i").tolist()
        for k, prior_variance in enumerate(saved("time_priors", len(kinds)).tolist()):
            kind, scale = kinds[k]
            keys = saved(f"time_keys_{k}", None, kinds="i")
            if not (0 <= kind <= EVERYONE and 0 <= scale <= TIME_BITS and len(keys)):
                raise InputError("its scales of time are impossible")
            moments = (saved(f"time_{name}_{k}", len(keys)) for name in ("means", "variances"))
            scales.append(Scale(kind, scale, prior_variance, keys, *moments))
        rows, columns = model.seen.shape
        owners = saved("time_rows", rows, kinds="i"), saved("time_cols", columns, kinds="i")
        return model.plus(cls(float(saved("time_origin")), scales, owners))


def _widened(model: Factorization, side: int, variance: float) -> Factorization:
    """The prior of a bias makes room for what has moved into it, which a new id will have too."""
    assert model.rule is not None
    ridges = [1.0 * ridge for ridge in model.rule.ridges]
    ridges[side][:, -1] /= 1 + ridges[side][:, -1] * variance / model.rule.noise
    return replace(model, rule=model.rule._replace(ridges=ridges))
