"""Recover low-rank matrices from partial or indirect measurements."""

import importlib
from typing import Any

from gnlr import losses, operators, solvers
from gnlr.applications.mri.fit import dynamic_mri
from gnlr.applications.robust_pca import robust_pca
from gnlr.applications.tomography.fit import tomography
from gnlr.completion.complete import complete
from gnlr.completion.evaluate import evaluate
from gnlr.completion.model import Model, load
from gnlr.data.observations import Observations
from gnlr.errors import DeviceError, InputError
from gnlr.io.read import read
from gnlr.solvers.result import Result
from gnlr.solvers.solve import solve
from gnlr.solvers.svd import svd

__version__ = "2.0.0"

__all__ = [
    "DeviceError",
    "InputError",
    "Model",
    "Observations",
    "Result",
    "complete",
    "dynamic_mri",
    "evaluate",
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
