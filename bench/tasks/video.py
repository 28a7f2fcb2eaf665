"""`gnlr background` on synthetic colour clips, from a video file to its three outputs."""

import contextlib
import tempfile
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from bench.harness import Row, arguments, isolated, report, timed
from gnlr.applications.video.frames import write_video
from gnlr.cli import app

_CLIPS = "320x240x1800", "1920x1080x150"


def main() -> None:
    from matplotlib.image import imread  # not in the process that is measured

    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--clips", nargs="+", default=_CLIPS, help="as WIDTHxHEIGHTxFRAMES")
    options, rows = parser.parse_args(), []
    for clip in options.clips:
        width, height, length = map(int, clip.split("x"))
        with tempfile.TemporaryDirectory() as name:
            wall, folder = tiled_wall(width, height), Path(name)
            write_video(folder / "clip.mp4", bouncing_balls(wall, length), Fraction(30))
            row, peak = isolated(options.threads, _split, folder, options.device)
            found = 255 * imread(folder / "background.png")[..., :3]
        error = float(np.mean(abs(found - wall)))
        rows.append({"clip": clip} | row | {"peak GB": peak, "mean error, of 255": error})
    report(options, "video", {"Synthetic clips": rows})


def tiled_wall(width: int, height: int) -> np.ndarray:
    y, x = np.indices((height, width), np.float32) * 96 / width
    return np.stack([90 + x, 110 + 50 * ((x // 12 + y // 12) % 2), 190 - y], axis=2)


def bouncing_balls(wall: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """Two balls cross the wall every 60 frames, in a light that flickers."""
    y, x = np.indices(wall.shape[:2], np.float32) * 96 / wall.shape[1]
    rng = np.random.default_rng(0)
    for k in np.arange(length, dtype=np.float32):
        frame = wall * (1 + 0.15 * np.sin(k / 5)) + rng.standard_normal(wall.shape, np.float32)
        frame[np.hypot(x - 1.6 * (k % 60), y - 50 + 25 * abs(np.sin(k / 8))) < 9] = 230, 40, 30
        frame[np.hypot(x - 90 + 1.3 * (k % 60), y - 55) < 6] = 20, 20, 20
        yield np.uint8(frame.clip(0, 255))


def _split(folder: Path, device: str) -> Row:
    words = ["background", str(folder / "clip.mp4"), "-o", str(folder), "--device", device]
    with contextlib.redirect_stdout(None):
        _, seconds = timed(lambda: app(words, standalone_mode=False))
    return {"seconds": seconds}


if __name__ == "__main__":
    main()
