"""The measurements of a scan, on their whole grid and with the origin in the corner."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gnlr.backend import Array, Backend, chunks
from gnlr.operators.sense import IMAGE_AXES

_PARTS_OF_A_BLOCK = 64  # so that on a CPU the several arrays of one part stay in its cache


def parts_of(backend: Backend, count: int, size: int) -> list[slice]:
    """Cut so many things, each of `size` numbers, into parts to be worked on side by side."""
    numbers = backend.cache_numbers // (1 if backend.is_device else _PARTS_OF_A_BLOCK)
    return chunks(count, numbers // size)


@dataclass(frozen=True)
class KSpace:
    backend: Backend
    values: Array  # (frame, coil, y, x)
    mask: Array  # (frame, 1, y, x): the points that count
    coils: Array  # (coil, y, x), whose squares add up to at most 1 in each pixel
    axes: tuple[int, ...]  # along which the values are still frequencies

    @classmethod
    def of(cls, backend: Backend, values: Array, mask: Array, coils: Array) -> Self:
        """Most scans read out whole lines. Those are transformed back once, and not in each step.

        The values may be written over.
        """
        xp = backend.xp
        for readout, other in (IMAGE_AXES, IMAGE_AXES[::-1]):
            if xp.all(mask == xp.any(mask, axis=readout, keepdims=True)):
                for part in parts_of(backend, len(values), coils.size):
                    values[part] = backend.fft(values[part], (readout,), inverse=True)
                return cls(backend, values, mask, coils, axes=(other,))
        return cls(backend, values, mask, coils, axes=IMAGE_AXES)

    def descend(self, frames: Array, judged: Array | None = None) -> float:
        """Take a step of the gradient, in place. Return the squared error of `judged` points."""
        backend = self.backend.serial()
        xp = backend.xp

        def step(part: slice) -> Array:
            errors = backend.fft(frames[part, None] * self.coils, self.axes)
            errors -= self.values[part]
            energy = None if judged is None else xp.sum(abs(errors * judged[part]) ** 2)
            errors *= self.mask[part]
            frames[part] -= self._combined(backend, errors)
            return energy

        energies = self.backend.for_each(step, self._parts)
        return 0.0 if judged is None else float(sum(energies))

    def interpolated(self) -> Array:
        """The frames, if each point of k-space is interpolated linearly in time."""
        backend = self.backend.serial()
        xp = backend.xp
        count = self.values.shape[0]
        earlier = _last_measured(xp, self.mask)
        later = count - 1 - xp.flip(_last_measured(xp, xp.flip(self.mask, axis=0)), axis=0)
        frames = xp.empty((count, *self.coils.shape[1:]), dtype=self.values.dtype)

        def interpolate(part: slice) -> None:
            first = xp.where(earlier[part] < 0, later[part], earlier[part])
            second = xp.where(later[part] == count, first, later[part])
            is_known = first < count
            now = backend.asarray(np.r_[part][:, None, None, None], np.float32)
            share = (now - first) / xp.maximum(second - first, 1) * (second > first)
            before, after = (self._at(xp.minimum(each, count - 1)) for each in (first, second))
            kspace = (before + xp.astype(share, xp.float32) * (after - before)) * is_known
            frames[part] = self._combined(backend, kspace)

        self.backend.for_each(interpolate, self._parts)
        return frames

    @property
    def _parts(self) -> list[slice]:
        return parts_of(self.backend, len(self.values), self.coils.size)

    def _at(self, times: Array) -> Array:
        """Each point of k-space, from the frame that `times` names for it."""
        xp = self.backend.xp
        size = self.values[0].size
        points = xp.reshape(xp.arange(size, dtype=xp.int64), self.values.shape[1:])
        return xp.reshape(self.values, (-1,))[xp.astype(times, xp.int64) * size + points]

    def _combined(self, backend: Backend, kspace: Array) -> Array:
        images = backend.fft(kspace, self.axes, inverse=True)
        images *= backend.xp.conj(self.coils)
        return backend.xp.sum(images, axis=1)


def _last_measured(xp: Any, mask: Array) -> Array:
    """For each frame and point, the last frame so far in which it was measured, or −1."""
    dtype = xp.int16 if mask.shape[0] < 1 << 15 else xp.int32
    last = [xp.full(mask.shape[1:], -1, dtype=dtype)]
    for time in range(mask.shape[0]):
        last.append(xp.where(mask[time], time, last[-1]))
    return xp.stack(last[1:])
