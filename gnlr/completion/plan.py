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
from gnlr.losses import Loss, Squared, as_loss
from gnlr.solvers import IALS, solver_for
from gnlr.solvers.driver.run import (
    checked_precision,
    checked_rank,
    precision_for,
    rank_of,
    require_memory,
)
from gnlr.solvers.loop import Method, Solver
from gnlr.solvers.problem import Demand

_VECTORS_OF_TIMES = 8
_BYTES_BY_COLUMN = 5  # for each cell's row, and a value of one byte


class Arguments(NamedTuple):
    """As the user gave them."""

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

    def stated_feedback(self) -> str | None:
        """None leaves it to the data. It also refuses what it can before that is read."""
        solver = solver_for(self.method or "vb")
        loss = as_loss(self.loss)
        if isinstance(self.rank, str) and self.rank != "auto":
            raise InputError(f"rank must be a whole number or 'auto', not {self.rank!r}")
        whole_number("rank", 1 if isinstance(self.rank, str | None) else self.rank, 1)
        if self.rank == "auto" and not isinstance(self.init, str | None):
            raise InputError("an init fixes the rank, so leave out rank='auto'")
        if self.likelihood is not None:
            one_of("likelihood", self.likelihood, BY_NAME)
            if self.likelihood != "normal" and type(loss) is not Squared:
                raise InputError(
                    f"the likelihood {self.likelihood!r} has its own loss; give only one"
                )
        if self.biases not in (None, True, False):
            raise InputError(f"biases must be True, False or None, not {self.biases!r}")
        if self.feedback is None:
            given = self.feedback
        else:
            given = one_of("feedback", self.feedback, BY_FEEDBACK)
        if self.earlier and given not in (None, own := self.init.feedback):
            raise InputError(f"init has {own} feedback, but this fit has {given}")
        if self.is_nonnegative and (given or (self.earlier and own)) == "implicit":
            raise InputError("nonnegative is for explicit feedback, not implicit")
        if given or self.earlier:
            return given or own
        if self.is_nonnegative:
            return "explicit"
        if self.method is not None:
            return "implicit" if Demand.IMPLICIT in solver.abilities else "explicit"
        if self.biases or self.likelihood or type(loss) is not Squared:
            return "explicit"
        return None


class Plan(NamedTuple):
    """What decides the iterates, checked and with its defaults filled in."""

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

    @property
    def solver(self) -> Solver[Any, Any]:
        return solver_for(self.method, self.nonnegative)

    @property
    def described(self) -> dict[str, Any]:
        return self._asdict() | {"loss": (type(self.loss).__name__, vars(self.loss))}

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
        size = cells.pattern.size
        processes = cells.home.count(1)
        require_memory(
            backend, traits, cells.shape, size, rank, self.dtype, 0, processes, index_bytes
        )


def default_method(feedback: str, nonnegative: bool) -> str:
    if feedback == "implicit":
        return "ials"
    return "als" if nonnegative else "vb"


def plan_for(arguments: Arguments, feedback: str, cells: Cells, backend: Backend) -> Plan:
    is_implicit = feedback == "implicit"
    earlier = arguments.earlier
    nonnegative = arguments.is_nonnegative
    solver = solver_for(arguments.method or default_method(feedback, nonnegative), nonnegative)
    if is_implicit and arguments.likelihood is not None:
        raise InputError("implicit feedback has no likelihood; give only one of the two")
    is_chosen = arguments.rank == "auto"
    if is_chosen:
        arguments = arguments._replace(rank=None)
    method = solver.settings
    reg = arguments.reg
    rank: Any = arguments.rank
    if isinstance(method, IALS):
        method = _with_all_settings(method, arguments)
        rank = method.rank
        reg = None
    rank = rank or (earlier.rank if earlier else rank_of(arguments.init))
    if rank is None and not (is_chosen or is_implicit):
        rank = min(RANK, *cells.shape)
    if rank is not None and not (earlier and rank == earlier.rank):
        rank = checked_rank(rank, cells.shape, backend)
    if isinstance(method, IALS):
        method = replace(method, rank=rank)

    usual = np.dtype(np.float32) if is_implicit else cells.dtype
    dtype = precision_for(solver, checked_precision(arguments.dtype, usual))
    if usual.kind == "c" and dtype.kind != "c":
        raise InputError(f"the data is complex, so dtype must be too, not {dtype}")
    biases = earlier.biased if earlier and arguments.biases is None else arguments.biases
    if biases and dtype.kind == "c":
        raise InputError("complex data can have no biases; raise the rank by 2 instead")
    if biases is None:
        biases = solver.traits.biased_by_default and dtype.kind != "c" and not is_implicit
    if reg is not None:
        reg = real_number("reg", reg)
    seed = whole_number("seed", arguments.seed, 0)
    return Plan(
        feedback,
        arguments.likelihood,
        method,
        as_loss(arguments.loss),
        rank,
        reg,
        bool(biases),
        dtype,
        seed,
        nonnegative,
    )


def _with_all_settings(method: IALS, arguments: Arguments) -> IALS:
    """Its own, then the arguments of the same names, and then those of an earlier model."""
    found = vars(arguments.init.settings or method) if arguments.earlier else {}
    for name, own in vars(method).items():
        given = getattr(arguments, name, None)
        if None not in (own, given) and own != given:
            raise InputError(f"{name} is {given}, but the method has {own}; give only one")
        chosen = own if given is None else given
        if chosen is not None:
            found = found | {name: chosen}
    return replace(method, **found)
