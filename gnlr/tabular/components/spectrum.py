"""The leading principal axes of a table, and the sums of squares along them."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # whose parts load on first use

from gnlr.backend import Array, chunks, on_host
from gnlr.backend.threads import blas_threads
from gnlr.solvers.svd import svd
from gnlr.tabular.components.tables import is_sparse, scaled, table_backend
from gnlr.tabular.imputation.normal import column_scales

_WIDEST_GRAM = 1500  # columns
_CELLS_AT_ONCE = 1 << 18
_FEWEST_ROWS_AT_ONCE = 8  # for each column, so that adding up the Gram matrices costs little
_FAR = 2.0  # a mean, in deviations, from which the Gram matrix must be of centred values
_ROUGH_TOL = 1e-3
_SHUFFLED_NUMBERS = 20_000  # by which small tables are shuffled several times
_MOST_SHUFFLES = 30


class Spectrum(ABC):
    """It is that of (table − mean) / units, for any `units` that are set before it is used."""

    mean: np.ndarray
    spreads: np.ndarray  # the standard deviation of each column

    def __init__(self, table: Any, center: bool, machine: dict[str, Any]) -> None:
        self.shape: tuple[int, int] = table.shape
        self.units = np.ones(table.shape[1])
        self.center = center
        self.epsilon = float(np.finfo(table.dtype).eps)
        self._table = table
        self._machine = machine

    @property
    def total(self) -> float:
        """The sum of all the squares."""
        offsets = 0 if self.center else self.mean / self.units
        return self.shape[0] * float(np.sum((self.spreads / self.units) ** 2 + offsets**2))

    @abstractmethod
    def with_rows(self, rows: np.ndarray) -> None:
        """Add the squares of these rows, which are already centred."""

    @abstractmethod
    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Find the sums of squares, and the axes as rows."""

    @abstractmethod
    def rough(self, count: int) -> np.ndarray:
        """Find at least so many sums of squares, well enough to count by."""

    @abstractmethod
    def shuffled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Find the same for tables whose columns are unrelated, with a row for each such table."""

    @property
    def _shuffles(self) -> int:
        return min(_SHUFFLED_NUMBERS // min(self.shape) ** 2 + 1, _MOST_SHUFFLES)


def spectrum_of(table: Any, center: bool, machine: dict[str, Any]) -> Spectrum:
    """If the table has gaps or infinities, so has the `mean`, and nothing else can be used."""
    rows, columns = table.shape
    if not is_sparse(table) and columns <= min(rows, _WIDEST_GRAM):
        return _ByGram(table, center, machine)
    return _ByProducts(table, center, machine)


class _ByGram(Spectrum):
    """A tall table is read once. Numbers too large or small to square take a second pass."""

    def __init__(self, table: Array, center: bool, machine: dict[str, Any]) -> None:
        super().__init__(table, center, machine)
        rows = len(table)
        with np.errstate(all="ignore"):
            sample = on_host(table[:: rows // 64 + 1]).astype(np.float64)
            middle = sample.mean(axis=0)
            origin = None if (abs(middle) <= _FAR * sample.std(axis=0)).all() else sample[0]
            self._sizes = np.ones(table.shape[1])
            sums, gram = self._moments(origin, None)
            squares = np.diag(gram)
            limit = np.finfo(table.dtype).max ** 0.5
            varies = (sample != sample[0]).any(axis=0)
            if (
                not np.isnan(sums).any()
                and not ((squares < limit) & (squares * limit > varies)).all()
            ):
                origin, spreads, *_ = column_scales(table)
                self._sizes = np.where(spreads > 0, spreads, 1.0)
                sums, gram = self._moments(origin, self._sizes)
            self._gram = gram - np.outer(sums, sums) / rows
            self.mean = self._sizes * sums / rows + (
                0 if origin is None else origin.astype(table.dtype)
            )
            self.spreads = self._sizes * np.sqrt(np.maximum(np.diag(self._gram), 0) / rows)

    def _moments(self, origin: Any, sizes: Any) -> tuple[np.ndarray, np.ndarray]:
        table = self._table
        backend = table_backend(table, self._machine["threads"])
        origin, sizes = (
            x if x is None else backend.asarray(x, table.dtype) for x in (origin, sizes)
        )

        def moments(part: slice) -> tuple[Array, Array]:
            block = table[part] if origin is None else table[part] - origin
            block = block if sizes is None else block / sizes
            return backend.xp.ones(len(block), dtype=block.dtype) @ block, block.T @ block

        columns = table.shape[1]
        at_once = max(_CELLS_AT_ONCE // columns, _FEWEST_ROWS_AT_ONCE * columns)
        at_once *= 64 if backend.is_device else 1
        count = 1 << (len(table) // at_once).bit_length()  # so that threads get equal shares
        parts = backend.for_each(moments, chunks(len(table), -(-len(table) // count)))
        sums, gram = (on_host(sum(map(backend.to_float64, x))) for x in zip(*parts, strict=True))
        return sums, gram

    def with_rows(self, rows: np.ndarray) -> None:
        rows = rows / self._sizes
        self._gram = self._gram + rows.T @ rows
        self.spreads = self._sizes * np.sqrt(np.diag(self._gram) / self.shape[0])

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        width = self.shape[1]
        if width > 8 * count and width > 64:
            wanted = width - count, width - 1
            values, axes = scipy.linalg.eigh(
                self._scaled, subset_by_index=wanted, check_finite=False
            )
        else:
            values, axes = np.linalg.eigh(self._scaled)
        axes = axes[:, ::-1][:, :count].T
        signs = np.sign(axes[np.arange(count), abs(axes).argmax(axis=1)])
        return np.maximum(values[::-1][:count], 0), axes * signs[:, None]

    def rough(self, count: int) -> np.ndarray:
        return np.maximum(np.linalg.eigvalsh(self._scaled)[::-1], 0)

    def shuffled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Their correlations are drawn by Bartlett's decomposition, at no cost for each row."""
        rows, width = self.shape
        roots = np.tril(rng.standard_normal((self._shuffles, width, width)), -1)
        freedom = np.maximum(rows - 1 - np.arange(width), 1e-9)
        np.einsum("kii->ki", roots)[:] = rng.chisquare(freedom, roots.shape[:2]) ** 0.5
        sizes = rows**0.5 * self.spreads / self.units
        roots *= (sizes / (np.linalg.norm(roots, axis=2) + 1e-300))[:, :, None]
        return np.linalg.eigvalsh(roots @ roots.mT + self._offsets)[:, ::-1]

    @cached_property
    def _scaled(self) -> np.ndarray:
        ratios = self._sizes / self.units
        return self._gram * ratios * ratios[:, None] + self._offsets

    @property
    def _offsets(self) -> Any:
        means = self.mean / self.units
        return 0.0 if self.center else self.shape[0] * np.outer(means, means)


class _ByProducts(Spectrum):
    """A wide or sparse table is multiplied again and again."""

    def __init__(self, table: Any, center: bool, machine: dict[str, Any]) -> None:
        super().__init__(table, center, machine)
        self._rows = np.zeros((0, table.shape[1]))
        if is_sparse(table):
            self.mean, self.spreads = _moments_of_sparse(table)
            return
        backend = table_backend(table)
        with np.errstate(all="ignore"):
            self.mean, self.spreads, *_ = column_scales(table)
            is_finite = on_host(backend.xp.all(backend.xp.isfinite(table), axis=0))
        self.mean[~is_finite] = np.nan

    def with_rows(self, rows: np.ndarray) -> None:
        self._rows = rows
        self.spreads = np.hypot(self.spreads, np.hypot.reduce(rows) / self.shape[0] ** 0.5)

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        squares, axes = self._svd(self._standard, count, tol=100 * self.epsilon**1.5)
        squares += np.sum((self._rows / self.units @ axes.T) ** 2, axis=0)
        order = np.argsort(-squares, kind="stable")
        return squares[order], axes[order]

    def rough(self, count: int) -> np.ndarray:
        return self._squares(self._standard, count)

    def shuffled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        table = self._standard
        if is_sparse(table):
            cells = table.tocoo()
            turns = rng.integers(table.shape[0], size=table.shape[1])  # so that no two cells meet
            rows = (cells.row + turns[cells.col]) % table.shape[0]
            table = scipy.sparse.csr_array((cells.data, (rows, cells.col)), table.shape)
            return self._squares(table, count)[None, :]
        table = on_host(table)
        shuffles = min(self._shuffles, _SHUFFLED_NUMBERS * 10 // table.size + 1)
        return np.array(
            [self._squares(rng.permuted(table, axis=0), count) for _ in range(shuffles)]
        )

    @cached_property
    def _standard(self) -> Any:
        table = self._table
        if self.center and not is_sparse(table):
            backend = table_backend(table)
            table = backend.xp.astype(table - backend.asarray(self.mean), table.dtype, copy=False)
        return scaled(table, None, 1 / self.units)

    def _squares(self, table: Any, count: int) -> np.ndarray:
        if is_sparse(table) or table.shape[0] > _WIDEST_GRAM:
            return self._svd(table, count, _ROUGH_TOL)[0]
        with blas_threads(1):
            gram = on_host(table @ table.T).astype(np.float64)
        return np.maximum(np.linalg.eigvalsh(gram)[::-1], 0)

    def _svd(self, table: Any, count: int, tol: float) -> tuple[np.ndarray, np.ndarray]:
        center = self.center and is_sparse(table)
        _, values, axes = svd(table, count, center=center, tol=tol, **self._machine)
        return on_host(values).astype(np.float64) ** 2, on_host(axes)


def _moments_of_sparse(table: Any) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = table.shape
    at = table.indices
    peak = np.full(columns, np.finfo(float).tiny)
    np.maximum.at(peak, at, abs(table.data.astype(float)))
    values = table.data / peak[at]
    mean = np.bincount(at, values, columns) / rows
    squares = np.bincount(at, (values - mean[at]) ** 2, columns)
    squares += (rows - np.bincount(at, minlength=columns)) * mean**2
    return peak * mean, peak * np.sqrt(squares / rows) * (squares > 1e-28 * rows * mean**2)
