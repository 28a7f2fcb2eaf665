"""Arrays of PyTorch and JAX, which come in through DLPack. Neither library is imported here."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
import scipy

from gnlr.backend.arrays import T
from gnlr.backend.select import on_host, select_backend
from gnlr.errors import DeviceError, InputError

P = ParamSpec("P")

# DLPack's kinds of memory, with the pinned and the managed.
_HOST = (1, 3)
_CUDA = (2, 13)


def takes_any_array(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function. It also turns a failure of cuSOLVER into a `DeviceError`."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> T:
        if "torch" in sys.modules or "jax" in sys.modules:
            given = _adopted(given)
            named = {name: _adopted(x) for name, x in named.items()}
        try:
            return function(*given, **named)
        except RuntimeError as error:
            if type(error).__name__ == "CUSOLVERError":
                raise DeviceError(f"cuSOLVER failed with {error}; try device='cpu'") from error
            raise

    return call


def _adopted(given: Any) -> Any:
    """As an array of NumPy or CuPy, which shares its memory if it can, or as a sparse matrix."""
    if type(given) is tuple or (type(given) is list and given and hasattr(given[0], "__dlpack__")):
        return type(given)(map(_adopted, given))
    if isinstance(given, _class("torch", "Tensor")):
        return _from_torch(sys.modules["torch"], given.detach())
    if isinstance(given, _class("jax.experimental.sparse", "JAXSparse")):
        cells = given.to_bcoo() if hasattr(given, "to_bcoo") else given
        if not hasattr(cells, "n_sparse"):
            raise InputError(
                f"a sparse matrix of JAX must be BCOO or BCSR, not {type(given).__name__}"
            )
        cells = cells.sum_duplicates(remove_zeros=False)
        return _sparse(cells.data, cells.indices.T, cells.shape, cells.n_sparse)
    if isinstance(given, _class("jax", "Array")):
        is_odd = np.dtype(given.dtype).kind == "V" or "float8" in str(given.dtype)
        return _through_dlpack(given.astype(np.float32) if is_odd else given)
    return given


def _class(module: str, name: str) -> Any:
    return getattr(sys.modules.get(module), name, ())


def _from_torch(torch: Any, tensor: Any) -> Any:
    if tensor.is_quantized or tensor.is_nested:
        raise InputError("a tensor must be neither quantised nor nested; make a plain one of it")
    if tensor.layout != torch.strided:
        cells = tensor.to_sparse_coo().coalesce()
        return _sparse(cells.values(), cells.indices(), tuple(cells.shape), cells.sparse_dim())
    if tensor.is_floating_point() and tensor.dtype not in (torch.float32, torch.float64):
        tensor = tensor.float()
    return _through_dlpack(tensor.resolve_conj().resolve_neg())


def _sparse(values: Any, places: Any, shape: tuple[int, ...], sparse_sides: int) -> Any:
    if (len(shape), sparse_sides) != (2, 2):
        raise InputError(f"a sparse tensor must be a matrix of numbers, but has the shape {shape}")
    values, (rows, columns) = (on_host(_adopted(each)) for each in (values, places))
    is_real = (rows < shape[0]) & (columns < shape[1])  # JAX pads with cells beyond the edge
    return scipy.sparse.coo_array((values[is_real], (rows[is_real], columns[is_real])), shape)


def _through_dlpack(array: Any) -> Any:
    try:
        kind = array.__dlpack_device__()[0]
        if kind in _HOST:
            return np.from_dlpack(array)
        if kind in _CUDA:
            return select_backend("cuda").xp.from_dlpack(array)
        cause = f"it lies on {array.device}"
    except DeviceError:
        raise
    except (AttributeError, BufferError, RuntimeError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
    raise InputError(
        f"a {type(array).__name__} must hold plain numbers, on the CPU or on one NVIDIA GPU, and "
        f"outside any traced function ({cause})"
    )
