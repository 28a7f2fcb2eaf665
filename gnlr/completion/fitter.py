"""Putting a likelihood, the terms and a method together, for the fit proper and for its trials."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Pattern, on_host
from gnlr.completion.factorization import (
    HIGHEST_RANK,
    Factorization,
    Inputs,
    Likelihood,
    Outcome,
    Term,
)
from gnlr.completion.model import Model
from gnlr.completion.plan import Plan
from gnlr.completion.queries.embeddings import aligned
from gnlr.completion.queries.fold_in import fold_in
from gnlr.completion.record import Record
from gnlr.completion.terms import TERMS
from gnlr.completion.terms.ambiguity import Ambiguity
from gnlr.completion.terms.biases import Biases
from gnlr.completion.terms.choice import Choice
from gnlr.completion.terms.order import Order
from gnlr.completion.terms.stretch import Stretch
from gnlr.completion.vb.propagation import PropagationSolver
from gnlr.completion.vb.solver import VBSolver
from gnlr.implicit.fit import EventChoices
from gnlr.losses import Huber, Squared
from gnlr.operators.sampled_maps import sampled_map
from gnlr.solvers import check_pairing
from gnlr.solvers.driver.run import Controls, Fit
from gnlr.solvers.driver.units import scaled_problem
from gnlr.solvers.learner import Learner
from gnlr.solvers.loop import Run, Solver, State
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import Result

_EXACT = 1e-5  # a relative residual


@dataclass(frozen=True, kw_only=True)
class CompletionFit(Fit):
    """This fit's answer is a `Model`."""

    plan: Plan
    recipe: "Recipe"
    inputs: Inputs
    seen: Pattern
    likelihood: Likelihood
    likelihood_learner: Learner | None
    term_learners: dict[type[Term], Learner]
    average: float | None  # of the values, if they are real
    earlier: Factorization | None = None  # the model that it goes on from
    record: Record | None = None  # unless it is a trial
    event_choices: EventChoices | None = None
    finished_run: Run | None = None  # a trial that was this very fit, with the default controls
    other_fits: Sequence[Factorization] = ()  # from other starts, if the cells leave it ambiguous

    @property
    def seed(self) -> int:
        return self.recipe.seeds[0] if self.recipe.seeds else self.plan.seed

    def answer(self, result: Result, factors: Factors, state: State) -> Model:
        problem = self.problem
        cells = self.inputs.cells
        has_rule = problem.has_row_systems and problem.is_least_squares
        model = Factorization(
            ids=cells.ids,
            factors=factors,
            likelihood=self.likelihood,
            units=self.units,
            seen=self.seen,
            result=result,
            rule=self.solver.row_rule(problem, state) if has_rule else None,
            average=self.average,
            labels=cells.labels,
        )
        outcome = Outcome(self.inputs, problem, state)
        model = self._with_learned_parts(model, outcome)
        if self.average is not None and not _is_exact(model.result):
            model = replace(model, bounds=self.likelihood.bounds(cells, result.residual))
        if model.rule is not None and self.record is not None:
            model = replace(model, record=self.record)
        if self.record is not None and self.plan.feedback == "explicit":
            model = Choice.added_to(self.backend, model, self.earlier)
        if self.event_choices:
            model = self.event_choices.finished(model)
        if self.inputs.features:  # which may be of ids that have no cells
            counts = [on_host(outcome.weighted_counts(side))[:, 0] for side in (0, 1)]
            model, _ = fold_in(self.backend, model, counts, None, self.inputs.features)
        if self.earlier:
            model = aligned(model, self.earlier)
        return Model(self.backend, model, origin=cells.backend.local)

    def _with_learned_parts(self, model: Factorization, outcome: Outcome) -> Factorization:
        """The terms come in the order of their table, so features describe the final factors."""
        learned: dict[Any, Any] = dict(
            zip(self.solver.learners, outcome.state.learned, strict=False)
        )
        model = self.likelihood.finished(model, outcome, learned.get(self.likelihood_learner))
        for term, learner in self.term_learners.items():
            model = term.finished(model, outcome, learner, learned.get(learner))
        if self.recipe.stretch:
            model = model.plus(Stretch(tuple(map(np.array, self.recipe.stretch))))
        if self.other_fits:
            model = model.plus(Ambiguity.between(model, self.other_fits))
        return model


class Recipe(NamedTuple):
    """A recipe is all that gnlr itself chooses about a fit. It suits JSON, for checkpoints."""

    rank: int
    likelihood: str = "normal"  # or "log" or "counts", unless the arguments settle it
    link: Sequence[float] = ()  # the fields of a `Log`
    units: int | None = None  # the side whose ids have units of their own
    only_odd_units: bool = False
    drops_biases: bool = False
    is_careful: bool = False  # whether beliefs are propagated, in place of the quick sweeps
    has_uneven_noise: bool = True
    heeds_pattern: bool = True
    ordered_side: int | None = None
    seeds: Sequence[int] = ()  # of the fit and then of others, if the cells leave it ambiguous
    stretch: Sequence[Sequence[float]] = ()  # the factors of a `Stretch`
    is_hurried: bool = False  # whether trials were left out, since only a few sweeps are wanted

    @property
    def scale(self) -> tuple[str, int | None, bool]:
        """These choices say on what scale the values are fitted."""
        return self.likelihood, self.units, self.only_odd_units

    def quick(self) -> "Recipe":
        """Only the quick sweeps can learn a term beside the factors."""
        return self._replace(is_careful=False, has_uneven_noise=True, seeds=(), stretch=())


class Fitter:
    """`seen` has the cells of the model, if they are more than those that are fitted here."""

    def __init__(self, plan: Plan, inputs: Inputs, seen: Pattern | None) -> None:
        self.plan = plan
        self.inputs = inputs
        self._seen = seen

    def trial(
        self, likelihood: Likelihood, inputs: Inputs, recipe: Recipe, sweeps: int | None = None
    ) -> tuple[Model, Run]:
        """Fit with no warning, for at most so many sweeps."""
        fit = self.prepare(likelihood, inputs, recipe)
        return fit.traced_run(
            None, Controls(tol=None, max_iter=sweeps, seed=fit.seed, is_trial=True)
        )

    def prepare(self, likelihood: Likelihood, inputs: Inputs, recipe: Recipe) -> CompletionFit:
        """Place the problem on the backend, and gather what learns beside the factors."""
        plan = self.plan._replace(biases=self.plan.biases and not recipe.drops_biases)
        rank = recipe.rank
        inputs = inputs._replace(ordered_side=recipe.ordered_side)
        backend = inputs.backend
        cells = inputs.cells
        plan.require_memory(backend.local, cells, rank, likelihood)
        loss = Squared() if plan.is_bayesian and type(plan.loss) is Huber else plan.loss
        with backend.trace("place"):
            map = sampled_map(backend, backend.place(cells.pattern), plan.dtype, rank, plan.biases)
            values, weights = likelihood.measured(
                cells.backend.xp, cells.values, cells.weights, cells.positions
            )
            if map.is_complex and values is not None:
                values = values + 0j
            problem, units = scaled_problem(map, values, weights, loss, plan.reg, rank, plan.solver)
            problem, likelihood_learner = likelihood.learner(inputs, problem, units)
            terms = (Biases, Order) if inputs.is_bare else TERMS
            offers = {term: term.learner(inputs, problem) for term in terms}

        term_learners = {term: learner for term, learner in offers.items() if learner}
        if recipe.is_careful and term_learners.keys() - {Biases}:
            recipe = recipe.quick()
        learners = [each for each in (likelihood_learner, *term_learners.values()) if each]
        solver = replace(_solver_for(plan, recipe, cells.shape), learners=tuple(learners))
        check_pairing(solver, problem)
        average = None
        if values is not None and not map.is_complex:
            total = float(cells.backend.total(cells.values))
            average = total / cells.backend.count(cells.pattern.size)
        return CompletionFit(
            solver,
            problem,
            units,
            rank,
            backend.local,
            plan=plan,
            recipe=recipe,
            inputs=inputs,
            seen=self._seen
            or (
                map.pattern
                if cells is self.inputs.cells
                else backend.place(self.inputs.cells.pattern)
            ),
            likelihood=likelihood,
            likelihood_learner=likelihood_learner,
            term_learners=term_learners,
            average=average,
        )


def _solver_for(plan: Plan, recipe: Recipe, shape: tuple[int, int]) -> Solver[Any, Any]:
    solver = plan.solver
    if not isinstance(solver, VBSolver):
        return solver
    if recipe.is_careful:
        highest = min(HIGHEST_RANK, *shape) if plan.may_grow else 0
        return PropagationSolver(
            solver.settings, is_robust=recipe.has_uneven_noise, highest_rank=highest
        )
    return replace(solver, heeds_pattern=recipe.heeds_pattern, scales_noise=recipe.has_uneven_noise)


def _is_exact(result: Result) -> bool:
    """Such a fit can be believed even beyond the range of the values that it has seen."""
    return result.residual is not None and result.residual < _EXACT
