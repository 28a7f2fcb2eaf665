"""What a moving scan is like: it has few components in time, and their images have few edges.

The frames are turned to their principal components in time. Each component's image is split into
its undecimated Haar bands, and each coefficient is multiplied by

    1 / (1 + (t / e)^¾)

where e is the energy around it, and t the threshold. That is a softened form of Wiener's gain.
"""

from functools import partial
from typing import Any

import numpy as np

from gnlr.applications.mri.kspace import parts_of
from gnlr.backend import Array, Backend

_FAINT = 0.3  # a component's mean square over the threshold, below which it is dropped whole
_MIDDLE = 3  # the weight of a coefficient's own energy, beside 1 for each neighbour along an axis
_UNSCALED = 16 * (_MIDDLE + 2) ** 2  # since neither the bands nor those energies are averaged


def shrink(backend: Backend, frames: Array, threshold: float) -> None:
    """The frames are changed in place."""
    xp = backend.xp
    count, height, width = frames.shape
    strips = parts_of(backend, height, count * width)

    def as_rows(images: Array, strip: slice) -> Array:
        return xp.reshape(images[:, strip, :], (images.shape[0], -1))

    def gram(strip: slice) -> Array:
        rows = as_rows(frames, strip)
        return rows @ xp.conj(rows).T

    def mix(weights: Array, source: Array, target: Array, strip: slice) -> None:
        target[:, strip, :] = xp.reshape(
            weights @ as_rows(source, strip), (len(weights), -1, width)
        )

    def shrink_images(part: slice) -> None:
        padded = _wrapped_round(xp, images[part])
        line = padded.shape[2]
        flat = xp.reshape(padded, (-1,))
        shrunk = _by_bands(xp, flat, _UNSCALED * threshold, strides=(line, 1), line=line)
        flat[: shrunk.shape[0]] = shrunk
        images[part] = xp.reshape(flat, padded.shape)[:, :height, :width] * (1 / 16)

    covariance = backend.to_host(sum(backend.for_each(gram, strips)))
    energies, axes = np.linalg.eigh(covariance.astype(complex))
    is_kept = energies >= min(_FAINT * threshold * height * width, energies[-1])
    axes = backend.asarray(axes[:, is_kept], frames.dtype)

    images = xp.empty((axes.shape[1], height, width), dtype=frames.dtype)
    backend.for_each(partial(mix, xp.conj(axes).T, frames, images), strips)
    backend.for_each(shrink_images, parts_of(backend, len(images), height * width))
    backend.for_each(partial(mix, axes, images, frames), strips)


def _wrapped_round(xp: Any, images: Array) -> Array:
    """Add two pixels at each edge, from the opposite one, since a scan's images are periodic."""
    for axis in (1, 2):
        side = images.shape[axis]
        images = xp.take(images, xp.arange(-2, side + 2) % side, axis=axis)
    return images


def _by_bands(
    xp: Any, pixels: Array, threshold: float, strides: tuple[int, ...], line: int
) -> Array:
    """Split into sums and differences at the first of these strides, and join them when shrunk.

    The pixels lie end to end, so that a neighbour is a view. Each step uses up some padding.
    """
    if not strides:
        return pixels[line + 1 : -line - 1] * _gains(xp, pixels, threshold, line)
    stride = strides[0]
    later = pixels[stride:]
    earlier = pixels[:-stride]
    sums = _by_bands(xp, later + earlier, threshold, strides[1:], line)
    differences = _by_bands(xp, later - earlier, threshold, strides[1:], line)
    joined = sums[:-stride] + differences[:-stride]
    joined += sums[stride:]
    joined -= differences[stride:]
    return joined


def _gains(xp: Any, band: Array, threshold: float, line: int) -> Array:
    energy = abs(band) ** 2
    for stride in (line, 1):
        energy = energy[: -2 * stride] + _MIDDLE * energy[stride:-stride] + energy[2 * stride :]
    root = xp.sqrt(energy)
    power = root * xp.sqrt(root)  # which is quicker than a general one
    return power / (power + threshold**0.75)
