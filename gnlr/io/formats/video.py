"""Frames in and out, through PyAV. A frame is an array of height × width × channels bytes."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import select_backend
from gnlr.errors import InputError, import_extra
from gnlr.io.files import reason, replacing
from gnlr.io.parts import in_natural_order

_PICTURES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_DEFAULT_RATE = Fraction(25)
_BYTES_PER_SAMPLE = 22  # while the background is fitted


class Clip(NamedTuple):
    frames: np.ndarray
    rate: Fraction


def frame_files(source: Path) -> list[Path]:
    """The video itself, or a folder's pictures."""
    if not source.is_dir():
        return [source]
    files = [f for f in source.iterdir() if f.suffix.lower() in _PICTURES and f.name[0] != "."]
    if not files:
        raise InputError(f"{source} has no pictures ending in {', '.join(sorted(_PICTURES))}")
    return in_natural_order(files)


def read_clip(source: Path, shrink: int = 1) -> Clip:
    """In colour, unless every frame is grey."""
    frames: list[np.ndarray] = []
    for file, frame, rate in _decoded(frame_files(source), shrink):  # noqa: B007
        if frames and frame.shape != frames[0].shape:
            sizes = (f"{each.shape[1]} × {each.shape[0]}" for each in (frame, frames[0]))
            raise InputError(
                f"the frames differ in size: {file} has {', and the first '.join(sizes)}"
            )
        frames.append(frame)
        select_backend("cpu").require_memory(
            len(frames) * frame.size * _BYTES_PER_SAMPLE,
            f"a background from the first {len(frames):,} frames of {source}",
            "pass --shrink 2 or more, or a shorter clip",
        )
    if len(frames) < 2:
        raise InputError(f"a background takes at least 2 frames, and {source} has {len(frames)}")
    grey = all((frame == frame[..., :1]).all() for frame in frames)
    stack = np.stack([frame[..., :1] if grey else frame for frame in frames])
    return Clip(stack, _DEFAULT_RATE if source.is_dir() else rate)


def _decoded(files: list[Path], shrink: int) -> Iterator[tuple[Path, np.ndarray, Fraction]]:
    av = import_extra("av", "video")
    for file in files:
        try:
            # Given a name, FFmpeg would take one like "http:..." or "%d" as an instruction.
            with file.open("rb") as opened, av.open(opened) as container:
                if not container.streams.video:
                    raise InputError(f"{file} has no video in it")
                stated = container.streams.video[0].average_rate  # not always a Fraction
                rate = Fraction(stated.numerator, stated.denominator) if stated else _DEFAULT_RATE
                for frame in container.decode(video=0):
                    width, height = (max(side // shrink, 1) for side in (frame.width, frame.height))
                    small = frame.reformat(width, height, "rgb24", interpolation="AREA")
                    upright = np.rot90(small.to_ndarray(), round(frame.rotation / 90))
                    yield file, upright.copy(), rate
        except (OSError, av.FFmpegError) as error:
            raise InputError(f"cannot read {file} as video or a picture: {reason(error)}") from None


def write_picture(path: Path, frame: np.ndarray) -> None:
    codec = import_extra("av", "video").CodecContext.create("png", "w")
    codec.height, codec.width, codec.pix_fmt = *frame.shape[:2], "rgb24"
    with replacing(path) as file:
        for packet in (*codec.encode(_video_frame(frame)), *codec.encode(None)):
            file.write(bytes(packet))


def write_video(path: Path, frames: Iterable[np.ndarray], rate: Fraction) -> None:
    av = import_extra("av", "video")
    codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
    with replacing(path) as file, av.open(file, "w", format="mp4") as container:
        stream = container.add_stream(codec, rate.limit_denominator(1001), pix_fmt="yuv420p")
        for number, frame in enumerate(frames):
            even = np.pad(frame, [(0, side % 2) for side in frame.shape[:2]] + [(0, 0)], "edge")
            if number == 0:
                stream.codec_context.height, stream.codec_context.width = even.shape[:2]
            container.mux(stream.encode(_video_frame(even)))
        container.mux(stream.encode(None))


def _video_frame(frame: np.ndarray) -> Any:
    colour = np.ascontiguousarray(np.broadcast_to(frame, (*frame.shape[:2], 3)))
    return import_extra("av", "video").VideoFrame.from_ndarray(colour, format="rgb24")
