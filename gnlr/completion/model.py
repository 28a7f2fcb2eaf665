"""A completed matrix."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, ParamSpec, cast

import numpy as np

from gnlr.backend import (
    Array,
    Backend,
    answers_like,
    backend_of,
    callers_library,
    chunks,
    on_host,
    select_backend,
)
from gnlr.backend.arrays import T
from gnlr.backend.foreign import HasLibrary
from gnlr.completion.factorization import SIDES, Factorization
from gnlr.completion.forks import survive_forks
from gnlr.completion.inputs import cells_for, features_for
from gnlr.completion.likelihoods import BY_NAME
from gnlr.completion.queries.arguments import (
    bounds,
    broadcast,
    moments_of_asking,
    require_room,
    times_of_cells,
)
from gnlr.completion.queries.choices import Choices, column_lists, plain_ids
from gnlr.completion.queries.embeddings import Embeddings, embeddings
from gnlr.completion.queries.entries import Entries
from gnlr.completion.queries.explain import contributions
from gnlr.completion.queries.fold_in import Changes, fold_in
from gnlr.completion.queries.frame import as_frame
from gnlr.completion.queries.other_ids import without
from gnlr.completion.queries.recommend import as_lists, recommend, recommend_for, with_ratings
from gnlr.completion.queries.similar import Neighbours
from gnlr.completion.queries.visitor import visitor_of
from gnlr.data.ids import as_ids, as_ids_or_words, id_at, locate
from gnlr.docstrings import documented
from gnlr.errors import InputError, NoData, one_of, true_or_false, warn, whole_number
from gnlr.files import PathLike
from gnlr.ranking import Ranking
from gnlr.solvers import IALS
from gnlr.solvers.result import Result, facts_of
from gnlr.storage import model_format
from gnlr.storage.archive import FORMAT_VERSION, Saved, map_archive, read_archive, write_archive
from gnlr.storage.migrations import answer_to_first_pickles
from gnlr.summaries import as_html

P = ParamSpec("P")


def _query(like: str = "self") -> Callable[[Callable[P, T]], Callable[P, T]]:
    """The method runs on the model's own card, and answers in the library of one argument."""

    def decorate(method: Callable[P, T]) -> Callable[P, T]:
        @answers_like(like)
        @functools.wraps(method)
        def on_its_device(*arguments: P.args, **named: P.kwargs) -> T:
            with on_device_of(cast(Model, arguments[0])):
                return method(*arguments, **named)

        return on_its_device

    return decorate


class Model(HasLibrary):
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

    def __init__(
        self, backend: Backend, model: Factorization, origin: Backend | None = None
    ) -> None:
        self._backend = backend
        self._model = model
        self._library = callers_library()
        self._origin = self._library.backend or origin or backend  # where whole factors go
        self._result: Result | None = None  # once it has been asked for, and moved there
        self._entries = Entries(backend, model)
        self._neighbours = Neighbours(self._entries, 0), Neighbours(self._entries, 1)
        self._check_file: Callable[[], None] | None = None  # if it is mapped
        if backend.name == "cuda":
            backend.synchronize()  # a query may come on another stream
            survive_forks(self)

    @property
    def feedback(self) -> str:
        """Whether it was fitted to "explicit" values or to "implicit" events."""
        return self._model.likelihood.feedback

    @property
    def likelihood(self) -> str | None:
        """One of those that `complete` takes. It is None for events, or for a loss with a link."""
        name = self._model.likelihood.name
        return name if name in BY_NAME else None

    @property
    def settings(self) -> IALS | None:
        """For implicit feedback, those chosen or given. As `method`, they skip the search."""
        return self._model.settings

    @property
    @_query()
    def result(self) -> Result:
        """The factors, and how the method got there."""
        if self._result is None:
            result = self._model.result
            U = self._backend.move(self._in_order(0, result.U), self._origin)
            V = self._backend.move(self._in_order(1, result.V), self._origin)
            self._result = replace(result, U=U, V=V)
        return self._result

    @property
    @_query()
    def row_ids(self) -> Array:
        """The id of each row of `to_dense()` and of `result.U`.

        They are sorted or, if the data was a wide table, in its order.
        """
        return self._ids(0)

    @property
    @_query()
    def col_ids(self) -> Array:
        """The id of each column of `to_dense()`, and of each row of `result.V`."""
        return self._ids(1)

    def __repr__(self) -> str:
        rows, columns = self._model.seen.shape
        rank = self._model.rank
        return f"<Model: {rows:,} × {columns:,}, rank {rank}>"

    @_query()
    def _repr_html_(self) -> str:
        model = self._model
        facts = facts_of(self._model.result)
        own: dict[str, Any] = {
            "feedback": self.feedback,
            "likelihood": self.likelihood,
            "cells": model.seen.size,
        }
        own |= {"terms": model.term_names or None}
        own |= {
            x: y for x, y in (vars(self.settings) if self.settings else {}).items() if x != "rank"
        }
        for side, name in enumerate(("first rows", "first columns")):
            own[name] = [str(each)[:40] for each in on_host(model.ids[side][:5]).tolist()]
        facts = {"shape": facts.pop("shape")} | own | facts
        return as_html("gnlr.Model", [each for each in facts.items() if each[1] is not None])

    @_query("rows")
    def predict(
        self,
        rows: Any,
        cols: Any,
        *,
        times: Any = None,
        clip: tuple[float, float] | bool | None = None,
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
        clip : (float, float) or False, optional
            The range to keep predictions in. By default, values on a scale stay on it, and
            amounts keep their sign. False turns that off.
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
        backend = self._backend
        entries = self._entries
        data_backend = backend_of(rows)
        if not isinstance(clip, bool | None):
            entries.require_real("clip")
        given = as_ids_or_words("rows", rows), as_ids_or_words("cols", cols)
        shape, (rows, cols, times) = broadcast(
            rows=self._locate(0, given[0]),
            cols=self._locate(1, given[1]),
            times=times_of_cells(self._model, times),
        )
        entries.warn_of_unknown((rows < 0) | (cols < 0), "pairs have an id that is", given)
        means, std = entries.scores(rows, cols, times, return_std)
        means = self._predictions(means, rows, cols, clip)
        means, std = (
            x if x is None else backend.move(x.reshape(shape), data_backend)[()]
            for x in (means, std)
        )
        return (means, std) if return_std else means

    @_query()
    def fold_in(
        self,
        data: Any = None,
        *,
        row_features: Any = None,
        col_features: Any = None,
        replace: bool = False,
    ) -> "Model":
        """Add cells, rows and columns with no refit.

        Rows are found from their cells in the model's columns, and a new column from the rows
        that have cells in it. A column that was folded in goes on learning from later cells, as
        does one whose cells have more than doubled since the fit. The others stay as they are.

        Parameters
        ----------
        data : anything that `complete` takes, optional
            It is added to what is known. A rating, or an event with a time, that the model already
            has changes nothing. Of two ratings of a cell, the later stands. Events with no times
            happen now. The baskets of a file are numbered on from those of the model.
        row_features, col_features : as for `complete`, optional
            With the columns that the model was fitted with. An id may have these and no cells.
        replace : bool, default False
            Whether the data is the whole history of each of its rows.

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
        return folded_in(self, data, (row_features, col_features), replace)[0]

    @_query()
    def without(self, rows: Any = (), cols: Any = ()) -> "Model":
        """Forget some rows or columns, as when a person asks to be deleted.

        Their ids, factors, cells, times and features all go, and so does any column that only
        those rows had. What they taught the other factors stays, until the next fit that has
        neither their data nor an `init`.

        Parameters
        ----------
        rows, cols : id, or list of ids, optional
            Those to forget.

        Returns
        -------
        Model
            A new one.

        Raises
        ------
        InputError
            If an id is not in the model, or no row or no column would be left.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> print(model.without(rows=[1]).row_ids)
        [0 2]
        """
        gone = []
        for side, given in enumerate((rows, cols)):
            ids = on_host(as_ids(f"{SIDES[side]}s", plain_ids(given))).reshape(-1)
            gone.append(on_host(locate(self._model.ids[side], ids)))
            unknown = ids[gone[side] < 0]
            if len(unknown):
                raise InputError(
                    f"{len(unknown):,} of {len(ids):,} {('row', 'column')[side]} ids to forget are "
                    f"not in the model, such as {id_at(unknown, 0)!r}, so nothing was forgotten"
                )
        smaller = without(self._backend, self._model, gone)
        return Model(self._backend, smaller, self._origin)

    @_query("rows")
    def recommend(
        self,
        rows: Any,
        n: int = 10,
        among: Any = None,
        exclude: Any = None,
        keep_seen: bool = False,
        clip: tuple[float, float] | bool | None = None,
        *,
        times: Any = None,
        by: str | None = None,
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
            Whether to allow the columns that a row has in the data. For events, its own counts
            then bear on the order.
        clip : (float, float) or False, optional
            As for `predict`. The order of the scores is found before they are clipped.
        times : Unix time or date, or one for each row, optional
            The moment of asking, for a model of events with times. The trend, and what a row did
            just before, are those of the events up to then. By default it is the end of the data.
        by : "rating", optional
            By default, ratings are ordered by how likely a row is both to choose and to like a
            column, and the scores are the predicted ratings. This orders by those alone.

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
        entries = self._entries
        entries.require_real("recommend")
        asked = self._locate(0, rows)
        n = whole_number("n", n, 1)
        entries.warn_of_unknown(asked < 0, "row ids are")
        if self._model.seen.size == math.prod(self._model.seen.shape) and not keep_seen:
            warn(
                "every cell was in the data, so there is nothing to recommend; if its zeros were "
                "gaps, read it with missing=0, or else pass keep_seen=True"
            )
        positions = self._backend.asarray(asked.reshape(-1), np.int64)
        length = min(n, self._model.seen.shape[1])
        require_room(
            self._backend, len(positions) * length, f"{len(positions):,} lists of {length:,}"
        )
        choices = self._choices(among, exclude, len(positions), keep_seen)
        moments = moments_of_asking(self._model, times, len(positions))
        ordering = self._ordering(by)
        ranking = recommend(ordering, positions, n, choices, moments)
        if ordering is not entries:
            ranking = with_ratings(entries, ranking, lambda part: entries.left(positions[part]))
        return self._lists(ranking, asked, clip)

    @_query("cols")
    def recommend_for(
        self,
        cols: Any,
        n: int = 10,
        *,
        values: Any = None,
        among: Any = None,
        exclude: Any = None,
        keep_seen: bool = False,
        by: str | None = None,
    ) -> tuple[Any, Any]:
        """The best columns for a visitor or a basket: a row that is not in the model.

        It is found as `fold_in` would find it, but nothing is copied and nothing is kept.

        Parameters
        ----------
        cols : id, list of ids, or dict from ids to values
            The row's columns, the oldest first. Unknown ones warn, and with no known one the list
            is that of an unknown row.
        n : int, default 10
            How many.
        values : sequence of numbers, optional
            One for each of `cols`. Explicit feedback needs them, and for implicit they are counts.
        among, exclude, keep_seen, by : optional
            As for `recommend`.

        Returns
        -------
        ids, scores : arrays
            Best first.

        Raises
        ------
        InputError
            If the model is not of real least squares, or the values are missing or cannot be used.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> ids, scores = model.recommend_for([0], values=[5])
        >>> print(ids, scores.round(2))
        [2 1] [15. 10.]
        """
        n = whole_number("n", n, 1)
        entries = self._entries
        choices = self._choices(among, exclude, 1, keep_seen)
        visitor = visitor_of(entries, cols, values)
        ordering = self._ordering(by)
        ranking = recommend_for(ordering, visitor, n, choices)
        if ordering is not entries:
            left = visitor.left if visitor else entries.left(self._backend.asarray(np.full(1, -1)))
            ranking = with_ratings(entries, ranking, lambda _: left)
        return self._lists(ranking, backend_of(cols).asarray(np.array(-1)))

    @_query("row")
    def explain(self, row: Any, col: Any, n: int = 5) -> tuple[np.ndarray, np.ndarray]:
        """The row's own columns that did most for its score in a column.

        The contributions of all of them add up to about the low-rank score less that of an
        average row or, for events, to that score itself.

        Parameters
        ----------
        row, col : ids
            One of each.
        n : int, default 5
            How many.

        Returns
        -------
        ids, contributions : arrays
            The highest first.

        Raises
        ------
        InputError
            If an id is unknown, or the model is not of real least squares.

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]], 1, method="gn")
        >>> ids, contributions = model.explain(2, 2)
        >>> print(ids, contributions.round(1))
        [1 0] [7.2 1.8]
        """
        n = whole_number("n", n, 1)
        at = [self._locate(0, row), self._locate(1, col)]
        for name, given, found in zip(SIDES, (row, col), at, strict=True):
            if found.ndim or found < 0:
                raise InputError(f"{name} must be one id that the model has, not {given!r:.60}")
        columns, sizes = contributions(self._entries, *map(int, at))
        best = np.argsort(-sizes, kind="stable")[:n]
        return self._model.as_given(1, on_host(self._model.ids[1])[columns[best]]), sizes[best]

    @_query()
    def embeddings(self, *, by: str | None = None) -> tuple[Embeddings, Embeddings]:
        """A vector for each row and each column, for an index that searches by inner product.

        Their product is the score that orders the lists of `recommend` or, for events that are
        re-ranked, is as near to that as it can be. If the model went on from an `init`, they are
        aligned to that one's, so either index serves both for a while.

        Parameters
        ----------
        by : "rating", optional
            With this, the product is the score of a rating, with the mean and biases folded in.

        Returns
        -------
        rows, cols : named tuples (ids, vectors)

        Examples
        --------
        >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, np.nan, np.nan]], 1, method="gn")
        >>> rows, cols = model.embeddings()
        >>> print((rows.vectors[2] @ cols.vectors.T).round(2))
        [3. 6. 9.]
        """
        return embeddings(self._ordering(by), self._origin)

    @documented
    @_query("ids")
    def similar_rows(self, ids: Any, n: int = 10, among: Any = None) -> tuple[Any, Any]:
        """The rows that are most like each of these.

        {similar}

        Examples
        --------
        >>> model = gnlr.complete([[5, 1, 4], [1, 5, 2], [4, 1, 5]], 2, method="gn")
        >>> print(model.similar_rows(0, n=1)[0])
        [2]
        """
        return self._similar(0, ids, n, among)

    @documented
    @_query("ids")
    def similar_cols(self, ids: Any, n: int = 10, among: Any = None) -> tuple[Any, Any]:
        """The columns that are most like each of these.

        {similar}

        Examples
        --------
        >>> model = gnlr.complete([[5, 1, 4], [1, 5, 2], [4, 1, 5]], 2, method="gn")
        >>> print(model.similar_cols(0, n=1)[0])
        [2]
        """
        return self._similar(1, ids, n, among)

    @_query()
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
        return self._dense()

    def _ids(self, side: int) -> Array:
        return self._model.as_given(side, self._in_order(side, self._model.ids[side]).copy())

    def _in_order(self, side: int, rows: Array) -> Array:
        """Put something of each id in the order of `row_ids` or `col_ids`."""
        order = self._model.table_order(side)
        return rows if order is None else rows[backend_of(rows).asarray(order)]

    def _dense(self) -> Array:
        backend = self._backend
        rows, columns = self._model.seen.shape
        data_backend = self._origin
        data_backend.require_memory(
            rows * columns * self._model.factors.U.dtype.itemsize,
            f"a dense {rows:,} × {columns:,} matrix",
            "use predict or recommend",
        )
        i = self._in_order(0, backend.xp.arange(rows))
        j = self._in_order(1, backend.xp.arange(columns))
        left = self._entries.left(i)
        right = self._in_order(1, self._entries.every_right[:])
        dense = backend.move(left, data_backend) @ backend.move(right, data_backend).T
        for part in chunks(rows, data_backend.cache_numbers // columns):
            predictions = self._model.likelihood.predicted(data_backend.xp, dense[part])
            dense[part] = self._model.bounded(predictions, i[part, None], j)
        return dense

    @_query()
    def to_frame(self) -> Any:
        """Every entry, as from `to_dense`, with the ids as labels.

        Returns
        -------
        pandas.DataFrame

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
        return as_frame(
            on_host(self._dense()), [on_host(self._ids(k)) for k in (0, 1)], self._model.labels
        )

    @_query()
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
        arrays = self._arrays()
        model_format.require_loadable(self._model, arrays)
        write_archive(path, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        with on_device_of(self):
            return _from_arrays, ({"format_version": np.array(FORMAT_VERSION)} | self._arrays(),)

    def _arrays(self) -> dict[str, np.ndarray]:
        return model_format.to_arrays(self._model)

    def _similar(self, side: int, ids: Any, n: int, among: Any) -> tuple[Any, Any]:
        self._entries.require_real("find similar ids")
        asked = self._locate(side, ids)
        positions = self._backend.asarray(asked.reshape(-1), np.int64)
        among = column_lists("among", among, self._model.ids[side], len(positions))
        ranking = self._neighbours[side].nearest(positions, whole_number("n", n, 1), among)
        return as_lists(self._entries, ranking, side, asked)

    def _choices(self, among: Any, exclude: Any, rows: int, keep_seen: bool) -> Choices:
        ids = self._model.ids[1]
        lists = column_lists("among", among, ids, rows), column_lists("exclude", exclude, ids, rows)
        return Choices(*lists, true_or_false("keep_seen", keep_seen))

    def _ordering(self, by: str | None) -> Entries:
        if by is None:
            return self._entries.for_lists
        one_of("by", by, ("rating",))
        if self.feedback == "implicit":
            raise InputError("a model of events has no ratings to order by; leave out by")
        return self._entries

    def _predictions(self, scores: Array, rows: Array, cols: Array, clip: Any) -> Array:
        xp = self._backend.xp
        predictions = self._model.likelihood.predicted(xp, scores)
        if clip is None or clip is True:
            return self._model.bounded(predictions, rows, cols)
        return predictions if clip is False else xp.clip(predictions, *bounds(clip))

    def _lists(self, ranking: Ranking, asked: Array, clip: Any = None) -> tuple[Any, Any]:
        xp = self._backend.xp
        scores = self._predictions(ranking.scores, asked.reshape(-1, 1), ranking.columns, clip)
        if scores is not ranking.scores:  # the fillers must stay as they are
            scores = xp.where(xp.isinf(ranking.scores), ranking.scores, scores)
        return as_lists(self._entries, ranking._replace(scores=scores), 1, asked)

    def _locate(self, side: int, ids: Any) -> Array:
        """Positions, which stay where the ids were given."""
        ids = as_ids_or_words(f"{SIDES[side]}s", ids)
        return backend_of(ids).asarray(locate(self._model.ids[side], ids))


@answers_like("path")
def load(path: PathLike, *, mmap: bool = False, device: str = "cpu") -> Model:
    """Open a model that `Model.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path
        Nothing in the file is unpickled.
    mmap : bool, default False
        Whether to leave the large arrays in the file, where all the processes that open it share
        them. It then opens at once, and the first query checks it for damage. `save` may replace
        the file meanwhile, but nothing may write into it.
    device : {"cpu", "cuda", "auto"}, default "cpu"
        Where the model answers. On a GPU it holds a copy of its factors, even with `mmap`.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is missing, damaged, a checkpoint, or from a newer release.
    DeviceError
        If the GPU that was asked for cannot be used.

    Examples
    --------
    >>> gnlr.complete([[1, 2], [2, 4]], 1).save("model.npz")
    >>> gnlr.load("model.npz")
    <Model: 2 × 2, rank 1>
    """
    backend = select_backend(device)
    saved = map_archive(path) if true_or_false("mmap", mmap) else Saved(read_archive(path))
    if "checkpoint" in saved:
        raise InputError(f"{path} is a checkpoint, not a model; run its fit again to get that")

    def checked(step: Callable[[], T]) -> T:
        try:
            return step()
        except InputError as error:
            raise InputError(f"{path} is damaged: {error}") from None

    def check_file() -> None:
        checked(lambda: [check() for check in saved.later])

    fitted = checked(lambda: model_format.from_arrays(saved))
    if backend.is_device:
        check_file()
        return Model(backend, fitted.placed(backend), origin=select_backend("cpu"))
    model = Model(backend, fitted)
    model._check_file = check_file if saved.later else None
    return model


def folded_in(
    model: Model, data: Any, sources: Sequence[Any], replaces: bool, options: Any = None
) -> tuple[Model, Changes]:
    """`sources` are the features of rows, and of columns. `options` are for reading the data."""
    if data is None and all(each is None for each in sources):
        raise InputError("fold_in needs data, row_features or col_features")
    fitted = factorization_of(model)
    replaces = true_or_false("replace", replaces)
    cells = None
    with contextlib.suppress(NoData):  # as on a day when nothing happened
        cells = None if data is None else cells_for(fitted, data, options, keeps_ids=replaces)
    if cells is not None and cells.times is not None and not fitted.has_times:
        if model.feedback == "explicit":
            raise InputError("the new cells have times, but the model was fitted without any")
        cells = cells.without_times()
    features = [features_for(fitted, k, x, cells) for k, x in enumerate(sources) if x is not None]
    counts = model._entries.counts
    larger, changes = fold_in(model._backend, fitted, counts, cells, features, replaces)
    return Model(model._backend, larger, model._origin), changes


def factorization_of(model: Model) -> Factorization:
    """The first call checks a mapped file. Every query makes one."""
    check_file = model._check_file
    if check_file:
        check_file()
        model._check_file = None
    return model._model


def on_device_of(model: Model) -> AbstractContextManager[Any]:
    return model._backend.on_device_of(factorization_of(model).factors.U)


def entries_of(model: Model) -> Entries:
    factorization_of(model)
    return model._entries


def _from_arrays(arrays: dict[str, np.ndarray]) -> Model:
    """Pickles name this function, so it must stay in this module."""
    return Model(select_backend("cpu"), model_format.from_arrays(Saved(arrays)))


answer_to_first_pickles(_from_arrays)
