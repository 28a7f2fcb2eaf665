"""How many components stand out of the noise."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import on_host
from gnlr.completion.complete import complete
from gnlr.errors import warn
from gnlr.solvers.svd import svd
from gnlr.tabular.components.tables import has_gaps, is_sparse, table_backend

_FIRST = 16
_MOST = 256
_MARGIN = 3.0  # in the scale on which the largest singular value of noise varies
_EVEN = 1.3  # the ratio of variances within which noise is, apart from chance
_MOST_CELLS = 500_000  # of a tall table, that trial fits use
_ROUNDINGS = 100


class Spectrum(NamedTuple):
    values: np.ndarray  # the singular values that stand out, and always one
    edge: float  # the largest that the noise alone would give


def spectrum_of(table: Any, energy: float, center: bool, machine: dict[str, Any]) -> Spectrum:
    """`energy` is the sum of the squares, about the means if it is to be centred. A dense table
    must be centred already."""
    if has_gaps(table):
        return _by_completion(table, center, machine)
    rows = table.shape[0] - center
    columns = table.shape[1]
    count = _FIRST
    most = min(rows, columns) - 1
    floor = _ROUNDINGS * np.finfo(table.dtype).eps * energy
    while True:
        count = max(min(count, most, _MOST), 1)
        _, values, axes = svd(table, count, center=center, **machine)
        values = on_host(values).astype(np.float64)
        axes = on_host(axes)
        edges = _edges(np.maximum(energy - np.cumsum(values**2), floor), rows, columns)
        found = 1 + int(np.flatnonzero(values > edges).max(initial=0))
        if not is_sparse(table) and _is_uneven(table, values[:found], axes[:found], floor):
            return _by_completion(table, center, machine)
        if count >= most or (found < count and _is_flat(values[found:], edges[found:])):
            break
        if count == _MOST:
            warn(f"at least {found} components stand out; for more than {_MOST}, give their number")
            break
        count *= 2
    return Spectrum(values[:found], float(edges[found - 1]))


def _edges(left: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """For each value, if all that follow it are noise (Marchenko and Pastur; Johnstone 2001)."""
    m, n = (np.maximum(side - np.arange(len(left)), 2) for side in (rows, columns))
    reach = m**0.5 + n**0.5
    squares = reach**2 + _MARGIN * reach * (m**-0.5 + n**-0.5) ** (1 / 3)
    return np.sqrt(squares * left / ((m - 1) * (n - 1)))


def _is_flat(values: np.ndarray, edges: np.ndarray) -> bool:
    """Weak values may pass for noise only because many more are yet to come."""
    return len(values) > 2 or bool(values[-1] < edges[-1] / 2)


def _is_uneven(table: np.ndarray, values: np.ndarray, axes: np.ndarray, floor: float) -> bool:
    """Whether the columns differ in the noise that is left, so that theory has no edge for it."""
    squares = table_backend(table).total(table, axis=0, of=lambda x: x * x)
    left = on_host(squares) - values**2 @ axes**2
    low, high = np.quantile(left / np.maximum(1 - np.sum(axes**2, axis=0), 1e-3), [0.1, 0.9])
    return bool(high > max(low * (_EVEN + 8 / len(table) ** 0.5), floor))


def _by_completion(table: np.ndarray, center: bool, machine: dict[str, Any]) -> Spectrum:
    """The rank that best predicts cells which are held out."""
    step = max(min(table.size // _MOST_CELLS, len(table) // table.shape[1]), 1)
    table = on_host(table[::step])
    known = ~np.isnan(table)
    rows, columns = table.shape
    with warnings.catch_warnings(action="ignore"):  # it is only a trial
        model = complete(table, "auto", likelihood="normal", biases=False, **machine)
    # The means of the known cells are a little off, and that is no component.
    factors = model.result.U - center * model.result.U.mean(axis=0), model.result.V
    U, V = (np.asarray(np.linalg.qr(factor, mode="r")) for factor in factors)
    freedom = max(known.sum() - len(U) * (rows + columns - len(U)), 1)
    noise = np.sum((model.to_dense() - table)[known] ** 2, dtype=np.float64) / freedom
    edge = (noise / known.mean()) ** 0.5 * (rows**0.5 + columns**0.5)
    values = np.linalg.svd(U @ V.T, compute_uv=False)
    edge = max(edge, (_ROUNDINGS * np.finfo(table.dtype).eps) ** 0.5 * values[0])
    return Spectrum(values[: max(np.count_nonzero(values > edge / 2), 1)], float(edge))
