"""Holding cells out at random, or by time."""

import numbers

import numpy as np

from gnlr.backend import on_host
from gnlr.data.cells import Cells
from gnlr.errors import InputError, one_of, seeded

_SPLIT_AT_ONCE = 1 << 20


def split_cells(
    cells: Cells,
    fraction: float,
    seed: int,
    by: str = "random",
    first: int = 0,
    size: int | None = None,
    every_time: np.ndarray | None = None,
) -> tuple[Cells, Cells]:
    """(rest, held out). The cells may be a stretch, from `first` on, of `size` in all.

    Then `every_time` has the times of them all.
    """
    if not isinstance(fraction, numbers.Real) or not 0 < float(fraction) < 1:
        raise InputError(f"the fraction to hold out must be between 0 and 1, not {fraction!r}")
    own = slice(first, first + cells.pattern.size)
    size = own.stop if size is None else size
    if not 0 < round(fraction * size) < size:
        raise InputError(f"holding out {fraction} of {size} cells leaves one part empty")
    if one_of("by", by, ("random", "time")) == "random":
        chosen = cells.home.asarray(_drawn(float(fraction), seeded(seed), size, own))
    elif cells.times is None:
        raise InputError("the data has no times to split by; read it with time=True")
    else:
        times = on_host(cells.times) if every_time is None else every_time
        chosen = cells.home.asarray(_latest(times, round(fraction * size))[own])
    held_out = cells.where(chosen)
    return cells.where(~chosen, cells.pattern.offsets - held_out.pattern.offsets), held_out


def _latest(times: np.ndarray, count: int) -> np.ndarray:
    """A mask. Of the cells whose time is on the border, it has the last ones."""
    border = np.partition(times, -count)[-count]
    mask = times > border
    mask[np.flatnonzero(times == border)[mask.sum() - count :]] = True
    return mask


def _drawn(fraction: float, rng: np.random.Generator, size: int, own: slice) -> np.ndarray:
    """A stretch of a random mask. Each block has its own numbers, so none needs another's."""
    first = own.start // _SPLIT_AT_ONCE * _SPLIT_AT_ONCE
    mask = np.zeros(own.stop - first + _SPLIT_AT_ONCE, bool)
    for start in range(first, own.stop, _SPLIT_AT_ONCE):
        stop = min(start + _SPLIT_AT_ONCE, size)
        numbers = np.random.Generator(rng.bit_generator.jumped(start // _SPLIT_AT_ONCE))  # type: ignore[attr-defined]
        count = round(fraction * stop) - round(fraction * start)
        chosen = numbers.choice(stop - start, count, replace=False, shuffle=False)
        mask[start - first + chosen] = True
    return mask[own.start - first : own.stop - first]
