"""Putting a likelihood, the terms and a method together, for the fit proper and for its trials."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnlr.backend import Pattern, on_host
from gnlr.completion.evaluate import scores_at
from gnlr.completion.factorization import RANK, Factorization, Inputs, Likelihood, Outcome, Term
from gnlr.completion.likelihoods.robust import Robust
from gnlr.completion.model import Model, factorization_of
from gnlr.completion.plan import Plan
from gnlr.completion.queries.embeddings import aligned
from gnlr.completion.queries.fold_in import fold_in
from gnlr.completion.terms import TERMS
from gnlr.completion.terms.biases import Biases
from gnlr.completion.vb.small import sampled
from gnlr.data.cells import Cells
from gnlr.implicit.fit import EventChoices
from gnlr.losses import Squared
from gnlr.operators.sampled_maps import sampled_map
from gnlr.solvers import check_pairing
from gnlr.solvers.driver.run import Controls, Fit
from gnlr.solvers.driver.units import scaled_problem
from gnlr.solvers.learner import Learner
from gnlr.solvers.loop import State
from gnlr.solvers.problem import Capability, Factors
from gnlr.solvers.result import Result

_TRIAL_SWEEPS = 15
_IDLE = 0.05  # the share of a factor that its features explain


@dataclass(frozen=True, kw_only=True)
class CompletionFit(Fit):
    """This fit's answer is a `Model`."""

    plan: Plan
    inputs: Inputs
    seen: Pattern
    likelihood: Likelihood
    likelihood_learner: Learner | None
    term_learners: dict[type[Term], Learner]
    average: float | None  # of the values, if they are real
    earlier: Factorization | None = None  # the model that it goes on from
    event_choices: EventChoices | None = None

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
        if self.event_choices:
            model = self.event_choices.finished(model)
        if self.inputs.features:  # which may be of ids that have no cells
            counts = [on_host(outcome.weighted_counts(side))[:, 0] for side in (0, 1)]
            model, _ = fold_in(self.backend, model, counts, None, self.inputs.features)
        if self.earlier:
            model = aligned(model, self.earlier)
        return Model(self.backend, model, origin=cells.backend.local)

    def _with_learned_parts(self, model: Factorization, outcome: Outcome) -> Factorization:
        """Features come last, since they describe the factors as those are in the end."""
        learned: dict[Any, Any] = dict(
            zip(self.solver.learners, outcome.state.learned, strict=False)
        )
        features = {
            term: learner
            for term, learner in self.term_learners.items()
            if learner.capability is Capability.FEATURES
        }
        others = {term: x for term, x in self.term_learners.items() if term not in features}

        model = self.likelihood.finished(model, outcome, learned.get(self.likelihood_learner))
        for term, learner in others.items():
            model = term.finished(model, outcome, learner, learned.get(learner))
        if (
            others.keys() <= {Biases}
            and self._may_sample(model)
            and all(_is_idle(outcome, each, learned[each]) for each in features.values())
        ):
            left = self.solver.left_to_factors(self.problem, outcome.state)
            better = sampled(model, left, self.plan.seed)
            if better is not model:
                model = better
                learned = {}
        for term, learner in features.items():
            model = term.finished(model, outcome, learner, learned.get(learner))
        return model

    def _may_sample(self, model: Factorization) -> bool:
        """The sampler takes over only from a finished fit of "vb", which learned its own priors."""
        is_vb = model.rule is not None and model.rule.variances is not None
        has_plain_noise = self.likelihood_learner is None or self.problem.noise is not None
        return is_vb and model.result.converged and self.plan.reg is None and has_plain_noise


class Fitter:
    """`seen` has the cells of the model, if they are more than those that are fitted here."""

    def __init__(self, plan: Plan, inputs: Inputs, seen: Pattern | None) -> None:
        self._plan = plan
        self._inputs = inputs
        self._seen = seen
        self.seed = plan.seed

    def trial(self, likelihood: Likelihood, cells: Cells, rank: int | None = None) -> Factorization:
        """Fit the cells: with no rank, by a few sweeps on them alone, and with one, in full."""
        inputs = self._inputs._replace(cells=cells)
        controls = Controls(tol=None, max_iter=None, seed=self.seed, is_trial=True)
        if rank is None:
            rank = self._plan.rank or min(RANK, *cells.shape)
            inputs = Inputs(inputs.backend, cells.without_times())
            controls = controls._replace(tol=0, max_iter=_TRIAL_SWEEPS)
        return factorization_of(self.prepare(likelihood, inputs, rank).run(None, controls))

    def scores(self, model: Factorization, cells: Cells) -> np.ndarray:
        return on_host(scores_at(Model(self._inputs.backend.local, model), cells))

    def prepare(self, likelihood: Likelihood, inputs: Inputs, rank: int) -> CompletionFit:
        """Place the problem on the backend, and gather what learns beside the factors."""
        plan = self._plan
        backend = inputs.backend
        cells = inputs.cells
        plan.require_memory(backend.local, cells, rank, likelihood)
        loss = Squared() if isinstance(likelihood, Robust) else plan.loss
        with backend.trace("place"):
            map = sampled_map(backend, backend.place(cells.pattern), plan.dtype, rank, plan.biases)
            values, weights = likelihood.measured(
                cells.backend.xp, cells.values, cells.weights, cells.positions
            )
            if map.is_complex and values is not None:
                values = values + 0j
            problem, units = scaled_problem(map, values, weights, loss, plan.reg, rank, plan.solver)
            problem, likelihood_learner = likelihood.learner(inputs, problem, units)
            offers = {term: term.learner(inputs, problem) for term in TERMS}

        term_learners = {term: learner for term, learner in offers.items() if learner}
        learners = [each for each in (likelihood_learner, *term_learners.values()) if each]
        solver = replace(plan.solver, learners=tuple(learners))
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
            inputs=inputs,
            seen=self._seen or map.pattern,
            likelihood=likelihood,
            likelihood_learner=likelihood_learner,
            term_learners=term_learners,
            average=average,
        )


def _is_idle(outcome: Outcome, learner: Learner, learned: Any) -> bool:
    """Say whether features tell so little that the sampler, which knows none, loses nothing."""
    backend = outcome.problem.backend
    explained = float(backend.total(learner.prior_mean(learned) ** 2))
    whole = float(backend.total(outcome.state.factors[learner.side or 0] ** 2))
    return backend.broadcast_object(explained < _IDLE * whole)
