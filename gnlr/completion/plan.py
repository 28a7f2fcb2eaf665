"""From the arguments of `complete` to what is fitted. The command line infers by this code too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Backend, Compact
from gnlr.completion.factorization import RANK, Factorization, Likelihood
from gnlr.completion.likelihoods import BY_FEEDBACK, BY_NAME
from gnlr.completion.model import Model, factorization_of
from gnlr.data.cells import Cells
from gnlr.errors import InputError, one_of, real_number, true_or_false, whole_number
from gnlr.files import PathLike
from gnlr.implicit.search import EVENT_RANKS
from gnlr.losses import Loss, LossHooks, Squared, as_loss
from gnlr.solvers import IALS, VB, solver_for
from gnlr.solvers.driver.run import (
    checked_precision,
    checked_rank,
    precision_for,
    rank_of,
    require_memory,
)
from gnlr.solvers.loop import Method, Solver
from gnlr.solvers.problem import Capability

_VECTORS_OF_TIMES = 8
_BYTES_BY_COLUMN = 5  # for each cell's row, and a value of one byte


class Arguments(NamedTuple):
    """These are the arguments of `complete`, as the user gave them."""

    rank: int | str | None
    feedback: str | None
    likelihood: str | None
    nonnegative: bool
    row_features: Any
    col_features: Any
    method: str | Method | None
    loss: str | Loss
    reg: float | None
    biases: bool | None
    tol: float | None
    max_iter: int | None
    init: Any
    seed: int
    device: str
    dtype: Any
    threads: int | None
    callback: Callable[[Model], Any] | None
    progress: bool
    checkpoint: PathLike | None

    @property
    def earlier(self) -> Factorization | None:
        if isinstance(self.init, Model):
            return factorization_of(self.init)
        return None

    @property
    def is_nonnegative(self) -> bool:
        is_inherited = self.earlier is not None and self.earlier.likelihood.nonnegative
        return true_or_false("nonnegative", self.nonnegative) or is_inherited

    def likely_rank(self, feedback: str) -> int:
        """Guess the rank before it is checked or chosen, so as to pick a device."""
        if isinstance(self.rank, int) and self.rank > 0:
            return self.rank
        return RANK if feedback == "explicit" else EVENT_RANKS[1]

    def stated_feedback(self) -> str | None:
        """None leaves it to the data. This also refuses what it can before the data is read."""
        solver = solver_for(self.method or "vb")
        has_own_loss = type(as_loss(self.loss)) is not Squared
        self._check(has_own_loss)

        feedback = self.feedback
        if feedback is not None:
            one_of("feedback", feedback, BY_FEEDBACK)
        if self.earlier:
            inherited = self.earlier.likelihood.feedback
            if feedback not in (None, inherited):
                raise InputError(f"init has {inherited} feedback, but this fit has {feedback}")
            feedback = inherited
        if self.is_nonnegative and feedback == "implicit":
            raise InputError("nonnegative is for explicit feedback, not implicit")
        if feedback is not None:
            return feedback
        if self.is_nonnegative:
            return "explicit"
        if self.method is not None:
            return "implicit" if Capability.IMPLICIT in solver.capabilities else "explicit"
        if self.biases or self.likelihood or has_own_loss:
            return "explicit"
        return None

    def _check(self, has_own_loss: bool) -> None:
        if isinstance(self.rank, str):
            if self.rank != "auto":
                raise InputError(f"rank must be a whole number or 'auto', not {self.rank!r}")
            if not isinstance(self.init, str | None):
                raise InputError("an init fixes the rank, so leave out rank='auto'")
        elif self.rank is not None:
            whole_number("rank", self.rank, 1)
        if self.likelihood is not None:
            one_of("likelihood", self.likelihood, BY_NAME)
            if self.likelihood != "normal" and has_own_loss:
                raise InputError(
                    f"the likelihood {self.likelihood!r} has its own loss; give only one"
                )
        if self.biases not in (None, True, False):
            raise InputError(f"biases must be True, False or None, not {self.biases!r}")


class Plan(NamedTuple):
    """A plan is all that decides the iterates, checked and with its defaults filled in."""

    feedback: str
    likelihood: str | None
    method: Method
    loss: Loss
    rank: int | None  # None leaves it to be chosen
    reg: float | None
    biases: bool
    dtype: np.dtype
    seed: int
    nonnegative: bool = False
    may_grow: bool = False  # whether `rank` is only the default, or that of an earlier model
    may_drop_biases: bool = False  # whether they too are only the default

    @property
    def is_bayesian(self) -> bool:
        return isinstance(self.method, VB)

    @property
    def solver(self) -> Solver[Any, Any]:
        return solver_for(self.method, self.nonnegative)

    @property
    def needs_search(self) -> bool:
        """Whether the penalty is left unset, for a method that has none of its own."""
        is_open = self.reg is None and self.feedback == "explicit"
        traits = self.solver.traits
        return is_open and not (traits.chooses_penalty or traits.seeks_least_misfit)

    @property
    def described(self) -> dict[str, Any]:
        return self._asdict() | {"loss": LossHooks(self.loss).described()}

    def require_memory(
        self, backend: Backend, cells: Cells, rank: int, likelihood: Likelihood
    ) -> None:
        traits = self.solver.traits
        index_bytes = None
        more = likelihood.vectors_held + _VECTORS_OF_TIMES * (cells.times is not None)
        is_plain = not more and cells.weights is None and cells.shard is None
        if is_plain and traits.reads_raw_values and backend.gains_from_bytes:
            index_bytes = _BYTES_BY_COLUMN
            if isinstance(cells.values, Compact):
                traits = traits._replace(vectors_held=0, factors_held=8)
        traits = traits._replace(vectors_held=traits.vectors_held + more)
        require_memory(
            backend,
            traits,
            cells.shape,
            cells.pattern.size,
            rank,
            self.dtype,
            processes=cells.backend.count(1),
            index_bytes=index_bytes,
        )


def default_method(feedback: str, nonnegative: bool, is_complex: bool) -> str:
    if feedback == "implicit":
        return "ials"
    if is_complex and not nonnegative:
        return "gn"
    return "als" if nonnegative else "vb"


def plan_for(arguments: Arguments, feedback: str, cells: Cells, backend: Backend) -> Plan:
    is_implicit = feedback == "implicit"
    nonnegative = arguments.is_nonnegative
    usual_method = default_method(feedback, nonnegative, is_complex=cells.dtype.kind == "c")
    solver = solver_for(arguments.method or usual_method, nonnegative)
    if is_implicit and arguments.likelihood is not None:
        raise InputError("implicit feedback has no likelihood; give only one of the two")

    is_chosen = is_implicit or arguments.rank == "auto"
    if arguments.rank == "auto":
        arguments = arguments._replace(rank=None)
    method = solver.settings
    if isinstance(method, IALS):  # which holds the rank and the penalty itself
        method = _with_all_settings(method, arguments)
        arguments = arguments._replace(rank=method.rank, reg=None)
    rank = _rank(arguments, is_chosen, cells.shape, backend)
    if isinstance(method, IALS):
        method = replace(method, rank=rank)

    usual_dtype = np.dtype(np.float32) if is_implicit else cells.dtype
    dtype = precision_for(solver, checked_precision(arguments.dtype, usual_dtype))
    if usual_dtype.kind == "c" and dtype.kind != "c":
        raise InputError(f"the data is complex, so dtype must be too, not {dtype}")
    return Plan(
        feedback=feedback,
        likelihood=arguments.likelihood,
        method=method,
        biases=_has_biases(arguments, dtype, solver.traits.biased_by_default and not is_implicit),
        loss=as_loss(arguments.loss),
        rank=rank,
        reg=None if arguments.reg is None else real_number("reg", arguments.reg),
        dtype=dtype,
        seed=whole_number("seed", arguments.seed, 0),
        nonnegative=nonnegative,
        may_grow=arguments.rank is None and rank is not None,
        may_drop_biases=arguments.biases is None and arguments.init is None,
    )


def _rank(
    arguments: Arguments, is_chosen: bool, shape: tuple[int, int], backend: Backend
) -> int | None:
    earlier = arguments.earlier
    if earlier and arguments.rank in (None, earlier.rank):
        return earlier.rank
    rank: Any = arguments.rank or rank_of(arguments.init)
    if rank is None:
        return None if is_chosen else min(RANK, *shape)
    return checked_rank(rank, shape, backend)


def _has_biases(arguments: Arguments, dtype: np.dtype, by_default: bool) -> bool:
    biases = arguments.biases
    if biases is None and arguments.earlier:
        biases = arguments.earlier.biased
    if biases is None:
        return by_default and dtype.kind != "c"
    if biases and dtype.kind == "c":
        raise InputError("complex data can have no biases; raise the rank by 2 instead")
    return bool(biases)


def _with_all_settings(method: IALS, arguments: Arguments) -> IALS:
    """Fill in settings from the arguments of the same names, and then from any earlier model."""
    settings = dict(vars(arguments.init.settings or method)) if arguments.earlier else {}
    for name, of_method in vars(method).items():
        argument = getattr(arguments, name, None)
        if None not in (of_method, argument) and of_method != argument:
            raise InputError(f"{name} is {argument}, but the method has {of_method}; give only one")
        if argument is not None:
            settings[name] = argument
        elif of_method is not None:
            settings[name] = of_method
    return replace(method, **settings)
