"""Synthetic coils, masks and noise for moving scans, and a synthetic phantom."""

from typing import Any, NamedTuple

import numpy as np

_AXES = -2, -1
_CENTRAL_LINES = 4
_GOLDEN_ANGLE = np.pi * (5**0.5 - 1) / 2


class Simulated(NamedTuple):
    frames: np.ndarray  # (frame, y, x)
    kspace: np.ndarray  # (frame, coil, y, x), centred, and zero where it was not measured
    mask: np.ndarray  # (frame, y, x)
    coils: np.ndarray  # (coil, y, x)

    def error(self, frames: np.ndarray) -> float:
        return float(np.linalg.norm(frames - self.frames) / np.linalg.norm(self.frames))

    def error_in_magnitude(self, frames: np.ndarray) -> float:
        return self._replace(frames=abs(self.frames)).error(abs(frames))

    def interpolated(self) -> np.ndarray:
        """The simplest rival, in which each point of k-space is interpolated linearly in time."""
        filled = np.zeros_like(self.kspace)
        times = np.arange(len(filled))
        for y, x in np.argwhere(self.mask.any(axis=0)):
            known = times[self.mask[:, y, x]]
            for coil, values in enumerate(self.kspace[known, :, y, x].T):
                filled[:, coil, y, x] = np.interp(times, known, values)
        return np.sum(self.coils.conj() * transformed(filled, np.fft.ifft2), axis=1)


def transformed(images: np.ndarray, transform: Any = np.fft.fft2) -> np.ndarray:
    return np.fft.fftshift(transform(np.fft.ifftshift(images, _AXES), norm="ortho"), _AXES)


def phantom(count: int, height: int, width: int) -> np.ndarray:
    """A body with a heart that beats, and a vessel that slowly takes up contrast."""
    y, x = _places(height, width)
    phase = np.linspace(0, 1, count, endpoint=False)[:, None, None]

    def inside(distance: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
        return (1 - np.tanh(height / 2 * (distance - radius))) / 2

    radius = 0.24 + 0.07 * np.cos(2 * np.pi * phase)
    heart = np.hypot(x - 0.2, y + 0.1)
    body = 0.35 * inside(np.hypot(x, 1.25 * y), 0.9) - 0.2 * inside(np.hypot(2 * x + 1, y), 0.45)
    vessel = 0.6 * phase * inside(np.hypot(x - 0.1, y - 0.5), 0.08)
    return body + 0.2 * inside(heart, 0.4) + 0.45 * inside(heart, radius) + vessel


def simulated(
    magnitudes: np.ndarray, kind: str, level: int, coils: int, noise: float = 0.01, seed: int = 0
) -> Simulated:
    """`level` is the acceleration for "lines", and the number in a frame for "spokes"."""
    rng = np.random.default_rng(seed)
    y, x = _places(*magnitudes.shape[1:])
    frames = np.complex64(magnitudes / magnitudes.max() * np.exp(1j * (x + y**2 / 2)))
    mask = {"lines": _lines, "spokes": _spokes}[kind](frames.shape, level, rng)
    sensitivities = _birdcage(coils, y, x)
    kspace = transformed(frames[:, None] * sensitivities)
    deviation = noise * np.sqrt(np.mean(abs(frames) ** 2) / 2)
    kspace += deviation * (rng.normal(size=(*kspace.shape, 2)) @ [1, 1j])
    return Simulated(frames, np.complex64(kspace * mask[:, None]), mask, sensitivities)


def _places(height: int, width: int) -> list[np.ndarray]:
    return np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")


def _birdcage(count: int, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Wires stand in a ring round the body, and the field of each falls with distance."""
    if count == 1:
        return np.ones((1, *y.shape), np.complex64)
    directions = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    fields = 1 / (directions * (x + 1j * y - 1.5 * directions))
    return np.complex64(fields / np.linalg.norm(fields, axis=0))


def _lines(shape: tuple[int, ...], acceleration: int, rng: np.random.Generator) -> np.ndarray:
    """A few central ones, and the others at random, with fewer far from the centre."""
    frequencies = np.arange(shape[1]) - shape[1] // 2
    is_central = abs(frequencies + 0.5) < _CENTRAL_LINES / 2
    density = ~is_central / (1 + 16 * abs(frequencies) / shape[1])
    mask = np.zeros(shape, bool)
    mask[:, is_central] = True
    for frame in mask:
        drawn = shape[1] // acceleration - _CENTRAL_LINES
        frame[rng.choice(shape[1], drawn, replace=False, p=density / density.sum())] = True
    return mask


def _spokes(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """They turn by the golden angle, and are rounded to the grid."""
    frames, height, width = shape
    angles = _GOLDEN_ANGLE * np.arange(frames * count).reshape(frames, count, 1)
    radii = np.arange(max(height, width)) / max(height, width) - 0.5
    y = (np.rint(height * radii * np.sin(angles)).astype(int) + height // 2) % height
    x = (np.rint(width * radii * np.cos(angles)).astype(int) + width // 2) % width
    mask = np.zeros(shape, bool)
    mask[np.arange(frames)[:, None, None], y, x] = True
    return mask
