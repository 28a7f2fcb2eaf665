"""Files that hold arrays: Matrix Market, .npy and .npz."""

import io
import math
import zipfile
from dataclasses import replace
from typing import IO, Any

import numpy as np
import scipy

from gnlr.backend import select_backend
from gnlr.errors import InputError
from gnlr.io.deferred import pl
from gnlr.io.formats.frames import typed_table
from gnlr.io.options import ReadOptions

_BYTES_PER_ENTRY = 48


def matrix_market(source: str, content: bytes) -> Any:
    try:
        rows, columns, entries, form, _, symmetry = scipy.io.mminfo(io.BytesIO(content))
        entries = rows * columns if form == "array" else entries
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
    options = options if triplets else replace(options, layout="wide")
    return typed_table(
        source, [""] * array.shape[1], [pl.Series(column) for column in array.T], roles, options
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
    try:
        matrix = scipy.sparse.load_npz(io.BytesIO(content))
        getattr(matrix, "check_format", lambda: None)()  # or bad indices would be followed
    except (ValueError, KeyError, NotImplementedError) as error:
        raise InputError(f"{source} is a damaged sparse matrix: {error}") from None
    return matrix


def _array(source: str, file: IO[bytes], size: int) -> np.ndarray:
    form = np.lib.format
    try:
        header = (
            form.read_array_header_1_0
            if form.read_magic(file)[0] == 1
            else form.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
            raise ValueError(f"its header claims the shape {shape}, in {size:,} bytes")
        file.seek(0)
        return form.read_array(file, allow_pickle=False)
    except (ValueError, SyntaxError) as error:
        raise InputError(f"cannot read {source} as a NumPy array: {error}") from None


def _table(source: str, arrays: dict[str, np.ndarray], roles: int, options: ReadOptions) -> Any:
    shapes = {name: array.shape for name, array in arrays.items()}
    usable = all(array.ndim == 1 and array.dtype.kind in "biufUS" for array in arrays.values())
    if len(set(shapes.values())) != 1 or not usable:
        raise InputError(
            f"{source} must hold one matrix, a SciPy sparse one, or real vectors of one length "
            f"such as rows, cols and values; it has {shapes}"
        )
    columns = [pl.Series(a.astype(str) if a.dtype.kind == "S" else a) for a in arrays.values()]
    return typed_table(source, list(arrays), columns, roles, options)
