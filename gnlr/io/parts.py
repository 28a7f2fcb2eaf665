"""A table that comes in several files."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from gnlr.errors import InputError
from gnlr.files import RATINGS_NAMES, PathLike, pick_ratings, reason

_NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e)\b.*", re.IGNORECASE)
_10X = r"matrix\.mtx", r"(genes|features)\.tsv", r"barcodes\.tsv"
_PURPOSE = re.compile(r"(?<![a-z])(train|test|val|valid|validation|holdout)(ing)?(?![a-z])")


class Part(NamedTuple):
    """The records that start between two fractions of a file."""

    path: Path
    start: float = 0.0
    stop: float = math.inf
    poll: Callable[[], None] = lambda: None  # to be called now and then, so that a read can end
    keys: tuple[tuple[str, str], ...] = ()  # from folders such as rating=5, in which it lies

    def under(self, root: Path) -> "Part":
        folders = self.path.relative_to(root).parts[:-1]
        pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name[1:])
        return self._replace(keys=tuple((key, value) for key, value in pairs))


def data_files(path: PathLike) -> list[Path]:
    """The file itself, the ratings in a folder as GroupLens ships it, or a folder's parts."""
    path = Path(path)
    if not path.is_dir():
        return [path]
    files = counts_folder(path)
    if files:
        return files[:1]
    found = (file.relative_to(path) for file in path.rglob("*") if not file.is_dir())
    names = [each.as_posix() for each in found if not any(map(_NOT_DATA.fullmatch, each.parts))]
    purposes = {tuple(_PURPOSE.findall(name.lower())) for name in names}
    if len(purposes) != 1 or any(Path(name).name in RATINGS_NAMES for name in names):
        return [path / pick_ratings(names, path)]
    return in_natural_order([path / name for name in names])


def counts_folder(path: Path) -> list[Path]:
    """The matrix of a 10x folder, and the lists of its rows and its columns; or else nothing."""
    names = sorted(file.name for file in path.iterdir()) if path.is_dir() else []
    found = [[name for name in names if re.fullmatch(rf"(?!\.).*{x}(\.gz)?", name)] for x in _10X]
    if all(len(each) == 1 for each in found):
        return [path / each[0] for each in found]
    return []


def in_natural_order(files: list[Path]) -> list[Path]:
    """With part-2 before part-10."""

    def by_numbers(path: Path) -> tuple[list[int | str], Path]:
        pieces = re.split(r"(\d+)", str(path))
        return [int(piece) if piece.isdecimal() else piece for piece in pieces], path

    return sorted(files, key=by_numbers)


def stamps(files: list[Path]) -> list[tuple[str, int, int]]:
    """Enough to tell whether two processes see the same files: names, sizes and times."""
    try:
        return [(file.name, (seen := file.stat()).st_size, seen.st_mtime_ns) for file in files]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {reason(error)}") from None
