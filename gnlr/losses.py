"""How the misfit of a prediction is counted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from gnlr.backend import Array
from gnlr.errors import one_of

__all__ = ["Loss", "Squared"]


class Loss(ABC):
    """A convex function of each prediction, summed over the measurements."""

    smoothness: float = 1.0
    """A Lipschitz constant of the gradient."""

    @abstractmethod
    def value(self, prediction: Array, b: Array) -> Array:
        """The loss of each measurement."""

    @abstractmethod
    def gradient(self, prediction: Array, b: Array) -> Array:
        """The derivative of each value by its prediction."""


@dataclass(frozen=True)
class Squared(Loss):
    """½ |prediction − b|²."""

    def value(self, prediction: Array, b: Array) -> Array:
        return abs(prediction - b) ** 2 / 2

    def gradient(self, prediction: Array, b: Array) -> Array:
        return prediction - b


_BY_NAME = {"squared": Squared}


def as_loss(loss: str | Loss) -> Loss:
    return loss if isinstance(loss, Loss) else _BY_NAME[one_of("loss", loss, _BY_NAME)]()
