"""Linear operators, as users write them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, DType, backend_of, select_backend
from gnlr.errors import InputError, seeded, whole_number
from gnlr.operators.maps import DenseMap, FactoredMap
from gnlr.subclassing import drop_stale_short_cuts


class Operator(ABC):
    """A linear map from matrices to vectors. A subclass defines `forward` and `adjoint`.

    Parameters
    ----------
    shape : (int, int)
        That of the matrices. It is kept as an attribute.
    size : int
        The number of measurements, which is kept too.

    Raises
    ------
    InputError
        If a size is not a positive whole number.

    Examples
    --------
    >>> class Diagonal(gnlr.operators.Operator):
    ...     def forward(self, matrix):
    ...         return matrix.diagonal()
    ...
    ...     def adjoint(self, vector):
    ...         return np.diag(vector)
    >>> gnlr.operators.check_adjoint(Diagonal((3, 3), 3)) < 1e-12
    True
    """

    _runs_anywhere = False  # a user's code may know only the arrays that it was written for
    _matrices_held = 4  # how many arrays of the size of the unknown a fit needs at once

    def __init_subclass__(cls) -> None:
        short_cuts = "_bind", "_needs_complex", "_matrices_held", "_runs_anywhere"
        drop_stale_short_cuts(cls, Operator, ("forward", "adjoint"), short_cuts)

    def __init__(self, shape: tuple[int, int], size: int) -> None:
        self.shape = matrix_shape(shape)
        self.size = whole_number("the number of measurements", size, 1)

    @abstractmethod
    def forward(self, matrix: Array) -> Array:
        """A(X).

        Parameters
        ----------
        matrix : array
            Of this operator's `shape`.

        Returns
        -------
        array
            The `size` measurements.

        Raises
        ------
        InputError
            If an operator of gnlr's own is given an array of another shape.

        Examples
        --------
        >>> print(gnlr.operators.Sampling([1], [0], (2, 2)).forward([[1, 2], [3, 4]]))
        [3.]
        """

    @abstractmethod
    def adjoint(self, vector: Array) -> Array:
        """A*(w), the matrix with Re⟨A*(w), X⟩ = Re⟨w, A(X)⟩ for every X.

        Parameters
        ----------
        vector : array
            Of this operator's `size`.

        Returns
        -------
        array
            It may be complex for a real unknown, since gnlr then takes its real part.

        Raises
        ------
        InputError
            If an operator of gnlr's own is given an array of another shape.

        Examples
        --------
        >>> print(gnlr.operators.Sampling([0], [1], (1, 2)).adjoint([5]))
        [[0. 5.]]
        """

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> FactoredMap:
        """This operator on a backend, for factors of this type and about this rank."""
        return DenseMap(backend, self.shape, dtype, self._checked_forward, self._checked_adjoint)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        """Whether the unknown is complex, when the user does not say."""
        return backend.is_complex(self._checked_adjoint(backend.asarray(b)))

    def _checked_forward(self, matrix: Array) -> Array:
        return self._shaped("forward", self.forward(matrix), (self.size,))

    def _checked_adjoint(self, vector: Array) -> Array:
        return self._shaped("adjoint", self.adjoint(vector), self.shape)

    def _shaped(self, name: str, output: Any, shape: tuple[int, ...]) -> Array:
        found = getattr(output, "shape", None)
        if found != shape:
            raise InputError(
                f"{type(self).__name__}.{name} must return an array of the shape {shape}, not "
                f"{found or type(output).__name__}"
            )
        return output


class OperatorHooks:
    """What a fit asks of an operator, under names that a user's subclass cannot clash with."""

    def __init__(self, operator: Operator) -> None:
        self.bind = operator._bind
        self.needs_complex = operator._needs_complex
        self.runs_anywhere = operator._runs_anywhere
        self.matrices_held = operator._matrices_held


def check_adjoint(
    operator: Operator, *, dtype: Any = None, device: str = "cpu", seed: int = 0
) -> float:
    """Test Re⟨w, A(X)⟩ = Re⟨A*(w), X⟩ on random X and w.

    Parameters
    ----------
    operator : Operator
        The one to test.
    dtype : dtype, optional
        That of X. By default float64, or complex128 if the adjoint gives complex matrices.
    device : {"cpu", "cuda", "auto"}, default "cpu"
        Where X and w lie.
    seed : int, default 0
        For X and w.

    Returns
    -------
    float
        The relative mismatch.

    Raises
    ------
    InputError
        If the mismatch is beyond rounding.

    Examples
    --------
    >>> gnlr.operators.check_adjoint(gnlr.operators.Identity((3, 2))) < 1e-12
    True
    """
    backend = select_backend(device)
    rng = seeded(seed)

    def random(shape: tuple[int, ...], kind: DType) -> Array:
        real, imaginary = rng.standard_normal((2, *shape))
        return backend.asarray(real + 1j * imaginary if np.dtype(kind).kind == "c" else real, kind)

    def trial(kind: DType) -> tuple[Array, Array, Array, Array]:
        X = random(operator.shape, kind)
        measured = operator._checked_forward(X)
        w = random((operator.size,), np.result_type(measured.dtype, np.float32))
        return X, measured, w, operator._checked_adjoint(w)

    X, measured, w, pulled = trial(dtype or np.float64)
    if dtype is None and backend.is_complex(pulled):
        X, measured, w, pulled = trial(np.complex128)
    epsilon = max(np.finfo(np.result_type(a.dtype, np.float32)).eps for a in (X, measured, pulled))
    arrays = X, measured, w, pulled
    X, measured, w, pulled = (backend.to_host(a) + np.complex128() for a in arrays)
    # The size that such an inner product typically has.
    typical = float(max(np.linalg.norm(measured), np.linalg.norm(pulled))) or 1.0
    mismatch = abs(complex(np.vdot(w, measured)).real - complex(np.vdot(pulled, X)).real) / typical
    if not mismatch <= max(1e3 * epsilon, 1e-5):  # it may round in single precision inside
        raise InputError(
            f"{type(operator).__name__}.adjoint is not the adjoint of its forward: the inner "
            f"products differ by {mismatch:.1e} of their size"
        )
    return mismatch


def matrix_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be (rows, columns), not {shape!r}")
    rows, columns = (whole_number("each side of shape", side, 1) for side in shape)
    if max(rows, columns) >= 2**31:
        raise InputError(f"a matrix may have at most {2**31 - 1:,} rows or columns, not {shape}")
    return rows, columns


def as_positions(name: str, positions: Any, limit: int) -> Array:
    """An int32 vector whose numbers are known to lie in [0, limit): kernels do not check."""
    backend = backend_of(positions)
    xp = backend.xp
    array = backend.asarray(positions)
    if array.ndim != 1 or (array.shape[0] and not xp.isdtype(array.dtype, "integral")):
        raise InputError(f"{name} must be a vector of integer positions")
    if array.shape[0]:
        for extreme in (int(xp.min(array)), int(xp.max(array))):
            if not 0 <= extreme < limit:
                raise InputError(f"{name} holds the position {extreme}, outside 0 to {limit - 1}")
    return xp.astype(array, xp.int32)


def operand(array: Any, shape: tuple[int, ...]) -> tuple[Backend, Array]:
    """What a user gave to `forward` or `adjoint`, in floating point, and where it lies."""
    backend = backend_of(array)
    array = backend.asarray(array)
    if array.shape != shape:
        raise InputError(f"the operator takes an array of the shape {shape}, not {array.shape}")
    return backend, backend.asarray(array, np.result_type(array.dtype, np.float32))
