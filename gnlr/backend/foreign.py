"""Arrays of other libraries, on their way in and out. No such library is imported here.

An array on the host or on an NVIDIA card is shared with NumPy or CuPy through DLPack, so that the
tuned kernels work on it with no copy. Any other becomes a `DeviceArray`, or is copied to the host.
"""

import dataclasses
import re
import sys
from typing import Any

import array_api_compat
import numpy as np
import scipy

from gnlr.backend.arrays import Array
from gnlr.backend.base import Backend
from gnlr.backend.portable.array import DeviceArray
from gnlr.backend.portable.backend import portable_backend
from gnlr.backend.portable.namespace import to_host
from gnlr.backend.select import backend_of, on_host, select_backend
from gnlr.errors import DeviceError, InputError

# These are DLPack's kinds of memory, with the pinned and the managed.
_HOST = 1, 3
_CUDA = 2, 13


class HoldsArrays:
    """A dataclass of this kind has its fields converted, as a tuple has its items."""


@dataclasses.dataclass(frozen=True)
class Library:
    """The library and the device of a caller's arrays. As it is by default, it converts nothing."""

    xp: Any = None
    device: Any = None
    backend: Backend | None = None  # that of the device, if NumPy and CuPy cannot read it

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, ()  # a pickle must open where that library or device is missing

    def restore(self, answer: Any) -> Any:
        """Give an answer's arrays of numbers this library and device."""
        if self.xp is None:
            return answer
        return _map_arrays(self._restore_array, answer)

    def _restore_array(self, array: Any) -> Any:
        if not _is_ours(array) or array.dtype.kind not in "biufc":
            return array
        if self.xp is sys.modules.get("cupy"):
            return select_backend("cuda").asarray(array)
        xp = portable_backend(self.xp, self.device).xp
        if array.dtype.kind in "iu" and not _holds(xp.result_type(array.dtype), array):
            return on_host(array)  # such ids would wrap round in a library with no int64
        if self.backend is None and backend_of(array).is_device == _is_on_card(xp.zeros(0).raw):
            if isinstance(array, np.ndarray | np.generic):
                array = np.require(array, requirements=["C", "W"])
            else:
                array = backend_of(array).asarray(array)  # JAX takes no array with gaps
            return self.xp.from_dlpack(array)
        return xp.asarray(array if isinstance(array, DeviceArray) else on_host(array)).raw


class HasLibrary:
    """An object of this kind answers in the library of the arrays that it was made from."""

    _library = Library()


def library_of(data: Any) -> Library:
    if isinstance(data, HasLibrary):
        return data._library
    if isinstance(data, HoldsArrays):
        return library_of(next(iter(vars(data).values())))
    if isinstance(data, DeviceArray):  # then the caller is gnlr itself
        return Library(backend=backend_of(data))
    if isinstance(data, _class("jax.experimental.sparse", "JAXSparse")) or hasattr(data, "tocsr"):
        data = getattr(data, "data", None)
    if isinstance(data, _class("cupy", "ndarray")):
        return Library(sys.modules["cupy"])
    if not _is_foreign(data):
        return Library()
    plain = _plain(data)
    xp = array_api_compat.array_namespace(plain)
    if _is_shared(plain):
        return Library(xp, plain.device)
    return Library(xp, plain.device, portable_backend(xp, plain.device))


def adopt(argument: Any, stays: bool = False) -> Any:
    """Replace foreign arrays. One that cannot be shared `stays` on its device, or is copied."""
    return _map_arrays(lambda array: _adopt_array(array, stays), argument)


def _map_arrays(convert: Any, thing: Any) -> Any:
    if isinstance(thing, HoldsArrays):
        fields = {name: _map_arrays(convert, each) for name, each in vars(thing).items()}
        return dataclasses.replace(thing, **fields)  # type: ignore[type-var]
    if isinstance(thing, tuple):
        parts = [_map_arrays(convert, each) for each in thing]
        return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
    if type(thing) is list and thing and hasattr(thing[0], "shape"):
        return [convert(each) for each in thing]
    return convert(thing)


def _adopt_array(array: Any, stays: bool) -> Any:
    if isinstance(array, DeviceArray):
        return array if stays else on_host(array)
    if isinstance(array, _class("jax.experimental.sparse", "JAXSparse")):
        return _from_sparse_jax(array)
    if not _is_foreign(array):
        return array
    if array_api_compat.is_torch_array(array) and array.layout != sys.modules["torch"].strided:
        cells = array.detach().to_sparse_coo().coalesce()
        return _sparse(cells.values(), cells.indices(), tuple(cells.shape), cells.sparse_dim())

    array = _plain(array)
    if _is_shared(array):
        return (select_backend("cuda").xp if _is_on_card(array) else np).from_dlpack(array)
    if not stays:
        return to_host(array)
    xp = portable_backend(array_api_compat.array_namespace(array), array.device).xp
    return DeviceArray(array, xp)


def _is_ours(array: Any) -> bool:
    return isinstance(array, (np.ndarray, np.generic, DeviceArray, _class("cupy", "ndarray")))


def _is_foreign(array: Any) -> bool:
    if _is_ours(array):
        return False
    if isinstance(array, (_class("torch", "Tensor"), _class("jax", "Array"))):
        return True
    kind = type(array)  # a dtype such as np.float64 has these methods too, but its type has not
    return hasattr(kind, "__dlpack__") and hasattr(kind, "__array_namespace__")


def _class(module: str, name: str) -> Any:
    return getattr(sys.modules.get(module), name, ())


def _plain(array: Any) -> Any:
    """Drop any gradient, and widen types such as bfloat16. Refuse what holds no plain numbers."""
    if array_api_compat.is_torch_array(array):
        torch = sys.modules["torch"]
        if array.is_quantized or array.is_nested:
            raise InputError("a tensor must be neither quantised nor nested; make it a plain one")
        if array.layout != torch.strided:
            return torch.zeros(0, device=array.device)
        array = array.detach().resolve_conj().resolve_neg()
        if array.is_floating_point() and array.dtype not in (torch.float32, torch.float64):
            array = array.float()
    elif array_api_compat.is_jax_array(array) and re.match("b?float(16|8)", str(array.dtype)):
        array = array.astype(np.float32)
    try:
        array.__dlpack_device__()
    except (AttributeError, BufferError, RuntimeError, TypeError, ValueError) as error:
        if not hasattr(array, "device") or "meta" in str(array.device) or _is_sharded(array):
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"a {type(array).__name__} must hold plain numbers, on one device and outside "
                f"any traced function ({cause})"
            ) from None
    return array


def _is_sharded(array: Any) -> bool:
    return array_api_compat.is_jax_array(array) and len(array.devices()) > 1


def _memory_kind(array: Any) -> int | None:
    try:
        return int(array.__dlpack_device__()[0])
    except (BufferError, RuntimeError, ValueError):
        return None


def _is_on_card(array: Any) -> bool:
    return _memory_kind(array) in _CUDA


def _is_shared(array: Any) -> bool:
    if _is_on_card(array):
        try:
            return select_backend("cuda").is_device
        except DeviceError:  # with no CuPy, the array's own library does the work
            return False
    if array_api_compat.is_array_api_strict_namespace(array_api_compat.array_namespace(array)):
        return "CPU" in repr(array.device)  # its other devices only pretend not to be the host
    return _memory_kind(array) in _HOST


def _holds(dtype: np.dtype, integers: Array) -> bool:
    if dtype == integers.dtype or not integers.size:
        return True
    limits = np.iinfo(dtype)
    return limits.min <= int(integers.min()) and int(integers.max()) <= limits.max


def _from_sparse_jax(matrix: Any) -> Any:
    cells = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if not hasattr(cells, "n_sparse"):
        raise InputError(f"a sparse JAX matrix must be BCOO or BCSR, not {type(matrix).__name__}")
    cells = cells.sum_duplicates(remove_zeros=False)
    return _sparse(cells.data, cells.indices.T, cells.shape, cells.n_sparse)


def _sparse(values: Any, places: Any, shape: tuple[int, ...], sparse_sides: int) -> Any:
    if (len(shape), sparse_sides) != (2, 2):
        raise InputError(f"a sparse tensor must be a matrix of numbers, but has the shape {shape}")
    values = on_host(adopt(values))
    rows, columns = on_host(adopt(places))
    is_real = (rows < shape[0]) & (columns < shape[1])  # JAX pads with cells beyond the edge
    return scipy.sparse.coo_array((values[is_real], (rows[is_real], columns[is_real])), shape)
