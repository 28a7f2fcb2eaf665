"""The stand-in's array: NumPy inside, and stricter than CuPy about where numbers go."""

import dataclasses
import inspect
import operator
import threading
import types

import numpy as np


@dataclasses.dataclass
class Ledger:
    """What has crossed between host and device. Each transfer is listed by its size."""

    uploads: list = dataclasses.field(default_factory=list)
    downloads: list = dataclasses.field(default_factory=list)
    syncs: int = 0

    def take(self):
        taken = dataclasses.replace(self)
        self.__init__()
        return taken


ledger = Ledger()
FRESH_GPU = {"count": 1, "current": 0, "card": (8, 9), "cuda": 13_000}
FRESH_GPU |= {"free_bytes": 1 << 30, "used": 0, "pooled": 0, "limit": 0}
gpu = types.SimpleNamespace(**FRESH_GPU)
_queued_copies = []
_waiting = threading.Lock()


def wait():
    with _waiting:
        ledger.syncs += 1
        while _queued_copies:
            np.copyto(*_queued_copies.pop(0))


def unwrap(given):
    if isinstance(given, ndarray):
        assert given._card == gpu.current, "an array was used while another card was current"
        return given._array
    if isinstance(given, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(given, dict):
        return {name: unwrap(part) for name, part in given.items()}
    return type(given)(map(unwrap, given)) if type(given) in (tuple, list) else given


def wrap(result):
    if isinstance(result, np.ndarray | np.generic):
        return ndarray(np.asarray(result))
    if isinstance(result, tuple | list):  # CuPy gives plain tuples where NumPy gives named ones
        return (list if isinstance(result, list) else tuple)(map(wrap, result))
    return result


def on_device(function, real=None, waits=False):
    """Calls NumPy's function, if the call also fits the signature of CuPy's."""
    try:
        signature = inspect.signature(real)
    except (TypeError, ValueError):
        signature = None

    def call(*args, **kwargs):
        if signature is not None:
            signature.bind(*args, **kwargs)
        ledger.syncs += waits
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **unwrap(kwargs)))

    call.__name__, call.__module__ = function.__name__, "cupy"
    return call


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    real_class = None  # CuPy's own, whose attributes are the only ones offered

    def __init__(self, array):
        if array.dtype.kind not in "biufc":
            raise TypeError(f"Unsupported dtype {array.dtype}")
        self._array, self._card = array, gpu.current

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get()")

    @property
    def __cuda_array_interface__(self):
        return self._array.__array_interface__

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self._array.ctypes.data)

    @property
    def device(self):
        import cupy

        return cupy.cuda.Device(self._card)

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(self.real_class, name):
            raise AttributeError(name)
        found = getattr(self._array, name)
        return on_device(found, waits=name == "nonzero") if callable(found) else wrap(found)

    def get(self, stream=None, out=None):
        ledger.downloads.append(self._array.size)
        wait()
        if out is None:
            return self._array.copy()
        np.copyto(out, unwrap(self), casting="no")
        return out

    def set(self, arr, stream=None):
        """As from pinned memory, the copy is made only when the host next waits."""
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        ledger.uploads.append(arr.size)
        _queued_copies.append((unwrap(self), arr))

    def __len__(self):
        return len(self._array)

    def __iter__(self):
        return map(wrap, self._array)

    def __getitem__(self, key):
        key = self._key(key)
        return wrap(self._array[key])

    def __setitem__(self, key, value):
        self._array[self._key(key)] = unwrap(value)

    def _key(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, list) for part in parts):
            raise TypeError("a list of indices would be uploaded")
        # The host must learn how many elements a mask picks.
        ledger.syncs += any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
        return unwrap(key)


def _define_operators():
    def fetching(convert):
        return lambda self: convert(self.get())

    for name, convert in {"bool": bool, "int": int, "float": float, "complex": complex}.items():
        setattr(ndarray, f"__{name}__", fetching(convert))
    ndarray.item, ndarray.tolist = fetching(np.ndarray.item), fetching(np.ndarray.tolist)
    for name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
        setattr(ndarray, f"__{name}__", on_device(getattr(operator, name)))
    arithmetic = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"
    for name in (*arithmetic, "and", "or", "xor", "lshift", "rshift"):
        for form in (f"__{name}__", f"__r{name}__", f"__i{name}__"):
            setattr(ndarray, form, on_device(getattr(np.ndarray, form)))


_define_operators()
