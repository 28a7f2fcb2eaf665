"""The public face of observed cells."""

from dataclasses import replace
from typing import Any

from gnlr.backend import Array, answers_like, callers_library
from gnlr.backend.foreign import HasLibrary, Library
from gnlr.data.cells import Cells, cells_from, ones_for, rule_for_repeats
from gnlr.data.splits import split


class Observations(HasLibrary):
    """Observed cells: `values[k]` lies in the row `rows[k]` and the column `cols[k]`.

    They are kept sorted by row and column, so the order in which they were given changes
    nothing else. `len()` gives their number.

    Parameters
    ----------
    rows, cols : sequences of integers or text
        The ids. With `shape` they are positions.
    values : sequence of finite numbers, optional
        They are copied, like all the arguments. Without them each pair is one event, of value 1.
    times : sequence of Unix times or dates, optional
        When each value was given. They may be seconds, milliseconds, datetimes, or text such as
        "2024-01-31 14:30". A fit by "vb" then learns how values vary with time, and one of events
        learns what comes next. Entries that repeat a cell each keep their own time.
    weights : sequence of numbers, optional
        An entry of weight 2 counts as much as two of weight 1.
    shape : (int, int), optional
        That of the whole matrix, which may have rows and columns with no cells.
    duplicates : {"last", "mean", "sum", "error"}, optional
        What becomes of a cell that is given more than once. The default is "last", or "sum" if
        there are no values. The first two warn. With times, the last is the latest. If no rule is
        given and the values are then fitted as events, they are summed after all.

    Raises
    ------
    InputError
        If the lengths differ, there are no cells, or an id, value, time or weight cannot be used.

    Examples
    --------
    >>> gnlr.Observations(["Ada", "Bo", "Ada"], [7, 7, 12], [5, 3, 4])
    <Observations: 3 cells of 2 × 2>
    """

    @answers_like("values", "rows")
    def __init__(
        self,
        rows: Any,
        cols: Any,
        values: Any = None,
        *,
        times: Any = None,
        weights: Any = None,
        shape: tuple[int, int] | None = None,
        duplicates: str | None = None,
    ) -> None:
        are_pairs = values is None
        if are_pairs:
            values = ones_for("rows", rows)
        fields = [rows, cols, values, *(each for each in (weights, times) if each is not None)]
        cells = cells_from(
            fields, shape, rule_for_repeats(duplicates, not are_pairs), times is not None
        )
        self._cells = replace(cells, given_as_pairs=are_pairs)
        self._library = callers_library()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._cells.shape

    @property
    @answers_like("self")
    def row_ids(self) -> Array:
        """The id of each row of the matrix, in ascending order."""
        return self._cells.row_ids.copy()

    @property
    @answers_like("self")
    def col_ids(self) -> Array:
        """The id of each column of the matrix, in ascending order."""
        return self._cells.col_ids.copy()

    @property
    @answers_like("self")
    def rows(self) -> Array:
        """The row id of each cell."""
        return self._cells.rows()

    @property
    @answers_like("self")
    def cols(self) -> Array:
        """The column id of each cell."""
        return self._cells.cols()

    @property
    @answers_like("self")
    def values(self) -> Array:
        """The value of each cell."""
        return self._cells.values.copy()

    @property
    @answers_like("self")
    def weights(self) -> Array | None:
        """The weight of each cell, or None if none were given."""
        if self._cells.weights is None:
            return None
        return self._cells.weights.copy()

    @property
    @answers_like("self")
    def times(self) -> Array | None:
        """The time of each cell in Unix seconds, or None. A sum or a mean has its latest."""
        return None if self._cells.times is None else self._cells.times.copy()

    def __len__(self) -> int:
        return self._cells.pattern.size

    def __repr__(self) -> str:
        return f"<Observations: {len(self):,} cells of {self.shape[0]:,} × {self.shape[1]:,}>"

    def split(
        self, fraction: float | None = None, seed: int = 0, *, by: str | None = None, at: Any = None
    ) -> tuple["Observations", "Observations"]:
        """Hold out some of the cells.

        Parameters
        ----------
        fraction : float, optional
            The share to hold out, between 0 and 1.
        seed : int, default 0
            The same seed holds out the same cells.
        by : {"random", "time", "last", "rows"}, optional
            The default is "time" for events that have times, or with `at`, and else "random".
            "time" holds out the latest events, which shows how well a model predicts the future.
            All that happened before them stays, so a cell that was repeated may be in both parts.
            "last" takes no fraction. It holds out the last event of each row that has several,
            and `seed` breaks any tie. "rows" holds out whole rows.
        at : Unix time or date, optional
            In place of `fraction`, the moment from which events are held out.

        Returns
        -------
        rest, held_out : Observations
            Both have this shape, and these ids.

        Raises
        ------
        InputError
            If either part would be empty, there are no times to split by, or the arguments clash.

        Examples
        --------
        >>> rest, held_out = gnlr.Observations(range(10), range(10), range(10)).split(0.2)
        >>> len(rest), len(held_out)
        (8, 2)
        """
        rest, held_out = split(self._cells, fraction, seed, by, at)
        return wrap(rest, self._library), wrap(held_out, self._library)


def wrap(cells: Cells, library: Library | None = None) -> Observations:
    observations = Observations.__new__(Observations)
    observations._cells = cells
    observations._library = library or Library()
    return observations


def unwrap(observations: Observations) -> Cells:
    return observations._cells
