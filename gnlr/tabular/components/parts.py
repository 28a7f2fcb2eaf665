"""Non-negative parts, of which each row of a table is a sum."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, Rescaled, device_for, on_host, select_backend
from gnlr.backend.threads import blas_threads, thread_count
from gnlr.completion.complete import complete
from gnlr.completion.likelihoods.nonnegative import dips_by_noise
from gnlr.errors import InputError, one_of, seeded, whole_number
from gnlr.operators.matrix import AnyMatrix
from gnlr.solvers import hals
from gnlr.solvers.driver.supervisor import checked_limits, supervise
from gnlr.solvers.parts import nonnegative
from gnlr.solvers.parts.nonnegative import COUNT_PRIOR
from gnlr.solvers.parts.starts import normal_numbers
from gnlr.solvers.parts.subspace import SPARE_VECTORS, subspace_iteration
from gnlr.solvers.side import Side
from gnlr.tabular.components.counting import counted
from gnlr.tabular.components.gaps import modelled_gaps
from gnlr.tabular.components.spectrum import spectrum_of
from gnlr.tabular.components.tables import (
    columns_of,
    filled_columns,
    has_gaps,
    is_sparse,
    scaled,
    stored,
    table_backend,
    with_columns,
    without_nan,
)

# Chosen by trial on the three MovieLens sets, the digits, and synthetic spectra and counts.
WHOLE_NONNEGATIVE_TOL = 2e-5  # if no cell is missing

_FAINT = 4.0  # a value that is so many times below the one before, and this near the noise
_SWEEPS = 200  # for new rows
_FACTORS_HELD = 16


class Parts(NamedTuple):
    """Pickles hold these fields by name, so to change them takes a migration."""

    components: np.ndarray  # a row each, of length 1, the strongest first
    likelihood: str
    unit: float  # of the scores and the values, in the next two
    typical: np.ndarray  # one row of scores, to which those of a row with gaps are pulled
    ridge: np.ndarray  # and how hard, for the normal likelihood
    is_used: np.ndarray | None = None  # of each column, if any was left out

    def scores(self, table: Any, threads: int | None) -> Array:
        if self.is_used is not None:
            used = self._replace(components=self.components[:, self.is_used], is_used=None)
            return used.scores(columns_of(table, self.is_used), threads)
        if self.likelihood == "counts":
            require_nonnegative(table, self.likelihood)
        backend = table_backend(table, threads)
        xp = backend.xp
        V = backend.asarray(self.components.T, np.float64)
        scores = xp.tile(backend.asarray(self.typical), (table.shape[0], 1))
        is_gappy = xp.zeros(len(scores), dtype=xp.bool)
        if has_gaps(table):
            is_gappy = xp.any(xp.isnan(table), axis=1)
        with blas_threads(1):
            for chosen, find in ((~is_gappy, self._of_whole), (is_gappy, self._of_gappy)):
                if xp.any(chosen):
                    rows = table if xp.all(chosen) else table[chosen]
                    rows = rows.astype(np.float64) / self.unit
                    scores[chosen] = find(backend, rows, V, scores[chosen])
        return xp.astype(self.unit * scores, table.dtype)

    def _of_whole(self, backend: Backend, table: Any, V: Array, start: Array) -> Array:
        if self.likelihood == "counts":
            return self._of_counts(_side(backend, table), V, start, is_whole=True)
        gram = V.T @ V
        rhs = backend.asarray(table @ V)
        inverse = backend.asarray(np.linalg.pinv(on_host(gram), 1e-10, hermitian=True))
        return backend.descend_shared(gram, rhs, backend.xp.maximum(rhs @ inverse, 0.0), _SWEEPS)

    def _of_gappy(self, backend: Backend, table: Any, V: Array, start: Array) -> Array:
        rows = _side(backend, table, ~backend.xp.isnan(table))
        if self.likelihood == "counts":
            return self._of_counts(rows, V, start, is_whole=False)
        ridge = backend.asarray(self.ridge)
        typical = backend.asarray(self.typical)
        return nonnegative.descend_rows(rows, start, V, ridge, typical, _SWEEPS)[0]

    def _of_counts(self, rows: Side, V: Array, start: Array, is_whole: bool) -> Array:
        shape = 0.0 if is_whole else COUNT_PRIOR / self.unit
        typical = rows.backend.asarray(self.typical)
        return nonnegative.rows_of_counts(rows, start, V, is_whole, shape, typical)


class FittedParts(NamedTuple):
    parts: Parts
    scores: Array
    error: float  # the root of the squared error, or of the deviance, over the known cells
    iterations: int


def require_nonnegative(table: Any, likelihood: str) -> None:
    least = _extreme(table, "min")
    if least >= 0:
        return
    values = without_nan(stored(table)).reshape(-1)
    if likelihood == "counts" or not dips_by_noise(table_backend(table), values):
        raise InputError(f"Negative values in data, such as {least:g}, cannot be sums of parts")


def _extreme(table: Any, which: str) -> float:
    """Find the least or the greatest value, with any gaps taken for 0."""
    values = without_nan(table) if has_gaps(table) else stored(table)
    return float(getattr(table_backend(table).xp, which)(values)) if values.size else 0.0


def nonnegative_parts(
    table: Any,
    count: Any,
    likelihood: str,
    tol: Any,
    max_iter: Any,
    machine: dict[str, Any],
    is_id: Any = False,
) -> FittedParts:
    """Columns that are empty, or that `is_id` marks, are left out."""
    is_used = filled_columns(table) & ~np.asarray(is_id)
    if not is_used.all():
        table = columns_of(table, is_used)
        found = nonnegative_parts(table, count, likelihood, tol, max_iter, machine)
        components = with_columns(found.parts.components, is_used, 0)
        return found._replace(parts=found.parts._replace(components=components, is_used=is_used))

    backend = table_backend(table)
    xp = backend.xp
    one_of("likelihood", likelihood, ("normal", "counts"))
    require_nonnegative(table, likelihood)
    unit = _extreme(table, "max") or 1.0
    if isinstance(count, str) and count == "auto":
        count = _count(table / unit, likelihood, machine)
    count = whole_number("n_components, unless it is 'auto',", count, 1)

    is_gappy = has_gaps(table)
    if is_gappy:
        limits = {"tol": tol, "max_iter": max_iter}
        model = complete(table, count, nonnegative=True, likelihood=likelihood, **limits, **machine)
        U = model.result.U / unit
        V = model.result.V
        iterations = model.result.iterations
    else:
        U, V, iterations, loss = _of_whole(table, unit, count, likelihood, (tol, max_iter), machine)

    # Each part gets the length 1, and the strongest comes first.
    lengths = xp.linalg.vector_norm(V, axis=0)
    U = U * lengths
    V = V / xp.where(lengths > 0, lengths, 1.0)
    order = xp.argsort(-xp.linalg.vector_norm(U, axis=0), stable=True)
    U = xp.astype(xp.take(U, order, axis=1), xp.float64)
    V = xp.take(V, order, axis=1)

    cells = math.prod(table.shape)
    if is_gappy:
        loss = _loss(table / unit, U @ V.T, likelihood)
        cells = int(xp.count_nonzero(~xp.isnan(table)))
    typical, spread = backend.fetch(xp.mean(U, axis=0), xp.var(U, axis=0))
    typical = typical[None, :] + 1e-12
    ridge = max(2 * loss / cells, 1e-12) / (spread + 1e-3 * typical**2)
    components = np.ascontiguousarray(on_host(V).T, table.dtype)
    parts = Parts(components, likelihood, unit, typical, ridge)

    if is_gappy:
        scores = parts.scores(table, machine["threads"])
        loss = _loss(table / unit, scores / unit @ V.T, likelihood)
    else:
        scores = xp.astype(unit * U, table.dtype)
    error = float(2 * loss) ** 0.5 * (unit**0.5 if likelihood == "counts" else unit)
    return FittedParts(parts, scores, error, iterations)


def _count(table: Any, likelihood: str, machine: dict[str, Any]) -> int:
    """Counts are first scaled so that their noise is even.

    Noise that is cut off at 0 has a mean, which shows as further components, but faint ones.
    """
    backend = table_backend(table)
    if likelihood == "counts":
        means = (_means(table, axis) for axis in (1, 0))
        by_row, by_column = (backend.xp.where(each > 0, each, 1.0) ** -0.5 for each in means)
        table = scaled(table, by_row, by_column)
    known_share = 1.0
    if has_gaps(table):
        _, _, table, known_share = modelled_gaps(table, 0, machine)
    values, edge = counted(spectrum_of(table, False, machine), machine["seed"], known_share)
    (faint,) = np.nonzero((_FAINT * values[1:] < values[:-1]) & (values[1:] < _FAINT * edge))
    return int(faint[0]) + 1 if len(faint) else len(values)


def _means(table: Any, axis: int) -> Array:
    """Average the known cells along an axis."""
    if is_sparse(table):
        return np.asarray(table.mean(axis)).ravel()
    xp = table_backend(table).xp
    counts = xp.sum(xp.astype(~xp.isnan(table), table.dtype), axis=axis)
    return xp.sum(without_nan(table), axis=axis) / xp.maximum(counts, 1.0)


def _of_whole(
    table: Any,
    unit: float,
    count: int,
    likelihood: str,
    stops: tuple[Any, Any],
    machine: dict[str, Any],
) -> tuple[Array, Array, int, float]:
    """Return both factors of table / unit where it lies, the number of sweeps, and the loss."""
    origin = table_backend(table)
    device = device_for(machine["device"], count * stored(table).size, origin)
    threads = machine["threads"]
    backend = select_backend(device, threads)
    rng = seeded(machine["seed"])
    limits = checked_limits(*stops, WHOLE_NONNEGATIVE_TOL, hals.HALSSolver.traits.max_iter)
    needed = 16 * stored(table).size + 8 * _FACTORS_HELD * count * sum(table.shape)
    backend.require_memory(needed, f"{count} parts of this table", "ask for fewer")
    original = table
    table = _in_single_precision(table, unit)
    energy = float(origin.squared_norm(stored(table)))
    is_dense = likelihood == "normal" and not is_sparse(table)
    with blas_threads(thread_count(threads) if is_dense else 1):
        matrix = AnyMatrix("X", table, check_finite=False).products(backend, np.float32)
        halves: nonnegative.Halves = nonnegative.WholeSquares(backend, energy / 2, matrix)
        if likelihood == "counts":
            rows = _side(backend, table)
            halves = nonnegative.Counts(
                backend, float(table.sum()), (rows, rows.transposed()), True
            )

        def begin() -> hals.HALSState:
            block = normal_numbers(rng, (table.shape[1], count + SPARE_VECTORS), False)
            signed = subspace_iteration(backend, matrix, backend.asarray(block), passes=2)
            return hals.begin(
                nonnegative.nonnegative_start(backend, signed.factors(backend, count))
            )

        steps = begin, partial(hals.advance, halves), limits, lambda run: run
        run = supervise("non-negative als", backend, *steps, None, False)
    U, V = run.state.factors.map(lambda factor: backend.move(factor, origin))
    loss = max(run.state.objective, 0.0)
    if is_dense and loss < 1e-3 * energy:  # it was a difference of large sums
        loss = _loss(original / unit, U @ V.T, likelihood)
    return U, V, len(run.history), loss


def _in_single_precision(table: Any, unit: float) -> Any:
    if is_sparse(table):
        return type(table)(
            (_in_single_precision(table.data, unit), table.indices, table.indptr), table.shape
        )
    if table_backend(table).is_device:
        return (table / unit).astype(np.float32)
    return np.divide(table, unit, np.empty(table.shape, np.float32), casting="same_kind")


def _side(backend: Backend, table: Any, known: Array | None = None) -> Side:
    """Gather the known cells of a table or, if it has no gaps, those that are not zero."""
    if is_sparse(table):
        offsets = table.indptr
        columns = table.indices
        values = table.data
    else:
        xp = table_backend(table).xp
        if known is None:
            known = table != 0
        offsets = xp.cumulative_sum(xp.sum(known, axis=1), include_initial=True)
        columns = xp.nonzero(known)[1]
        values = table[known]
    pattern = Pattern(offsets.astype(np.int64), columns.astype(np.int32), table.shape)
    return Side(
        backend, backend.place(pattern), Rescaled(backend.asarray(values)), None, table.dtype
    )


def _loss(table: Array, fitted: Array, likelihood: str) -> float:
    xp = table_backend(table).xp
    if likelihood == "normal":
        terms = (table - fitted) ** 2 / 2
    else:
        logarithms = xp.log(xp.maximum(table, 1e-30) / xp.maximum(fitted, 1e-30))
        terms = table * logarithms - table + fitted
    return max(float(xp.sum(without_nan(terms), dtype=xp.float64)), 0.0)
