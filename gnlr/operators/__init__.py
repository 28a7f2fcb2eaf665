"""The linear maps through which a matrix is measured."""

from gnlr.operators.base import Operator, check_adjoint
from gnlr.operators.distances import Distances
from gnlr.operators.fourier import Fourier
from gnlr.operators.identity import Identity
from gnlr.operators.matrix import Matrix
from gnlr.operators.pauli import Pauli
from gnlr.operators.sampling import Sampling
from gnlr.operators.sense import Sense

__all__ = [
    "Distances",
    "Fourier",
    "Identity",
    "Matrix",
    "Operator",
    "Pauli",
    "Sampling",
    "Sense",
    "check_adjoint",
]
