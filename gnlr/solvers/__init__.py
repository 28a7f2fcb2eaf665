"""The methods, as frozen settings. Pass one as `method` where its name would go."""

from typing import Any

from gnlr.errors import one_of
from gnlr.solvers.als import ALS
from gnlr.solvers.gn import GN
from gnlr.solvers.loop import Method
from gnlr.solvers.vb import VB

__all__ = ["ALS", "GN", "VB"]

METHODS: dict[str, type[Method[Any]]] = {method.name: method for method in (VB, ALS, GN)}


def as_method(method: str | Method[Any]) -> Method[Any]:
    return method if isinstance(method, Method) else METHODS[one_of("method", method, METHODS)]()
