"""An array of any library, with the habits of NumPy's that the array API leaves open.

The standard does not promise that an array can be written to, that an integer and a float can be
added, or that positions can index it. JAX, PyTorch and the strict library each lack some of these.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def apply(self: "DeviceArray", other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        return getattr(self.xp, name)(*operands)

    return apply


def _in_place(name: str) -> Callable[..., Any]:
    def apply(self: "DeviceArray", other: Any) -> "DeviceArray":
        self.raw = getattr(self.xp, name)(self, other).astype(self.dtype, copy=False).raw
        return self

    return apply


def _method(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **named: getattr(self.xp, name)(self, *arguments, **named)


class DeviceArray:
    """An operation in place changes this array alone, and not one that it is a view of."""

    __array_ufunc__ = None  # so that NumPy's scalars leave mixed operations to this class

    def __init__(self, raw: Any, xp: Any) -> None:
        self.raw = raw
        self.xp = xp

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.raw.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.xp.numpy_dtype(self.raw.dtype)

    @property
    def T(self) -> "DeviceArray":
        return self.xp.permute_dims(self, tuple(reversed(range(self.ndim))))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["DeviceArray"]:
        return (self[k] for k in range(len(self)))

    def __array_namespace__(self) -> Any:
        return self.xp

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.xp.to_host(self.raw), dtype)

    def __bool__(self) -> bool:
        return bool(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __float__(self) -> float:
        return float(self.item())

    def item(self) -> Any:
        return np.asarray(self).item()

    def copy(self) -> "DeviceArray":
        return self.xp.asarray(self, copy=True)

    def reshape(self, *shape: Any) -> "DeviceArray":
        return self.xp.reshape(self, shape[0] if isinstance(shape[0], tuple) else shape)

    def ravel(self) -> "DeviceArray":
        return self.reshape(-1)

    def __getitem__(self, key: Any) -> "DeviceArray":
        parts = self._parts(key)
        arrays = [axis for axis, part in enumerate(parts) if isinstance(part, DeviceArray)]
        if not arrays:
            return DeviceArray(self.raw[parts], self.xp)
        if arrays == [0, 1]:
            cells = self._positions(parts[0], 0) * self.shape[1] + self._positions(parts[1], 1)
            return self.reshape(-1, *self.shape[2:])[cells, *parts[2:]]
        (axis,) = arrays
        positions = self._positions(parts[axis], axis)
        taken = self.xp.take(self, positions.ravel(), axis=axis)
        taken = taken.reshape(*self.shape[:axis], *positions.shape, *self.shape[axis + 1 :])
        return taken[*parts[:axis], *[slice(None)] * positions.ndim, *parts[axis + 1 :]]

    def __setitem__(self, key: Any, values: Any) -> None:
        xp = self.xp
        parts = self._parts(key)
        values = xp.asarray(values, dtype=self.dtype)
        if any(isinstance(part, DeviceArray) for part in parts):
            self._scatter(xp.arange(self.size).reshape(self.shape)[key], values)
        elif xp.is_writable(self.raw):
            self.raw[parts] = values.raw
        else:
            self.raw = self.raw.at[parts].set(values.raw)

    def _scatter(self, places: "DeviceArray", values: "DeviceArray") -> None:
        """The standard has no scatter, so each cell looks for itself among the sorted places."""
        xp = self.xp
        if not places.size:
            return
        values = xp.broadcast_to(values, places.shape).ravel()
        order = xp.argsort(places.ravel())
        ordered = places.ravel()[order]
        cells = xp.arange(self.size)
        nearest = xp.minimum(xp.searchsorted(ordered, cells), places.size - 1)
        merged = xp.where(ordered[nearest] == cells, values[order][nearest], self.ravel())
        self.raw = merged.reshape(self.shape).raw

    def _parts(self, key: Any) -> tuple[Any, ...]:
        """Give an index a part for each axis, with positions for masks, and slices in range."""
        parts: list[Any] = []
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, np.ndarray | list):
                part = self.xp.asarray(part)
            is_mask = isinstance(part, DeviceArray) and part.dtype == bool
            parts += self.xp.nonzero(part) if is_mask else [part]
        if not any(part is Ellipsis for part in parts):
            parts.append(Ellipsis)
        rest = self.ndim - sum(part is not None and part is not Ellipsis for part in parts)
        at = next(k for k, part in enumerate(parts) if part is Ellipsis)
        parts[at : at + 1] = [slice(None)] * rest

        lengths = iter(self.shape)
        for k, part in enumerate(parts):
            length = None if part is None else next(lengths)
            if isinstance(part, slice) and length is not None:
                start, stop, step = part.indices(length)
                parts[k] = slice(start, stop, step) if start < stop else slice(0, 0)
            elif isinstance(part, np.integer):
                parts[k] = int(part)
        return tuple(parts)

    def _positions(self, positions: "DeviceArray", axis: int) -> "DeviceArray":
        positions = self.xp.astype(positions, np.int64, copy=False)
        return self.xp.where(positions < 0, positions + self.shape[axis], positions)

    astype = _method("astype")
    sum = _method("sum")
    mean = _method("mean")
    min = _method("min")
    max = _method("max")
    any = _method("any")
    all = _method("all")
    conj = _method("conj")
    __abs__ = _method("abs")
    __neg__ = _method("negative")
    __invert__ = _method("bitwise_invert")

    __eq__ = _operator("equal")
    __ne__ = _operator("not_equal")
    __lt__ = _operator("less")
    __le__ = _operator("less_equal")
    __gt__ = _operator("greater")
    __ge__ = _operator("greater_equal")
    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", reflected=True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", reflected=True)
    __pow__ = _operator("pow")
    __rpow__ = _operator("pow", reflected=True)
    __matmul__ = _operator("matmul")
    __rmatmul__ = _operator("matmul", reflected=True)
    __floordiv__ = _operator("floor_divide")
    __mod__ = _operator("remainder")
    __iadd__ = _in_place("add")
    __isub__ = _in_place("subtract")
    __imul__ = _in_place("multiply")
    __itruediv__ = _in_place("divide")
