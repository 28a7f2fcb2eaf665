"""A video's background, fitted to a sample of its frames and then applied to any frame."""

from typing import NamedTuple

import numpy as np

from gnlr.applications.robust_pca import robust_pca
from gnlr.backend import chunks, select_backend

_MOST_FRAMES = 256
_FEWEST_FRAMES = 16
_SAMPLE_BYTES = 400 << 20
_MOST_FITTED = 6_000_000  # numbers, beyond which robust PCA sees only some of the pixels
_PROBES = 4096  # pixels, from which a frame's lighting is found
_REWEIGHTINGS = 12
_NUMBERS_AT_ONCE = 1 << 16


class Background(NamedTuple):
    """A frame's background is a combination of a few pictures."""

    pictures: np.ndarray  # a flat one in each row
    usual: np.ndarray  # the combination at the median lighting
    shape: tuple[int, ...]
    probes: np.ndarray

    def still(self) -> np.ndarray:
        return (self.usual @ self.pictures).reshape(self.shape)

    def behind(self, frame: np.ndarray) -> np.ndarray:
        seen = frame[..., : self.shape[2]].reshape(-1)[self.probes, None]
        weights = least_absolute(self.pictures[:, self.probes].T, seen)
        return np.dot(weights[:, 0], self.pictures).reshape(self.shape)


def frames_to_keep(rank: int, frame_bytes: int) -> int:
    """A sample has between half of this and all."""
    return max(min(_MOST_FRAMES, _SAMPLE_BYTES // frame_bytes), _FEWEST_FRAMES, 8 * rank)


def fit_background(
    frames: list[np.ndarray], rank: int, device: str, threads: int | None, progress: bool
) -> Background:
    """Robust PCA of some pixels gives each frame's lighting, and that gives the other pixels."""
    flat = [frame.reshape(-1) for frame in frames]
    size = frames[0].size
    rng = np.random.default_rng(0)
    most = _MOST_FITTED // len(frames)
    fitted = np.sort(rng.choice(size, most, replace=False)) if size > most else slice(None)
    matrix = np.stack([frame[fitted] for frame in flat])
    result = robust_pca(matrix, rank, device=device, threads=threads, progress=progress).result
    lighting = result.U
    pictures = result.V.T
    if size > most:

        def regress(pixels: slice) -> np.ndarray:
            return least_absolute(lighting, np.stack([frame[pixels] for frame in flat]))

        parts = chunks(size, _NUMBERS_AT_ONCE * 2 // len(frames))
        pictures = np.hstack(select_backend("cpu", threads).for_each(regress, parts))
    probes = np.sort(rng.choice(size, min(size, _PROBES), replace=False))
    return Background(pictures.copy(), np.median(lighting, axis=0), frames[0].shape, probes)


def least_absolute(design: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """X with the least ‖design X − levels‖₁, to a fraction of a level, by reweighting."""
    levels = levels.astype(np.float32)
    rank = design.shape[1]
    squares = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    weights = np.ones_like(levels)
    for _ in range(_REWEIGHTINGS):
        grams = weights.T @ squares
        sums = (weights * levels).T @ design
        if rank == 1:
            solution = (sums / np.maximum(grams, 1e-30)).T
        else:
            grams = grams.reshape(-1, rank, rank).astype(np.float64)
            grams += np.eye(rank) * (1e-6 * grams + 1e-30)  # a component may be idle
            solution = np.linalg.solve(grams, sums[..., None])[..., 0].T.astype(np.float32)
        np.subtract(levels, np.dot(design, solution), out=weights)
        np.reciprocal(np.maximum(np.abs(weights, out=weights), 0.25, out=weights), out=weights)
    return solution
