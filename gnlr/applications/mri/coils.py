"""The coils' sensitivities, from the scan itself."""

from dataclasses import replace

import numpy as np

from gnlr.applications.mri.kspace import KSpace
from gnlr.backend import Array
from gnlr.operators.sense import centred, uncentred

_ROUNDS = 2
_WIDTH = 0.02  # of the blur, as a share of the field of view


def with_estimated_coils(kspace: KSpace, frames: Array | None = None) -> KSpace:
    """Find the leading eigenvector of the coils' local covariance (Walsh and others 2000).

    Each round is a step of the power method. With `frames`, it improves on the coils so far.
    """
    backend = kspace.backend
    xp = backend.xp
    images = centred(backend, _mean_images(kspace, frames))
    along_y, along_x = (backend.asarray(_blur(side), images.dtype) for side in images.shape[1:])
    covariances = [along_y @ (image * xp.conj(images)) @ along_x for image in images]

    # From the first of these starts the coils take on the object's smooth phase.
    coils = along_y @ images @ along_x if frames is None else centred(backend, kspace.coils)
    for _ in range(_ROUNDS):
        coils = xp.stack([xp.sum(row * coils, axis=0) for row in covariances])
        sizes = xp.sqrt(xp.sum(abs(coils) ** 2, axis=0))
        coils = coils / xp.where(sizes > 0, sizes, 1.0)
    return replace(kspace, coils=uncentred(backend, coils))


def _mean_images(kspace: KSpace, frames: Array | None) -> Array:
    """What each coil sees, averaged over time.

    Points are measured at different times, so motion leaves ghosts. Any `frames` take those out.
    """
    backend = kspace.backend
    xp = backend.xp
    counts = xp.maximum(xp.sum(xp.astype(kspace.mask, xp.float32), axis=0), 1.0)
    sums = xp.sum(kspace.values, axis=0)
    if frames is None:
        return backend.fft(sums / counts, kspace.axes, inverse=True)
    for frame, mask in zip(frames, kspace.mask, strict=True):
        sums -= mask * backend.fft(frame * kspace.coils, kspace.axes)
    unexplained = backend.fft(sums / counts, kspace.axes, inverse=True)
    return xp.mean(frames, axis=0) * kspace.coils + unexplained


def _blur(side: int) -> np.ndarray:
    """It does not wrap round, since a coil that is near one edge is far from the other."""
    places = np.arange(side) / side
    weights = np.exp(-(((places[:, None] - places) / _WIDTH) ** 2) / 2)
    return (weights / weights.sum(axis=1).max()).round(12)
