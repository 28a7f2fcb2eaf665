"""Opening files to read, whatever they are wrapped in, and writing files atomically."""

import bz2
import gzip
import io
import lzma
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias, cast

from gnlr.backend import select_backend
from gnlr.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

UNREADABLE = (OSError, EOFError, UnicodeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
RATINGS_NAMES = ("ratings.csv", "ratings.dat", "u.data")
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_TRIAL_BYTES = 32 << 20


def pick_ratings(names: list[str], container: Path) -> str:
    visible = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    found = [name for name in visible if PurePosixPath(name).name in RATINGS_NAMES] or visible
    if len(found) != 1:
        raise InputError(
            f"cannot tell which file in {container} has the ratings: it should hold one of "
            f"{', '.join(RATINGS_NAMES)}, and has {', '.join(sorted(found)[:6]) or 'no files'}. "
            "Give the file itself"
        )
    return found[0]


def reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def unwrapped(path: Path, stack: ExitStack) -> tuple[io.BufferedReader, int]:
    """The file or, if it is compressed, what it holds; and about how many bytes that is.

    Workbooks and .npz files stay whole.
    """
    stream = stack.enter_context(path.open("rb"))
    magic, size = stream.peek(8), path.stat().st_size
    for mark, decompress in _COMPRESSIONS.items():
        if magic.startswith(mark):
            if stream.seekable():  # these do not state their size, so it is judged from the start
                size = len(decompress(stream).read(_TRIAL_BYTES)) * size // stream.tell()
                require_room(path, size)
                stream.seek(0)
            return stack.enter_context(io.BufferedReader(decompress(stream))), size
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return stream, size
    archive = stack.enter_context(zipfile.ZipFile(stream))
    sizes = {each.filename: each.file_size for each in archive.infolist() if not each.is_dir()}
    if "xl/workbook.xml" in sizes or (sizes and all(name.endswith(".npy") for name in sizes)):
        require_room(path, sum(sizes.values()))
        stream.seek(0)
        return stream, size
    member = pick_ratings(list(sizes), path)
    require_room(path, sizes[member])
    try:
        inner = io.BufferedReader(cast(Any, archive.open(member)))
    except RuntimeError as error:  # encrypted, or compressed by an unknown method
        raise zipfile.BadZipFile(error) from None
    return stack.enter_context(inner), sizes[member]


def require_room(path: PathLike, size: int) -> None:
    select_backend("cpu").require_memory(size, f"{path}, once expanded,", "use a part of it")


def check_output(output: Path | None, *inputs: Path | None) -> None:
    """Before any work is done."""
    if output is None:
        return
    if output.is_dir():
        raise InputError(f"cannot write {output}: it is a folder")
    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise InputError(f"cannot write {output}: its folder is missing or not writable")
    for path in inputs:
        if path is not None and path.exists() and output.exists() and output.samefile(path):
            raise InputError(f"will not write over the input {path}; choose another output")


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole, or not at all."""
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
            with target.open("wb") as file:
                yield file
            return
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None
    finally:
        if draft.exists():
            draft.unlink()


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {reason(error)}") from None
