"""Principal components. With gaps, they are those of the table as a normal model completes it."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, chunks
from gnlr.errors import InputError, seeded, true_or_false
from gnlr.tabular.components.counting import counted
from gnlr.tabular.components.gaps import modelled_gaps
from gnlr.tabular.components.spectrum import Spectrum, spectrum_of
from gnlr.tabular.components.tables import (
    columns_of,
    filled_columns,
    is_sparse,
    require_no_infinity,
    table_backend,
    with_columns,
)
from gnlr.tabular.imputation.normal import NormalModel

_AT_ONCE = 1 << 22  # numbers
_SCORED_AT_ONCE = 1 << 17  # numbers
_LEAST_NOISE = 1e-9  # as a share of the first variance


class Principal(NamedTuple):
    """Pickles hold these fields by name, so to change them takes a migration."""

    mean: np.ndarray  # NaN for a column that was left out
    scale: np.ndarray
    components: np.ndarray  # a row each
    variances: np.ndarray
    total: float  # of the variances of the scaled columns
    noise: float  # the mean variance of the components that are left out
    filler: dict[str, Any]  # the fields of the `NormalModel` that fills gaps

    def scores(self, table: Any, threads: int | None) -> Array:
        backend = table_backend(table, threads)
        is_used = ~np.isnan(self.mean)
        table = columns_of(table, is_used)
        axes = (self.components / self.scale).T[is_used]
        if is_sparse(table):
            return np.asarray(table @ axes - self.mean[is_used] @ axes, table.dtype)
        mean, axes = (backend.asarray(x, table.dtype) for x in (self.mean[is_used], axes))

        def projected(rows: Array) -> Array:
            parts = chunks(len(rows), _SCORED_AT_ONCE * (1 + 255 * backend.is_device) // len(mean))
            with np.errstate(invalid="ignore"):
                return backend.xp.concat(backend.for_each(lambda k: (rows[k] - mean) @ axes, parts))

        scores = projected(table)
        if backend.xp.all(backend.xp.isfinite(scores)):
            return scores
        require_no_infinity(table)
        return projected(NormalModel(**self.filler).fill(table, threads))

    def log_likelihoods(self, table: Any) -> np.ndarray:
        """Of each row's known cells, if the rest of the variance is even noise."""
        W = self.components.T * np.sqrt(np.maximum(self.variances - self.noise, 0), dtype=float)
        noise = max(self.noise, _LEAST_NOISE * float(self.variances[0])) or 1.0
        found = []
        for part in chunks(table.shape[0], _AT_ONCE // W.size):
            rows = table[part].toarray() if is_sparse(table) else table[part]
            known = ~np.isnan(rows + self.mean)
            rows = np.nan_to_num((rows - self.mean.astype(float)) / self.scale)
            grams = (W.T * (known[:1] if known.all() else known)[:, None]) @ W / noise + np.eye(
                W.shape[1]
            )
            scores = np.linalg.solve(grams, (rows @ W / noise)[..., None])[..., 0]
            squares = np.sum((known * (rows - scores @ W.T)) ** 2, 1) / noise + np.sum(scores**2, 1)
            spreads = known @ np.log(2 * np.pi * noise * self.scale.astype(float) ** 2)
            found.append(-(squares + spreads + np.linalg.slogdet(grams)[1]) / 2)
        return np.concat(found)


def principal_components(
    table: Any, wanted: Any, scale: bool, machine: dict[str, Any], is_id: Any = False
) -> Principal:
    """`wanted` is a number of them, a share of the variance, "auto", or None for all.

    Columns that are empty, or that `is_id` marks, are left out.
    """
    rows, columns = table.shape
    if rows < 2:
        raise InputError(f"variances need at least two rows, but n_samples={rows}")
    _check(wanted, min(rows, columns))
    seeded(machine["seed"])
    spectrum = spectrum_of(table, True, machine)
    is_whole = bool(np.isfinite(spectrum.mean).all())
    if not is_whole:
        require_no_infinity(table)
    is_used = (np.ones(columns, bool) if is_whole else filled_columns(table)) & ~np.asarray(is_id)
    if not is_used.all():
        found = principal_components(columns_of(table, is_used), wanted, scale, machine)
        return _widened(found, is_used)

    gaps = None
    if not is_whole:
        count = int(wanted) if isinstance(wanted, numbers.Integral) else 0
        gaps = modelled_gaps(table, count, machine)
        spectrum = spectrum_of(gaps.model.fill(table, machine["threads"]), True, machine)
    spreads = spectrum.spreads if gaps is None else gaps.model.spreads
    units = np.where(spreads > 0, spreads, 1) if true_or_false("scale", scale) else np.ones(columns)
    peak = float((spreads / units).max()) or 1.0  # so that no square overflows
    spectrum.units = units * peak
    if wanted == "auto":
        judged = spectrum if gaps is None else spectrum_of(gaps.drawn, True, machine)
        judged.units = spectrum.units
        wanted = len(counted(judged, machine["seed"], gaps.known_share if gaps else 1.0).values)
    if gaps:
        spectrum.with_rows(gaps.doubts)

    squares, components = _leading(spectrum, wanted)
    left_out = min(rows, columns) - len(squares)
    noise = max(spectrum.total - squares.sum(), 0) / left_out if left_out else 0.0
    variances, total, noise = (x / (rows - 1) for x in (squares, spectrum.total, noise))
    if gaps:
        filler = gaps.model
    else:
        filler = _model_of_components(spectrum.mean, spectrum.units, components, variances, noise)
    with np.errstate(over="ignore"):
        variances, total, noise = (x * peak * peak for x in (variances, total, noise))
    limit = float(np.finfo(table.dtype).max) ** 0.8
    if total == 0 or 1 / limit < total < limit:
        variances = variances.astype(table.dtype)
    mean, units, components = (
        np.asarray(x, table.dtype) for x in (spectrum.mean, units, components)
    )
    return Principal(mean, units, components, variances, total, noise, filler._asdict())


def _widened(found: Principal, is_used: np.ndarray) -> Principal:
    return found._replace(
        mean=with_columns(found.mean, is_used, np.nan),
        scale=with_columns(found.scale, is_used, 1),
        components=with_columns(found.components, is_used, 0),
    )


def _check(wanted: Any, most: int) -> None:
    is_count = isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool)
    is_share = isinstance(wanted, float | np.floating) and 0 < wanted < 1
    if not (is_share or wanted in ("auto", None) or (is_count and 1 <= wanted <= most)):
        raise InputError(
            f"n_components must be 'auto', a share of the variance, or from 1 to {most}, which is "
            f"the smaller side, not {wanted!r}"
        )


def _leading(spectrum: Spectrum, wanted: Any) -> tuple[np.ndarray, np.ndarray]:
    most = min(spectrum.shape)
    if not isinstance(wanted, float | np.floating):
        return spectrum.leading(int(wanted or most))
    count = 16
    squares, components = spectrum.leading(min(count, most))
    while squares.sum() <= wanted * spectrum.total and count < most:
        count *= 4
        squares, components = spectrum.leading(min(count, most))
    count = int(np.searchsorted(np.cumsum(squares), wanted * spectrum.total, "right")) + 1
    return squares[:count], components[:count]


def _model_of_components(
    mean: np.ndarray, units: np.ndarray, components: np.ndarray, variances: np.ndarray, noise: float
) -> NormalModel:
    """Probabilistic PCA (Tipping and Bishop 1999), for new rows that have gaps."""
    loadings = components.T * np.sqrt(np.maximum(variances - noise, 0))
    noise = max(noise, _LEAST_NOISE * variances[0]) or 1.0
    return NormalModel(mean, units, np.ascontiguousarray(loadings), np.zeros(len(mean)), noise)
