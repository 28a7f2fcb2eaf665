"""Versioned .npz files of plain arrays. Nothing in them is ever unpickled."""

import zipfile
from collections.abc import Mapping

import numpy as np

from gnlr.errors import InputError
from gnlr.io.files import UNREADABLE, PathLike, reason, replacing, require_room

FORMAT_VERSION = 1


def write_archive(path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


def read_archive(path: PathLike) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            if file.read(2) != b"PK":
                raise InputError(f"{path} is not a gnlr model, or is truncated")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                require_room(path, sum(member.file_size for member in archive.zip.infolist()))
                _check_version(path, archive.get("format_version"))
                return {name: np.asarray(archive[name]) for name in archive.files}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None
    except InputError:
        raise
    except (*UNREADABLE, ValueError, RuntimeError, MemoryError, zipfile.LargeZipFile) as error:
        raise InputError(f"{path} is truncated or damaged: {reason(error)}") from None


def _check_version(path: PathLike, version: object) -> None:
    if not isinstance(version, np.ndarray) or version.shape or version.dtype.kind not in "iu":
        raise InputError(f"{path} is not a gnlr model: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved by a newer gnlr, in format version {version}, and this one reads "
            f"up to version {FORMAT_VERSION}; upgrade gnlr"
        )
