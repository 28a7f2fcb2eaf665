"""Linear operators, as users write them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import (
    Array,
    Backend,
    DType,
    answers_like,
    backend_of,
    callers_library,
    on_host,
    select_backend,
    takes_any_array,
)
from gnlr.backend.foreign import adopt
from gnlr.errors import InputError, seeded, whole_number
from gnlr.operators.maps import FactoredMap, SubsetMap
from gnlr.operators.selection import Selection
from gnlr.operators.user_maps import DenseMap, PairMap
from gnlr.subclassing import drop_stale_short_cuts

_METHODS = "forward", "adjoint", "forward_factors", "adjoint_factors"


class Operator:
    """A linear map from matrices to vectors.

    A subclass defines `forward` and `adjoint`, or else `forward_factors` and `adjoint_factors`,
    with which no whole matrix is ever formed. It is given arrays of the same kind as the
    measurements. `operator[indices]` has some of the measurements, by positions, a slice or a mask.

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
    _is_symmetric = False  # whether it measures only matrices U Uᴴ
    _matrices_held = 4  # how many arrays of the size of the unknown a fit needs at once

    def __init_subclass__(cls) -> None:
        short_cuts: tuple[str, ...] = "_bind", "_needs_complex", "_start", "_subset"
        short_cuts += "_is_symmetric", "_matrices_held", "_runs_anywhere"
        drop_stale_short_cuts(cls, Operator, _METHODS, short_cuts)

    def __init__(self, shape: tuple[int, int], size: int) -> None:
        if not (self._defines("forward", "adjoint") or self._defines(*_METHODS[2:])):
            raise TypeError(
                f"{type(self).__name__} must define forward and adjoint, or else forward_factors "
                "and adjoint_factors"
            )
        self.shape = matrix_shape(shape)
        self.size = whole_number("the number of measurements", size, 1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_maps"}

    @takes_any_array
    def __getitem__(self, indices: Any) -> "Operator":
        if isinstance(indices, slice):
            indices = np.arange(*indices.indices(self.size))
        backend = backend_of(indices)
        indices = backend.asarray(indices)
        if indices.dtype == bool:
            if indices.shape != (self.size,):
                raise InputError(f"a mask must have the length {self.size:,}, not {indices.shape}")
            (indices,) = backend.xp.nonzero(indices)
        elif indices.dtype.kind == "i":
            indices = backend.xp.where(
                (indices < 0) & (indices >= -self.size), indices + self.size, indices
            )
        return self._subset(as_positions("indices", indices, self.size))

    @answers_like("matrix", stays=True)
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
        backend, matrix = operand(matrix, self.shape)
        return self._call(
            "forward_factors", matrix, backend.xp.eye(self.shape[1], dtype=matrix.dtype)
        )

    @answers_like("vector", stays=True)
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
        backend, vector = operand(vector, (self.size,))
        rows, columns = self.shape
        U = backend.xp.zeros((rows, columns), dtype=vector.dtype)
        V = backend.xp.eye(columns, dtype=vector.dtype)
        return self._call("adjoint_factors", vector, U, V)[0]

    @answers_like("U", stays=True)
    def forward_factors(self, U: Array, V: Array) -> Array:
        """A(U Vᴴ). The operators of gnlr work it out on their kernels, with no whole matrix.

        Parameters
        ----------
        U, V : arrays
            Of the shapes (rows, rank) and (columns, rank).

        Returns
        -------
        array
            The `size` measurements.

        Raises
        ------
        InputError
            If a factor has another shape.

        Examples
        --------
        >>> operator = gnlr.operators.Sampling([1], [0], (2, 2))
        >>> print(operator.forward_factors([[1], [2]], [[3], [4]]))
        [6.]
        """
        map, (U, V) = self._map_for(U, V)
        return map.unarrange(map.apply(U, V))

    @answers_like("w", stays=True)
    def adjoint_factors(self, w: Array, U: Array, V: Array) -> tuple[Array, Array]:
        """A*(w) V and A*(w)ᴴ U, which are the gradients of Re⟨w, A(U Vᴴ)⟩ by U and by V.

        Parameters
        ----------
        w : array
            With a number for each measurement.
        U, V : arrays
            Of the shapes (rows, rank) and (columns, rank).

        Returns
        -------
        array, array
            Of the shapes of U and of V. For real factors, gnlr takes the real parts.

        Raises
        ------
        InputError
            If an array has another shape.

        Examples
        --------
        >>> operator = gnlr.operators.Sampling([1], [0], (2, 2))
        >>> print(operator.adjoint_factors([1], [[1], [2]], [[3], [4]])[0].T)
        [[0. 3.]]
        """
        map, (U, V) = self._map_for(U, V)
        backend = map.backend
        w = backend.in_precision(backend.asarray(operand(w, (self.size,))[1]), map.dtype)
        if self._measures_complex(map):
            w = backend.xp.astype(w, np.result_type(w.dtype, np.complex64), copy=False)
        elif backend.is_complex(w):
            w = backend.xp.real(w)
        return map.adjoint_factors(map.arrange(w), U, V)

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> FactoredMap:
        """Place this operator on a backend, for factors of this type and about this rank."""
        if self._defines(*_METHODS[2:]):
            forward, adjoint = (self._for_solvers(name) for name in _METHODS[2:])
            return PairMap(backend, self.shape, dtype, forward, adjoint)
        forward, adjoint = (self._for_solvers(name) for name in _METHODS[:2])
        return DenseMap(backend, self.shape, dtype, forward, adjoint)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        """Say whether the unknown is complex, when the user does not."""
        b = backend.asarray(b)
        if not self._defines(*_METHODS[2:]):
            return backend.is_complex(self._call("adjoint", b))
        U, V = (backend.xp.ones((side, 1), dtype=b.dtype) for side in self.shape)
        try:
            return backend.is_complex(self._call("adjoint_factors", b, U, V)[0])
        except RuntimeError:  # PyTorch does not multiply its own complex arrays by real ones
            return True

    def _start(self, b: Array, weights: Array | None, rank: int | None) -> Any:
        """Factors (U, V) to start from, if it knows better than the spectral start."""
        return None

    def _subset(self, positions: Array) -> "Operator":
        return _Subset(self, positions)

    def _defines(self, *names: str) -> bool:
        return all(getattr(type(self), name) is not getattr(Operator, name) for name in names)

    def _for_solvers(self, name: str) -> Callable[..., Any]:
        return lambda *arrays: self._call(name, *arrays)

    def _call(self, name: str, *arrays: Array) -> Any:
        """Call a subclass's method with the caller's kind of array, and check its answer."""
        answer = adopt(getattr(self, name)(*callers_library().restore(arrays)), stays=True)
        wanted: Any = {"adjoint": self.shape}.get(name, (self.size,))
        shape = getattr(answer, "shape", None)
        if name == "adjoint_factors":
            wanted = arrays[1].shape, arrays[2].shape
            if isinstance(answer, tuple | list):
                shape = tuple(getattr(each, "shape", None) for each in answer)
        if shape != wanted:
            what = (
                "two arrays of the shapes" if name == "adjoint_factors" else "an array of the shape"
            )
            raise InputError(
                f"{type(self).__name__}.{name} must return {what} {wanted}, not "
                f"{shape or type(answer).__name__}"
            )
        return answer

    @cached_property
    def _maps(self) -> dict[Any, FactoredMap]:
        return {}

    def _map_for(self, *factors: Any) -> tuple[FactoredMap, list[Array]]:
        """Check a user's U and V, or V alone. The map that suits them is kept for the next call."""
        backend = backend_of(factors[0])
        arrays = [backend.asarray(factor) for factor in factors]
        rank = arrays[0].shape[-1] if arrays[0].ndim else 0
        wanted = [(side, rank) for side in self.shape[-len(arrays) :]]
        if [array.shape for array in arrays] != wanted or not rank:
            raise InputError(
                f"the factors must have {' and '.join(str(side) for side, _ in wanted)} rows and "
                f"one rank, not the shapes {[array.shape for array in arrays]}"
            )
        dtype = backend.xp.result_type(*(array.dtype for array in arrays), np.float32)
        key = backend, np.dtype(dtype)
        if key not in self._maps:
            self._maps[key] = self._bind(backend, dtype, 1)
        return self._maps[key], [backend.asarray(array, dtype) for array in arrays]

    def _measures_complex(self, map: FactoredMap) -> bool:
        if map.measures_complex is None:
            ones = (map.backend.xp.ones((side, 1), dtype=map.dtype) for side in map.shape)
            map.measures_complex = map.backend.is_complex(map.apply(*ones))
        return map.measures_complex


class _Subset(Operator):
    def __init__(self, whole: Operator, positions: Array) -> None:
        super().__init__(whole.shape, positions.shape[0])
        self._whole = whole
        self._positions = positions
        self._runs_anywhere = whole._runs_anywhere
        self._matrices_held = whole._matrices_held

    @answers_like("matrix", stays=True)
    def forward(self, matrix: Array) -> Array:
        measured = self._whole._call("forward", operand(matrix, self.shape)[1])
        return measured[backend_of(measured).asarray(self._positions)]

    @answers_like("vector", stays=True)
    def adjoint(self, vector: Array) -> Array:
        return self._whole._call("adjoint", self._spread(operand(vector, (self.size,))[1]))

    def _bind(self, backend: Backend, dtype: DType, rank: int) -> FactoredMap:
        whole = self._whole._bind(backend, dtype, rank)
        return SubsetMap(whole, backend.asarray(self._positions), self._whole.size)

    def _needs_complex(self, b: Array, backend: Backend) -> bool:
        return self._whole._needs_complex(self._spread(b), backend)

    def _spread(self, vector: Array) -> Array:
        backend = backend_of(vector)
        chosen = Selection(backend, backend.asarray(self._positions), self._whole.size)
        return chosen.scatter(vector)


class OperatorHooks:
    """What a fit asks of an operator, under names that a user's subclass cannot clash with."""

    def __init__(self, operator: Operator) -> None:
        self.bind = operator._bind
        self.needs_complex = operator._needs_complex
        self.start = operator._start
        self.is_symmetric = operator._is_symmetric
        self.runs_anywhere = operator._runs_anywhere
        self.matrices_held = 0 if operator._defines(*_METHODS[2:]) else operator._matrices_held


@answers_like("like")
def check_adjoint(
    operator: Operator, *, dtype: Any = None, device: str = "cpu", seed: int = 0, like: Any = None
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
    like : array, optional
        The operator is given arrays of this one's library and device, such as tensors.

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

    is_factored = operator._defines(*_METHODS[2:])
    names = _METHODS[2:] if is_factored else _METHODS[:2]

    def trial(kind: DType) -> tuple[Array, Array, Array, Array]:
        """For factors, X and A*(w) stand as (U, V) and (A*(w) V, A*(w)ᴴ U) / 2, end to end."""
        if is_factored:
            X = [random((side, 2), kind) for side in operator.shape]
        else:
            X = [random(operator.shape, kind)]
        measured = operator._call(names[0], *X)
        w = random((operator.size,), np.result_type(measured.dtype, np.float32))
        if not is_factored:
            return X[0], measured, w, operator._call("adjoint", w)
        pair = operator._call("adjoint_factors", w, *X)
        return backend.xp.concat(X), measured, w, backend.xp.concat(pair) / 2

    X, measured, w, pulled = trial(dtype or np.float64)
    if dtype is None and backend.is_complex(pulled):
        X, measured, w, pulled = trial(np.complex128)
    epsilon = max(np.finfo(np.result_type(a.dtype, np.float32)).eps for a in (X, measured, pulled))
    X, measured, w, pulled = (on_host(a) + np.complex128() for a in (X, measured, w, pulled))
    typical = float(max(np.linalg.norm(measured), np.linalg.norm(pulled))) or 1.0  # of either side
    mismatch = abs(complex(np.vdot(w, measured)).real - complex(np.vdot(pulled, X)).real) / typical
    if not mismatch <= max(1e3 * epsilon, 1e-5):  # it may round in single precision inside
        raise InputError(
            f"{type(operator).__name__}.{names[1]} is not the adjoint of its {names[0]}: the "
            f"inner products differ by {mismatch:.1e} of their size"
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
    """Check that integers lie in [0, limit), which kernels do not. They are int32 if that holds."""
    backend = backend_of(positions)
    xp = backend.xp
    array = backend.asarray(positions)
    if array.ndim != 1 or (array.shape[0] and not xp.isdtype(array.dtype, "integral")):
        raise InputError(f"{name} must be a vector of integer positions")
    if array.shape[0]:
        for extreme in (int(xp.min(array)), int(xp.max(array))):
            if not 0 <= extreme < limit:
                raise InputError(f"{name} holds the position {extreme}, outside 0 to {limit - 1}")
    return xp.astype(array, xp.int32 if limit <= 2**31 else xp.int64)


def operand(array: Any, shape: tuple[int, ...]) -> tuple[Backend, Array]:
    """What a user gave to `forward` or `adjoint`, in floating point, and where it lies."""
    backend = backend_of(array)
    array = backend.asarray(array)
    if array.shape != shape:
        raise InputError(f"the operator takes an array of the shape {shape}, not {array.shape}")
    return backend, backend.asarray(array, np.result_type(array.dtype, np.float32))
