"""A completed matrix."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, ParamSpec, cast

import numpy as np

from gnlr.backend import (
    Array,
    Backend,
    backend_of,
    on_host,
    select_backend,
    stretches,
    takes_any_array,
)
from gnlr.backend.arrays import T
from gnlr.completion import model_format
from gnlr.completion.forks import survive_forks
from gnlr.completion.queries.entries import Entries
from gnlr.completion.queries.fold_in import fold_in
from gnlr.completion.queries.frame import as_frame
from gnlr.completion.queries.recommend import Choices, as_lists, column_lists, recommend
from gnlr.completion.queries.similar import Neighbours
from gnlr.data.cells import Cells
from gnlr.data.ids import as_ids, joined, locate
from gnlr.data.times import as_seconds
from gnlr.docstrings import documented
from gnlr.errors import InputError, true_or_false, warn, whole_number
from gnlr.factorization.likelihoods import BY_FEEDBACK, BY_NAME
from gnlr.factorization.model import SIDES, Factorization
from gnlr.factorization.terms.features import GivenFeatures
from gnlr.io.files import PathLike
from gnlr.io.formats.archive import Saved, read_archive, write_archive
from gnlr.io.options import IF_ANY, ReadOptions
from gnlr.io.read import as_cells
from gnlr.solvers import IALS
from gnlr.solvers.result import Result

P = ParamSpec("P")
_NO_TIMES = "times were given, but the model was fitted without any"
_TIMES_ONLY_RANK = (
    "for events, predict gives the low-rank score at any time; give recommend the times"
)
Reader = Callable[[Any, ReadOptions], Cells]


def _query(method: Callable[P, T]) -> Callable[P, T]:
    """For a method of a model, which then runs on that model's own card."""

    @takes_any_array
    @functools.wraps(method)
    def at_home(*given: P.args, **named: P.kwargs) -> T:
        with home_of(cast(Model, given[0])):
            return method(*given, **named)

    return at_home


class Model:
    """The answer of `complete`, addressed by the ids of its data. Get one from that, or `load`.

    A cell's score is the mean, plus the biases of its row and column, plus that of `U @ V.T`.
    The `likelihood` turns that into the expected value. For implicit feedback the score is one by
    which to rank a row's columns, mostly between 0 and 1. A model can be pickled, and opens on a
    machine with no GPU. The constructor is not public.

    Examples
    --------
    >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
    >>> model
    <Model: 3 × 3, rank 1>
    """

    def __init__(self, backend: Backend, model: Factorization) -> None:
        self._backend, self._model, self._entries = backend, model, Entries(backend, model)
        self._neighbours = Neighbours(self._entries, 0), Neighbours(self._entries, 1)
        if backend.name == "cuda":
            survive_forks(self)

    @property
    def feedback(self) -> str:
        """Whether it was fitted to "explicit" values or to "implicit" events."""
        return self._model.likelihood.feedback

    @property
    def likelihood(self) -> str | None:
        """One of those that `complete` takes. It is None for events, or for a loss with a link."""
        return name if (name := self._model.likelihood.name) in BY_NAME else None

    @property
    def settings(self) -> IALS | None:
        """For implicit feedback, those chosen or given. As `method`, they skip the search."""
        return self._model.settings

    @property
    def result(self) -> Result:
        """The factors, and how the method got there."""
        return self._model.result

    @property
    @_query
    def row_ids(self) -> Array:
        """The id of each row of `to_dense()` and of `result.U`."""
        return self._model.ids[0].copy()

    @property
    @_query
    def col_ids(self) -> Array:
        """The id of each column of `to_dense()`, and of each row of `result.V`."""
        return self._model.ids[1].copy()

    def __repr__(self) -> str:
        (rows, columns), rank = self._model.seen.shape, self._model.rank
        return f"<Model: {rows:,} × {columns:,}, rank {rank}>"

    @_query
    def predict(
        self,
        rows: Any,
        cols: Any,
        *,
        times: Any = None,
        clip: tuple[float, float] | None = None,
        return_std: bool = False,
    ) -> Array:
        """The expected values at these ids, in the coding of the data.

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
        if times is not None and not self._model.term("times"):
            raise InputError(_TIMES_ONLY_RANK if self._model.history else _NO_TIMES)
        if clip is not None:
            entries.require_real("clip")
        given = as_ids("rows", rows), as_ids("cols", cols)
        shape, (rows, cols, times) = _broadcast(
            rows=self._locate(0, given[0]),
            cols=self._locate(1, given[1]),
            times=None if times is None else as_seconds("the times", times, allow_gaps=True),
        )
        entries.warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is", given)
        means, std = entries.scores(rows, cols, times, return_std)
        means = self._model.likelihood.predicted(backend.xp, means)
        means = means if clip is None else backend.xp.clip(means, *_bounds(clip))
        means, std = (
            x if x is None else backend.move(x.reshape(shape), home)[()] for x in (means, std)
        )
        return (means, std) if return_std else means

    @_query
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
            give all of them. Times of ratings serve to take out the effects that the model
            knows. Times of events add them to its history, and so move the trend.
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
        model, cells = self._model, None if data is None else cells_for(self, data)
        if cells is not None and cells.times is not None and not model.has_times:
            raise InputError("the new cells have times, but the model was fitted without any")
        sources = enumerate((row_features, col_features))
        features = [self._features(side, x, cells) for side, x in sources if x is not None]
        larger = fold_in(self._backend, model, self._entries.counts, cells, features)
        return Model(self._backend, larger)

    @_query
    def recommend(
        self,
        rows: Any,
        n: int = 10,
        among: Any = None,
        exclude: Any = None,
        keep_seen: bool = False,
        clip: tuple[float, float] | None = None,
        *,
        times: Any = None,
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
        times : Unix time or date, or one for each row, optional
            The moment of asking, for a model of events with times. The trend, and what a row did
            just before, are those of the events up to then. By default it is the end of the data.

        Returns
        -------
        ids, scores : lists of arrays
            An array for each row, best first. A single id gives two arrays.

        Raises
        ------
        InputError
            If the model is complex, `n` is not a positive whole number, the lists or times and
            the rows differ in number, or times are given to a model that has no use for them.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> ids, scores = model.recommend(2)
        >>> print(ids, scores.round(2))
        [2 1] [9. 6.]
        """
        backend, xp, entries = self._backend, self._backend.xp, self._entries
        entries.require_real("recommend")
        asked, n = self._locate(0, rows), whole_number("n", n, 1)
        entries.warn_of_unknown(asked < 0, "row ids are")
        if self._model.seen.size == math.prod(self._model.seen.shape) and not keep_seen:
            warn(
                "every cell was in the data, so there is nothing to recommend; if its zeros were "
                "gaps, read it with missing=0, or else pass keep_seen=True"
            )
        positions = backend.asarray(asked.reshape(-1), np.int64)
        choices = Choices(
            column_lists("among", among, self._model.ids[1], len(positions)),
            column_lists("exclude", exclude, self._model.ids[1], len(positions)),
            true_or_false("keep_seen", keep_seen),
        )
        ranking = recommend(entries, positions, n, choices, self._moments(times, len(positions)))
        scores = self._model.likelihood.predicted(xp, ranking.scores)
        scores = scores if clip is None else xp.clip(scores, *_bounds(clip))
        if scores is not ranking.scores:  # the fillers must stay as they are
            ranking = ranking._replace(
                scores=xp.where(xp.isinf(ranking.scores), ranking.scores, scores)
            )
        return as_lists(backend, ranking, self._model.ids[1], asked)

    @documented
    @_query
    def similar_rows(self, ids: Any, n: int = 10) -> tuple[Any, Any]:
        """The rows that are most like each of these.

        {similar}

        Examples
        --------
        >>> model = gnlr.complete([[5, 1, 4], [1, 5, 2], [4, 1, 5]], 2, method="gn")
        >>> print(model.similar_rows(0, n=1)[0])
        [2]
        """
        return self._similar(0, ids, n)

    @documented
    @_query
    def similar_cols(self, ids: Any, n: int = 10) -> tuple[Any, Any]:
        """The columns that are most like each of these.

        {similar}

        Examples
        --------
        >>> model = gnlr.complete([[5, 1, 4], [1, 5, 2], [4, 1, 5]], 2, method="gn")
        >>> print(model.similar_cols(0, n=1)[0])
        [2]
        """
        return self._similar(1, ids, n)

    @_query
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
        backend, (rows, columns) = self._backend, self._model.seen.shape
        home = backend_of(self._model.result.U)
        home.require_memory(
            rows * columns * self._model.factors.U.dtype.itemsize,
            f"a dense {rows:,} × {columns:,} matrix",
            "use predict or recommend",
        )
        left, right = self._entries.left(backend.xp.arange(rows)), self._entries.every_right
        dense = backend.move(left, home) @ backend.move(right, home).T
        for part in stretches(rows, home.cache_numbers // columns):
            dense[part] = self._model.likelihood.predicted(home.xp, dense[part])
        return dense

    @_query
    def to_frame(self) -> Any:
        """Every entry, as from `to_dense`, with the ids as labels.

        Returns
        -------
        pandas.DataFrame
            If the data was a wide table, it has that table's order, and any later ids come last.

        Raises
        ------
        InputError
            If it needs more memory than is free.

        Examples
        --------
        >>> cells = gnlr.Observations(["a", "a", "b"], [7, 9, 7], [1, 2, 3])
        >>> model = gnlr.complete(cells, 1, method="gn")
        >>> print(model.to_frame().loc["b", 9].round(2))
        6.0
        """
        return as_frame(on_host(self.to_dense()), self._model)

    @_query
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

    @_query
    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (self._arrays(),)

    def _arrays(self) -> dict[str, np.ndarray]:
        return model_format.to_arrays(self._model)

    def _features(self, side: int, source: Any, cells: Cells | None) -> GivenFeatures:
        if (term := self._model.term(name := f"{SIDES[side]}_features")) is None:
            raise InputError(f"the model was fitted without {name}")
        ids = on_host(self._model.ids[side])
        ids = ids if cells is None else joined(ids, on_host(cells.ids[side]))[0]
        return GivenFeatures(side, source, ids, term.codes)

    def _moments(self, times: Any, rows: int) -> np.ndarray | None:
        if times is None:
            return None
        if self._model.history is None:
            only_events = "only a model of events changes its lists with time; use predict"
            raise InputError(only_events if self._model.has_times else _NO_TIMES)
        moments = as_seconds("the times", times, allow_gaps=True).reshape(-1)
        if len(moments) not in (1, rows):
            raise InputError(f"there are {len(moments):,} times, but {rows:,} rows")
        return np.broadcast_to(moments, rows)

    def _similar(self, side: int, ids: Any, n: int) -> tuple[Any, Any]:
        self._entries.require_real("find similar ids")
        positions = self._backend.asarray((asked := self._locate(side, ids)).reshape(-1), np.int64)
        ranking = self._neighbours[side].nearest(positions, whole_number("n", n, 1))
        return as_lists(self._backend, ranking, self._model.ids[side], asked)

    def _locate(self, side: int, ids: Any) -> Array:
        """Positions, which stay where the ids were given."""
        ids = as_ids(f"{SIDES[side]}s", ids)
        return backend_of(ids).asarray(locate(self._model.ids[side], ids))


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


def factorization_of(model: Model) -> Factorization:
    return model._model


def home_of(model: Model) -> AbstractContextManager[Any]:
    return model._backend.home_of(model._model.factors.U)


def entries_of(model: Model) -> Entries:
    return model._entries


def read_as(
    feedback: str | None, data: Any, options: ReadOptions, read: Reader
) -> tuple[Cells, str]:
    """The cells for this feedback. If none is stated, pairs with no values are events."""
    if options.event_weights and feedback == "explicit":
        raise InputError("event_weights is for implicit feedback")
    duplicates = options.duplicates or BY_FEEDBACK[feedback or "explicit"].duplicates
    cells = read(data, replace(options, duplicates=duplicates))
    feedback = feedback or ("implicit" if cells.are_pairs else "explicit")
    return BY_FEEDBACK[feedback].usable(cells), feedback


def more_cells(feedback: str, data: Any, options: ReadOptions, read: Reader = as_cells) -> Cells:
    cells, _ = read_as(feedback, data, options, read)
    if feedback == "explicit" and not cells.has_values:
        raise InputError("the model is of explicit feedback, but this data has no column of values")
    return cells


def options_for(model: Model, options: ReadOptions) -> ReadOptions:
    """With any times, if the model has learned from them."""
    takes_times = model._model.has_times and not options.wants_times
    return replace(options, time=IF_ANY) if takes_times else options


def cells_for(model: Model, data: Any, options: ReadOptions | None = None) -> Cells:
    """More data, read as the model's own was."""
    return more_cells(model.feedback, data, options_for(model, options or ReadOptions()))


def _from_arrays(arrays: dict[str, np.ndarray]) -> Model:
    """Pickles name this function, so it must stay in this module."""
    return Model(select_backend("cpu"), model_format.from_arrays(Saved(arrays)))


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
