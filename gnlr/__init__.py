"""Recover low-rank matrices from partial or indirect measurements."""

import importlib
from typing import Any

from gnlr import losses, operators, solvers
from gnlr.errors import DeviceError, InputError
from gnlr.io.read import read
from gnlr.observations import Observations
from gnlr.solvers.result import Result
from gnlr.tasks.completion import complete
from gnlr.tasks.model import Model, load
from gnlr.tasks.robust_pca import robust_pca
from gnlr.tasks.solving import solve
from gnlr.tasks.svd import svd
from gnlr.tasks.tomography import tomography

__version__ = "1.0.0"

__all__ = [
    "DeviceError",
    "InputError",
    "Model",
    "Observations",
    "Result",
    "complete",
    "load",
    "losses",
    "operators",
    "read",
    "robust_pca",
    "solve",
    "solvers",
    "svd",
    "tomography",
]


def __getattr__(name: str) -> Any:
    if name == "sklearn":  # imported on use, since scikit-learn is an extra
        return importlib.import_module("gnlr.sklearn")
    raise AttributeError(f"module 'gnlr' has no attribute {name!r}")
