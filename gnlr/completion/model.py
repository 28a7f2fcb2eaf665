"""A completed matrix."""

import math
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, backend_of, on_host, select_backend, stretches
from gnlr.completion import model_format
from gnlr.completion.context.features import NAMES, Features
from gnlr.completion.model_format import Contents
from gnlr.completion.queries.deviations import Deviations
from gnlr.completion.queries.entries import Entries
from gnlr.completion.queries.fold_in import fold_in
from gnlr.completion.queries.recommend import Choices, as_lists, column_lists, recommend
from gnlr.completion.queries.similar import Neighbours
from gnlr.data.cells import Cells
from gnlr.data.events import as_events
from gnlr.data.ids import as_ids, joined, locate
from gnlr.data.times import as_seconds
from gnlr.errors import InputError, true_or_false, warn, whole_number
from gnlr.io.files import PathLike
from gnlr.io.formats.archive import read_archive, write_archive
from gnlr.io.options import IF_ANY
from gnlr.io.read import as_cells
from gnlr.solvers.implicit.event_rule import EventRule
from gnlr.solvers.implicit.ials import IALS
from gnlr.solvers.result import Result


class Model:
    """The answer of `complete`, addressed by the ids of its data. Get one from that, or `load`.

    An entry is the mean, plus the biases of its row and column, plus that of `U @ V.T`. If the
    values had a heavy tail, that sum is on a logarithmic scale, and is then converted. For
    implicit feedback it is a score by which to rank a row's columns, mostly between 0 and 1. A
    model can be pickled, and opens on a machine with no GPU. The constructor is not public.

    Examples
    --------
    >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
    >>> model
    <Model: 3 × 3, rank 1>
    """

    def __init__(self, backend: Backend, contents: Contents) -> None:
        self._backend, self._contents = backend, contents
        self._row_ids, self._col_ids, self._seen = contents.row_ids, contents.col_ids, contents.seen
        self._entries = Entries(backend, contents)
        self._neighbours = Neighbours(self._entries, 0), Neighbours(self._entries, 1)

    @property
    def feedback(self) -> str:
        """Whether it was fitted to "explicit" values or to "implicit" events."""
        return "implicit" if self._contents.is_implicit else "explicit"

    @property
    def settings(self) -> IALS | None:
        """For implicit feedback, those chosen or given. As `method`, they skip the search."""
        rule, rank = self._contents.rule, self._contents.rank
        return IALS(rank=rank, **rule.weighting._asdict()) if isinstance(rule, EventRule) else None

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
        times: Any = None,
        clip: tuple[float, float] | None = None,
        return_std: bool = False,
    ) -> Array:
        """The entries at these ids.

        An unknown id gets the mean plus whichever bias is known, with one warning. For implicit
        feedback, an unknown row gets the share of rows that have the column, and an unknown
        column gets 0.

        Parameters
        ----------
        rows, cols : ids, or arrays of ids
            They broadcast against each other. "42" finds 42.
        times : Unix times or dates, optional
            They broadcast with the ids. Without them, or where one is missing, a model that was
            fitted with times gives the part that does not depend on time. So does a time that is
            far from those of the data.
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
            If the shapes do not broadcast, a complex model is to be clipped, deviations are
            asked of a method other than "vb", or times are given to a model that has none.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> print(model.predict(2, [1, 2], clip=(0, 8)).round(2))
        [6. 8.]
        """
        backend, entries, home = self._backend, self._entries, backend_of(rows)
        if times is not None and self._contents.time is None:
            raise InputError("times were given, but the model was fitted without any")
        if clip is not None:
            entries.require_real("clip")
            low, high = _bounds(clip)
        given = as_ids("rows", rows), as_ids("cols", cols)
        shape, (rows, cols, times) = _broadcast(
            rows=self._locate("rows", given[0]),
            cols=self._locate("cols", given[1]),
            times=None if times is None else as_seconds("the times", times, allow_gaps=True),
        )
        entries.warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is", given)
        pairs = backend.asarray(rows), backend.asarray(cols)
        means = entries.for_each_pair(entries.at, *pairs)
        std = (
            entries.for_each_pair(Deviations(backend, self._contents), *pairs)
            if return_std
            else None
        )
        if self._contents.time is not None and (return_std or times is not None):
            shifts, spreads = entries.effects_of_time(rows, cols, times)
            means, std = means + shifts, None if std is None else backend.xp.hypot(std, spreads)
        if (link := self._contents.link) is not None:
            std = None if std is None else link.deviations(backend.xp, means, std)
            means = link.back(backend.xp, means)
        means = means if clip is None else backend.xp.clip(means, low, high)
        means, std = (
            x if x is None else backend.move(x.reshape(shape), home)[()] for x in (means, std)
        )
        return (means, std) if return_std else means

    def fold_in(
        self, data: Any = None, *, row_features: Any = None, col_features: Any = None
    ) -> "Model":
        """Add rows and columns with no refit.

        A new column is found from the rows that have cells in it. The model's own columns stay
        as they are, and so do its rows that have no cells here but in new columns.

        Parameters
        ----------
        data : anything that `complete` takes, optional
            A row that has cells in the model's columns is found afresh from those alone, so
            give all of them. Any times serve to take out the effects that the model knows.
        row_features, col_features : as for `complete`, optional
            With the columns that the model was fitted with. An id may have these and no cells.

        Returns
        -------
        Model
            A new one, which also knows the rows and columns of `data`.

        Raises
        ------
        InputError
            If the model is not of real least squares, has none of the cells' ids, or was fitted
            without the features or times that are given.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> newcomer = gnlr.Observations(["Ada"], [0], [5.0])
        >>> print(model.fold_in(newcomer).predict("Ada", 1).round(2))
        10.0
        """
        if data is None and row_features is None and col_features is None:
            raise InputError("fold_in needs data, row_features or col_features")
        contents, cells = self._contents, None if data is None else cells_for(self, data)
        if cells is not None and cells.times is not None and contents.time is None:
            raise InputError("the new cells have times, but the model was fitted without any")
        features = self._features(0, row_features, cells), self._features(1, col_features, cells)
        return Model(
            self._backend, fold_in(self._backend, contents, self._entries.counts, cells, features)
        )

    def recommend(
        self,
        rows: Any,
        n: int = 10,
        among: Any = None,
        exclude: Any = None,
        keep_seen: bool = False,
        clip: tuple[float, float] | None = None,
    ) -> tuple[Any, Any]:
        """Each row's best columns, leaving out those that it has in the data.

        Parameters
        ----------
        rows : id, or list of ids
            An unknown one warns. It gets the popular columns for implicit feedback, and counts
            as an average row otherwise.
        n : int, default 10
            How many for each row. There are fewer if too few columns remain.
        among : list of column ids, or a list for each row, optional
            The only columns to choose from. Any that the model lacks are left out, with a warning.
        exclude : list of column ids, or a list for each row, optional
            Columns to leave out.
        keep_seen : bool, default False
            Whether to allow the columns that a row has in the data.
        clip : (float, float), optional
            The range to keep scores in. Their order is found before they are clipped.

        Returns
        -------
        ids, scores : lists of arrays
            An array for each row, best first. A single id gives two arrays.

        Raises
        ------
        InputError
            If the model is complex, `n` is not a positive whole number, or the lists and the
            rows differ in number.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> ids, scores = model.recommend(2)
        >>> print(ids, scores.round(2))
        [2 1] [9. 6.]
        """
        backend, xp, entries = self._backend, self._backend.xp, self._entries
        entries.require_real("recommend")
        asked, n = self._locate("rows", rows), whole_number("n", n, 1)
        entries.warn_of_unknown(asked < 0, "row ids are")
        if self._seen.size == math.prod(self._seen.shape) and not keep_seen:
            warn(
                "every cell was in the data, so there is nothing to recommend; if its zeros were "
                "gaps, read it with missing=0, or else pass keep_seen=True"
            )
        positions = backend.asarray(asked.reshape(-1), np.int64)
        choices = Choices(
            column_lists("among", among, self._col_ids, len(positions)),
            column_lists("exclude", exclude, self._col_ids, len(positions)),
            true_or_false("keep_seen", keep_seen),
        )
        ranking = recommend(entries, positions, n, choices)
        scores, link = ranking.scores, self._contents.link
        scores = scores if link is None else link.back(xp, scores)
        scores = scores if clip is None else xp.clip(scores, *_bounds(clip))
        if scores is not ranking.scores:  # the fillers must stay as they are
            ranking = ranking._replace(
                scores=xp.where(xp.isinf(ranking.scores), ranking.scores, scores)
            )
        return as_lists(backend, ranking, self._col_ids, asked)

    def similar_rows(self, ids: Any, n: int = 10) -> tuple[Any, Any]:
        """The rows that are most like each of these. `similar_cols` explains the scores.

        Parameters
        ----------
        ids : row id, or list of them
            An unknown one gets an empty list, with a warning.
        n : int, default 10
            How many for each.

        Returns
        -------
        ids, scores : lists of arrays
            As from `recommend`, and without the id itself.

        Raises
        ------
        InputError
            If the model is complex, or `n` is not a positive whole number.

        Examples
        --------
        >>> model = gnlr.complete([[5, 1, 4], [1, 5, 2], [4, 1, 5]], 2, method="gn")
        >>> print(model.similar_rows(0, n=1)[0])
        [2]
        """
        return self._similar(0, self._locate("rows", ids), n)

    def similar_cols(self, ids: Any, n: int = 10) -> tuple[Any, Any]:
        """The columns that are most like each of these.

        A score is the cosine of the two columns' factors, times c² / (c² + 25) for a neighbour
        that has c cells. That holds back rare ids, whose factors are mostly chance.

        Parameters
        ----------
        ids : column id, or list of them
            An unknown one gets an empty list, with a warning.
        n : int, default 10
            How many for each.

        Returns
        -------
        ids, scores : lists of arrays
            As from `recommend`, and without the id itself.

        Raises
        ------
        InputError
            If the model is complex, or `n` is not a positive whole number.

        Examples
        --------
        >>> model = gnlr.complete([[5, 1, 4], [1, 5, 2], [4, 1, 5]], 2, method="gn")
        >>> print(model.similar_cols(0, n=1)[0])
        [2]
        """
        return self._similar(1, self._locate("cols", ids), n)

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
            rows * columns * self._contents.factors.U.dtype.itemsize,
            f"a dense {rows:,} × {columns:,} matrix",
            "use predict or recommend",
        )
        left, right = self._entries.left(backend.xp.arange(rows)), self._entries.every_right
        dense, link = backend.move(left, home) @ backend.move(right, home).T, self._contents.link
        if link is not None:
            for part in stretches(rows, home.cache_numbers // columns):
                dense[part] = link.back(home.xp, dense[part])
        return dense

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

    def _features(self, side: int, source: Any, cells: Cells | None) -> Features | None:
        if source is None:
            return None
        if (rule := self._contents.features[side]) is None:
            raise InputError(f"the model was fitted without {NAMES[side]}")
        ids = on_host((self._row_ids, self._col_ids)[side])
        if cells is not None:
            ids = joined(ids, on_host((cells.row_ids, cells.col_ids)[side]))[0]
        return Features(side, source, ids, rule.codes)

    def _similar(self, side: int, asked: Array, n: int) -> tuple[Any, Any]:
        self._entries.require_real("find similar ids")
        positions = self._backend.asarray(asked.reshape(-1), np.int64)
        ranking = self._neighbours[side].nearest(positions, whole_number("n", n, 1))
        return as_lists(self._backend, ranking, (self._row_ids, self._col_ids)[side], asked)

    def _locate(self, name: str, ids: Any) -> Array:
        """Positions, which stay where the ids were given."""
        known = self._row_ids if name == "rows" else self._col_ids
        ids = as_ids(name, ids)
        return backend_of(ids).asarray(locate(known, ids))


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


def entries_of(model: Model) -> Entries:
    return model._entries


def cells_for(model: Model, data: Any) -> Cells:
    """More data, read as the model's own was."""
    if model._contents.is_implicit:
        return as_events(as_cells(data, "sum"))
    if not (cells := as_cells(data, time=model._contents.time and IF_ANY)).has_values:
        raise InputError("the model is of explicit feedback, but this data has no column of values")
    return cells


def _from_arrays(arrays: dict[str, np.ndarray]) -> Model:
    """Pickles name this function, so it must stay in this module."""
    return Model(select_backend("cpu"), model_format.from_arrays(arrays))


def _broadcast(**arrays: Array) -> tuple[tuple[int, ...], list[Array]]:
    """Their common shape, and each as a vector of that size."""
    shapes = {name: array.shape for name, array in arrays.items() if array is not None}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has the shape {shape}" for name, shape in shapes.items())
        raise InputError(f"the lengths differ: {found}") from None
    place = backend_of(arrays["rows"])
    spread = (
        x if x is None else place.xp.broadcast_to(place.asarray(x), shape) for x in arrays.values()
    )
    return shape, [x if x is None else x.reshape(-1) for x in spread]


def _bounds(clip: Any) -> tuple[float, float]:
    try:
        low, high = map(float, clip)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(f"clip must be two numbers (low, high), not {clip!r}")
    return low, high
