"""Frames in and out, through PyAV. A frame is an array of height × width × channels bytes."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnlr.errors import InputError, import_extra
from gnlr.files import reason, replacing
from gnlr.io.parts import in_natural_order

_PICTURES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_DEFAULT_RATE = Fraction(25)


class Sample(NamedTuple):
    frames: list[np.ndarray]  # evenly spaced
    length: int  # of the whole clip
    rate: Fraction


def frame_files(source: Path) -> list[Path]:
    """The video itself, or a folder's pictures."""
    if not source.is_dir():
        return [source]
    files = [f for f in source.iterdir() if f.suffix.lower() in _PICTURES and f.name[0] != "."]
    if not files:
        raise InputError(f"{source} has no pictures ending in {', '.join(sorted(_PICTURES))}")
    return in_natural_order(files)


def sample_frames(
    source: Path,
    shrink: int = 1,
    room: Callable[[int], int] = lambda _: sys.maxsize,
    advance: Callable[[], None] = lambda: None,
) -> Sample:
    """Every frame, or every second, fourth and so on: at most `room` of the bytes in one.

    They are in colour, unless all are grey.
    """
    frames = list[np.ndarray]()
    step = 1
    length = 0
    rate = _DEFAULT_RATE
    most = 0
    for length, (pixels, rate) in enumerate(_decoded(source, shrink), 1):  # noqa: B007
        if (length - 1) % step == 0:
            frames.append(pixels())
            most = most or room(frames[0].size)
            if len(frames) > most:
                frames = frames[::2]
                step = 2 * step
        advance()
    if length < 2:
        raise InputError(f"a background takes at least 2 frames, and {source} has {length}")
    if all((frame == frame[..., :1]).all() for frame in frames):
        frames = [frame[..., :1] for frame in frames]
    return Sample(frames, length, _DEFAULT_RATE if source.is_dir() else rate)


def each_frame(source: Path, shrink: int) -> Iterator[np.ndarray]:
    return (pixels() for pixels, _ in _decoded(source, shrink))


def _decoded(source: Path, shrink: int) -> Iterator[tuple[Callable[[], np.ndarray], Fraction]]:
    """A frame's pixels are converted only if they are asked for."""
    av = import_extra("av", "video")
    first = None
    reformatter = av.video.reformatter.VideoReformatter()

    deep_gain = cache(partial(_gain, av, source))

    def pixels(frame: Any, width: int, height: int, turns: int) -> np.ndarray:
        gain = deep_gain() if _is_deep(frame) else 0
        form = "rgb48le" if gain else "rgb24"
        small = reformatter.reformat(frame, width, height, form, interpolation="AREA").to_ndarray()
        if gain:
            small = np.minimum(small * np.float32(gain) + 0.5, 255).astype(np.uint8)
        return np.rot90(small, turns).copy()

    for file in frame_files(source):
        try:
            # Given a name, FFmpeg would take one like "http:..." or "%d" as an instruction.
            with file.open("rb") as opened, av.open(opened) as container:
                if not container.streams.video:
                    raise InputError(f"{file} has no video in it")
                stated = container.streams.video[0].average_rate  # not always a Fraction
                rate = Fraction(stated.numerator, stated.denominator) if stated else _DEFAULT_RATE
                for frame in container.decode(video=0):
                    width, height = (max(side // shrink, 1) for side in (frame.width, frame.height))
                    turns = round(frame.rotation / 90)
                    size = "{} × {}".format(*(width, height)[:: -1 if turns % 2 else 1])
                    first = first or size
                    if size != first:
                        raise InputError(
                            f"the frames differ in size: {file} has {size}, and the first {first}"
                        )
                    yield partial(pixels, frame, width, height, turns), rate
        except (OSError, av.FFmpegError) as error:
            raise InputError(f"cannot read {file} as video or a picture: {reason(error)}") from None


def _is_deep(frame: Any) -> bool:
    return bool(frame.format.components[0].bits == 16)


def _gain(av: Any, source: Path) -> float:
    """From 16 bits to 8. A camera may use only the lowest 10 or 12, which the whole clip shows."""
    peak = 255
    for file in frame_files(source):
        faults = contextlib.suppress(OSError, IndexError, av.FFmpegError)  # reported elsewhere
        with faults, file.open("rb") as opened, av.open(opened) as container:
            for frame in filter(_is_deep, container.decode(video=0)):
                peak = max(peak, int(frame.to_ndarray(format="rgb48le").max()))
                if peak >> 15:
                    return 255 / 65_535
    return 255 / (2 ** peak.bit_length() - 1)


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
        stream.codec_context.options = {"preset": "veryfast"} if codec == "libx264" else {}
        reformatter = av.video.reformatter.VideoReformatter()
        for number, frame in enumerate(frames):
            padding = [(0, side % 2) for side in frame.shape[:2]] + [(0, 0)]
            even = np.pad(frame, padding, "edge") if np.any(padding) else frame
            if number == 0:
                stream.codec_context.height, stream.codec_context.width = even.shape[:2]
            container.mux(stream.encode(reformatter.reformat(_video_frame(even), format="yuv420p")))
        container.mux(stream.encode(None))


def _video_frame(frame: np.ndarray) -> Any:
    colour = np.ascontiguousarray(np.broadcast_to(frame, (*frame.shape[:2], 3)))
    return import_extra("av", "video").VideoFrame.from_ndarray(colour, format="rgb24")
