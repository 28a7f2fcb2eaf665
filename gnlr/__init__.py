"""Recover low-rank matrices from partial or indirect measurements."""

from gnlr import losses, operators, solvers
from gnlr.errors import DeviceError, InputError
from gnlr.io.read import read
from gnlr.observations import Observations
from gnlr.solvers.result import Result
from gnlr.tasks.completion import complete
from gnlr.tasks.model import Model, load
from gnlr.tasks.solving import solve

__version__ = "0.1.0"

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
    "solve",
    "solvers",
]
