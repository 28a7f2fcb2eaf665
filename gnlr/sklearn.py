"""gnlr in scikit-learn's pipelines."""

from typing import Any, Self

import numpy as np

from gnlr.applications.imputation import TableModel, fit_table
from gnlr.errors import import_extra, warn

import_extra("sklearn", "sklearn")
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fills NaN from a low-rank model of the standardised columns.

    Observed values and all columns are kept. A column with no values in `fit` is filled with 0.
    `rank` is only an upper limit, by default 32. The rest is as for `gnlr.complete`.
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
        table = self._checked(X, reset=True)
        if len(empty := self.get_feature_names_out()[np.isnan(table).all(axis=0)]):
            warn(f"these columns have no values, and are filled with 0: {', '.join(empty)}")
        model = fit_table(table, **self.get_params())
        self._fields = vars(model)  # so that a pickle names no private class
        self.n_iter_ = model.iterations
        return self

    def transform(self, X: Any) -> np.ndarray:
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
