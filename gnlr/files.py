"""Opening files to read, whatever they are wrapped in, and writing files atomically."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import stat
import tempfile
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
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
_SECONDS_TO_LOCK = 5  # within which an empty draft may be about to be locked

_waiting: ContextVar[ExitStack | None] = ContextVar("waiting", default=None)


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
    magic = stream.peek(8)
    size = path.stat().st_size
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
    try:
        with suppress(FileNotFoundError):
            output.stat()  # this fails on a loop of links
        number = descriptor_of(output)
        if number is not None:
            os.fstat(number)
        elif output.is_dir():
            raise InputError(f"cannot write {output}: it is a folder")
        elif output.exists() and not os.access(output, os.W_OK):
            raise InputError(f"cannot write {output}: it is not writable")
        elif output.is_file() or not output.exists():
            _try_folder(output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {reason(error)}") from None
    for path in filter(None, inputs):
        if os.path.isfile(path) and output.exists() and output.samefile(path):  # noqa: PTH113
            raise InputError(f"will not write over the input {path}; choose another output")


def _try_folder(output: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError:
        raise InputError(f"cannot write {output}: its folder is missing or not writable") from None


def descriptor_of(path: PathLike) -> int | None:
    """Of a name such as /dev/stdout. To open it anew would empty what `>>` was to add to."""
    name = os.path.normpath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,9})", name)
    if numbered:
        return int(numbered[1])
    return {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place and the mode of `path` once it is whole, or not at all."""
    try:
        number = descriptor_of(path)
        target = Path(path)
        if number is None and (target.is_file() or not target.exists()):
            with _draft_of(target.resolve()) as file:
                yield file
            return
        with tempfile.TemporaryFile() as file:  # a pipe cannot be replaced, or sought in
            yield file
            file.seek(0)
            with target.open("wb") if number is None else os.fdopen(os.dup(number), "wb") as stream:
                shutil.copyfileobj(file, stream)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None


@contextmanager
def replacing_together() -> Iterator[None]:
    """The files that are written meanwhile take their places only once all are whole."""
    with ExitStack() as waiting:
        token = _waiting.set(waiting)
        try:
            yield
        finally:
            _waiting.reset(token)


@contextmanager
def _draft_of(target: Path) -> Iterator[IO[bytes]]:
    with ExitStack() as own:
        file = own.enter_context(_renamed_at_the_end(target))
        yield file
        file.flush()
        os.fsync(file.fileno())
        waiting = _waiting.get()
        if waiting is not None:
            waiting.push(own.pop_all())


@contextmanager
def _renamed_at_the_end(target: Path) -> Iterator[IO[bytes]]:
    """The draft is locked while it is written, which tells it from one whose writer was killed."""
    _remove_abandoned_drafts(target.parent)
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    old = target.exists() and target.stat()
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        with _locked(draft):
            with draft.open("wb") as file:
                yield file
            if old:
                with suppress(OSError, AttributeError):  # only some users may give a file away
                    os.chown(draft, -1, old.st_gid)
                    os.chown(draft, old.st_uid, -1)
                draft.chmod(stat.S_IMODE(old.st_mode))
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _remove_abandoned_drafts(folder: Path) -> None:
    for draft in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        with suppress(OSError):
            status = draft.stat()
            if status.st_size or time.time() - status.st_mtime > _SECONDS_TO_LOCK:
                with _locked(draft) as is_ours:
                    if is_ours:
                        draft.unlink()


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Say whether the lock was had. Some systems have none."""
    with ExitStack() as stack:
        try:
            import fcntl

            fcntl.flock(stack.enter_context(path.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError):
            is_ours = False
        else:
            is_ours = True
        yield is_ours


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {reason(error)}") from None
