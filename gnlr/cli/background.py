"""`gnlr background`."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from gnlr.applications.video.background import fit_background, frames_to_keep
from gnlr.applications.video.frames import (
    each_frame,
    frame_files,
    sample_frames,
    write_picture,
    write_video,
)
from gnlr.backend import select_backend
from gnlr.backend.threads import blas_threads
from gnlr.errors import InputError, whole_number
from gnlr.files import check_output, make_folder, replacing_together

_SHEET_COLUMNS = 6
_SHEET_FRAME_WIDTH = 400
_FOREGROUND_GAIN = 2.0
_SURELY_FREE = 64 << 20
_FRAMES_AT_WORK = 60  # the codecs' own, and those in floats


def background(
    video: Annotated[Path, Argument(help="A video from a fixed camera, or a folder of frames.")],
    output: Annotated[Path, Option("-o", "--output", help="The folder to write in.")],
    rank: Annotated[int, Option(help="Above 1 if the lighting changes unevenly.")] = 1,
    shrink: Annotated[int, Option(help="Divide the width and height by this.")] = 1,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
) -> None:
    """Write a video's background, what moves in front of it, and a contact sheet."""
    whole_number("rank", rank, 1)
    select_backend(device, threads)
    inputs = frame_files(video)
    if video.is_dir() and output.exists() and output.samefile(video):
        raise InputError(f"will not write among the frames in {video}; choose another output")
    whole_number("shrink", shrink, 1)
    files = [output / name for name in ("background.png", "foreground.mp4", "contact-sheet.png")]
    with _rereadable(video) as source, blas_threads(1), replacing_together():
        with _progress("reading", None) as advance:
            frames, length, rate = sample_frames(source, shrink, partial(_room, rank), advance)
        make_folder(output)
        for file in files:
            check_output(file, *inputs)
        found = fit_background(frames, rank, device, threads, sys.stderr.isatty())
        del frames
        write_picture(files[0], _pixels(found.still()))
        shown = np.linspace(0, length - 1, min(_SHEET_COLUMNS, length), dtype=int)
        columns = []

        def foregrounds(advance: Callable[[], None]) -> Iterator[np.ndarray]:
            for number, frame in enumerate(each_frame(source, shrink)):
                still = found.behind(frame)
                moving = _foreground(frame - still)
                if number in shown:
                    columns.append(_sheet_column(frame, _pixels(still), moving))
                advance()
                yield moving

        with _progress("writing", length) as advance:
            write_video(files[1], foregrounds(advance), rate)
        write_picture(files[2], np.hstack(columns))
    print(*files, sep="\n")


def _room(rank: int, frame_bytes: int) -> int:
    frames = frames_to_keep(rank, frame_bytes)
    if frames * frame_bytes > _SURELY_FREE:
        select_backend("cpu").require_memory(
            (frames + _FRAMES_AT_WORK) * frame_bytes,
            f"a sample of {frames} frames",
            "pass --shrink 2 or more",
        )
    return frames


@contextmanager
def _rereadable(video: Path) -> Iterator[Path]:
    """The clip is read twice, so a pipe is copied to a file."""
    if not video.is_fifo():
        yield video
        return
    with tempfile.NamedTemporaryFile() as copy, video.open("rb") as pipe:
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)


@contextmanager
def _progress(verb: str, frames: int | None) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = verb, BarColumn(), MofNCompleteColumn(), "frames", TimeElapsedColumn()
    console = Console(stderr=True, quiet=not sys.stderr.isatty())
    with Progress(*columns, console=console) as bar:
        yield partial(bar.advance, bar.add_task(verb, total=frames))


def _pixels(levels: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(levels, 0, 255)).astype(np.uint8)


def _foreground(difference: np.ndarray) -> np.ndarray:
    """In place, since it is done for every frame."""
    np.abs(difference, out=difference)
    difference *= _FOREGROUND_GAIN
    return np.minimum(np.rint(difference, out=difference), 255, out=difference).astype(np.uint8)


def _sheet_column(*tiles: np.ndarray) -> np.ndarray:
    """A frame above its background and its foreground."""
    step = tiles[0].shape[1] // _SHEET_FRAME_WIDTH + 1
    border = ((1, 1), (1, 1), (0, 0))
    small = (tile[::step, ::step] for tile in np.broadcast_arrays(*tiles))
    return np.vstack([np.pad(tile, border, constant_values=255) for tile in small])
