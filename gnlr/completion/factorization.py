"""The one description of a model, and what each of its parts must be able to do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gnlr.backend import Array, Backend, Pattern, namespace_of
from gnlr.completion.bounds import Bounds
from gnlr.completion.record import Record
from gnlr.completion.renumbering import Renumbering
from gnlr.data.cells import Cells, Labels, table_order
from gnlr.data.history import History
from gnlr.data.ids import with_integers
from gnlr.implicit.reranking import Reranker
from gnlr.solvers.driver.units import Units
from gnlr.solvers.learner import Learner
from gnlr.solvers.loop import State
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.result import Result
from gnlr.solvers.row_rule import RowEstimates, RowRule
from gnlr.solvers.side import Side
from gnlr.storage.archive import Saved

# Chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
RANK = 32  # the default for explicit feedback
HIGHEST_RANK = 256  # that it grows to

SIDES = "row", "col"
At = Callable[[int], Array]  # given a side, each cell's position on it


@dataclass(frozen=True)
class Factorization:
    """A cell's score is the product of its factors, plus its terms. The likelihood links that to
    the data."""

    ids: tuple[Array, Array]
    factors: Factors  # in the user's units, with any biases as their last column
    likelihood: "Likelihood"
    units: Units
    seen: Pattern
    result: Result  # whose factors lie where the others do
    rule: RowRule | None = None  # only least squares in real numbers has one
    average: float | None = None  # of the training values, if they are real
    terms: tuple["Term", ...] = ()
    labels: tuple[Labels, ...] = ()  # of the rows and columns, if the data was a wide table
    history: History | None = None  # if the data was events with times
    numbered: tuple[bool, ...] = (False, False)  # whether ids were integers until text joined them
    fitted_counts: np.ndarray | None = None  # of the cells of each column, once more are folded in
    alignment: np.ndarray | None = None  # which turns its embeddings to those of its init
    bounds: Bounds | None = None  # that predictions stay within
    record: Record | None = None  # of the `seen` cells, if it can be updated and is not an old one

    @property
    def rank(self) -> int:
        return self.result.U.shape[1]

    @property
    def biased(self) -> bool:
        return self.factors.U.shape[1] > self.rank

    @property
    def parts(self) -> tuple["Part", ...]:
        return *self.terms, self.likelihood

    @property
    def term_names(self) -> list[str]:
        """Of those that do anything."""
        return [term.name for term in self.terms if getattr(term, "weight", 1)]

    @property
    def has_times(self) -> bool:
        return bool(self.history or self.term("times"))

    @property
    def settings(self) -> Any:
        """Those of its method that would skip a search."""
        known = self.likelihood.settings(self.rank)
        for term in self.terms:
            known = term.settings(known)
        return known

    def bounded(self, predictions: Array, rows: Array, cols: Array) -> Array:
        """The positions broadcast against the predictions."""
        return predictions if self.bounds is None else self.bounds.applied(predictions, rows, cols)

    def table_order(self, side: int) -> np.ndarray | None:
        return table_order(self.ids[side], self.labels[side]) if self.labels else None

    def as_given(self, side: int, ids: Array) -> Array:
        """Some of its ids, of the types that they came with."""
        return with_integers(ids) if self.numbered[side] else ids

    def as_solved(self, backend: Backend, side: int, rows: Array) -> Array:
        """Rows of a factor as the solver had them, in float64."""
        return self.shifted(backend, side, rows, back=True) / self.factor_scales(backend)

    def term(self, name: str) -> Any:
        return next((each for each in self.terms if each.name == name), None)

    def plus(self, term: "Term", **changes: Any) -> "Factorization":
        return replace(self, terms=(*self.terms, term), **changes)

    def factor_scales(self, backend: Backend, dtype: Any = None) -> Array:
        return backend.asarray(self.units.factor_scales(self.rank, self.biased), dtype)

    def shifted(self, backend: Backend, side: int, rows: Array, back: bool = False) -> Array:
        """Rows as the solver found them, moved to where the model keeps them; or back."""
        for term in self.terms:
            rows = term.shifted(backend, side, rows, back)
        return rows

    def extended(self, xp: Any, side: int, rows: Array, at: Array) -> Array:
        """The rows at these positions, with more columns so that a product is the score."""
        for part in self.parts:
            rows = part.extended(xp, self, side, rows, at)
        return rows

    def placed(self, backend: Backend) -> "Factorization":
        """Put on a backend all that a fit there would have left there."""

        def place(pair: Any) -> Any:
            return pair and Factors(*(x if x is None else backend.asarray(x[:]) for x in pair))

        rule = self.rule and self.rule._replace(
            ridges=place(self.rule.ridges),
            priors=place(self.rule.priors),
            variances=place(self.rule.variances),
            noise_scales=place(self.rule.noise_scales),
            covariances=place(self.rule.covariances),
        )
        terms = tuple(term.placed(backend) for term in self.terms)
        model = replace(self, rule=rule, terms=terms, likelihood=self.likelihood.placed(backend))
        return model.with_factors(place(self.factors))

    def with_factors(self, factors: Factors) -> "Factorization":
        U, V = (self.likelihood.in_data_units(k, factors[k][:, : self.rank]) for k in (0, 1))
        return replace(self, factors=factors, result=replace(self.result, U=U, V=V))


class Inputs(NamedTuple):
    """The data of a fit, and where the work is done."""

    backend: Backend
    cells: Cells
    features: Sequence[Any] = ()  # each has the name of its term
    ordered_side: int | None = None  # whose ids are like those beside them
    is_bare: bool = False  # then there are no terms but that order, and biases


class Outcome(NamedTuple):
    """Where a fit stands."""

    inputs: Inputs
    problem: Problem
    state: State

    def weighted_counts(self, side: int) -> Array:
        """The total weight of each id's cells."""
        return self.problem.backend.allgather(self.problem.sides[side].weighted_counts)


class AllCells(NamedTuple):
    """The pull of every cell towards zero. Along these axes it is only a ridge."""

    targets: Array  # of each id of the other side, by which its row is multiplied
    axes: Array
    ridge: Array


class NewRows(NamedTuple):
    """Ids of one side that are to be found from their cells. All is float64.

    If any cells are `earlier`, the unknowns are the changes to the rows, and those hold them back.
    """

    side: int
    cells: Side  # with the values that were `measured`, less any effects, in the solver's units
    values: Array  # as they were given
    effects: Array
    met: Array  # the positions of the other side's ids, which are the columns of the cells
    other: Array  # their rows
    rule: RowRule  # likewise for those alone
    means: Array  # the terms' part of the prior mean, or None
    all_cells: AllCells | None
    earlier: Array = None  # a mask
    current: Array = None  # the rows that are then changed


class Part:
    """A likelihood or a term. It is never changed once its model is made."""

    name: ClassVar[str]
    centres: ClassVar[bool] = False  # whether an unknown id then has a factor of zeros

    def extended(self, xp: Any, model: Factorization, side: int, rows: Array, at: Array) -> Array:
        """The rows at these positions, with columns whose product adds its part of the score."""
        return rows

    def renumbered(self, moves: Renumbering) -> Self:
        return self

    def placed(self, backend: Backend) -> Self:
        """Move to a backend whatever does not stay on the host."""
        return self

    def arrays(self, model: Factorization) -> dict[str, Any]:
        """To be saved, unless they are None. The docstring of `gnlr.storage` lists them."""
        return {}

    @classmethod
    def loaded(cls, saved: Saved, model: Factorization) -> Factorization:
        """The model with this part, if the file has one."""
        return model


class Likelihood(Part):
    """How values follow from scores. As written here they are the same, but for normal noise."""

    name = "normal"
    feedback: ClassVar[str] = "explicit"
    nonnegative: ClassVar[bool] = False  # whether the factors are
    duplicates: ClassVar[str | None] = None  # what becomes of a repeated cell, if not the usual
    measure: ClassVar[str] = "rmse"  # which of its `errors` matters most
    vectors_held: ClassVar[int] = 0  # as long as the data, beyond those of the method
    for_unknown_ids: ClassVar[str] = "those get the mean, plus whichever bias is known"

    @classmethod
    def usable(cls, cells: Cells) -> Cells:
        """Those that say something. It refuses any that cannot be."""
        return cells if cells.times is not None else replace(cells, repeats=None)

    @classmethod
    def of(cls, cells: Cells) -> Self:
        """As it is before a fit to these."""
        return cls()

    def check(self, data_backend: Backend, values: Array) -> None:
        """Refuse values that it has no meaning for."""

    def bounds(self, cells: Cells, residual: float | None) -> Bounds | None:
        """Find the range that predictions must be kept in, unless they stay in it by themselves."""
        return Bounds.of(cells, side=None, residual=residual)

    def measured(self, xp: Any, values: Array, weights: Array, at: At) -> tuple[Array, Array]:
        """The values and weights of the least-squares problem, or of its first sweep."""
        return values, weights

    def unmeasured(self, scores: np.ndarray, at: At) -> np.ndarray:
        """Undo the units in which values were `measured`, so that these are a model's scores."""
        return scores

    def learner(self, inputs: Inputs, problem: Problem, units: Units) -> tuple[Problem, Any]:
        """The problem, and any `Learner` that changes its values and weights between sweeps."""
        return problem, None

    def finished(self, model: Factorization, outcome: Outcome, learned: Any) -> Factorization:
        return model

    def admit(self, at: At, values: np.ndarray, is_cold: Sequence[np.ndarray]) -> None:
        """See the cells that are being folded in, before they are `measured`."""

    def for_visitor(self, values: np.ndarray) -> Self:
        """As it would be if the first row were new, and had these values."""
        return self

    def all_cells(self, backend: Backend, model: Factorization, side: int) -> AllCells | None:
        """What the cells that a row of this side lacks say of it, if anything."""
        return None

    def count(self, side: int, at: Array, counts: Array) -> None:
        """See how many cells these ids have been found from, while they are being folded in."""

    def solve_rows(self, model: Factorization, new: NewRows) -> RowEstimates:
        return new.rule.solve(new.side, new.cells, new.other, model.biased, new.means)

    def in_data_units(self, side: int, rows: Array, at: Array = None) -> Array:
        """Rows of this side, or those at some positions, times any unit that each id has."""
        return rows

    def predicted(self, xp: Any, scores: Array) -> Array:
        """It must keep their order."""
        return scores

    def deviations(
        self, xp: Any, scores: Array, variances: Array, noise: Array, units: Array
    ) -> Array:
        """Those of observations, from the variances of scores and of noise, given in `units`."""
        return units * xp.sqrt(variances + noise)

    def expected(self, scores: Array) -> Array:
        """Find the predictions on the scale of the data."""
        return self.predicted(namespace_of(scores), scores)

    def errors(self, backend: Backend, expected: Any, values: Array) -> dict[str, float]:
        """Find its measures of error, over the cells of every process."""
        sizes = abs(expected - values)
        count = backend.count(len(values))
        peak = float(backend.largest(sizes)) or 1.0  # so that no square overflows
        squares = float(backend.total(sizes, of=lambda x: (x / peak) ** 2))
        return {"rmse": peak * (squares / count) ** 0.5, "mae": float(backend.total(sizes)) / count}

    def settings(self, rank: int) -> Any:
        return None


class Term(Part):
    """A part of the score, or of the prior, beside the factors."""

    @classmethod
    def learner(cls, inputs: Inputs, problem: Problem) -> Learner | None:
        """What fits it beside the factors, if the inputs call for that."""
        return None

    @classmethod
    def finished(
        cls, model: Factorization, outcome: Outcome, learner: Any, learned: Any
    ) -> Factorization:
        """The model with this term."""
        raise NotImplementedError

    def has_effects(self, with_times: bool) -> bool:
        return type(self).effects is not Term.effects

    def effects(self, backend: Backend, rows: Array, cols: Array, times: Array) -> Any:
        """What it adds to these cells beyond `extended`, and its variance, for data of size 1."""

    def prior_means(self, side: int, at: Array) -> Array:
        """What it adds to the prior means of these ids or, for None, of a stranger."""

    def shifted(self, backend: Backend, side: int, rows: Array, back: bool) -> Array:
        return rows

    def topped_up(self, side: int, rows: Array, at: Array, counts: Array) -> Array:
        """Add anything that it knows of these ids to rows that were found from so many cells."""
        return rows

    def with_new_columns(self, seen: Pattern, columns: np.ndarray) -> Self:
        """Learn from the cells of these columns, which have just been folded in."""
        return self

    def reranker(self, backend: Backend, seen: Pattern, history: History | None) -> Reranker | None:
        """What it does to lists alone. This is made once, for a model that has these cells."""
        return None

    def after_forgetting(self, model: Factorization) -> Self:
        """Without any trace of the ids that have been `renumbered` away."""
        return self

    def settings(self, known: Any) -> Any:
        return known
