"""Filling a table."""

from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gnlr.applications.imputation.frames import Frame
from gnlr.applications.imputation.model import MixedTable, as_plain, from_plain
from gnlr.applications.imputation.normal import NormalModel
from gnlr.applications.imputation.training import fit_table
from gnlr.backend import takes_any_array
from gnlr.docstrings import documented
from gnlr.errors import true_or_false, warn
from gnlr.sklearn.base import with_plain_gaps


@documented
class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn transformer that fills gaps with values that their columns can have.

    Categories inform the fills, and ids and free text are left alone. Observed values and all
    columns are kept. A numeric column with no values in `fit` is filled with 0.

    Parameters
    ----------
    rank : int, optional
        Only an upper limit. By default it is 32, or 96 if `ordered`, plus room for the categories.
    ordered : bool, default False
        Whether neighbouring rows are neighbours in time, and so should inform each other.
    fill_categories : bool, default False
        Whether a gap in a column of categories gets its likeliest level.
    add_indicator : bool, default False
        Whether to append a 0/1 column for each that had gaps in `fit`, to say where they were.
    {stopping}
    {machine}

    Examples
    --------
    >>> from gnlr.sklearn import LowRankImputer
    >>> table = np.array([[1, 2], [2, 4], [3, np.nan], [4, 8]])
    >>> print(np.isnan(LowRankImputer().fit_transform(table)).any())
    False
    """

    ordered = fill_categories = add_indicator = False  # for those that release 1.0.0 pickled
    _texts: list[int] = []  # noqa: RUF012
    _flagged: list[int] = []  # noqa: RUF012

    def __init__(
        self,
        rank: int | None = None,
        *,
        ordered: bool = False,
        fill_categories: bool = False,
        add_indicator: bool = False,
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
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed
        self.device = device
        self.threads = threads

    @takes_any_array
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
        settings, (table, _) = self.get_params(), self._checked(X, reset=True)
        gaps, self._flagged = self._gaps(table), []
        is_empty = np.delete(gaps.all(axis=0), self._texts)
        if len(empty := np.delete(self.get_feature_names_out(), self._texts)[is_empty]):
            warn(f"these columns have no values, and are filled with 0: {', '.join(empty)}")
        if true_or_false("add_indicator", settings.pop("add_indicator")):
            self._flagged = np.flatnonzero(gaps.any(axis=0)).tolist()
        model = fit_table(table, **settings)
        self._model = as_plain(model)
        self.n_iter_ = model.linear.iterations
        return self

    @takes_any_array
    def transform(self, X: Any) -> Any:
        """Fill the gaps. Unless `ordered`, a row's answer does not depend on the other rows.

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
        if not hasattr(self, "_model"):  # it was fitted by release 1.0.0
            return NormalModel(**self._fields).fill(table.numbers, self.threads)
        filled = from_plain(self._model).fill(table, self.threads)
        flags = self._gaps(table)[:, self._flagged].astype(table.numbers.dtype)
        output = getattr(self, "_sklearn_output_config", {}).get("transform")
        wants_frame = (output or get_config()["transform_output"]) != "default"
        if frame is None or not (self._texts or (wants_frame and hasattr(X, "columns"))):
            return np.hstack([filled.numbers, flags]) if self._flagged else filled.numbers
        names = self.get_feature_names_out()[self.n_features_in_ :]
        return frame.filled(table, filled, self._texts, dict(zip(names, flags.T, strict=True)))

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

    def _checked(self, X: Any, reset: bool) -> tuple[MixedTable, Frame | None]:
        rules = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
        X = with_plain_gaps(X)
        if not _may_have_text(X):
            if reset:
                self._texts = []
            elif self._texts:
                raise ValueError("the table had columns of text in fit, but now has only numbers")
            return MixedTable(validate_data(self, X, reset=reset, **rules), []), None
        frame = Frame(validate_data(self, X, reset=reset, skip_check_array=True))
        if reset:
            self._texts = frame.text_positions()
        numbers, texts = frame.table(self._texts)
        numbers = check_array(numbers, ensure_min_features=int(not texts), estimator=self, **rules)
        return MixedTable(numbers, texts), frame

    def _gaps(self, table: MixedTable) -> np.ndarray:
        gaps = np.empty((len(table.numbers), self.n_features_in_), bool)
        gaps[:, np.delete(np.arange(self.n_features_in_), self._texts)] = np.isnan(table.numbers)
        for position, text in zip(self._texts, table.texts, strict=True):
            gaps[:, position] = text.codes < 0
        return gaps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _may_have_text(X: Any) -> bool:
    if isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2:
        return any(isinstance(cell, str) or type(cell).__name__ == "NAType" for cell in X.flat)
    return hasattr(X, "columns") and (hasattr(X, "iloc") or hasattr(X, "to_series"))
