"""Versioned .npz files of plain arrays. Nothing in them is ever unpickled."""

import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from gnlr.backend import Pattern, stretches
from gnlr.errors import InputError
from gnlr.io.files import UNREADABLE, PathLike, reason, replacing, require_room

FORMAT_VERSION = 3
_WRITTEN_AT_ONCE = 1 << 20


class Saved(dict[str, np.ndarray]):
    """The arrays of a file. Calling it gives one, once sure of its kind and shape."""

    def __call__(self, name: str, *shape: int | None, kinds: str = "f") -> np.ndarray:
        if (array := self.get(name)) is None:
            raise InputError(f"it has no array {name!r}")
        fits = array.ndim == len(shape) and all(
            wanted in (None, side) for wanted, side in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise InputError(f"{name!r} has the type {array.dtype} and the shape {array.shape}")
        if array.dtype.kind in "fc" and name != "objective" and not np.isfinite(array).all():
            raise InputError(f"{name!r} is not finite")
        return array

    def optional(self, name: str, *shape: int | None) -> Any:
        """A number, if it has no shape, and None if it is absent."""
        return None if name not in self else self(name, *shape) if shape else float(self(name))

    def pattern(self, name: str, shape: tuple[int, int]) -> Pattern:
        offsets = self(f"{name}_offsets", shape[0] + 1, kinds="i")
        columns = self(f"{name}_columns", None, kinds="iu")
        spans = offsets[0] == 0 and offsets[-1] == len(columns) and (np.diff(offsets) >= 0).all()
        if not spans or columns.min(initial=0) < 0 or columns.max(initial=0) >= shape[1]:
            raise InputError(f"its list of {name} cells does not fit its shape")
        return Pattern(offsets.astype(np.int64), columns.astype(np.int32, copy=False), shape)


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """A vector need only have a shape, a dtype and slices, and is never held whole."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {"format_version": np.array(FORMAT_VERSION), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _write_array(file: IO[bytes], array: Any) -> None:
    if len(array.shape) != 1:
        return np.lib.format.write_array(file, array, allow_pickle=False)
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for part in stretches(array.shape[0], _WRITTEN_AT_ONCE):
        file.write(np.ascontiguousarray(array[part]).view(np.uint8).data)
    return None


def read_archive(
    path: PathLike, kind: str = "model", only: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    with _opened(path, kind) as archive:
        names = [name for name in archive.files if only is None or name in only]
        members = (m for m in archive.zip.infolist() if m.filename.removesuffix(".npy") in names)
        require_room(path, sum(member.file_size for member in members))
        _check_version(path, kind, archive.get("format_version"))
        return {name: np.asarray(archive[name]) for name in names}


def read_pieces(path: PathLike, name: str, lengths: Iterable[int]) -> Iterator[np.ndarray]:
    """A vector, a piece at a time."""
    with _opened(path, "file") as archive, archive.zip.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        dtype = np.lib.format.read_array_header_1_0(member)[2]
        for length in lengths:
            yield np.frombuffer(member.read(length * dtype.itemsize), dtype, length).copy()


@contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[Any]:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            if file.read(2) != b"PK":
                raise InputError(f"{path} is not a gnlr {kind}, or is truncated")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                yield archive
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None
    except InputError:
        raise
    except (*UNREADABLE, KeyError, ValueError, RuntimeError, MemoryError) as error:
        raise InputError(f"{path} is truncated or damaged: {reason(error)}") from None


def _check_version(path: PathLike, kind: str, version: object) -> None:
    if not isinstance(version, np.ndarray) or version.shape or version.dtype.kind not in "iu":
        raise InputError(f"{path} is not a gnlr {kind}: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved by a newer gnlr, in format version {version}, and this one reads "
            f"up to version {FORMAT_VERSION}; upgrade gnlr"
        )
