"""The linear maps through which a matrix is measured."""

from gnlr.operators.base import Operator
from gnlr.operators.sampling import Sampling

__all__ = ["Operator", "Sampling"]
