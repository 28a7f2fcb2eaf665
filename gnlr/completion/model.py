"""A completed matrix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, Pattern, backend_of, on_host, select_backend, stretches
from gnlr.completion import model_format
from gnlr.completion.deviations import Deviations
from gnlr.completion.fold_in import fold_in
from gnlr.completion.model_format import Contents
from gnlr.data.cells import Cells
from gnlr.data.ids import as_ids, locate
from gnlr.errors import InputError, warn, whole_number
from gnlr.io.files import PathLike
from gnlr.io.formats.archive import read_archive, write_archive
from gnlr.io.read import as_cells
from gnlr.solvers.result import Result

_PREDICTED_AT_ONCE = 1 << 20  # numbers of each factor


class Model:
    """The answer of `complete`, addressed by the ids of its data. Get one from that, or `load`.

    An entry is the mean, plus the biases of its row and column, plus that of `U @ V.T`. A model
    can be pickled, and opens on a machine with no GPU. The constructor is not public.

    Examples
    --------
    >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
    >>> model
    <Model: 3 × 3, rank 1>
    """

    def __init__(self, backend: Backend, contents: Contents) -> None:
        self._backend, self._contents = backend, contents
        self._row_ids, self._col_ids, self._seen = contents.row_ids, contents.col_ids, contents.seen
        self._factors, self._biased = contents.factors, contents.biased
        self._mean = contents.units.mean

    @property
    def result(self) -> Result:
        """The factors, and how the method got there."""
        return self._contents.result

    @property
    def row_ids(self) -> Array:
        """The id of each row of `to_dense()` and of `result.U`."""
        return self._row_ids.copy()

    @property
    def col_ids(self) -> Array:
        """The id of each column of `to_dense()`, and of each row of `result.V`."""
        return self._col_ids.copy()

    def __repr__(self) -> str:
        (rows, columns), rank = self._seen.shape, self._contents.result.U.shape[1]
        return f"<Model: {rows:,} × {columns:,}, rank {rank}>"

    def predict(
        self,
        rows: Any,
        cols: Any,
        *,
        clip: tuple[float, float] | None = None,
        return_std: bool = False,
    ) -> Array:
        """The entries at these ids.

        An unknown id gets the mean plus whichever bias is known, with one warning.

        Parameters
        ----------
        rows, cols : ids, or arrays of ids
            They broadcast against each other. "42" finds 42.
        clip : (float, float), optional
            The range to keep predictions in.
        return_std : bool, default False
            Whether to add the standard deviation of an observation, noise included.

        Returns
        -------
        array, or (array, array)
            The predictions and, if asked for, their deviations.

        Raises
        ------
        InputError
            If the shapes do not broadcast, a complex model is to be clipped, or deviations are
            asked of a method other than "vb".

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> print(model.predict(2, [1, 2], clip=(0, 8)).round(2))
        [6. 8.]
        """
        backend, xp, home = self._backend, self._backend.xp, backend_of(rows)
        rows, cols = self._locate("rows", rows), self._locate("cols", cols)
        place = backend_of(rows)
        try:
            rows, cols = place.xp.broadcast_arrays(rows, place.asarray(cols))
        except ValueError:
            raise InputError(
                f"the lengths differ: rows has the shape {rows.shape}, and cols {cols.shape}"
            ) from None
        shape, rows, cols = rows.shape, rows.reshape(-1), cols.reshape(-1)
        _warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is")
        rows, cols = backend.asarray(rows), backend.asarray(cols)

        def for_each_pair(formula: Callable[[Array, Array], Array]) -> Array:
            answers = xp.empty(rows.shape, dtype=self._factors.U.dtype)
            for part in stretches(rows.shape[0], _PREDICTED_AT_ONCE // self._factors.U.shape[1]):
                answers[part] = formula(rows[part], cols[part])
            return backend.move(xp.reshape(answers, shape), home)[()]

        def entries(rows: Array, cols: Array) -> Array:
            products = xp.einsum("ek,ek->e", self._left(rows), self._right(cols))
            return products if clip is None else xp.clip(products, *bounds)

        if clip is not None:
            self._require_real("clip")
            bounds = _bounds(clip)
        if return_std:
            return for_each_pair(entries), for_each_pair(Deviations(backend, self._contents))
        return for_each_pair(entries)

    def fold_in(self, data: Any) -> "Model":
        """Add rows with no refit. The columns stay as they are.

        Parameters
        ----------
        data : anything that `complete` takes
            A row that the model has is found afresh from these cells alone, so give all of them.

        Returns
        -------
        Model
            A new one, which also knows the rows of `data`.

        Raises
        ------
        InputError
            If the model is not of real least squares, or has none of the cells' columns.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> newcomer = gnlr.Observations(["Ada"], [0], [5.0])
        >>> print(model.fold_in(newcomer).predict("Ada", 1).round(2))
        10.0
        """
        return Model(self._backend, fold_in(self._backend, self._contents, as_cells(data)))

    def recommend(self, rows: Any, *, n: int = 10) -> tuple[Any, Any]:
        """Each row's best columns, leaving out those that it has in the data.

        Parameters
        ----------
        rows : id, or list of ids
            An unknown one counts as an average row, with a warning.
        n : int, default 10
            How many for each row. There are fewer if too few columns remain.

        Returns
        -------
        ids, scores : lists of arrays
            An array for each row, best first. A single id gives two arrays.

        Raises
        ------
        InputError
            If the model is complex, or `n` is not a positive whole number.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> ids, scores = model.recommend(2)
        >>> print(ids, scores.round(2))
        [2 1] [9. 6.]
        """
        backend, xp, home = self._backend, self._backend.xp, backend_of(rows)
        self._require_real("recommend")
        positions, width = self._locate("rows", rows), self._seen.shape[1]
        n, single = min(whole_number("n", n, 1), width), positions.ndim == 0
        _warn_of_unknown(positions < 0, "row ids are")
        positions = backend.asarray(positions.reshape(-1), np.int64)

        right = backend.asarray(self._right(xp.arange(width)).T)
        columns = xp.empty((positions.shape[0], n), dtype=xp.int64)
        scores = xp.empty(columns.shape, dtype=right.dtype)

        seen, places = self._seen_by(positions)

        def rank(part: slice) -> None:
            block = self._left(positions[part]) @ right
            best = backend.serial().best_columns(block, seen, places[part], n)
            columns[part], scores[part] = best

        rows_at_once = max(backend.cache_numbers // width, 16)
        with backend.trace("recommend"):
            backend.for_each(rank, stretches(positions.shape[0], rows_at_once))

        scores = backend.move(scores, home)
        lengths = home.to_host(home.xp.count_nonzero(scores != -math.inf, axis=1)).tolist()
        ids_home = backend_of(self._col_ids)
        ids = self._col_ids[backend.move(columns, ids_home)]
        if ids.dtype.kind != "U":
            ids = ids_home.move(ids, home)
        ids, scores = (
            [
                row if length == n else row[:length]
                for row, length in zip(table, lengths, strict=True)
            ]
            for table in (ids, scores)
        )
        return (ids[0], scores[0]) if single else (ids, scores)

    def to_dense(self) -> Array:
        """Every entry. Observed cells are fitted too.

        Returns
        -------
        array
            In the order of `row_ids` and `col_ids`.

        Raises
        ------
        InputError
            If it needs more memory than is free.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> print(model.to_dense()[2].round(2))
        [3. 6. 9.]
        """
        backend, (rows, columns) = self._backend, self._seen.shape
        home = backend_of(self._contents.result.U)
        home.require_memory(
            rows * columns * self._factors.U.dtype.itemsize,
            f"a dense {rows:,} × {columns:,} matrix",
            "use predict or recommend",
        )
        left, right = self._left(backend.xp.arange(rows)), self._right(backend.xp.arange(columns))
        return backend.move(left, home) @ backend.move(right, home).T

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, which every later release opens.

        Parameters
        ----------
        path : path
            Any file there is replaced only once the new one is whole.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> model.save("model.npz")
        """
        write_archive(path, self._arrays())

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (self._arrays(),)

    def _arrays(self) -> dict[str, np.ndarray]:
        return model_format.to_arrays(self._contents)

    def _seen_by(self, positions: Array) -> tuple[Pattern, Array]:
        """A pattern that has the cells of these rows, and where each is in it.

        Indices that are no array lie elsewhere, and are fetched a row at a time.
        """
        backend, seen = self._backend, self._seen
        if isinstance(seen.indices, backend.xp.ndarray):
            return seen, positions
        spans = [(0, 0) if k < 0 else seen.offsets[k : k + 2] for k in on_host(positions)]
        rows = [seen.indices[start:stop] for start, stop in [(0, 0), *spans]]
        offsets = np.cumsum([len(row) for row in rows], dtype=np.int64)
        fetched = Pattern(offsets, np.concat(rows), (len(spans), seen.shape[1]))
        return backend.place(fetched), backend.xp.arange(len(spans), dtype=backend.xp.int64)

    def _require_real(self, action: str) -> None:
        if self._backend.is_complex(self._factors.U):
            raise InputError(f"cannot {action} with a complex model: its entries have no order")

    def _locate(self, name: str, ids: Any) -> Array:
        """Positions, which stay where the ids were given."""
        known = self._row_ids if name == "rows" else self._col_ids
        return locate(known, as_ids(name, ids))

    # With the biases laid out as (u, b + mean, 1) and (v, 1, c), an entry is one dot product.
    def _left(self, positions: Array) -> Array:
        xp, rows = self._backend.xp, self._rows_of(self._factors.U, positions)
        if not self._biased:
            return rows
        rows[:, -1] += self._mean
        return xp.concat([rows, xp.ones_like(rows[:, :1])], axis=1)

    def _right(self, positions: Array) -> Array:
        xp, rows = self._backend.xp, self._rows_of(self._factors.V, positions)
        if not self._biased:
            return xp.conj(rows)
        return xp.concat([rows[:, :-1], xp.ones_like(rows[:, :1]), rows[:, -1:]], axis=1)

    def _rows_of(self, factor: Array, positions: Array) -> Array:
        """Without biases the mean lies in the factors, so an unknown id gets their average."""
        xp, rows, unknown = self._backend.xp, factor[positions], positions < 0
        if self._biased:
            return xp.where(unknown[:, None], 0, rows)
        if xp.any(unknown):
            rows[unknown] = xp.mean(factor, axis=0)
        return rows


def load(path: PathLike) -> Model:
    """Open a model that `Model.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path
        Nothing in the file is unpickled.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is missing, damaged, a checkpoint, or from a newer release.

    Examples
    --------
    >>> gnlr.complete([[1, 2], [2, 4]], 1).save("model.npz")
    >>> gnlr.load("model.npz")
    <Model: 2 × 2, rank 1>
    """
    arrays = read_archive(path)
    if "checkpoint" in arrays:
        raise InputError(f"{path} is a checkpoint, not a model; run its fit again to get that")
    try:
        return _from_arrays(arrays)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def contents_of(model: Model) -> Contents:
    return model._contents


def errors_at(model: Model, cells: Cells, first_row: int | None = 0) -> np.ndarray:
    """Predicted less observed values, at cells that were split from the model's own data.

    The rows of those start at `first_row` of the model. With None, the ids are looked up.
    """
    backend, (U, V) = model._backend, model._factors
    if first_row is None or backend.is_complex(U):
        return model.predict(cells.rows(), cells.cols()) - cells.values
    centred = backend.asarray(cells.values - model._mean, U.dtype)
    U, pattern = U[first_row:][: cells.shape[0]], backend.place(cells.pattern)
    return backend.to_host(backend.sampled_product(pattern, U, V, model._biased, centred))


def _from_arrays(arrays: dict[str, np.ndarray]) -> Model:
    """Pickles name this function, so it must stay in this module."""
    return Model(select_backend("cpu"), model_format.from_arrays(arrays))


def _warn_of_unknown(unknown: Array, what: str) -> None:
    if count := int(unknown.sum()):
        warn(
            f"{count:,} of {unknown.size:,} {what} not in the model; "
            "those get the mean, plus whichever bias is known"
        )


def _bounds(clip: Any) -> tuple[float, float]:
    try:
        low, high = map(float, clip)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(f"clip must be two numbers (low, high), not {clip!r}")
    return low, high
