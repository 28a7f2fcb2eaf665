"""From a plan to the fit proper, by way of any trials that choose what the plan leaves open."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gnlr.backend import on_host
from gnlr.completion.evaluate import scores_at
from gnlr.completion.factorization import HIGHEST_RANK, RANK, Inputs, Likelihood
from gnlr.completion.fitter import CompletionFit, Fitter, Recipe
from gnlr.completion.growing_rank import grown_rank
from gnlr.completion.likelihoods.choice import given_likelihood, likelihood_of
from gnlr.completion.model import entries_of, factorization_of
from gnlr.completion.plan import Arguments
from gnlr.completion.vb.recipes import Chooser
from gnlr.completion.vb.trials import TRIAL_SWEEPS
from gnlr.data.cells import Cells
from gnlr.solvers.search import FEWEST_MEASUREMENTS

ChooseOnce = Callable[[str, Callable[[], Any]], Any]  # a checkpoint remembers each choice by name

_FEWEST_SWEEPS = 30  # that a fit must be allowed, for trials to be worth their time
_GROSS = 5.0  # deviations


def prepared(
    fitter: Fitter, arguments: Arguments, rank: int, choose_once: ChooseOnce
) -> CompletionFit:
    """`rank` is the plan's, or else any that will do until one is chosen."""
    plan = fitter.plan
    inputs = fitter.inputs
    cells = inputs.cells
    if plan.is_bayesian and plan.rank is None:
        rank = min(RANK, *cells.shape)
    recipe = Recipe(rank)
    finished_run = None

    likelihood = given_likelihood(cells, plan, arguments.earlier)
    if likelihood is None:
        has_factors = not (arguments.earlier or isinstance(arguments.init, str | None))
        has_given_units = has_factors or plan.reg is not None
        is_hurried = (arguments.max_iter or _FEWEST_SWEEPS) < _FEWEST_SWEEPS
        chooser = Chooser(fitter, arguments.earlier, has_given_units, is_hurried)
        name = "hurried recipe" if is_hurried else "recipe"
        recipe = Recipe(*choose_once(name, lambda: chooser.recipe(rank)))
        finished_run = chooser.finished_run
        likelihood = likelihood_of(recipe, cells, plan.biases)

    # Only the quick sweeps can learn from times and features.
    if recipe.is_careful and (inputs.features or cells.times is not None):
        if recipe.has_uneven_noise:
            inputs = inputs._replace(cells=_without_gross_errors(fitter, likelihood, recipe))
        recipe = recipe.quick()
        finished_run = None

    has_enough = cells.backend.count(cells.pattern.size) >= FEWEST_MEASUREMENTS
    if plan.rank is None and plan.needs_search and has_enough:
        recipe = recipe._replace(rank=min(HIGHEST_RANK, *cells.shape))
    elif plan.rank is None and plan.feedback == "explicit":
        rank = choose_once("rank", lambda: grown_rank(fitter, likelihood, recipe))
        recipe = recipe._replace(rank=rank)
        finished_run = None

    others = [recipe._replace(seeds=[seed]) for seed in recipe.seeds[1:]]
    other_fits = [
        factorization_of(fitter.trial(likelihood, inputs, x, TRIAL_SWEEPS)[0]) for x in others
    ]
    fit = fitter.prepare(likelihood, inputs, recipe)
    if fit.recipe != recipe:  # as some other term needs the quick sweeps
        finished_run = None
    return replace(fit, earlier=arguments.earlier, other_fits=other_fits, finished_run=finished_run)


def _without_gross_errors(fitter: Fitter, likelihood: Likelihood, recipe: Recipe) -> Cells:
    """They are told by a robust fit that has neither times nor features."""
    cells = fitter.inputs.cells
    timeless = cells.without_times()
    model, _ = fitter.trial(
        likelihood, Inputs(fitter.inputs.backend, timeless, is_bare=True), recipe, TRIAL_SWEEPS
    )
    rows, cols = (on_host(cells.positions(side))[:] for side in (0, 1))
    _, deviations = entries_of(model).scores(rows, cols, times=None, with_std=True)
    predictions = factorization_of(model).likelihood.expected(scores_at(model, timeless))
    errors = abs(on_host(predictions) - on_host(cells.values))
    return cells.where(cells.backend.asarray(errors <= _GROSS * on_host(deviations)))
