"""Frames that agree with their k-space, by steps of the gradient between which they are shrunk.

The threshold falls in each step, until points of k-space that were held out stop improving.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gnlr.applications.mri.coils import with_estimated_coils
from gnlr.applications.mri.kspace import KSpace, parts_of
from gnlr.applications.mri.shrinkage import shrink
from gnlr.backend import Array, Backend, answers_like, backend_of, device_for, select_backend
from gnlr.backend.foreign import HoldsArrays
from gnlr.backend.threads import blas_threads
from gnlr.docstrings import documented
from gnlr.errors import InputError, seeded, true_or_false
from gnlr.operators.sense import centred, checked_coils, checked_mask, uncentred
from gnlr.solvers.driver.supervisor import progress_bar

# These were chosen on simulated scans of two hearts, a brain and a phantom, all alike.
_HELD_OUT = 0.05
_FIRST_THRESHOLD = 0.005  # of the mean square of the frames
_FALL = 0.9
_MOMENTUM = 0.9
_CAUTION = 2.0  # by which the best threshold is raised for the last steps
_LAST_STEPS = 15
_COIL_ROUNDS = 3  # in which estimated coils and the frames improve each other
_PATIENCE = 6
_NOTABLE = 0.998
_MOST_STEPS = 120

_COPIES_HELD = 6
_WORK = 64  # multiplications in a step, for each number of k-space


@dataclass(frozen=True, eq=False)
class Scan(HoldsArrays):
    """The answer of `dynamic_mri`. The constructor is not public.

    Attributes
    ----------
    frames : complex array of the shape (frame, y, x)
        The images.
    coils : complex array of the shape (coil, y, x)
        The sensitivities that were given, or else estimated.
    held_out_residual : float or None
        The relative error of the points of k-space that were held out while the threshold was
        chosen, with their noise. It is None if every point was measured.

    Examples
    --------
    >>> gnlr.dynamic_mri(np.ones((3, 4, 4))).frames.shape
    (3, 4, 4)
    """

    frames: Array = field(repr=False)
    coils: Array = field(repr=False)
    held_out_residual: float | None


@documented
@answers_like("kspace", stays=True)
def dynamic_mri(
    kspace: Any,
    mask: Any = None,
    *,
    coils: Any = None,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> Scan:
    """Reconstruct the frames of a moving scan from a part of their Cartesian k-space.

    Parameters
    ----------
    kspace : array of the shape (frame, coil, y, x) or (frame, y, x)
        Centred and unitary, as in BART and SigPy. It is fitted in single precision.
    mask : array of the shape (frame, y, x), optional
        Which points were measured. By default they are those that are not zero.
    coils : array of the shape (coil, y, x), optional
        The sensitivities. By default they are estimated, and the frames' phase is then arbitrary.
    {machine}
    progress : bool, default False
        Whether to show a bar on standard error.

    Returns
    -------
    Scan
        With the attributes `frames`, `coils` and `held_out_residual`.

    Raises
    ------
    {errors}

    Examples
    --------
    >>> kspace = np.zeros((2, 4, 4))
    >>> kspace[0, 2, 2] = 4
    >>> print(abs(gnlr.dynamic_mri(kspace).frames).mean().round(2))
    1.0
    """
    data_backend = backend_of(kspace)
    kspace = _with_a_coil_axis(data_backend.asarray(kspace))
    backend = select_backend(device_for(device, _WORK * kspace.size, data_backend), threads)
    xp = backend.xp
    length, count, *image = kspace.shape
    purpose = f"a scan of {length} frames of {image[0]} × {image[1]} with {count} coils"
    backend.require_memory(_COPIES_HELD * 8 * kspace.size, purpose, "use fewer frames or coils")
    rng = seeded(seed)

    values, mask, unit = _measured(backend, backend.asarray(kspace), mask)
    is_estimated = coils is None and count > 1
    if coils is None:
        coils = xp.ones((count, *image), dtype=xp.complex64) / count**0.5
    else:
        coils = uncentred(backend, backend.asarray(_matching(coils, kspace), np.complex64))

    # Each pixel is scaled by how well it is seen, so that a step of 1 suits them all.
    peak = xp.max(abs(coils))
    sizes = peak * xp.sqrt(xp.sum(abs(coils / peak) ** 2, axis=0))
    sizes = xp.where(sizes > 0, sizes, 1.0)
    measured = KSpace.of(backend, values, mask, coils / sizes)
    del values

    with blas_threads(1), progress_bar("dynamic_mri", true_or_false("progress", progress)) as show:
        if is_estimated:
            measured = with_estimated_coils(measured)
        frames, threshold, held_out_residual = _searched(measured, rng, show)
        if threshold is not None:
            frames = _settled(measured, frames, threshold)
            for _ in range(_COIL_ROUNDS if is_estimated else 0):
                measured = with_estimated_coils(measured, frames)
                frames = _settled(measured, frames, threshold)

    if is_estimated:
        coils = measured.coils
    del measured
    frames *= unit / sizes
    frames, coils = (backend.move(centred(backend, x), data_backend) for x in (frames, coils))
    return Scan(frames, coils, held_out_residual)


def _searched(
    kspace: KSpace, rng: np.random.Generator, show: Callable[[float, str], None]
) -> tuple[Array, float | None, float | None]:
    """Return frames, the threshold to go on with, and the held-out residual.

    With no threshold, nothing can improve on those frames.
    """
    backend = kspace.backend
    xp = backend.xp
    if xp.all(kspace.mask):
        return kspace.interpolated(), None, None
    lots = backend.asarray(rng.integers(256, size=kspace.mask.shape, dtype=np.uint8))
    held_out = kspace.mask & (lots < round(256 * _HELD_OUT))
    rest = replace(kspace, mask=kspace.mask & ~held_out)

    frames = rest.interpolated()
    threshold = _FIRST_THRESHOLD * float(xp.mean(abs(frames) ** 2))
    ahead = frames.copy()
    errors = []
    best = 0
    for step in range(_MOST_STEPS):
        errors.append(rest.descend(ahead, judged=held_out))
        if step <= _PATIENCE or errors[step] < _NOTABLE * errors[best]:
            best = step
        if step >= best + _PATIENCE:
            break
        frames, ahead = _advanced(backend, frames, ahead, threshold * _FALL**step)
        show(step / _MOST_STEPS, f"step {step + 1}")

    energy = _energy(kspace, held_out) or 1.0
    if errors[0] <= errors[best]:  # then nothing has beaten the start
        del frames, ahead
        return kspace.interpolated(), None, (errors[0] / energy) ** 0.5
    return frames, _CAUTION * threshold * _FALL**best, (errors[best] / energy) ** 0.5


def _settled(kspace: KSpace, frames: Array, threshold: float) -> Array:
    """Go on with all the measured points. The given frames are written over."""
    ahead = frames.copy()
    for _ in range(_LAST_STEPS):
        kspace.descend(ahead)
        frames, ahead = _advanced(kspace.backend, frames, ahead, threshold)
    return frames


def _advanced(backend: Backend, last: Array, ahead: Array, threshold: float) -> tuple[Array, Array]:
    """Return the next frames, and the point that momentum carries them to, in the given arrays."""
    shrink(backend, ahead, threshold)

    def carry(part: slice) -> None:
        last[part] = ahead[part] + _MOMENTUM * (ahead[part] - last[part])

    backend.for_each(carry, parts_of(backend, len(last), last.size // len(last)))
    return ahead, last


def _energy(kspace: KSpace, points: Array) -> float:
    xp = kspace.backend.xp
    pairs = zip(kspace.values, points, strict=True)
    return float(sum(xp.sum(abs(frame * chosen) ** 2) for frame, chosen in pairs))


def _with_a_coil_axis(kspace: Array) -> Array:
    if kspace.ndim not in (3, 4) or not kspace.size or kspace.dtype.kind not in "iufc":
        raise InputError(
            "kspace must have numbers, in the shape (frame, coil, y, x) or (frame, y, x), not "
            f"{kspace.dtype} in the shape {kspace.shape}"
        )
    return kspace[:, None, :, :] if kspace.ndim == 3 else kspace


def _matching(coils: Any, kspace: Array) -> Array:
    coils = checked_coils(coils, kspace.shape[2:])
    if coils.shape[0] != kspace.shape[1]:
        raise InputError(
            f"there are {coils.shape[0]} coils, but kspace has {kspace.shape[1]}, if its shape is "
            "(frame, coil, y, x)"
        )
    return coils


def _measured(backend: Backend, kspace: Array, mask: Any) -> tuple[Array, Array, float]:
    """Check k-space and its mask, and move their origin to the corner.

    The values are divided by the largest, which is returned too, and are 0 outside the mask.
    """
    xp = backend.xp
    shape = kspace.shape[0], *kspace.shape[2:]
    if mask is None:
        mask = xp.any(kspace != 0, axis=1)
    mask = backend.asarray(checked_mask(mask))
    if mask.shape != shape:
        raise InputError(f"mask must have the shape {shape}, as kspace shows, not {mask.shape}")
    mask = mask[:, None, :, :]
    values = xp.where(mask, kspace, 0)

    peaks = backend.to_host(xp.max(abs(values), axis=(0, 1)))
    if not np.isfinite(peaks).all():
        raise InputError("kspace must be finite wherever it was measured; give a mask, or zeros")
    if not peaks.any():
        raise InputError("kspace is empty: every point is zero, or outside the mask")
    _require_centred(peaks)
    unit = float(peaks.max())
    values = xp.astype(values / unit, xp.complex64, copy=False)
    return uncentred(backend, values), uncentred(backend, mask), unit


def _require_centred(peaks: np.ndarray) -> None:
    """`peaks` has the largest size of each point of k-space. An image has most near the origin."""
    for axis, name in enumerate("yx"):
        profile = peaks.max(axis=1 - axis)
        offsets = abs(np.arange(len(profile)) - len(profile) // 2) / len(profile)
        if len(profile) >= 8 and profile[offsets > 0.4].max() > 3 * profile[offsets < 0.25].max():
            raise InputError(
                f"kspace is not centred, since its largest values lie at the ends of {name}; pass "
                "it, and any mask, through np.fft.fftshift(..., axes=(-2, -1))"
            )
