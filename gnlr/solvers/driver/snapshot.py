"""A method's state as plain JSON and named arrays, and back."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from gnlr.backend import Array
from gnlr.solvers.loop import State
from gnlr.solvers.problem import Problem

_PACKAGE = "gnlr."


def flatten(state: State) -> tuple[Any, dict[str, Array]]:
    arrays = {}

    def outline(part: Any, name: str) -> Any:
        if isinstance(part, Problem):  # it follows from the data
            return None
        if isinstance(part, np.generic) and not isinstance(part, np.floating):
            return part.item()
        if hasattr(part, "shape"):
            arrays[name] = part
            return name
        if type(part) is tuple:
            return [outline(each, f"{name}.{k}") for k, each in enumerate(part)]
        if not isinstance(part, State | tuple):
            return part
        fields = vars(part) if isinstance(part, State) else part._asdict()  # type: ignore[attr-defined]
        kind = [type(part).__module__.removeprefix(_PACKAGE), type(part).__name__]
        return {"": kind} | {key: outline(each, f"{name}.{key}") for key, each in fields.items()}

    return outline(state, "state"), arrays


def unflatten(outline: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(outline, list):
        return tuple(unflatten(each, arrays) for each in outline)
    if not isinstance(outline, dict):
        return arrays[outline] if isinstance(outline, str) else outline
    module, name = outline[""]
    kind = getattr(importlib.import_module(_PACKAGE + module), name)
    if not (isinstance(kind, type) and issubclass(kind, State | tuple)):  # a file builds no other
        raise TypeError(f"{name} is no part of a state")
    return kind(**{key: unflatten(each, arrays) for key, each in outline.items() if key})
