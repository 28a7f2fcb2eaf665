"""The likelihood that the arguments of a completion ask for, or that a recipe names."""

from gnlr.completion.factorization import Factorization, Likelihood
from gnlr.completion.fitter import Recipe
from gnlr.completion.likelihoods import BY_FEEDBACK, BY_NAME, NON_NEGATIVE
from gnlr.completion.likelihoods.binary import Binary
from gnlr.completion.likelihoods.implied import implied_by
from gnlr.completion.likelihoods.log import Log
from gnlr.completion.likelihoods.own_units import InOwnUnits
from gnlr.completion.likelihoods.robust import Robust
from gnlr.completion.plan import Plan
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.losses import Huber, LossHooks, Squared


def given_likelihood(cells: Cells, plan: Plan, earlier: Factorization | None) -> Likelihood | None:
    """It is None if trials must choose it, or at least its units or its link."""
    name = plan.likelihood
    if plan.nonnegative:
        return _nonnegative(cells, name, earlier)
    loss = plan.loss
    is_real = cells.dtype.kind != "c"
    if name not in (None, "normal") and not is_real:
        raise InputError(f"the likelihood {name!r} takes real numbers, not complex ones")
    if name not in (None, "normal") and not plan.is_bayesian:
        raise InputError(
            f"{plan.solver.traits.name} cannot handle the likelihood {name!r}; use the method 'vb'"
        )
    if plan.feedback == "implicit" or not is_real:
        return BY_FEEDBACK[plan.feedback].of(cells)
    if LossHooks(loss).degree is None:
        return implied_by(loss, cells.backend, cells.values)
    if not plan.is_bayesian or type(loss) not in (Squared, Huber):
        return Likelihood()
    if isinstance(loss, Huber) and (loss.delta is not None or plan.reg is not None):
        return Robust.of(cells, loss.delta)

    if earlier and earlier.likelihood.name in BY_NAME:
        if name not in (None, earlier.likelihood.name):
            raise InputError(
                f"init has the likelihood {earlier.likelihood.name!r}, but this fit has {name!r}"
            )
        name = earlier.likelihood.name
    if name is None and type(loss) is Squared and _has_just_0_and_1(cells):
        return Binary.of(cells)
    return BY_NAME[name].of(cells) if name in ("binary", "counts") else None


def likelihood_of(recipe: Recipe, cells: Cells, biased: bool) -> Likelihood:
    if recipe.likelihood == "log":
        return Log(*recipe.link)
    if recipe.units is not None:
        return InOwnUnits.of(cells, recipe.units, biased, recipe.only_odd_units)
    return BY_NAME[recipe.likelihood].of(cells)


def _nonnegative(cells: Cells, name: str | None, earlier: Factorization | None) -> Likelihood:
    if earlier and not earlier.likelihood.nonnegative:
        raise InputError("init was not fitted with nonnegative, so this fit cannot go on from it")
    name = name or (earlier.likelihood.name if earlier else "normal")
    if name not in NON_NEGATIVE:
        raise InputError(f"nonnegative takes the likelihood 'normal' or 'counts', not {name!r}")
    likelihood = NON_NEGATIVE[name]()
    likelihood.check(cells.backend, cells.values)
    return likelihood


def _has_just_0_and_1(cells: Cells) -> bool:
    backend = cells.backend
    values = cells.values
    starts_otherwise = not set(backend.to_host(values[:8]).tolist()) <= {0, 1}  # as nearly all do
    if backend.count(starts_otherwise):
        return False
    zeros, ones = (backend.count(backend.xp.count_nonzero(values == x)) for x in (0, 1))
    return min(zeros, ones) > 0 and zeros + ones == backend.count(len(values))
