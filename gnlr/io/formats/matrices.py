"""Files that hold arrays: Matrix Market, .npy, .npz and .mat."""

import io
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import numpy as np
import scipy

from gnlr.backend import select_backend
from gnlr.errors import InputError, warn
from gnlr.io.formats.frames import typed_table
from gnlr.io.options import ReadOptions
from gnlr.io.tables import arrow
from gnlr.storage.archive import read_array

_BYTES_PER_ENTRY = 48
_MASK_NAMES = "w", "mask", "omega", "observed"


def matrix_market(source: str, content: bytes) -> Any:
    try:
        rows, columns, entries, form, _, symmetry = scipy.io.mminfo(io.BytesIO(content))
        if form == "array":
            entries = rows * columns
        if entries > len(content) * (1 if symmetry == "general" else 4):
            raise ValueError(f"its header claims {entries:,} entries, in {len(content):,} bytes")
        select_backend("cpu").require_memory(entries * _BYTES_PER_ENTRY, source, "use a part of it")
        if not rows * columns:
            raise ValueError("it is empty")
        return scipy.io.mmread(io.BytesIO(content), spmatrix=False)
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"cannot read {source} as Matrix Market: {error}") from None


def npy(source: str, content: bytes, roles: int, options: ReadOptions) -> Any:
    """A matrix, or a `Table`."""
    array = _array(source, io.BytesIO(content), len(content))
    if array.dtype.names:
        return _table(source, {name: array[name] for name in array.dtype.names}, roles, options)
    return _matrix_or_table(source, array, roles, options)


def matlab(source: str, content: bytes, roles: int, options: ReadOptions) -> Any:
    """Its one matrix, or vectors of one length. One named like a mask is applied as one."""
    try:
        found = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    except NotImplementedError:
        raise InputError(f"{source} is in MATLAB's format 7.3; save it again with '-v7'") from None
    except (
        ValueError,
        TypeError,
        IndexError,
        OSError,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise InputError(f"{source} is a truncated or damaged MATLAB file: {error}") from None
    arrays = {
        k: a
        for k, a in found.items()
        if getattr(a, "ndim", 0) == 2 and a.dtype.kind in "biufc" and max(a.shape) > 1
    }
    matrices = {name: array for name, array in arrays.items() if min(array.shape) > 1}
    if arrays and not matrices:
        return _table(
            source, {name: array.ravel() for name, array in arrays.items()}, roles, options
        )
    dense = {name: a for name, a in matrices.items() if isinstance(a, np.ndarray)}
    masks = [
        name
        for name, a in dense.items()
        if name.lower() in _MASK_NAMES and np.isin(a, (0, 1)).all()
    ]
    names = [name for name in matrices if name not in masks[:1]] or masks
    name = options.sheet or "".join(names[:1] * (len(names) == 1))
    if name not in matrices:
        if matrices:
            advice = f"has the matrices {', '.join(matrices)}; choose one with sheet"
        else:
            advice = "has no matrix of numbers"
        raise InputError(f"{source} {advice}")
    others = [each for each in arrays if each not in (name, *masks[:1])]
    if others and not options.sheet:
        warn(f"the matrix {name} of {source} is read, and not {', '.join(others[:6])}")
    if name not in dense:
        return _checked(source, lambda: matrices[name])
    array = dense[name]
    if masks and masks[0] != name and dense[masks[0]].shape == array.shape:
        array = np.where(dense[masks[0]], array, np.nan)
    return _matrix_or_table(source, array, roles, options)


def _matrix_or_table(source: str, array: np.ndarray, roles: int, options: ReadOptions) -> Any:
    if array.ndim != 2 or array.dtype.kind not in "biufc":
        raise InputError(f"{source} must hold a matrix of numbers, not {array.dtype} {array.shape}")
    triplets = options.layout == "triplets" or options.columns is not None or roles == 2
    if options.layout == "auto" and roles and not triplets and array.shape[1] in (3, 4):
        ids = array[:, :2]
        if array.dtype.kind != "c" and np.all(ids == np.round(ids)) and len(array) > 4:
            raise InputError(
                f"{source} may be a matrix or triplets; pass layout='wide' or 'triplets'"
            )
    if array.dtype.kind == "c" or (roles and not triplets and options.skip is None):
        return array
    if not triplets:
        options = replace(options, layout="wide")
    return typed_table(
        source, [""] * array.shape[1], list(map(arrow.from_numpy, array.T)), roles, options
    )


def npz(source: str, content: bytes, roles: int, options: ReadOptions) -> Any:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if len(members) == 1:
            return npy(source, archive.read(members[0]), roles, options)
        arrays = {
            member.filename.removesuffix(".npy"): _array(
                source, archive.open(member), member.file_size
            )
            for member in members
        }
    if "format_version" in arrays:
        raise InputError(f"{source} is a saved model, not data")
    if "format" not in arrays:
        return _table(source, arrays, roles, options)
    return _checked(source, lambda: scipy.sparse.load_npz(io.BytesIO(content)))


def _checked(source: str, sparse: Callable[[], Any]) -> Any:
    try:
        matrix = sparse()
        getattr(matrix, "check_format", lambda: None)()  # or bad indices would be followed
    except (ValueError, KeyError, NotImplementedError) as error:
        raise InputError(f"{source} is a damaged sparse matrix: {error}") from None
    return matrix


def _array(source: str, file: IO[bytes], size: int) -> np.ndarray:
    try:
        return read_array(file, size)
    except ValueError as error:
        raise InputError(f"cannot read {source} as a NumPy array: {error}") from None


def _table(source: str, arrays: dict[str, np.ndarray], roles: int, options: ReadOptions) -> Any:
    shapes = {name: array.shape for name, array in arrays.items()}
    usable = all(array.ndim == 1 and array.dtype.kind in "biufUS" for array in arrays.values())
    if len(set(shapes.values())) != 1 or not usable:
        raise InputError(
            f"{source} must hold one matrix, a SciPy sparse one, or real vectors of one length "
            f"such as rows, cols and values; it has {shapes}"
        )
    columns = [
        arrow.from_numpy(a.astype(str) if a.dtype.kind == "S" else a) for a in arrays.values()
    ]
    return typed_table(source, list(arrays), columns, roles, options)
