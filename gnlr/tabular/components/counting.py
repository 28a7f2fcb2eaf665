"""How many components stand out of the noise.

They are those that exceed their like in a table with shuffled columns (Horn 1965). But strong
components raise the shuffled ones too, and so hide weaker ones. Those count if what follows them is
plainly noise: because it is even, or because it is far below.
"""

from typing import NamedTuple

import numpy as np

from gnlr.errors import warn
from gnlr.tabular.components.spectrum import Spectrum

# These were chosen on synthetic tables, and on those that come with scikit-learn.
_MARGIN = 3.0  # in the scale on which the largest singular value of noise varies
_CLIFF = 8.0  # the ratio of a sum of squares to the next, over that in a shuffled table
_UNEVEN = 1.25  # by which the noise below a cliff may exceed its edge
_SPREAD = 1.08  # by which the second moment of even noise may exceed what theory gives
_FEWEST_EVEN = 10  # components, that can show noise to be even
_FIRST = 16
_MOST = 256
_ROUNDINGS = 100


class Count(NamedTuple):
    values: np.ndarray  # the singular values that stand out, and always one
    edge: float  # the largest that the noise alone would give


def counted(spectrum: Spectrum, seed: int, known_share: float = 1.0) -> Count:
    """If gaps were filled, the noise is that of the pairs of cells that were both known."""
    rows = spectrum.shape[0] - spectrum.center
    columns = int(np.count_nonzero(spectrum.spreads)) or 1
    size = min(rows, columns)
    shape = rows * known_share**2, columns
    inflation = _reach(*shape) / _reach(rows, columns)
    total = spectrum.total
    floor = _ROUNDINGS * spectrum.epsilon * total + 1e-300
    wanted = _FIRST
    while True:
        wanted = min(wanted, size)
        squares = np.maximum(spectrum.rough(wanted)[:size], floor / size)
        shuffled = spectrum.shuffled(wanted, np.random.default_rng(seed))[:, :size]
        edges = inflation * _edges(np.maximum(total - np.cumsum(squares), floor), rows, columns)
        found = _found(squares, np.maximum(shuffled, floor / size), edges, inflation, spectrum)
        if len(squares) == size or 2 * found < wanted:
            break
        if wanted >= _MOST:
            warn(f"at least {found} components stand out; for more, give their number")
            break
        wanted *= 2
    return Count(np.sqrt(squares[:found]), float(np.sqrt(edges[found - 1])))


def _found(
    squares: np.ndarray,
    shuffled: np.ndarray,
    edges: np.ndarray,
    inflation: float,
    spectrum: Spectrum,
) -> int:
    size = min(spectrum.shape)
    usual = shuffled.mean(axis=0)
    doubt = max(usual[:2].min() * _MARGIN / max(spectrum.shape) ** 0.5 / size ** (1 / 6) / 2, 0)
    spread = 2 * shuffled.std(axis=0) if len(shuffled) > 5 else doubt
    is_above = squares > inflation * (usual + spread)
    is_above[0] |= not spectrum.center  # since shuffling keeps the means
    found = int(np.argmin(np.append(is_above, False)))

    ratios = squares[:-1] / squares[1:] / np.maximum(usual[:-1] / usual[1:], 1)
    is_cliff = (ratios > _CLIFF) & (3 * np.arange(1, len(squares)) <= 2 * size)
    found = max(found, int(np.flatnonzero(is_cliff).max(initial=0)) + 1)

    # Everything after the first that is no higher than noise would be is then noise too.
    edges = edges * (_UNEVEN if is_cliff.any() else 1.0)
    even = int(np.argmin(np.append(squares > edges, False)))
    is_trusted = even < len(squares) and 2 * even <= size and size - even >= _FEWEST_EVEN
    if is_trusted and len(squares) > size - 2:
        rest = squares[even:]
        expected = 1 + len(rest) / (max(spectrum.shape) - even)
        is_trusted = np.mean(rest**2) < _SPREAD * inflation * expected * np.mean(rest) ** 2
    return max(found, even) if is_trusted else found


def _reach(rows: float, columns: float) -> float:
    """Find the largest variance of noise along any axis, over the mean one."""
    return float((1 + (columns / rows) ** 0.5) ** 2)


def _edges(left: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """For each square, if all that follow it are noise (Marchenko and Pastur; Johnstone 2001)."""
    m, n = (np.maximum(side - np.arange(len(left)), 2) for side in (rows, columns))
    reach = m**0.5 + n**0.5
    squares = reach**2 + _MARGIN * reach * (m**-0.5 + n**-0.5) ** (1 / 3)
    return np.asarray(squares * left / ((m - 1) * (n - 1)))
