"""Choosing the rank of a completion, by cells that are held out of trial fits."""

import numpy as np

from gnlr.backend import HOST, on_host
from gnlr.completion.evaluate import scores_at
from gnlr.completion.factorization import HIGHEST_RANK, RANK, Factorization, Likelihood
from gnlr.completion.fitter import Fitter, Recipe
from gnlr.completion.model import Model, factorization_of
from gnlr.data.cells import Cells
from gnlr.data.splits import split

# This was chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
WORTH_A_RANK = 3e-4  # the share of the held-out error that a higher rank must save


_FIRST_RANK = 8
_HELD_OUT = 0.1
# With fewer, those that are held out say too little.
_FEWEST_CELLS = 10
_FEWEST_FOR_TRIALS = 1000
_CHANCE = 0.1  # over the root of their number, is the share of their error that luck may save
_NEGLIGIBLE = 1e-4  # an error, as a share of that of rank 1
_SPARE_PART = 0.03


def grown_rank(fitter: Fitter, likelihood: Likelihood, recipe: Recipe) -> int:
    """Double the rank while that pays. Then cut a low one back to the least that is as good."""
    cells = fitter.inputs.cells

    def trial(fitted: Cells, rank: int) -> Model:
        inputs = fitter.inputs._replace(cells=fitted)
        return fitter.trial(likelihood, inputs, recipe._replace(rank=rank))[0]

    most = min(HIGHEST_RANK, *cells.shape)
    size = cells.backend.count(cells.pattern.size)
    if size < _FEWEST_CELLS:
        return 1
    if recipe.is_careful:  # which finds its components by itself
        return live_rank(factorization_of(trial(cells, most)))
    if size < _FEWEST_FOR_TRIALS:
        model = factorization_of(trial(cells, min(RANK, most)))
        if model.rule and model.rule.variances:
            return _above_the_noise(model)
    rest, held_out = split(cells, _HELD_OUT, fitter.plan.seed, by="random")
    margin = 1 + max(WORTH_A_RANK, _CHANCE / (_HELD_OUT * size) ** 0.5)
    errors: dict[int, float] = {}

    def error(rank: int) -> float:
        if rank not in errors:
            errors[rank] = _error(trial(rest, rank), held_out)
        return max(errors[rank], _NEGLIGIBLE * errors[1])

    error(1)
    low = 0
    rank = min(_FIRST_RANK, most)
    while error(rank) > margin * error(min(2 * rank, most)):
        low = rank
        rank = min(2 * rank, most)
    if likelihood.nonnegative:  # a spare part gains a little, by making up for the shrinkage
        margin = max(margin, 1 + _SPARE_PART * (1 - error(rank) / (error(1) or 1.0)) ** 2)
    while rank - low > 1 and rank <= RANK:
        middle = (low + rank) // 2
        is_as_good = error(middle) <= margin * min(map(error, errors))
        low, rank = (low, middle) if is_as_good else (middle, rank)
    return rank


def live_rank(model: Factorization) -> int:
    """Count the components that are not just padding."""
    return max(int(on_host(model.result.V).any(axis=0).sum()), 1)


def _error(model: Model, cells: Cells) -> float:
    """Where each id or each tail has a scale of its own, errors are counted on that."""
    host = cells.shared(HOST)
    likelihood = factorization_of(model).likelihood
    values = on_host(cells.values)
    found = likelihood.expected(on_host(scores_at(model, cells)))
    if likelihood.measure == "rmse":
        at = [on_host(cells.positions(side)) for side in (0, 1)].__getitem__
        found, values = (likelihood.measured(np, each, None, at)[0] for each in (found, values))
    return host.broadcast_object(likelihood.errors(host, found, values)[likelihood.measure])


def _above_the_noise(model: Factorization) -> int:
    assert model.rule is not None
    U, V = (on_host(X)[:, : model.rank] for X in model.factors)
    values = np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0)  # they are on principal axes
    edge = model.units.scale * (model.rule.noise * (len(U) + len(V))) ** 0.5
    return max(int(np.count_nonzero(values > edge / 2)), 1)
