"""Filling a table."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gnlr.backend import HOST
from gnlr.docstrings import documented
from gnlr.errors import InputError, true_or_false, whole_number
from gnlr.io.options import find_columns
from gnlr.io.tables.keys import is_id
from gnlr.sklearn.base import Estimator, takes_any_table, wants_frames, with_plain_gaps
from gnlr.tabular.imputation.checks import warn_of_odd_columns, without_totals
from gnlr.tabular.imputation.draws import drawn_tables, with_synthetic_rows
from gnlr.tabular.imputation.frames import Frame
from gnlr.tabular.imputation.model import TableModel
from gnlr.tabular.imputation.normal import NormalModel
from gnlr.tabular.imputation.stored import as_plain, from_plain
from gnlr.tabular.imputation.table import MixedTable, with_bounds
from gnlr.tabular.imputation.training import Settings, fit_table

_BYTES_OF_A_TABLE = 200


@documented
class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """A scikit-learn transformer that fills gaps with values that their columns can have.

    Categories inform the fills, and ids and free text are left alone. Observed values and all
    columns are kept. A numeric column with no values in `fit` stays empty.

    Parameters
    ----------
    rank : int, optional
        Only an upper limit. By default it is 32, or 96 if `ordered`, plus room for the categories.
    ordered : bool, default False
        Whether neighbouring rows are neighbours in time, and so should inform each other. A column
        of dates or periods gives their order, if there is one.
    fill_categories : bool, default False
        Whether a gap in a column of categories gets its likeliest level.
    add_indicator : bool, default False
        Whether to append a 0/1 column for each that had gaps in `fit`, to say where they were.
    group : name or position, optional
        The column that names the units of a panel, such as countries or patients. A unit's rows
        inform each other, and if they are `ordered`, no unit runs on into the next. By default
        such a column is looked for.
    max_gap : int, optional
        The longest run of gaps down a column that is filled. Longer ones stay empty.
    bounds : dict, optional
        `(low, high)` for some columns, by name or position, with None for no bound. The true values
        of their gaps are known to lie there, as below a limit of detection.
    {stopping}
    {machine}

    Examples
    --------
    >>> from gnlr.sklearn import LowRankImputer
    >>> table = np.array([[1, 2], [2, 4], [3, np.nan], [4, 8]])
    >>> print(np.isnan(LowRankImputer().fit_transform(table)).any())
    False
    """

    _kind = "LowRankImputer"

    def __init__(
        self,
        rank: int | None = None,
        *,
        ordered: bool = False,
        fill_categories: bool = False,
        add_indicator: bool = False,
        group: str | int | None = None,
        max_gap: int | None = None,
        bounds: dict[Any, tuple[float | None, float | None]] | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.rank = rank
        self.ordered = ordered
        self.fill_categories = fill_categories
        self.add_indicator = add_indicator
        self.group = group
        self.max_gap = max_gap
        self.bounds = bounds
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed
        self.device = device
        self.threads = threads

    @takes_any_table(stays=False)
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model.

        Parameters
        ----------
        X : array or data frame
            A gap is NaN, None, `pd.NA`, a null or a masked cell.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        LowRankImputer
            This one.

        Raises
        ------
        ValueError
            If the table has infinities or is empty, or a setting cannot be used.

        Examples
        --------
        >>> from gnlr.sklearn import LowRankImputer
        >>> table = np.array([[1, 2], [2, 4], [3, np.nan], [4, 8]])
        >>> LowRankImputer().fit(table).n_features_in_
        2
        """
        table, _ = self._checked(X, reset=True)
        warn_of_odd_columns(table)
        is_flagged = true_or_false("add_indicator", self.add_indicator) & self._gaps(table).any(
            axis=0
        )
        self._flagged = np.flatnonzero(is_flagged).tolist()
        group = None if self.group is None else self._place(self._position("group", self.group, X))
        model = fit_table(without_totals(table), self._settings()._replace(group=group))
        self._model = as_plain(model)
        self.n_iter_ = model.linear.iterations
        return self

    @takes_any_table(stays=False)
    def transform(self, X: Any) -> Any:
        """Fill the gaps. Unless rows are ordered or grouped, none depends on the others.

        Parameters
        ----------
        X : array or data frame
            With the columns that `fit` saw.

        Returns
        -------
        array or data frame
            A filled copy. A frame comes back as a frame, with the types of its columns, if it has
            text or `set_output` asks for one. Only columns of an integer type are rounded.

        Raises
        ------
        ValueError
            If the imputer is not fitted, or the columns differ.

        Examples
        --------
        >>> from gnlr.sklearn import LowRankImputer
        >>> table = np.array([[1, 2], [2, 4], [3, np.nan], [4, 8]])
        >>> print(LowRankImputer().fit(table).transform([[4, np.nan]])[0, 1] > 5)
        True
        """
        check_is_fitted(self, "n_iter_")  # a fit that was refused has set n_features_in_
        table, frame = self._checked(X, reset=False)
        model = from_plain(self._model)
        if isinstance(model, NormalModel):
            return model.fill(table.numbers, self.threads)
        filled = model.fill(table, self.threads)
        return self._like(table, filled, frame, wants_frames(self) and hasattr(X, "columns"))

    @takes_any_table(stays=False)
    def sample(self, X: Any, n: int = 5) -> list[Any]:
        """Draw several filled tables, whose differences show how little is known of the gaps.

        This is multiple imputation. Analyse each table, and pool the results by Rubin's rules. The
        gaps must be missing at random, given the other columns and any `bounds`.

        Parameters
        ----------
        X : array or data frame
            With the columns that `fit` saw. It is usually the same table.
        n : int, default 5
            How many. They follow from `seed`, so asking for more keeps the first ones.

        Returns
        -------
        list of arrays or data frames
            Frames if `X` is one. A draw is whole, or a level of a scale, if its column's are.

        Raises
        ------
        ValueError
            If the imputer is not fitted, or the columns differ.

        Examples
        --------
        >>> from gnlr.sklearn import LowRankImputer
        >>> table = np.array([[1, 2.1], [2, 3.9], [3, np.nan], [4, 8.2], [5, 9.7]])
        >>> len(LowRankImputer().fit(table).sample(table, 20))
        20
        """
        check_is_fitted(self, "n_iter_")
        count = whole_number("n", n, 1)
        table, frame = self._checked(X, reset=False)
        model = from_plain(self._model)
        if isinstance(model, NormalModel):
            raise InputError("an imputer from release 1.0.0 must be fitted again to give draws")
        needed = count * (8 * table.gaps().size + _BYTES_OF_A_TABLE)
        HOST.require_memory(needed, f"{count:,} tables", "ask for fewer")
        tables = drawn_tables(model, table, count, self._settings())
        return [self._like(table, each, frame, hasattr(X, "columns")) for each in tables]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : array of str, optional
            The names of those that it takes, if `fit` saw none.

        Returns
        -------
        array of str
            Those names, and then `missingindicator_NAME` for each indicator.

        Raises
        ------
        ValueError
            If the imputer is not fitted, or the names are not those that `fit` saw.

        Examples
        --------
        >>> from gnlr.sklearn import LowRankImputer
        >>> imputer = LowRankImputer(add_indicator=True).fit([[1, 2], [2, np.nan], [4, 8]])
        >>> imputer.get_feature_names_out(["a", "b"]).tolist()
        ['a', 'b', 'missingindicator_b']
        """
        names = super().get_feature_names_out(input_features)
        return np.array([*names, *(f"missingindicator_{names[k]}" for k in self._flagged)], object)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no one's record."""
        state = super().__getstate__()
        model = from_plain(state.get("_model"))
        if isinstance(model, TableModel):
            state["_model"] = as_plain(with_synthetic_rows(model, self._settings()))
        return state

    def _settings(self) -> Settings:
        """Categories that are numbers are always filled, if the table has no others."""
        given = {name: getattr(self, name) for name in Settings._fields if name != "progress"}
        names = self._names()
        are_ids = (is_id(names[k], np.zeros(1)) for k in self._texts)
        is_needed = not self._has_words and not all(are_ids)
        is_wanted = true_or_false("fill_categories", self.fill_categories)
        return Settings(**given)._replace(fill_categories=is_wanted or is_needed)

    def _checked(self, X: Any, reset: bool) -> tuple[MixedTable, Frame | None]:
        rules: dict[str, Any] = {
            "dtype": [np.float64, np.float32],
            "ensure_all_finite": "allow-nan",
        }
        X = with_plain_gaps(X.collect() if hasattr(X, "collect") else X)
        frame = None
        if reset:
            self._texts: list[int] = []
            self._has_words = False
        if _may_have_text(X):
            frame = Frame(validate_data(self, X, reset=reset, skip_check_array=True), self._names())
            if reset:
                unit = [] if self.group is None else [self._position("group", self.group, X)]
                self._texts = sorted({*frame.text_positions(), *unit})
                self._has_words = frame.has_words()
            table = frame.table(self._texts)
            rules |= {"ensure_min_features": int(not table.texts), "estimator": self}
            table = table._replace(numbers=check_array(table.numbers, **rules))
        elif self._texts:
            raise ValueError("the table had columns of text in fit, but now has only numbers")
        else:
            table = MixedTable(validate_data(self, X, reset=reset, **rules), [], self._names())
        if reset:
            bounds = {} if self.bounds is None else self.bounds
            if not isinstance(bounds, Mapping):
                raise InputError(f"bounds must be a dict of (low, high) by column, not {bounds!r}")
            self._bounds = {self._place(self._position("bounds", k, X)): bounds[k] for k in bounds}
        return with_bounds(table, self._bounds), frame

    def _names(self) -> list[str]:
        names = getattr(self, "feature_names_in_", map("x{}".format, range(self.n_features_in_)))
        return list(names)

    def _position(self, option: str, column: Any, X: Any) -> int:
        labels = list(getattr(X, "columns", ()))
        if isinstance(column, Hashable) and column in labels:
            return labels.index(column)
        if isinstance(column, Iterable) and not isinstance(column, str):
            raise InputError(f"{option} must name one column, not {column!r}")
        names = list(map(str, labels)) or [""] * self.n_features_in_
        return find_columns(option, column, names)[0]

    def _order(self) -> list[int]:
        """The position of each column of a `MixedTable`."""
        return [*np.delete(np.arange(self.n_features_in_), self._texts).tolist(), *self._texts]

    def _place(self, position: int) -> int:
        return self._order().index(position)

    def _gaps(self, table: MixedTable) -> np.ndarray:
        if self._texts:
            return table.gaps()[:, np.argsort(self._order())]
        return np.isnan(table.numbers)

    def _like(
        self, table: MixedTable, filled: MixedTable, frame: Frame | None, as_frame: bool
    ) -> Any:
        """The answer, in the form of what was given."""
        flags = self._gaps(table)[:, self._flagged].astype(table.numbers.dtype)
        if frame is not None and (as_frame or self._has_words):
            names = self.get_feature_names_out()[self.n_features_in_ :]
            return frame.filled(table, filled, self._texts, dict(zip(names, flags.T, strict=True)))
        numbers = filled.numbers
        if self._texts:
            coded = [np.array([*levels, np.nan], float)[codes] for levels, codes in filled.texts]
            numbers = np.column_stack([numbers, *coded])[:, np.argsort(self._order())]
        return np.hstack([numbers, flags]) if self._flagged else numbers

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _may_have_text(X: Any) -> bool:
    if isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2:
        return any(isinstance(cell, str) or type(cell).__name__ == "NAType" for cell in X.flat)
    return hasattr(X, "columns") and (hasattr(X, "iloc") or hasattr(X, "to_series"))
