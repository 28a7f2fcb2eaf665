"""Choosing the likelihood of a completion, from its arguments and its values."""

from collections.abc import Callable
from typing import Any

from gnlr.completion.factorization import Factorization, Likelihood
from gnlr.completion.likelihoods import BY_FEEDBACK, BY_NAME, NON_NEGATIVE
from gnlr.completion.likelihoods.binary import Binary
from gnlr.completion.likelihoods.implied import implied_by
from gnlr.completion.likelihoods.log import Log
from gnlr.completion.likelihoods.own_units import InOwnUnits
from gnlr.completion.likelihoods.robust import Robust
from gnlr.completion.likelihoods.scale import chosen_scale, on_scale
from gnlr.completion.plan import Plan
from gnlr.completion.trials import Trials
from gnlr.data.cells import Cells
from gnlr.errors import InputError, warn
from gnlr.losses import Huber, LossHooks, Squared
from gnlr.solvers.problem import Capability


def chosen_likelihood(
    cells: Cells,
    plan: Plan,
    start: Any,
    trials: Trials,
    choose_once: Callable[[str, Callable[[], Any]], Any],
) -> Likelihood:
    """`start` is an earlier model, or factors, or None."""
    name = plan.likelihood
    if plan.nonnegative:
        return _nonnegative(cells, name, start if isinstance(start, Factorization) else None)
    solver = plan.solver
    loss = plan.loss
    biased = plan.biases
    is_able = Capability.LIKELIHOOD in solver.capabilities
    is_real = cells.dtype.kind != "c"
    if name not in (None, "normal") and not is_able:
        raise InputError(
            f"{solver.traits.name} cannot handle the likelihood {name!r}; use the method 'vb'"
        )
    if name not in (None, "normal") and not is_real:
        raise InputError(f"the likelihood {name!r} takes real numbers, not complex ones")
    if plan.feedback == "implicit" or not is_real:
        return BY_FEEDBACK[plan.feedback].of(cells)
    if LossHooks(loss).degree is None:
        return implied_by(loss, cells.backend, cells.values)
    if is_able and type(loss) is Huber:
        return Robust.of(cells, loss.delta)
    if not is_able or type(loss) is not Squared:
        return Likelihood()
    if isinstance(start, Factorization) and start.likelihood.name in BY_NAME:
        return _as_before(cells, start.likelihood, name, biased)
    if name is None and _has_just_0_and_1(cells):
        return Binary.of(cells)
    if name not in (None, "normal", "log"):
        return BY_NAME[name].of(cells)
    if name != "log" and not (
        start is None and plan.reg is None
    ):  # those are in the data's own units
        return Likelihood()
    side, log = choose_once("scale", lambda: chosen_scale(cells, trials, biased, name))
    likelihood = on_scale(cells, biased, side, log)
    if name is None and isinstance(likelihood, Log):
        warn(
            "the values have a heavy tail, so they are fitted on a logarithmic scale; if they "
            "count events such as plays, pass feedback='implicit'"
        )
    return likelihood


def _nonnegative(cells: Cells, name: str | None, earlier: Factorization | None) -> Likelihood:
    if earlier and not earlier.likelihood.nonnegative:
        raise InputError("init was not fitted with nonnegative, so this fit cannot go on from it")
    name = name or (earlier.likelihood.name if earlier else "normal")
    if name not in NON_NEGATIVE:
        raise InputError(f"nonnegative takes the likelihood 'normal' or 'counts', not {name!r}")
    likelihood = NON_NEGATIVE[name]()
    likelihood.check(cells.backend, cells.values)
    return likelihood


def _as_before(cells: Cells, earlier: Likelihood, name: str | None, biased: bool) -> Likelihood:
    if name not in (None, earlier.name):
        raise InputError(f"init has the likelihood {earlier.name!r}, but this fit has {name!r}")
    if isinstance(earlier, InOwnUnits):
        return InOwnUnits.of(cells, earlier.side, biased)
    if isinstance(earlier, Robust):
        return Likelihood()
    return earlier if isinstance(earlier, Log) else type(earlier).of(cells)


def _has_just_0_and_1(cells: Cells) -> bool:
    data_backend = cells.backend
    values = cells.values
    if data_backend.count(
        not set(data_backend.to_host(values[:8]).tolist()) <= {0, 1}
    ):  # nearly always
        return False
    zeros, ones = (data_backend.count(data_backend.xp.count_nonzero(values == x)) for x in (0, 1))
    return min(zeros, ones) > 0 and zeros + ones == data_backend.count(len(values))
