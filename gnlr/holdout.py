"""Which cells to hold out. Each answer is a mask, the same however many processes share them."""

import numbers

import numpy as np

from gnlr.backend import Array, Backend, Pattern, on_host, sorted_set
from gnlr.errors import InputError, seeded

_SPLIT_AT_ONCE = 1 << 20
_SHARE = 0.15  # of the cells of a judged row, or of the rows of a table
_LONGEST_BLOCK = 48  # of ordered rows


def share_of_cells(backend: Backend, length: int, fraction: float, seed: int) -> Array:
    """Drawn at random. `length` is the number of this process's cells."""
    first, size = backend.span(length)
    _count_held_out(fraction, size)
    own = slice(first, first + length)
    return backend.asarray(_drawn(float(fraction), seeded(seed), size, own))


def share_of_rows(backend: Backend, pattern: Pattern, fraction: float, seed: int) -> Array:
    """All the cells of some rows, which are drawn from those that have any."""
    counts = on_host(pattern.counts)
    counts = counts[counts > 0]
    first, size = backend.span(len(counts))
    _count_held_out(fraction, size, "rows")
    is_chosen = _drawn(float(fraction), seeded(seed), size, slice(first, first + len(counts)))
    return backend.asarray(is_chosen.repeat(counts))


def first_of_each_row(backend: Backend, pattern: Pattern, times: Array, share: float) -> Array:
    """This share of each row's cells, rounded up. They are the earliest, or else any."""
    counts = on_host(pattern.counts)
    first, size = backend.span(pattern.size)
    lots = seeded(0).permutation(size)[first : first + pattern.size]
    keys = [lots] if times is None else [lots, on_host(times)[:]]
    order = np.lexsort([*keys, np.arange(len(counts)).repeat(counts)])
    ends = np.cumsum(counts) - np.floor((1 - share) * counts + 1e-9)
    mask = np.empty(pattern.size, bool)
    mask[order] = np.arange(pattern.size) < ends.repeat(counts)
    return backend.asarray(mask)


def latest_share(backend: Backend, times: Array, fraction: float) -> Array:
    """Of the entries whose time is on the border, it has the last ones."""
    first, size = backend.span(len(times))
    count = _count_held_out(fraction, size)
    everyones = on_host(backend.allgather(times[:]))
    border = np.partition(everyones, -count)[-count]
    mask = everyones > border
    mask[np.flatnonzero(everyones == border)[mask.sum() - count :]] = True
    return backend.asarray(mask[first : first + len(times)])


def last_of_each_row(backend: Backend, pattern: Pattern, times: Array, seed: int) -> Array:
    """Of rows that have several entries. Chance decides among those of one moment."""
    counts = on_host(pattern.counts)
    moments = on_host(times)[:]
    first, size = backend.span(pattern.size)
    counts = counts[counts > 0]

    def is_highest(keys: np.ndarray) -> np.ndarray:
        return keys == np.repeat(np.maximum.reduceat(keys, np.cumsum(counts) - counts), counts)

    lots = seeded(seed).permutation(size)[first : first + pattern.size]
    mask = is_highest(np.where(is_highest(moments), lots, -1))
    return backend.asarray(mask & np.repeat(counts > 1, counts))


def cells_of_some_rows(backend: Backend, pattern: Pattern, judged: float, seed: int) -> Array:
    """Some cells of about `judged` rows, from one random number for each row and column."""
    rng = np.random.default_rng(seed)
    rows = backend.count(pattern.shape[0])
    share = judged / backend.count(backend.xp.count_nonzero(pattern.counts))
    left = rng.uniform(1, 1000, (rows, 1)) * (rng.random((rows, 1)) < share)
    right = backend.asarray(rng.uniform(1, 1000, (pattern.shape[1], 1)))
    left = backend.asarray(left[backend.own_rows(0)])
    products = backend.local.sampled_product(pattern, left, right, False)
    products %= 1
    return products > 1 - _SHARE


def like_the_gaps(
    gaps: np.ndarray, wanted: np.ndarray, ordered: bool, rng: np.random.Generator
) -> np.ndarray:
    """Some rows get the gaps of others, so that gaps which come together or in runs do so here."""
    length = len(gaps)
    hidden = np.zeros_like(gaps)
    block = min(max(length // 100, 1), _LONGEST_BLOCK) if ordered else 1
    targets = rng.permutation(length // block)[: int(np.ceil(_SHARE * (length // block)))] * block
    columns = np.resize(rng.permutation(np.flatnonzero(wanted)), len(targets))
    steps = np.arange(block)
    for column in sorted_set(columns):
        these = targets[columns == column, None]
        sources = rng.choice(np.flatnonzero(gaps[:, column]), these.shape)
        hidden[these + steps] = gaps[(sources + steps - block // 2) % length]
    return hidden


def _count_held_out(fraction: float, size: int, things: str = "cells") -> int:
    if not isinstance(fraction, numbers.Real) or not 0 < float(fraction) < 1:
        raise InputError(f"the fraction to hold out must be between 0 and 1, not {fraction!r}")
    count = round(float(fraction) * size)
    if not 0 < count < size:
        raise InputError(f"holding out {fraction} of {size} {things} leaves one part empty")
    return count


def _drawn(fraction: float, rng: np.random.Generator, size: int, own: slice) -> np.ndarray:
    """A chunk of a random mask. Each block has its own numbers, so none needs another's."""
    first = own.start // _SPLIT_AT_ONCE * _SPLIT_AT_ONCE
    mask = np.zeros(own.stop - first + _SPLIT_AT_ONCE, bool)
    for start in range(first, own.stop, _SPLIT_AT_ONCE):
        stop = min(start + _SPLIT_AT_ONCE, size)
        numbers = np.random.Generator(rng.bit_generator.jumped(start // _SPLIT_AT_ONCE))  # type: ignore[attr-defined]
        count = round(fraction * stop) - round(fraction * start)
        chosen = numbers.choice(stop - start, count, replace=False, shuffle=False)
        mask[start - first + chosen] = True
    return mask[own.start - first : own.stop - first]
