"""Versioned .npz files of plain arrays. Nothing in them is ever unpickled."""

import io
import math
import mmap
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from gnlr.backend import Pattern, chunks
from gnlr.backend.cpu.compact import NarrowColumns
from gnlr.data.text import unpacked
from gnlr.errors import InputError, warn
from gnlr.files import UNREADABLE, PathLike, reason, replacing, require_room

FORMAT_VERSION = 4
_AT_ONCE = 1 << 20  # numbers
_LEAST_MAPPED = 1 << 16  # bytes
_ALIGNMENT = 64
_HEADER = 30  # bytes of a member's header
_ZIP64 = 20  # bytes of its Zip64 field
_PADDING = 0xD935  # the tag of the field that pads it
_END = struct.Struct("<4s6xH10x")  # of a zip file: its mark, and its number of members


class Saved(dict[str, np.ndarray]):
    """The arrays of a file. Calling it gives one, once sure of its kind and shape."""

    def __init__(self, arrays: Mapping[str, np.ndarray], is_mapped: bool = False) -> None:
        super().__init__(arrays)
        self.is_mapped = is_mapped
        self.later: list[
            Callable[[], None]
        ] = []  # checks that must come before a mapped one is used

    def require(self, array: np.ndarray, test: Callable[[np.ndarray], Any], fault: str) -> None:
        """The test sees a vector in chunks, each of which starts with the end of the last."""

        def check() -> None:
            vector = array.ravel("K")
            for part in chunks(len(vector), _AT_ONCE):
                if not np.all(test(vector[max(part.start - 1, 0) : part.stop])):
                    raise InputError(fault)

        if self.is_mapped and array.nbytes >= _LEAST_MAPPED:
            self.later.append(check)
        else:
            check()

    def __call__(self, name: str, *shape: int | None, kinds: str = "f") -> np.ndarray:
        array = self.get(name)
        if array is None:
            raise InputError(f"it has no array {name!r}")
        fits = array.ndim == len(shape) and all(
            wanted in (None, side) for wanted, side in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise InputError(f"{name!r} has the type {array.dtype} and the shape {array.shape}")
        if array.dtype.kind in "fc" and name != "objective":
            self.require(array, np.isfinite, f"{name!r} is not finite")
        return array

    def ids(self, name: str) -> np.ndarray:
        if f"{name}_text" not in self:
            return self(name, None, kinds="iuU")
        parts = self(f"{name}_text", None, kinds="u"), self(f"{name}_lengths", None, kinds="i")
        try:
            return unpacked(*parts)
        except ValueError as error:
            raise InputError(f"in {name!r}, {error}") from None

    def optional(self, name: str, *shape: int | None) -> Any:
        """A number, if it has no shape, and None if it is absent."""
        if name not in self:
            return None
        return self(name, *shape) if shape else float(self(name))

    def pattern(self, name: str, shape: tuple[int, int]) -> Pattern:
        offsets = self(f"{name}_offsets", shape[0] + 1, kinds="i")
        columns = self(f"{name}_columns", None, kinds="iu")
        fault = f"its list of observed cells, {name}_columns, does not fit its shape"
        if offsets[0] != 0 or offsets[-1] != len(columns):
            raise InputError(fault)
        self.require(offsets, lambda x: x[1:] >= x[:-1], fault)
        self.require(columns, lambda x: x.min() >= 0 and x.max() < shape[1], fault)
        is_narrow = self.is_mapped and columns.dtype == np.uint16
        indices = NarrowColumns(columns, None, 1) if is_narrow else columns.astype("i4", copy=False)
        return Pattern(offsets.astype(np.int64, copy=False), indices, shape)


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """A vector need only have a shape, a dtype and slices, and is never held whole."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {"format_version": np.array(FORMAT_VERSION), **arrays}.items():
            with archive.open(_aligned(f"{name}.npy", archive), "w", force_zip64=True) as member:
                _write_array(member, array)


def _aligned(name: str, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Padded so that its numbers can be used where they lie."""
    member = zipfile.ZipInfo(name)
    gap = -(archive.start_dir + _HEADER + len(name) + 4 + _ZIP64) % _ALIGNMENT
    member.extra = struct.pack("<HH", _PADDING, gap) + bytes(gap)
    return member


def _write_array(file: IO[bytes], array: Any) -> None:
    if len(array.shape) != 1:
        return np.lib.format.write_array(file, array, allow_pickle=False)
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for part in chunks(array.shape[0], _AT_ONCE):
        file.write(np.ascontiguousarray(array[part]).view(np.uint8).data)
    return None


def read_archive(
    path: PathLike, kind: str = "model", only: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    with _opened(path, kind) as archive:
        members = {_name(m): m for m in archive.infolist() if only is None or _name(m) in only}
        require_room(path, sum(member.file_size for member in members.values()))
        return {name: _read(archive, member) for name, member in members.items()}


def map_archive(path: PathLike) -> Saved:
    """Large arrays stay in the file, unless they are compressed or out of line."""
    with _opened(path, "model") as archive:
        file = archive.fp
        saved = Saved({}, is_mapped=True)
        whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        for member in archive.infolist():
            name = _name(member)
            array = None
            if member.file_size >= _LEAST_MAPPED:
                lengths = whole[member.header_offset + _HEADER - 4 :][:4]
                start = member.header_offset + _HEADER + sum(struct.unpack("<HH", lengths))
                content = whole[start : start + member.file_size]
                array = None if member.compress_type else _in_place(content)
                if array is None:
                    require_room(path, member.file_size)
                    warn(f"{path} has arrays that cannot be mapped, and are read; save it again")
                else:
                    saved.later.append(partial(_check_sum, name, content, member.CRC))
            saved[name] = _read(archive, member) if array is None else array
        return saved


def _name(member: zipfile.ZipInfo) -> str:
    return member.filename.removesuffix(".npy")


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """To the member's very end, since only there is its checksum compared."""
    with archive.open(member) as file:
        array = read_array(file, member.file_size)
        if file.read(1):
            raise ValueError(f"{_name(member)!r} is longer than its header says")
    return array


def read_array(file: IO[bytes], size: int) -> np.ndarray:
    """From `size` bytes in NumPy's format. Every fault is a ValueError."""
    shape, _, dtype = _header(file)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"its header claims the shape {shape}, in {size:,} bytes")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    form = np.lib.format
    try:
        is_first = form.read_magic(file)[0] == 1
        found = (form.read_array_header_1_0 if is_first else form.read_array_header_2_0)(file)
    except (SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError("the header of an array cannot be read") from None
    if not all(0 <= side < 2**63 for side in found[0]):
        raise ValueError(f"its header claims the shape {found[0]}")
    return found


def _in_place(content: memoryview) -> np.ndarray | None:
    header = io.BytesIO(content[:_LEAST_MAPPED])
    shape, is_fortran, dtype = _header(header)
    array = np.frombuffer(content, dtype, math.prod(shape), header.tell())
    if array.flags.aligned:
        return array.reshape(shape, order="F" if is_fortran else "C")
    return None


def _check_sum(name: str, content: memoryview, expected: int) -> None:
    if zlib.crc32(content) != expected:
        raise InputError(f"{name!r} is not as it was written")


def read_pieces(path: PathLike, name: str, lengths: Iterable[int]) -> Iterator[np.ndarray]:
    """A vector, a piece at a time."""
    with _opened(path, "file") as archive, archive.open(f"{name}.npy") as member:
        dtype = _header(member)[2]
        for length in lengths:
            yield np.frombuffer(member.read(length * dtype.itemsize), dtype, length).copy()


@contextmanager
def _opened(path: PathLike, kind: str) -> Iterator[Any]:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            if file.read(2) != b"PK":
                raise InputError(f"{path} is not a gnlr {kind}, or is truncated")
            file.seek(max(file.seek(0, io.SEEK_END) - _END.size, 0))
            mark, count = _END.unpack(file.read())
            with zipfile.ZipFile(file) as archive:
                if mark == b"PK\5\6" and count != min(len(archive.infolist()), 0xFFFF):
                    raise ValueError("its list of arrays is cut short")
                versions = [m for m in archive.infolist() if _name(m) == "format_version"]
                _check_version(path, kind, _read(archive, versions[0]) if versions else None)
                yield archive
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None
    except InputError:
        raise
    except (
        *UNREADABLE,
        KeyError,
        ValueError,
        RuntimeError,
        MemoryError,
        OverflowError,
        struct.error,
    ) as error:
        raise InputError(f"{path} is truncated or damaged: {reason(error)}") from None


def _check_version(path: PathLike, kind: str, version: object) -> None:
    if not isinstance(version, np.ndarray) or version.shape or version.dtype.kind not in "iu":
        raise InputError(f"{path} is not a gnlr {kind}: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved by a newer gnlr, in format version {version}, and this one reads "
            f"up to version {FORMAT_VERSION}; upgrade gnlr"
        )
