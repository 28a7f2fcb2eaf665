"""A table that comes in several files."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gnlr.errors import InputError
from gnlr.io.files import RATINGS_NAMES, PathLike, pick_ratings, reason

_NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e)\b.*", re.IGNORECASE)
_PURPOSE = re.compile(r"(?<![a-z])(train|test|val|valid|validation|holdout)(ing)?(?![a-z])")


class Part(NamedTuple):
    """The records that start between two fractions of a file."""

    path: Path
    start: float = 0.0
    stop: float = math.inf
    poll: Callable[[], None] = lambda: None  # to be called now and then, so that a read can end


def data_files(path: PathLike) -> list[Path]:
    """The file itself, the ratings in a folder as GroupLens ships it, or a folder's parts."""
    path = Path(path)
    if not path.is_dir():
        return [path]
    found = (file.relative_to(path) for file in path.rglob("*") if not file.is_dir())
    names = [each.as_posix() for each in found if not any(map(_NOT_DATA.fullmatch, each.parts))]
    purposes = {tuple(_PURPOSE.findall(name.lower())) for name in names}
    if len(purposes) != 1 or any(Path(name).name in RATINGS_NAMES for name in names):
        return [path / pick_ratings(names, path)]
    return in_natural_order([path / name for name in names])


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
