"""Features of the rows, or of the columns: a prior mean for each id, or a cold one's factor.

Features X add X W to a row's prior mean, with a learned variance for each group, such as the
genres. That prior also uses which cells a row has, so ids with no cells get a second regression, on
the features alone.
"""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gnlr.backend import Array, Backend, Pattern, RowSolutions, backend_of, on_host, sorted_set
from gnlr.completion.factorization import SIDES, Factorization, Inputs, Outcome, Term
from gnlr.completion.renumbering import Renumbering
from gnlr.completion.terms.biases import COLD_START_POWER
from gnlr.completion.terms.regression import Design, FeatureRegression, blank, improved
from gnlr.data.feature_codes import Code, FeatureTable, encoded, feature_count, learn_codes
from gnlr.data.ids import id_at, locate
from gnlr.data.text import is_text
from gnlr.errors import InputError
from gnlr.solvers.driver.checkpoint import checksum
from gnlr.solvers.learner import Learner, Prior
from gnlr.solvers.problem import Capability, Problem
from gnlr.storage.archive import Saved

# Chosen by trial on Online Retail, and MovieLens latest-small as clicks.
_UNPROVEN = 0.6  # the factor of an id with no events, as a share of that of a typical one like it

_STEPS_IN_A_SWEEP = 3
_ROUNDS = 8
_STEPS = 4
_ARRAYS = "alone", "alone_variance", "prior", "means", "typical"


class GivenFeatures:
    """Those that the user gave for one side, encoded."""

    def __init__(
        self, side: int, table: FeatureTable, ids: np.ndarray, codes: list[Code] | None
    ) -> None:
        """`ids` are those that the features go with. Without `codes`, they are learned."""
        self.side = side
        self.name = f"{SIDES[side]}_features"
        self.ids = _ids_of(table, ids)
        if codes is None and not (locate(ids, self.ids) >= 0).any():
            raise InputError(
                f"no id in the first column of {table.source}, such as {id_at(self.ids, 0)!r}, is "
                f"a {('row', 'column')[side]} of the data, such as {id_at(ids, 0)!r}"
            )
        self.codes = codes or learn_codes(table, has_titles=side == 1)
        self._matrix, self._groups = encoded(self.codes, table)

    def __str__(self) -> str:
        """Enough to tell these from other features."""
        matrix = self._matrix
        return str([len(self.ids), *map(checksum, (matrix.indptr, matrix.indices, matrix.data))])

    def design(self, backend: Backend, ids: Array, dtype: Any, own: slice = slice(None)) -> Design:
        """For a chunk of these sorted ids. One that has no features gets gaps."""
        places = locate(on_host(ids), self.ids)
        sources = np.full(len(ids), len(self.ids))
        sources[places[places >= 0]] = np.flatnonzero(places >= 0)
        matrix = self._matrix[sources[own]]
        pattern = Pattern(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.shape
        )
        values = backend.asarray(matrix.data, dtype)
        groups = backend.asarray(self._groups)
        return Design(backend, backend.place(pattern), values, groups)


class _PriorRegression(Learner):
    capability = Capability.FEATURES

    def __init__(self, given: GivenFeatures, design: Design, biased: bool) -> None:
        self.name = given.name
        self.side = given.side
        self.given = given
        self.design = design
        self.biased = biased

    def regress_rows(
        self, learned: Any, rows: RowSolutions, prior: Prior, noise: float
    ) -> tuple[Any, Array]:
        """A row with few cells only repeats its prior, so it counts as far as they decide it."""
        design = self.design
        mean = rows.solution
        old = learned
        old = old or blank(design, mean.shape[1])
        shrinkage = design.backend.xp.minimum(prior.ridge * rows.variance, 1.0)
        excess = mean if prior.rhs is None else mean - prior.rhs / prior.ridge
        evidence = 1 - shrinkage, excess, noise / prior.ridge
        new = improved(design, old, *evidence, self.biased, _STEPS_IN_A_SWEEP)
        return new, mean + shrinkage * design.matmat(new.coefficients - old.coefficients)

    def prior_mean(self, learned: Any, ridge: Array = 1.0) -> Array:
        return self.design.matmat(learned.coefficients * ridge)

    def rotated(self, learned: Any, rotation: Array) -> FeatureRegression:
        """All the components have the same shares, and the bias is last."""
        coefficients, shares = learned
        return FeatureRegression(coefficients @ rotation, shares[:, -rotation.shape[1] :])


@dataclass(frozen=True)
class RowFeatures(Term):
    """All is in the solver's units."""

    name = "row_features"
    side: ClassVar[int] = 0

    codes: list[Code]
    alone: Array  # times the features, the factor of an id that has no cells
    alone_variance: Array  # one row
    prior: Array = None  # times the features, their part of the prior mean of an id that has some
    means: Array = None  # that part, for each id
    # For events: the factor that each id would have with no cells, and the count that it is like.
    typical: Array = None
    typical_count: float | None = None

    @classmethod
    def learner(cls, inputs: Inputs, problem: Problem) -> Learner | None:
        backend = inputs.backend
        ids = inputs.cells.ids[cls.side]
        given = next((x for x in inputs.features if x.name == cls.name), None)
        if given is None:
            return None
        design = given.design(backend, ids, problem.precision, backend.own_rows(cls.side))
        return _PriorRegression(given, design, problem.map.biased)

    @classmethod
    def finished(
        cls, model: Factorization, outcome: Outcome, learner: Any, learned: Any
    ) -> Factorization:
        """The fit's own prior also leans on which cells an id has, so it cannot serve a cold one.

        For those, the finished factor is regressed on the features alone.
        """
        backend = outcome.problem.backend.local
        factor = model.factors[cls.side]
        xp = backend.xp
        factor = factor / model.factor_scales(backend, factor.dtype)
        design = learner.given.design(backend, model.ids[cls.side], factor.dtype)
        weights = outcome.weighted_counts(cls.side) ** COLD_START_POWER
        weights *= xp.sum(weights) / xp.sum(weights**2)  # they add up to the ids they are worth
        weighted_counts = xp.sum(weights)
        mean = xp.sum(weights * factor, axis=0, keepdims=True) / weighted_counts
        fit = blank(design, factor.shape[1])
        errors = factor - mean
        for _ in range(_ROUNDS):
            variance = xp.sum(weights * errors**2, axis=0, keepdims=True) / weighted_counts
            fit = improved(design, fit, weights, weights * errors, variance, model.biased, _STEPS)
            errors = factor - mean - design.matmat(fit.coefficients)
        fit.coefficients[:1] += mean  # the first feature is 1
        term = cls(learner.given.codes, fit.coefficients, variance)
        if learned:
            means = design.matmat(learned.coefficients)
            return model.plus(replace(term, prior=learned.coefficients, means=means))
        if model.likelihood.feedback == "explicit":
            return model.plus(term)

        counts = model.likelihood.counts[cls.side]  # type: ignore[attr-defined]
        alone = _UNPROVEN * fit.coefficients
        typical = design.matmat(alone) * model.factor_scales(backend, factor.dtype)
        typical_count = _UNPROVEN * float(xp.sum(weights * counts) / weighted_counts)
        term = replace(term, alone=alone, typical=typical, typical_count=typical_count)
        topped = term.topped_up(cls.side, model.factors[cls.side], slice(None), counts)
        return model.plus(term).with_factors(model.factors.with_side(cls.side, topped))

    def topped_up(self, side: int, rows: Array, at: Array, counts: Array) -> Array:
        """A factor of events grows from zero with its count, so the features make up the rest."""
        if side != self.side or self.typical is None:
            return rows
        xp = backend_of(rows).xp
        lacking = xp.maximum(1 - xp.astype(counts, rows.dtype) / self.typical_count, 0.0)
        return rows + lacking * self.typical[at]

    def after_forgetting(self, model: Factorization) -> Self:
        return replace(self, codes=[code.rounded() for code in self.codes])

    def prior_means(self, side: int, at: Array) -> Array:
        if side != self.side or self.prior is None:
            return None
        return self.means[at] if at is not None else self._typical_means

    @cached_property
    def _typical_means(self) -> Array:
        return self.means.mean(axis=0)[None, :]

    def renumbered(self, moves: Renumbering) -> Self:
        if self.typical is not None:
            return replace(self, typical=moves.rows(self.side, self.typical, 0))
        if self.prior is None:
            return self
        return replace(self, means=moves.rows(self.side, self.means, self._typical_means))

    def placed(self, backend: Backend) -> Self:
        arrays = {name: x for name, x in vars(self).items() if name in _ARRAYS and x is not None}
        return replace(self, **{name: backend.asarray(x) for name, x in arrays.items()})

    def admit(
        self, backend: Backend, model: Factorization, given: GivenFeatures, is_cold: np.ndarray
    ) -> None:
        """Into a model that is being enlarged. The ids that have no cells get their factors."""
        ids = on_host(model.ids[self.side])
        at = sorted_set(locate(ids, given.ids))
        design = given.design(backend, ids[at], self.alone.dtype)
        cold = is_cold[at]
        if self.prior is not None:
            self.means[backend.asarray(at)] = design.matmat(self.prior)
        factor = design.matmat(self.alone) * model.factor_scales(backend)
        if self.typical is not None:
            self._retype(model, backend.asarray(at), factor)
        at = backend.asarray(at[cold])
        model.factors[self.side][at] = factor[backend.asarray(cold)]
        if model.rule and model.rule.variances:  # the rows that it was learned from had their own
            variances = model.rule.variances[self.side]
            variances[at] = self.alone_variance + backend.xp.mean(variances, axis=0)

    def _retype(self, model: Factorization, at: Array, typical: Array) -> None:
        """Take back what the old features lent to these ids, and lend them the new."""
        factor = model.factors[self.side]
        counts = model.likelihood.counts[self.side][at]  # type: ignore[attr-defined]
        self.typical[at] = typical - self.typical[at]
        factor[at] = self.topped_up(self.side, factor[at], at, counts)
        self.typical[at] = typical

    def arrays(self, model: Factorization) -> dict[str, Any]:
        text = json.dumps([code._asdict() for code in self.codes])
        own = vars(self) | {"codes": np.frombuffer(text.encode(), np.uint8)}
        own["prior_means"] = own.pop("means")
        return {f"{SIDES[self.side]}_feature_{name}": array for name, array in own.items()}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        prefix = f"{SIDES[cls.side]}_feature_"
        ids, width = model.factors[cls.side].shape
        if prefix + "codes" not in saved:
            return model
        try:
            codes = [
                Code(**x) for x in json.loads(saved(prefix + "codes", None, kinds="u").tobytes())
            ]
            count = feature_count(codes)
        except (TypeError, ValueError):
            raise InputError("its description of the features cannot be read") from None
        heights = {"alone": count, "alone_variance": 1}
        heights |= {"prior": count, "prior_means": ids} if prefix + "prior" in saved else {}
        arrays: list[Array] = [saved(prefix + x, n, width) for x, n in heights.items()]
        term = cls(codes, *arrays)
        if prefix + "typical" in saved:
            events = float(saved(prefix + "typical_count"))
            if events <= 0 or "unseen_weight" not in saved:
                raise InputError("its typical count of events is impossible")
            typical = saved(prefix + "typical", ids, width)
            term = replace(term, typical=typical, typical_count=events)
        return model.plus(term)


class ColumnFeatures(RowFeatures):
    name = "col_features"
    side = 1


def _ids_of(table: FeatureTable, known: np.ndarray) -> np.ndarray:
    if table.ids is not None:
        return table.ids
    if is_text(known):
        raise InputError(
            f"{table.source} is a matrix, whose rows cannot be matched to ids that are text; give "
            "a frame whose first column has the ids"
        )
    if table.length == len(known):
        return known
    if known[0] < 0 or known[-1] >= table.length:
        raise InputError(
            f"{table.source} is a matrix of {table.length:,} rows, but there are {len(known):,} "
            "ids, and they are not positions in it; give a frame whose first column has the ids"
        )
    return np.arange(table.length)
