"""Non-negative parts, of which each row of a table is a sum."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Backend, Pattern, Rescaled, device_for, host_backend, select_backend
from gnlr.backend.threads import blas_threads, thread_count
from gnlr.completion.complete import complete
from gnlr.errors import InputError, one_of, seeded, whole_number
from gnlr.operators.matrix import AnyMatrix
from gnlr.solvers import hals
from gnlr.solvers.driver.supervisor import checked_limits, supervise
from gnlr.solvers.parts import nonnegative
from gnlr.solvers.parts.nonnegative import COUNT_PRIOR
from gnlr.solvers.parts.starts import normal_numbers
from gnlr.solvers.parts.subspace import SPARE_VECTORS, subspace_iteration
from gnlr.solvers.problem import Factors
from gnlr.solvers.side import Side
from gnlr.tabular.components.counting import spectrum_of
from gnlr.tabular.components.tables import has_gaps, is_sparse, require_values, scaled, stored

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

    def scores(self, table: Any, threads: int | None) -> np.ndarray:
        require_nonnegative(table)
        host = host_backend(threads)
        V = np.ascontiguousarray(self.components.T, np.float64)
        found = np.tile(self.typical, (table.shape[0], 1))
        is_gappy = np.isnan(table).any(axis=1) if has_gaps(table) else np.zeros(len(found), bool)
        with blas_threads(1):
            for rows, find in ((~is_gappy, self._of_whole), (is_gappy, self._of_gappy)):
                if rows.any():
                    own = table if rows.all() else table[rows]
                    found[rows] = find(host, own.astype(np.float64) / self.unit, V, found[rows])
        return (self.unit * found).astype(table.dtype)

    def _of_whole(self, host: Backend, table: Any, V: np.ndarray, start: np.ndarray) -> np.ndarray:
        if self.likelihood == "counts":
            return self._of_counts(_side(host, table), V, start, True)
        gram = V.T @ V
        targets = np.asarray(table @ V)
        start = np.maximum(targets @ np.linalg.pinv(gram, 1e-10, hermitian=True), 0)
        return host.descend_shared(gram, targets, start, _SWEEPS)

    def _of_gappy(self, host: Backend, table: Any, V: np.ndarray, start: np.ndarray) -> np.ndarray:
        rows = _side(host, table, ~np.isnan(table))
        if self.likelihood == "counts":
            return self._of_counts(rows, V, start, False)
        return nonnegative.descend_rows(rows, start, V, self.ridge, self.typical, _SWEEPS)[0]

    def _of_counts(
        self, rows: Side, V: np.ndarray, found: np.ndarray, is_whole: bool
    ) -> np.ndarray:
        shape = 0.0 if is_whole else COUNT_PRIOR / self.unit
        return nonnegative.rows_of_counts(rows, found, V, is_whole, shape, self.typical)


class FittedParts(NamedTuple):
    parts: Parts
    scores: np.ndarray
    error: float  # the root of the squared error, or of the deviance, over the known cells
    iterations: int


def require_nonnegative(table: Any) -> None:
    least = np.fmin.reduce(stored(table), axis=None, initial=0)
    if least < 0:
        raise InputError(f"Negative values in data, such as {least:g}, cannot be sums of parts")


def nonnegative_parts(
    table: Any, count: Any, likelihood: str, tol: Any, max_iter: Any, machine: dict[str, Any]
) -> FittedParts:
    one_of("likelihood", likelihood, ("normal", "counts"))
    require_nonnegative(table)
    require_values(table)
    unit = float(np.fmax.reduce(stored(table), axis=None, initial=0)) or 1.0
    if isinstance(count, str) and count == "auto":
        count = _count(table / unit, likelihood, machine)
    count = whole_number("n_components, unless it is 'auto',", count, 1)
    is_gappy = has_gaps(table)
    if is_gappy:
        given = {"likelihood": likelihood, "tol": tol, "max_iter": max_iter} | machine
        result = complete(table, count, nonnegative=True, **given).result
        U = result.U / unit
        V = result.V
        iterations = result.iterations
        loss = 0.0
    else:
        U, V, iterations, loss = _of_whole(table, unit, count, likelihood, (tol, max_iter), machine)
    lengths = np.linalg.norm(V, axis=0)
    U = U * lengths
    V = V / np.where(lengths > 0, lengths, 1)
    order = np.argsort(-np.linalg.norm(U, axis=0), kind="stable")
    U = U[:, order].astype(np.float64)
    V = V[:, order]
    if is_gappy:
        loss = _loss(table / unit, U @ V.T, likelihood)
    noise = 2 * loss / (np.count_nonzero(~np.isnan(table)) if is_gappy else np.prod(table.shape))
    typical = U.mean(axis=0, keepdims=True) + 1e-12
    ridge = max(noise, 1e-12) / (U.var(axis=0, keepdims=True) + 1e-3 * typical**2)
    parts = Parts(np.ascontiguousarray(V.T, table.dtype), likelihood, unit, typical, ridge)
    scores = parts.scores(table, machine["threads"]) if is_gappy else (unit * U).astype(table.dtype)
    if is_gappy:
        loss = _loss(table / unit, scores / unit @ V.T, likelihood)
    error = float(2 * loss) ** 0.5 * (unit**0.5 if likelihood == "counts" else unit)
    return FittedParts(parts, scores, error, iterations)


def _count(table: Any, likelihood: str, machine: dict[str, Any]) -> int:
    """Counts are first scaled so that their noise is even. Noise that is cut off at 0 has a mean,
    which shows as further components, but faint ones."""
    if likelihood == "counts":
        means = (
            np.asarray(table.mean(axis)).ravel()
            if is_sparse(table)
            else _mean_of_known(table, axis)
            for axis in (1, 0)
        )
        by_row, by_column = (np.where(each > 0, each, 1) ** -0.5 for each in means)
        table = scaled(table, by_row, by_column)
    values, edge = spectrum_of(
        table, float(np.sum(stored(table) ** 2, dtype=float)), False, machine
    )
    (faint,) = np.nonzero((_FAINT * values[1:] < values[:-1]) & (values[1:] < _FAINT * edge))
    return int(faint[0]) + 1 if len(faint) else len(values)


def _mean_of_known(table: np.ndarray, axis: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of a row with no values
        return np.nanmean(table, axis)


def _of_whole(
    table: Any,
    unit: float,
    count: int,
    likelihood: str,
    stops: tuple[Any, Any],
    machine: dict[str, Any],
) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Both factors of table / unit, the number of sweeps, and the loss."""
    device = device_for(machine["device"], count * stored(table).size)
    threads = machine["threads"]
    backend = select_backend(device, threads)
    rng = seeded(machine["seed"])
    limits = checked_limits(*stops, WHOLE_NONNEGATIVE_TOL, hals.HALSSolver.traits.max_iter)
    needed = 16 * stored(table).size + 8 * _FACTORS_HELD * count * sum(table.shape)
    backend.require_memory(needed, f"{count} parts of this table", "ask for fewer")
    given = table
    table = _in_single_precision(table, unit)
    energy = float(host_backend().dots(stored(table))[0, 0])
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
            signed = subspace_iteration(backend, matrix, backend.asarray(block), 2)
            return hals.begin(
                nonnegative.nonnegative_start(backend, signed.factors(backend, count))
            )

        steps = begin, partial(hals.advance, halves), limits, lambda run: run
        run = supervise("non-negative als", backend, *steps, None, False)
    U, V = Factors(*map(backend.to_host, run.state.factors))
    loss = max(run.state.objective, 0.0)
    if is_dense and loss < 1e-3 * energy:  # it was a difference of large sums
        loss = _loss(given / unit, U @ V.T, likelihood)
    return U, V, len(run.history), loss


def _in_single_precision(table: Any, unit: float) -> Any:
    if is_sparse(table):
        return type(table)(
            (_in_single_precision(table.data, unit), table.indices, table.indptr), table.shape
        )
    return np.divide(table, unit, np.empty(table.shape, np.float32), casting="same_kind")


def _side(backend: Backend, table: Any, known: np.ndarray | None = None) -> Side:
    """The known cells of a table or, if it has no gaps, those that are not zero."""
    if is_sparse(table):
        offsets = table.indptr.astype(np.int64)
        columns = table.indices
        values = table.data
    else:
        if known is None:
            known = table != 0
        offsets = np.cumulative_sum(known.sum(axis=1), include_initial=True)
        columns = np.nonzero(known)[1]
        values = table[known]
    pattern = backend.place(Pattern(offsets, columns.astype(np.int32), table.shape))
    return Side(backend, pattern, Rescaled(backend.asarray(values)), None, table.dtype)


def _loss(table: np.ndarray, fitted: np.ndarray, likelihood: str) -> float:
    if likelihood == "normal":
        return float(np.nansum((table - fitted) ** 2, dtype=np.float64)) / 2
    logarithms = np.log(np.maximum(table, 1e-30) / np.maximum(fitted, 1e-30))
    return max(float(np.nansum(table * logarithms - table + fitted, dtype=np.float64)), 0.0)
