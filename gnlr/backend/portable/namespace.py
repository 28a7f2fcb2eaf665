"""A library's array API on one of its devices, for `DeviceArray`s and with NumPy's types.

New arrays are made on that device. If it lacks double precision, as Apple's GPUs do, then
`float64` means `float32` here, and so on for the other wide types.
"""

import functools
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from gnlr.backend.portable.array import DeviceArray

_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}
_MAKERS = {"zeros", "ones", "empty", "full", "eye", "arange"}
_COMPARISONS = {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"}
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "pow", "floor_divide", "remainder"}
_OTHER_PAIRS = {"minimum", "maximum", "logaddexp", "bitwise_and", "bitwise_or", "searchsorted"}
_PAIRS = _COMPARISONS | _ARITHMETIC | _OTHER_PAIRS | {"matmul", "solve"}  # of one type
_OF_FLOATS = {"divide", "sqrt", "log", "exp", "mean"}  # which the standard refuses for integers
_OF_NUMBERS = _ARITHMETIC | {"sum", "cumulative_sum", "negative"}  # and these for Booleans


def to_host(array: Any) -> np.ndarray:
    """Copy an array of any library from any device."""
    if array_api_compat.is_torch_array(array):
        return array.resolve_conj().resolve_neg().cpu().numpy().copy()
    if array_api_compat.is_jax_array(array):
        return np.array(array)
    return np.from_dlpack(array, device="cpu").copy()


class Namespace:
    ndarray = DeviceArray
    isdtype = staticmethod(np.isdtype)
    is_writable = staticmethod(array_api_compat.is_writeable_array)

    def __init__(self, library: Any, device: Any) -> None:
        self.library = library
        self.device = device
        self._dtypes = library.__array_namespace_info__().dtypes(device=device)
        self._numpy_dtypes = {dtype: np.dtype(name) for name, dtype in self._dtypes.items()}
        for name in {*self._dtypes, *_NARROWER}:
            setattr(self, name, self._available(name))
        self.linalg = _Extension(self, library.linalg)
        self.fft = _Extension(self, library.fft)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, functools.partial(self.call, name, getattr(self.library, name)))
        return getattr(self, name)

    def numpy_dtype(self, dtype: Any) -> np.dtype:
        return self._numpy_dtypes[dtype]

    def finfo(self, dtype: Any) -> Any:
        return np.finfo(self._available(dtype))

    def result_type(self, *operands: Any) -> np.dtype:
        types = (x.dtype if isinstance(x, DeviceArray) else x for x in operands)
        return self._available(np.result_type(*types))

    def to_host(self, raw: Any) -> np.ndarray:
        return to_host(raw)

    def asarray(self, array: Any, dtype: Any = None, copy: bool | None = None) -> DeviceArray:
        if isinstance(array, DeviceArray) and array.xp is self:
            return self.astype(array, dtype or array.dtype, copy=bool(copy))
        with np.errstate(over="ignore"):
            array = np.array(array, dtype, order="C")
            array = array.astype(self._available(array.dtype), copy=False)
        dtype = self._dtypes[array.dtype.name]
        return DeviceArray(self.library.asarray(array, dtype=dtype, device=self.device), self)

    def astype(self, array: DeviceArray, dtype: Any, copy: bool = True) -> DeviceArray:
        dtype = self._available(dtype)
        if dtype == array.dtype and not copy:
            return array
        return DeviceArray(self.library.astype(array.raw, self._dtypes[dtype.name]), self)

    def real(self, array: DeviceArray) -> DeviceArray:
        return self.call("real", self.library.real, array) if array.dtype.kind == "c" else array

    def conj(self, array: DeviceArray) -> DeviceArray:
        return self.call("conj", self.library.conj, array) if array.dtype.kind == "c" else array

    def call(self, name: str, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """Call one of the library's functions, with operands of the type that NumPy would use."""
        if name in _PAIRS:
            arguments = self._promoted(name, arguments)
        elif name in _OF_FLOATS or name in _OF_NUMBERS:
            arguments = (*self._promoted(name, arguments[:1]), *arguments[1:])
        elif name == "where":
            arguments = (self.asarray(arguments[0]), *self._promoted(name, arguments[1:]))
        elif name in ("concat", "stack"):
            arguments = (list(self._promoted(name, arguments[0])),)
        elif name == "take":
            arguments = (arguments[0], self.asarray(arguments[1], np.int64))
        if name in _MAKERS:
            named["device"] = self.device
        if named.get("dtype") is not None:
            named["dtype"] = self._dtypes[self._available(named["dtype"]).name]
        return self._wrapped(function(*map(_raw, arguments), **named))

    def _available(self, dtype: Any) -> np.dtype:
        name = np.dtype(dtype).name
        return np.dtype(name if name in self._dtypes else _NARROWER[name])

    def _promoted(self, name: str, operands: Any) -> tuple[DeviceArray, ...]:
        dtype = self.result_type(*operands)
        if name in _OF_FLOATS and dtype.kind in "biu":
            dtype = self._available(np.float64)
        elif name in _OF_NUMBERS and dtype.kind == "b":
            dtype = self._available(np.int64)
        return tuple(self.asarray(operand, dtype) for operand in operands)

    def _wrapped(self, answer: Any) -> Any:
        if isinstance(answer, tuple | list):
            return tuple(self._wrapped(each) for each in answer)
        return DeviceArray(answer, self)


class _Extension:
    def __init__(self, namespace: Namespace, module: Any) -> None:
        self._namespace = namespace
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._namespace.call, name, getattr(self._module, name))


def _raw(argument: Any) -> Any:
    if isinstance(argument, list):
        return [_raw(each) for each in argument]
    if isinstance(argument, np.generic):
        return argument.item()
    return argument.raw if isinstance(argument, DeviceArray) else argument
