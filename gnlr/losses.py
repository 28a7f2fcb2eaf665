"""How the misfit of a prediction is counted."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from gnlr.backend import Array, HuberShape, backend_of, callers_library, namespace_of
from gnlr.backend.arrays import even_sample
from gnlr.backend.foreign import Library, adopt
from gnlr.errors import InputError, one_of, real_number
from gnlr.subclassing import drop_stale_short_cuts

__all__ = ["L1", "Huber", "Logistic", "Loss", "Squared"]

_METHODS = "value", "gradient", "prox"
_HUBER_SHARE = 0.1
_OUTLIER = 3.0  # times the typical size: two deviations of normal data


class Loss(ABC):
    """A convex function of each prediction, summed over the measurements.

    A subclass defines `value`, and one or both of `gradient` and `prox`. Each works on whole
    arrays of the same kind as the data, in the data's own units.

    Attributes
    ----------
    smoothness : float, default 1
        A Lipschitz constant of the gradient.

    Examples
    --------
    >>> class LogCosh(gnlr.losses.Loss):
    ...     def value(self, prediction, b):
    ...         return np.log(np.cosh(prediction - b))
    ...
    ...     def gradient(self, prediction, b):
    ...         return np.tanh(prediction - b)
    >>> gnlr.complete([[1, 2], [2, 4.1]], 1, method="gn", loss=LogCosh()).result.converged
    True
    """

    smoothness: float = 1.0

    # If set, the loss is zero at an exact fit, and scaling the data by s scales it by s ** this.
    _degree: int | None = None

    def __init_subclass__(cls) -> None:
        short_cuts = "_degree", "_check", "_fitted_to", "_pilot", "_huber_shape"
        drop_stale_short_cuts(cls, Loss, _METHODS, short_cuts)

    @abstractmethod
    def value(self, prediction: Array, b: Array) -> Array:
        """The loss of each measurement.

        Parameters
        ----------
        prediction, b : arrays
            What the model gives for each measurement, and what was measured.

        Returns
        -------
        array

        Examples
        --------
        >>> print(gnlr.losses.Squared().value(np.array([3.0]), np.array([1.0])))
        [2.]
        """

    def gradient(self, prediction: Array, b: Array) -> Array:
        """The derivative of each value by its prediction.

        Parameters
        ----------
        prediction, b : arrays
            What the model gives for each measurement, and what was measured.

        Returns
        -------
        array

        Raises
        ------
        NotImplementedError
            If this loss has none.

        Examples
        --------
        >>> print(gnlr.losses.Huber(1).gradient(np.array([0.5, 9.0]), np.zeros(2)))
        [0.5 1. ]
        """
        raise NotImplementedError

    def prox(self, point: Array, b: Array, step: float | Array) -> Array:
        """The prediction p that minimises step · value(p, b) + ½ |p − point|².

        Parameters
        ----------
        point, b : arrays
            With a number for each measurement.
        step : float or array
            With weights, it is an array.

        Returns
        -------
        array

        Raises
        ------
        NotImplementedError
            If this loss has none.

        Examples
        --------
        >>> print(gnlr.losses.L1().prox(np.array([0.5, 3.0]), np.zeros(2), 1.0))
        [0. 2.]
        """
        raise NotImplementedError

    def _defines(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Loss, name)

    def _described(self) -> tuple[str, dict[str, Any]]:
        """Give enough to tell this loss from another, as a checkpoint must."""
        return type(self).__name__, vars(self)

    def _check(self, b: Array, weights: Array | None) -> None:  # noqa: B027
        """Refuse data that the loss has no meaning for."""

    def _fitted_to(self, sample: Array, scale: float) -> "Loss":
        """The same loss for the user's data divided by `scale`, given a sample of that."""
        return self

    def _pilot(self, b: Array, sample: Array) -> Array:
        """Data whose least-squares fit is a fair start, whether or not there are outliers."""
        return _limited(b, _OUTLIER * typical_size(sample))

    def _huber_shape(self) -> HuberShape | None:
        """Its place in the family that `multiplier_update` serves."""
        return None


@dataclass(frozen=True)
class Squared(Loss):
    """½ |prediction − b|², which has the name "squared"."""

    _degree = 2

    def value(self, prediction: Array, b: Array) -> Array:
        return abs(prediction - b) ** 2 / 2

    def gradient(self, prediction: Array, b: Array) -> Array:
        return prediction - b

    def prox(self, point: Array, b: Array, step: float | Array) -> Array:
        return (point + step * b) / (1 + step)

    def _pilot(self, b: Array, sample: Array) -> Array:
        return b

    def _huber_shape(self) -> HuberShape:
        return HuberShape(smooth=True, bound=math.inf)


@dataclass(frozen=True)
class Huber(Loss):
    """Squared for small errors and linear beyond, so that outliers pull no harder. Named "huber".

    Parameters
    ----------
    delta : float, optional
        The error at which it turns linear. By default a tenth of the median size of the data,
        except that the method "vb" learns it from the noise.

    Raises
    ------
    InputError
        If `delta` is not above zero.
    """

    delta: float | None = None

    _degree = 2

    def __post_init__(self) -> None:
        if self.delta is not None:
            object.__setattr__(self, "delta", real_number("delta", self.delta, positive=True))

    def value(self, prediction: Array, b: Array) -> Array:
        size = abs(prediction - b)
        inner = namespace_of(size).minimum(size, self._delta(b))
        return inner * (size - inner / 2)

    def gradient(self, prediction: Array, b: Array) -> Array:
        return _limited(prediction - b, self._delta(b))

    def prox(self, point: Array, b: Array, step: float | Array) -> Array:
        return point - step * _limited((point - b) / (1 + step), self._delta(b))

    def _delta(self, b: Array) -> float:
        if self.delta is None:
            return _HUBER_SHARE * typical_size(b)
        return self.delta

    def _fitted_to(self, sample: Array, scale: float) -> "Huber":
        return Huber(self._delta(sample) if self.delta is None else self.delta / scale)

    def _huber_shape(self) -> HuberShape:
        assert self.delta is not None
        return HuberShape(smooth=True, bound=self.delta)


@dataclass(frozen=True)
class L1(Loss):
    """|prediction − b|, which has the name "l1". It has no gradient, so it needs "admm-gn"."""

    smoothness = math.inf
    _degree = 1

    def value(self, prediction: Array, b: Array) -> Array:
        return abs(prediction - b)

    def prox(self, point: Array, b: Array, step: float | Array) -> Array:
        return point - _limited(point - b, step)

    def _huber_shape(self) -> HuberShape:
        return HuberShape(smooth=False, bound=1.0)


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + exp(−b · prediction)), for b of −1 or +1. It has the name "logistic".

    Predictions are log-odds. Give the fit a `reg`.
    """

    smoothness = 0.25

    def value(self, prediction: Array, b: Array) -> Array:
        xp = namespace_of(prediction)
        margin = b * prediction
        return xp.log1p(xp.exp(-abs(margin))) + xp.maximum(-margin, 0.0)

    def gradient(self, prediction: Array, b: Array) -> Array:
        xp = namespace_of(prediction)
        margin = b * prediction
        tail = xp.exp(-abs(margin))
        return -b * xp.where(margin > 0, tail, 1.0) / (1 + tail)

    def _check(self, b: Array, weights: Array | None) -> None:
        xp = namespace_of(b)
        wrong = abs(b) != 1 if weights is None else (abs(b) != 1) & (weights > 0)
        if xp.isdtype(b.dtype, "complex floating") or xp.any(wrong):
            raise InputError(
                "the logistic loss takes values of -1 and +1; for 0 and 1, pass 2b - 1"
            )


_BY_NAME = {"squared": Squared, "huber": Huber, "logistic": Logistic, "l1": L1}


def as_loss(loss: str | Loss) -> Loss:
    if not isinstance(loss, Loss):
        return _BY_NAME[one_of("loss", loss, _BY_NAME)]()
    if loss._defines("gradient"):
        real_number("the loss's smoothness", loss.smoothness, positive=True)
    elif not loss._defines("prox"):
        raise InputError(f"the loss {type(loss).__name__} must define gradient or prox")
    library = callers_library()
    is_users = any(getattr(type(loss), name).__module__ != __name__ for name in _METHODS)
    return _InLibrary(loss, library) if is_users and library.xp is not None else loss


class _InLibrary(Loss):
    """A user's loss, which is handed the user's kind of array."""

    def __init__(self, loss: Loss, library: Library) -> None:
        self._loss = loss
        self._library = library
        self.smoothness = loss.smoothness

    def value(self, prediction: Array, b: Array) -> Array:
        return self._call("value", prediction, b)

    def gradient(self, prediction: Array, b: Array) -> Array:
        return self._call("gradient", prediction, b)

    def prox(self, point: Array, b: Array, step: float | Array) -> Array:
        return self._call("prox", point, b, step)

    def _defines(self, name: str) -> bool:
        return self._loss._defines(name)

    def _described(self) -> tuple[str, dict[str, Any]]:
        return self._loss._described()

    def _call(self, name: str, *arrays: Array) -> Array:
        answer = getattr(self._loss, name)(*self._library.restore(arrays))
        return backend_of(arrays[0]).asarray(adopt(answer, stays=True))


class LossHooks:
    """What solvers ask of a loss, under names that a user's subclass cannot clash with."""

    def __init__(self, loss: Loss) -> None:
        self.degree = loss._degree
        self.defines = loss._defines
        self.described = loss._described
        self.check = loss._check
        self.fitted_to = loss._fitted_to
        self.pilot = loss._pilot
        self.huber_shape = loss._huber_shape


def _limited(values: Array, limit: float | Array) -> Array:
    """Each value, shortened if its modulus is above the limit."""
    xp = namespace_of(values)
    if xp.isdtype(values.dtype, "complex floating"):
        size = abs(values)
        return values * (xp.minimum(size, limit) / xp.where(size > 0, size, 1.0))
    return xp.minimum(xp.maximum(values, -limit), limit)


class Envelope(Loss):
    """Moreau's envelope of `smoothing` times a loss: its corners are rounded off by parabolas."""

    def __init__(self, loss: Loss, smoothing: float) -> None:
        self._loss = loss
        self._smoothing = smoothing

    def value(self, prediction: Array, b: Array) -> Array:
        nearest = self._loss.prox(prediction, b, self._smoothing)
        return self._smoothing * self._loss.value(nearest, b) + abs(prediction - nearest) ** 2 / 2

    def gradient(self, prediction: Array, b: Array) -> Array:
        return prediction - self._loss.prox(prediction, b, self._smoothing)


def typical_size(b: Array) -> float:
    """The median modulus of the values that are not zero, in an even sample of them."""
    xp = namespace_of(b)
    sizes = xp.sort(abs(even_sample(xp.reshape(b, (-1,)))))
    count = int(xp.count_nonzero(sizes))
    return float(sizes[sizes.shape[0] - (count + 1) // 2]) if count else 1.0
