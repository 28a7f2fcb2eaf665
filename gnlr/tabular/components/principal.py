"""Principal components. With gaps, they are those of the table as a normal model completes it."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, chunks, device_for, on_host, select_backend
from gnlr.errors import InputError, seeded, true_or_false
from gnlr.solvers.loop import Limits
from gnlr.solvers.svd import svd
from gnlr.tabular.components.counting import spectrum_of
from gnlr.tabular.components.tables import (
    has_gaps,
    is_sparse,
    require_values,
    scaled,
    table_backend,
)
from gnlr.tabular.imputation.normal import (
    TABLE_RANK,
    TABLE_TOL,
    Fitting,
    NormalModel,
    column_scales,
    fit_normal,
)

_LIMITS = Limits(TABLE_TOL, 1000)
_SMALL = 300  # cells, below which the fit averages more draws, since each has so few
_MOST_ROWS = 50_000  # that the model of the gaps is fitted to
_AT_ONCE = 1 << 22  # numbers
_LEAST_DRAWN = 100_000  # cells, so that a small table's variances do not hang on the seed
_LEAST_NOISE = 1e-9  # as a share of the first variance


class Principal(NamedTuple):
    """Pickles hold these fields by name, so to change them takes a migration."""

    mean: np.ndarray
    scale: np.ndarray
    components: np.ndarray  # a row each
    variances: np.ndarray
    total: float  # of the variances of the scaled columns
    noise: float  # the mean variance of the components that are left out
    filler: dict[str, Any]  # the fields of the `NormalModel` that fills gaps

    def scores(self, table: Any, threads: int | None) -> Array:
        backend = table_backend(table)
        if has_gaps(table):
            table = NormalModel(**self.filler).fill(table, threads)
        axes = (self.components / self.scale).T
        if is_sparse(table):
            return np.asarray(table @ axes - self.mean @ axes, table.dtype)
        scores = (table - backend.asarray(self.mean)) @ backend.asarray(axes)
        return backend.asarray(scores, table.dtype)

    def log_likelihoods(self, table: Any) -> np.ndarray:
        """Of each row's known cells, if the rest of the variance is even noise."""
        W = self.components.T * np.sqrt(np.maximum(self.variances - self.noise, 0), dtype=float)
        noise = max(self.noise, _LEAST_NOISE * float(self.variances[0])) or 1.0
        found = []
        for part in chunks(table.shape[0], _AT_ONCE // W.size):
            rows = table[part].toarray() if is_sparse(table) else table[part]
            known = ~np.isnan(rows)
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
    table: Any, wanted: Any, scale: bool, machine: dict[str, Any]
) -> Principal:
    """`wanted` is a number of them, a share of the variance, "auto", or None for all."""
    backend = table_backend(table)
    xp = backend.xp
    rows, columns = table.shape
    dtype = table.dtype
    if rows < 2:
        raise InputError(f"variances need at least two rows, but n_samples={rows}")
    _check(wanted, min(rows, columns))
    require_values(table)

    mean, spreads = _moments(table)
    units = np.where(spreads > 0, spreads, 1) if true_or_false("scale", scale) else np.ones(columns)
    peak = float((spreads / units).max()) or 1.0  # so that no square overflows
    total = float(np.sum((spreads / units / peak) ** 2)) * rows

    def standard(table: Any) -> Any:
        if not is_sparse(table):
            table = xp.astype(table - backend.asarray(mean), dtype, copy=False)
        return scaled(table, None, 1 / units / peak)

    if wanted == "auto":
        wanted = len(spectrum_of(standard(table), total, True, machine).values)

    filler = None
    doubts = None
    if has_gaps(table):
        filler, doubts = _model_of_gaps(table, wanted, machine)
        doubts = doubts / (units * peak)
        table = filler.fill(table, machine["threads"])
        mean = on_host(backend.total(table, axis=0)).astype(np.float64) / rows
    table = standard(table)
    if doubts is not None:
        total = float(backend.total(table, of=lambda x: x * x)) + float(np.sum(doubts**2))

    squares, components = _leading(table, doubts, wanted, total, machine)
    left_out = min(rows, columns) - len(squares)
    noise = max(total - squares.sum(), 0) / left_out if left_out else 0.0
    variances, total, noise = (x / (rows - 1) * peak * peak for x in (squares, total, noise))
    filler = filler or _model_of_components(
        mean, units * peak, components, variances / peak / peak, noise / peak / peak
    )
    arrays = (np.asarray(each, dtype) for each in (mean, units, components, variances))
    return Principal._make((*arrays, total, noise, filler._asdict()))


def _check(wanted: Any, most: int) -> None:
    is_count = isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool)
    is_share = isinstance(wanted, float | np.floating) and 0 < wanted < 1
    if not (is_share or wanted in ("auto", None) or (is_count and 1 <= wanted <= most)):
        raise InputError(
            f"n_components must be 'auto', a share of the variance, or from 1 to {most}, which is "
            f"the smaller side, not {wanted!r}"
        )


def _moments(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and its standard deviation."""
    if not is_sparse(table):
        return column_scales(table)[:2]
    rows, columns = table.shape
    at = table.indices
    peak = np.full(columns, np.finfo(float).tiny)
    np.maximum.at(peak, at, abs(table.data.astype(float)))
    values = table.data / peak[at]
    mean = np.bincount(at, values, columns) / rows
    squares = np.bincount(at, (values - mean[at]) ** 2, columns)
    squares += (rows - np.bincount(at, minlength=columns)) * mean**2
    return peak * mean, peak * np.sqrt(squares / rows) * (squares > 1e-28 * rows * mean**2)


def _leading(
    table: Any, doubts: np.ndarray | None, wanted: Any, total: float, machine: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squares along each component, with that which the gaps may hide; and those."""
    is_share = isinstance(wanted, float | np.floating)
    most = min(table.shape)
    count = 16 if is_share else wanted or most
    tol = 100 * np.finfo(table.dtype).eps ** 1.5
    while True:
        _, values, components = svd(
            table, min(count, most), center=is_sparse(table), tol=tol, **machine
        )
        components = on_host(components)
        squares = on_host(values).astype(np.float64) ** 2
        squares += 0 if doubts is None else np.sum((doubts @ components.T) ** 2, axis=0)
        if not is_share or squares.sum() > wanted * total or count >= most:
            break
        count *= 2
    order = np.argsort(-squares, kind="stable")
    if is_share:
        order = order[: np.searchsorted(np.cumsum(squares[order]), wanted * total, "right") + 1]
    return squares[order], components[order]


def _model_of_gaps(
    table: Array, wanted: Any, machine: dict[str, Any]
) -> tuple[NormalModel, np.ndarray]:
    """Fit a sample of the rows. Also draw rows whose Gram matrix is what the gaps may hide."""
    rank = max(TABLE_RANK, int(wanted) if isinstance(wanted, int | np.integer) else 0)
    device = device_for(machine["device"], rank * table.size)
    backend = select_backend(device, machine["threads"])
    rng = seeded(machine["seed"])
    sample = table
    if len(table) > _MOST_ROWS:
        sample = table[table_backend(table).asarray(rng.permutation(len(table))[:_MOST_ROWS])]
    sample = on_host(sample)
    limits = _LIMITS._replace(tol=_LIMITS.tol * min(sample.size / _SMALL, 1))
    model = fit_normal(sample, Fitting(backend, rank, limits, rng, progress=False))

    copies = max(_LEAST_DRAWN // sample.size, 1)
    doubts = model.doubts(np.tile(sample, (copies, 1)), seeded(machine["seed"]))
    return model, doubts * (len(table) / len(doubts)) ** 0.5


def _model_of_components(
    mean: np.ndarray, units: np.ndarray, components: np.ndarray, variances: np.ndarray, noise: float
) -> NormalModel:
    """Probabilistic PCA (Tipping and Bishop 1999), for new rows that have gaps."""
    loadings = components.T * np.sqrt(np.maximum(variances - noise, 0))
    noise = max(noise, _LEAST_NOISE * variances[0]) or 1.0
    return NormalModel(mean, units, np.ascontiguousarray(loadings), np.zeros(len(mean)), noise)
