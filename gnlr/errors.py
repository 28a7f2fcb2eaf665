"""The errors that gnlr raises, the way it warns, and the checks of plain arguments."""

import contextlib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

_INSIDE = str(Path(__file__).parent), contextlib.__file__
_is_quiet = ContextVar("is_quiet", default=False)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause.

    Examples
    --------
    >>> gnlr.complete([[1, 2], [2, 4]], rank=0)
    Traceback (most recent call last):
    gnlr.errors.InputError: rank must be a whole number of at least 1, not 0
    """


class NoData(InputError):
    """The data is empty, which is no fault in one part of it."""


class DeviceError(RuntimeError):
    """The device asked for cannot be used. The message says what is missing.

    Examples
    --------
    >>> try:
    ...     model = gnlr.complete([[1, 2], [2, 4]], 1, device="cuda")
    ... except gnlr.DeviceError:
    ...     model = gnlr.complete([[1, 2], [2, 4]], 1, device="cpu")
    """


def warn(message: str) -> None:
    """Warn from the line that called gnlr, however deep inside the cause was found."""
    if _is_quiet.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence gnlr's warnings in this thread. Python's own filters belong to the whole process."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Check for a finite number that is not negative or, if `positive`, above zero."""
    usable = isinstance(value, numbers.Real) and 0 <= float(value) < float("inf")
    if not usable or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Any) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def seeded(seed: Any) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        found = importlib.import_module(module)
        if getattr(found, "__file__", None) is None:  # as an unfinished uninstall may leave
            raise ImportError(f"{module} is only a folder")
        return found
    except ImportError as error:
        raise ModuleNotFoundError(
            f"this needs {module.partition('.')[0]}, which comes with the '{extra}' extra: "
            f'run  pip install ".[{extra}]"  in the gnlr folder',
            name=module,
        ) from error
