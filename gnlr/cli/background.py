"""`gnlr background`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from gnlr.applications.robust_pca import robust_pca
from gnlr.backend import select_backend
from gnlr.errors import InputError, whole_number
from gnlr.io.files import check_output, make_folder
from gnlr.io.formats.video import frame_files, read_clip, write_picture, write_video

_SHEET_COLUMNS = 6
_SHEET_FRAME_WIDTH = 400
_FOREGROUND_GAIN = 2.0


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
    frames, rate = read_clip(video, whole_number("shrink", shrink, 1))
    make_folder(output)
    files = [output / name for name in ("background.png", "foreground.mp4", "contact-sheet.png")]
    for file in files:
        check_output(file, *inputs)

    matrix = frames.reshape(len(frames), -1)
    parts = robust_pca(matrix, rank, device=device, threads=threads, progress=sys.stderr.isatty())
    still, moving = (part.reshape(frames.shape) for part in (parts.low_rank, parts.sparse))
    typical = np.median(parts.result.U, axis=0) @ parts.result.V.T
    write_picture(files[0], _pixels(typical.reshape(frames.shape[1:])))
    write_video(files[1], map(_foreground, moving), rate)
    write_picture(files[2], _contact_sheet(frames, still, moving))
    print(*files, sep="\n")


def _pixels(levels: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(levels, 0, 255)).astype(np.uint8)


def _foreground(difference: np.ndarray) -> np.ndarray:
    return _pixels(_FOREGROUND_GAIN * abs(difference))


def _contact_sheet(frames: np.ndarray, still: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Evenly spaced frames, each above its background and its foreground."""
    count, step = min(_SHEET_COLUMNS, len(frames)), frames.shape[2] // _SHEET_FRAME_WIDTH + 1
    border = (1, 1), (1, 1), (0, 0)

    def column(k: int) -> np.ndarray:
        tiles = frames[k], _pixels(still[k]), _foreground(moving[k])
        return np.vstack([np.pad(t[::step, ::step], border, constant_values=255) for t in tiles])

    return np.hstack([column(k) for k in np.linspace(0, len(frames) - 1, count, dtype=int)])
