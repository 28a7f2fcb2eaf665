"""Putting a likelihood, the terms and a method together, for the fit proper and for its trials."""

from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend import Pattern, on_host
from gnlr.completion.evaluate import scores_at
from gnlr.completion.factorization import RANK, Factorization, Inputs, Likelihood, Outcome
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
from gnlr.solvers.problem import Demand, Factors
from gnlr.solvers.result import Result

_TRIAL_SWEEPS = 15
_IDLE = 0.05  # the share of a factor that its features explain


class Fitter:
    """`seen` has the cells of the model, if they are more than those that are fitted here."""

    def __init__(self, plan: Plan, inputs: Inputs, seen: Pattern | None) -> None:
        self._plan = plan
        self._inputs = inputs
        self._seen = seen
        self.seed = plan.seed

    def fitted(
        self, likelihood: Likelihood, cells: Cells, rank: int | None = None
    ) -> Factorization:
        """As `Trials` has it."""
        inputs = self._inputs._replace(cells=cells)
        controls = Controls(None, None, self.seed, is_trial=True)
        if rank is None:
            rank = self._plan.rank or min(RANK, *cells.shape)
            inputs = Inputs(inputs.backend, cells.without_times())
            controls = controls._replace(tol=0, max_iter=_TRIAL_SWEEPS)
        return factorization_of(self.prepared(likelihood, inputs, rank).run(None, controls))

    def scores(self, model: Factorization, cells: Cells) -> np.ndarray:
        return scores_at(Model(self._inputs.backend.local, model), cells)

    def prepared(self, likelihood: Likelihood, inputs: Inputs, rank: int) -> Fit:
        backend, cells, features = inputs
        home = inputs.cells.home
        plan = self._plan
        plan.require_memory(backend.local, cells, rank, likelihood)
        loss = Squared() if isinstance(likelihood, Robust) else plan.loss
        with backend.trace("place"):
            map = sampled_map(backend, backend.place(cells.pattern), plan.dtype, rank, plan.biases)
            values, weights = likelihood.measured(
                home.xp, cells.values, cells.weights, cells.positions
            )
            if map.is_complex and values is not None:
                values = values + 0j
            problem, units = scaled_problem(map, values, weights, loss, plan.reg, rank, plan.solver)
            problem, own = likelihood.learner(inputs, problem, units)
            terms = {term: found for term in TERMS if (found := term.learner(inputs, problem))}
        learners = [*filter(None, [own]), *terms.values()]
        solver = replace(plan.solver, learners=tuple(learners))
        average = None
        check_pairing(solver, problem)
        if values is not None and not map.is_complex:
            average = float(home.total(cells.values)) / home.count(cells.pattern.size)
        priors = {term: x for term, x in terms.items() if x.demand is Demand.FEATURES}
        may_sample = plan.reg is None and terms.keys() - priors <= {Biases}
        may_sample &= own is None or problem.noise is not None

        def answer(
            result: Result,
            factors: Factors,
            state: State,
            choices: EventChoices | None = None,
            earlier: Factorization | None = None,
        ) -> Model:
            has_rule = problem.has_row_systems and problem.is_least_squares
            rule = solver.row_rule(problem, state) if has_rule else None
            parts = cells.ids, factors, likelihood, units, self._seen or map.pattern, result, rule
            model = Factorization(*parts, average, labels=cells.labels)
            outcome = Outcome(inputs, problem, state)
            learned = dict(zip(learners, state.learned, strict=False))
            model = likelihood.finished(model, outcome, learned.get(own))
            for term in (each for each in terms if each not in priors):
                model = term.finished(model, outcome, terms[term], learned.get(terms[term]))
            is_ripe = may_sample and result.converged and rule and rule.variances
            if is_ripe and all(_is_idle(outcome, x, learned[x]) for x in priors.values()):
                left = solver.left_to_factors(problem, state)
                better = sampled(model, left, plan.seed)
                if better is not model:
                    model = better
                    learned = {}
            for term, learner in priors.items():
                model = term.finished(model, outcome, learner, learned.get(learner))
            if choices:
                model = choices.finished(model)
            if features:  # which may be of ids that have no cells
                counts = [on_host(outcome.masses(side))[:, 0] for side in (0, 1)]
                model, _ = fold_in(backend.local, model, counts, None, features)
            return Model(backend.local, aligned(model, earlier) if earlier else model, home.local)

        return Fit(solver, problem, units, rank, backend.local, answer)


def _is_idle(outcome: Outcome, learner: Learner, learned: Any) -> bool:
    """Whether features say so little that the sampler, which knows none, loses nothing."""
    backend = outcome.problem.backend
    factor = outcome.state.factors[learner.side or 0]
    explained, whole = (backend.total(x**2) for x in (learner.prior_mean(learned), factor))
    return backend.broadcast_object(float(explained) < _IDLE * float(whole))
