"""Counts of cells in HDF5, as AnnData and 10x Genomics lay them out. The cells are the rows."""

from typing import IO, Any, NamedTuple

import numpy as np
import scipy

from gnlr.data.text import text_array
from gnlr.errors import InputError, import_extra
from gnlr.files import require_room

MARKS = b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"


class Labelled(NamedTuple):
    matrix: Any
    rows: np.ndarray
    columns: np.ndarray


def hdf5_matrix(source: str, file: IO[bytes]) -> Labelled:
    advice = "save the variable that you want as .npy, or open it with xarray and give that"
    if file.read(3) == b"CDF":
        raise InputError(f"{source} is netCDF; {advice}")
    h5py = import_extra("h5py", "hdf5")
    try:
        with h5py.File(file) as root:
            if {"X", "obs", "var"} <= root.keys():
                labels = (_member(root[x], root[x].attrs["_index"]) for x in ("obs", "var"))
                return _checked(_anndata(source, _member(root, "X")), *labels)
            groups = [
                root[name] for name in root if "barcodes" in getattr(root[name], "keys", list)()
            ]
            if len(groups) == 1:
                (group,) = groups
                genes = group["features/id"] if "features" in group else group["genes"]
                return _checked(
                    _sparse(source, group, group["shape"][::][::-1]), group["barcodes"], genes
                )
            names = ", ".join(list(root)[:8])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{source} is a damaged HDF5 file: {error}") from None
    raise InputError(f"{source} is HDF5 or netCDF with {names}, and no .h5ad or 10x file; {advice}")


def _member(group: Any, name: str) -> Any:
    """Newer releases of AnnData keep text that may have gaps in a group."""
    member = group[name]
    return member["values"] if "values" in getattr(member, "keys", list)() else member


def _anndata(source: str, stored: Any) -> Any:
    if hasattr(stored, "nbytes"):
        require_room(source, stored.nbytes)
        return stored[()]
    shape = stored.attrs["shape"]
    if stored.attrs["encoding-type"] == "csc_matrix":
        return _sparse(source, stored, shape[::-1]).T
    return _sparse(source, stored, shape)


def _sparse(source: str, group: Any, shape: Any) -> Any:
    parts = [group[name] for name in ("data", "indices", "indptr")]
    require_room(source, sum(part.nbytes for part in parts))
    matrix = scipy.sparse.csr_array(tuple(part[()] for part in parts), tuple(shape))
    matrix.check_format()  # or bad indices would be followed
    return matrix


def _checked(matrix: Any, *labels: Any) -> Labelled:
    if matrix.shape != tuple(map(len, labels)):
        raise ValueError(f"its labels do not fit its matrix of {matrix.shape}")
    return Labelled(matrix, *(text_array(each.asstr("utf-8")[()].tolist()) for each in labels))
