"""gnlr in scikit-learn's pipelines."""

from typing import Any, Self

import numpy as np

from gnlr.applications.imputation import TableModel, fit_table
from gnlr.docstrings import documented
from gnlr.errors import import_extra, warn

import_extra("sklearn", "sklearn")
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


@documented
class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn transformer that fills NaN from a low-rank model of the standardised columns.

    Observed values and all columns are kept. A column with no values in `fit` is filled with 0.

    Parameters
    ----------
    rank : int, optional
        Only an upper limit, by default 32.
    {stopping}
    {machine}

    Examples
    --------
    >>> from gnlr.sklearn import LowRankImputer
    >>> table = np.array([[1, 2], [2, 4], [3, np.nan], [4, 8]])
    >>> print(np.isnan(LowRankImputer().fit_transform(table)).any())
    False
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.rank = rank
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed
        self.device = device
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model.

        Parameters
        ----------
        X : array or data frame
            With NaN in the gaps.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        LowRankImputer
            This one.

        Raises
        ------
        ValueError
            If the table is not numeric, or a setting cannot be used.

        Examples
        --------
        >>> from gnlr.sklearn import LowRankImputer
        >>> table = np.array([[1, 2], [2, 4], [3, np.nan], [4, 8]])
        >>> LowRankImputer().fit(table).n_features_in_
        2
        """
        table = self._checked(X, reset=True)
        if len(empty := self.get_feature_names_out()[np.isnan(table).all(axis=0)]):
            warn(f"these columns have no values, and are filled with 0: {', '.join(empty)}")
        model = fit_table(table, **self.get_params())
        self._fields = vars(model)  # so that a pickle names no private class
        self.n_iter_ = model.iterations
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Fill the gaps. A row's answer does not depend on the other rows.

        Parameters
        ----------
        X : array or data frame
            With the columns that `fit` saw.

        Returns
        -------
        array
            A filled copy.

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
        return TableModel(**self._fields).fill(self._checked(X, reset=False), self.threads)

    def _checked(self, X: Any, reset: bool) -> np.ndarray:
        return validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
