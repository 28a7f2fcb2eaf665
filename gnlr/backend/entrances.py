"""Decorators by which a public function takes arrays of any library, and answers in kind."""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec

from gnlr.backend.arrays import T
from gnlr.backend.foreign import Library, adopt, library_of
from gnlr.errors import DeviceError

P = ParamSpec("P")

_callers_library: ContextVar[Library] = ContextVar("callers_library")


def callers_library() -> Library:
    """Return the library of the data of the public function that is running."""
    return _callers_library.get(Library())


def answers_like(*names: str, stays: bool = False) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """The function's answer, and what its callback gets, are in the library of one argument.

    That is the first of these that is given. If the function's work `stays` on that argument's
    device, it may be handed `DeviceArray`s.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        parameters = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> T:
            by_name = dict(zip(parameters, arguments, strict=False)) | named
            data = next((by_name[x] for x in names if by_name.get(x) is not None), None)
            library = library_of(data)
            callback = named.get("callback")
            if callable(callback):
                named["callback"] = lambda answer: callback(library.restore(answer))
            token = _callers_library.set(library)
            try:
                return library.restore(_call(function, arguments, named, stays))
            finally:
                _callers_library.reset(token)

        return call

    return decorate


def takes_any_array(function: Callable[P, T]) -> Callable[P, T]:
    """This decorator is for a function whose answer holds no arrays."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        return _call(function, arguments, named, stays=False)

    return call


def _call(function: Callable[..., T], arguments: Any, named: dict[str, Any], stays: bool) -> T:
    arguments = [adopt(each, stays) for each in arguments]
    named = {name: adopt(each, stays) for name, each in named.items()}
    try:
        return function(*arguments, **named)
    except RuntimeError as error:
        if type(error).__name__ == "CUSOLVERError":
            raise DeviceError(f"cuSOLVER failed with {error}; try device='cpu'") from error
        raise
