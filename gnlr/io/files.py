"""Opening files to read, whatever they are wrapped in, and writing files atomically."""

import codecs
import gzip
import io
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias, cast

from gnlr.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

UNREADABLE = (OSError, EOFError, UnicodeError, zipfile.BadZipFile, zlib.error)
_RATINGS_NAMES = ("ratings.csv", "ratings.dat", "u.data")
_BLOCK_BYTES = 2 << 20  # small enough to be parsed while still in the cache
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def ratings_file(path: PathLike) -> Path:
    """The file itself or, for a folder as GroupLens ships it, the ratings file inside."""
    path = Path(path)
    if not path.is_dir():
        return path
    files = [file for depth in ("*", "*/*") for file in path.glob(depth) if file.is_file()]
    return path / _pick([file.relative_to(path).as_posix() for file in files], path)


def _pick(names: list[str], container: Path) -> str:
    visible = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    found = [name for name in visible if PurePosixPath(name).name in _RATINGS_NAMES] or visible
    if len(found) != 1:
        raise InputError(
            f"cannot tell which file in {container} has the ratings: it should hold one of "
            f"{', '.join(_RATINGS_NAMES)}, and has {', '.join(sorted(found)[:6]) or 'no files'}. "
            "Give the file itself"
        )
    return found[0]


def text_blocks(path: Path) -> Iterator[bytes]:
    """The file as UTF-8, in blocks of whole records that each end in a newline."""
    try:
        with ExitStack() as stack:
            yield from _whole_records(_utf8_pieces(_unwrapped(path, stack)))
    except UNREADABLE as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None


def reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _unwrapped(path: Path, stack: ExitStack) -> io.BufferedReader:
    stream = stack.enter_context(path.open("rb"))
    magic = stream.peek(4)
    if magic.startswith(b"\x1f\x8b"):
        return cast(io.BufferedReader, stack.enter_context(gzip.open(stream)))
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        member = _pick([name for name in archive.namelist() if not name.endswith("/")], path)
        try:
            return cast(io.BufferedReader, stack.enter_context(archive.open(member)))
        except RuntimeError as error:  # encrypted, or compressed by an unknown method
            raise zipfile.BadZipFile(error) from None
    return stream


def _utf8_pieces(stream: io.BufferedReader) -> Iterator[bytes]:
    head = stream.peek(512)
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)]
    if marked:
        with io.TextIOWrapper(stream, marked[0]) as text:
            while letters := text.read(_BLOCK_BYTES):
                yield letters.encode()
        return
    if b"\0" in head:
        raise OSError("it is not text, or is UTF-16 with no byte-order mark; save it as UTF-8 CSV")
    if head.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    while piece := stream.read(_BLOCK_BYTES):
        yield piece


def _whole_records(pieces: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
        block = rest + memoryview(piece)[:end]
        inside_quotes = b'"' in block and block.count(b'"') % 2 and len(block) < 4 * _BLOCK_BYTES
        if end == 0 or inside_quotes:
            rest += piece
        else:
            rest = piece[end:]
            yield block if block.endswith(b"\n") else block + b"\n"
    if rest:
        yield rest if rest.endswith(b"\n") else rest + b"\n"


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
