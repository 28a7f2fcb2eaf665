"""The arguments of `complete`, and what can be refused before the data is read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from gnlr.backend import Backend, select_backend
from gnlr.completion.model import Model
from gnlr.errors import InputError, one_of
from gnlr.io.files import PathLike
from gnlr.losses import Loss, Squared, as_loss
from gnlr.solvers import solver_for
from gnlr.solvers.implicit.ials import IALS
from gnlr.solvers.loop import Method, Solver


class Config(NamedTuple):
    """The arguments, as the user gave them."""

    rank: int | None
    feedback: str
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
    features: tuple[Any, Any]  # of the rows and of the columns

    @property
    def is_implicit(self) -> bool:
        return one_of("feedback", self.feedback, ("explicit", "implicit")) == "implicit"

    @property
    def duplicates(self) -> str | None:
        return "sum" if self.is_implicit else None

    def explicit_solver(self) -> Solver[Any, Any]:
        return solver_for("vb" if self.method is None else self.method)

    def implicit_settings(self) -> IALS:
        """The method's, with `rank` and `reg` in them."""
        settings = IALS() if self.method in (None, "ials") else self.method
        if not isinstance(settings, IALS):
            raise InputError(f"implicit feedback has only the method 'ials', not {self.method!r}")
        if type(as_loss(self.loss)) is not Squared:
            raise InputError("implicit feedback has only the squared loss")
        if self.biases:
            raise InputError("implicit feedback has no biases")
        for name in ("rank", "reg"):
            own, given = getattr(settings, name), getattr(self, name)
            if None not in (own, given) and own != given:
                raise InputError(f"{name} is {given}, but the method has {own}; give only one")
            settings = replace(settings, **{name: own if given is None else given})
        return settings


def checked_backend(config: Config, gpu: int | None = None) -> Backend:
    """Also refuses what else can be refused before the data is read."""
    (config.implicit_settings if config.is_implicit else config.explicit_solver)()
    as_loss(config.loss)
    backend = select_backend(config.device, config.threads, gpu)
    if config.biases not in (None, True, False):
        raise InputError(f"biases must be True, False or None, not {config.biases!r}")
    if isinstance(config.init, Model) and config.init.feedback != config.feedback:
        raise InputError(
            f"init has {config.init.feedback} feedback, but this fit has {config.feedback}"
        )
    return backend
