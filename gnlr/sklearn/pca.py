"""Principal components."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gnlr.backend import backend_of, on_host
from gnlr.backend.foreign import adopt
from gnlr.docstrings import documented
from gnlr.errors import true_or_false
from gnlr.sklearn.base import Decomposition, takes_any_table
from gnlr.tabular.components.principal import Principal, principal_components
from gnlr.tabular.components.tables import require_no_infinity


@documented
class PCA(Decomposition):
    """Principal components of a table that may have gaps, or of a sparse matrix.

    With no gaps they are those of scikit-learn's PCA, and so are its attributes: `components_`,
    `explained_variance_`, `explained_variance_ratio_`, `singular_values_`, `mean_`,
    `n_components_`, `n_samples_` and `noise_variance_`. `scale_` has what each column was divided
    by. With gaps, the variances include what the gaps are expected to hide. A column that
    is empty, or is a frame's id or axis, has loadings of 0 and a mean of NaN.

    Parameters
    ----------
    n_components : int, float, "auto" or None, default "auto"
        A number of them; a share of the variance to explain; as many as stand out of the noise;
        or all.
    scale : bool, default False
        Whether to give every column a variance of 1 first, as for columns in different units.
    whiten : bool, default False
        Whether to give every score a variance of 1.
    {machine}

    Examples
    --------
    >>> from gnlr.sklearn import PCA
    >>> PCA(1).fit_transform([[0, 0], [3, 4], [6, np.nan], [9, 12]]).shape
    (4, 1)
    """

    _kind = "PCA"
    _finite = False

    def __init__(
        self,
        n_components: int | float | str | None = "auto",
        *,
        scale: bool = False,
        whiten: bool = False,
        seed: int = 0,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.whiten = whiten
        self.seed = seed
        self.device = device
        self.threads = threads

    @takes_any_table(stays=True)
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        PCA
            This one.

        Raises
        ------
        ValueError
            If the table is empty or has infinities, or a setting is wrong.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> print(pca.components_.round(1))
        [[0.6 0.8]]
        """
        table = self._table(X, reset=True)
        true_or_false("whiten", self.whiten)
        is_id = self._id_columns(table)
        found = principal_components(table, self.n_components, self.scale, self._machine, is_id)
        self._fields = found._asdict()
        self.n_samples_ = table.shape[0]
        self.mean_, self.scale_, self.components_, self.explained_variance_ = found[:4]
        self.n_components_ = len(found.components)
        self.noise_variance_ = found.noise
        self.explained_variance_ratio_ = found.variances / (found.total or 1.0)
        self.singular_values_ = np.sqrt(found.variances * (self.n_samples_ - 1))
        return self

    @takes_any_table(stays=True)
    def transform(self, X: Any) -> np.ndarray:
        """Each row's scores or, if it has gaps, those that it is expected to have.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.

        Returns
        -------
        array
            With a column for each component.

        Raises
        ------
        ValueError
            If it is not fitted, or the columns differ.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> print(pca.transform([[6, np.nan]]).round())
        [[5.]]
        """
        table = self._table(X, reset=False)
        scores = Principal(**self._fields).scores(table, self.threads)
        return (
            scores / backend_of(scores).asarray(self._sizes, scores.dtype)
            if self.whiten
            else scores
        )

    @takes_any_table(stays=True)
    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows that have these scores, and nothing else.

        Parameters
        ----------
        X : array
            With a column for each component.

        Returns
        -------
        array
            In the units of the data.

        Raises
        ------
        ValueError
            If it is not fitted, or the columns differ.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> print(pca.inverse_transform([[0]]).round())
        [[3. 4.]]
        """
        check_is_fitted(self, "components_")
        rows = self._combined(X, self._sizes if self.whiten else None)
        place = backend_of(rows).asarray
        return rows * place(self.scale_) + place(self.mean_)

    def get_covariance(self) -> np.ndarray:
        """That of the components plus even noise, as in probabilistic PCA.

        Returns
        -------
        array
            In the units of the data.

        Raises
        ------
        ValueError
            If it is not fitted.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> print(pca.get_covariance()[0].round(2))
        [ 9.   12.75]
        """
        check_is_fitted(self, "components_")
        excess = np.maximum(self.explained_variance_ - self.noise_variance_, 0)
        noise = self.noise_variance_ * np.eye(self.n_features_in_)
        return (self.components_.T * excess @ self.components_ + noise) * np.outer(
            *[self.scale_] * 2
        )

    def get_precision(self) -> np.ndarray:
        """The inverse of `get_covariance`.

        Returns
        -------
        array
            With a row and a column for each column of the data.

        Raises
        ------
        ValueError
            If it is not fitted, or the covariance is singular.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> np.allclose(pca.get_precision() @ pca.get_covariance(), np.eye(2))
        True
        """
        return np.linalg.inv(self.get_covariance())

    @takes_any_table(stays=False)
    def score_samples(self, X: Any) -> np.ndarray:
        """The log-likelihood of each row's known cells, under `get_covariance`.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.

        Returns
        -------
        array
            One number for each row.

        Raises
        ------
        ValueError
            If it is not fitted, or the columns differ.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> print(pca.score_samples([[3, np.nan]]).round(2))
        [-2.02]
        """
        table = self._table(X, reset=False)
        require_no_infinity(table)
        return Principal(**self._fields).log_likelihoods(table)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        float
            Higher is better.

        Raises
        ------
        ValueError
            If it is not fitted, or the columns differ.

        Examples
        --------
        >>> from gnlr.sklearn import PCA
        >>> pca = PCA(1).fit([[0, 0], [3, 4], [6, 8.5]])
        >>> round(pca.score([[3, np.nan]]), 2)
        -2.02
        """
        return float(np.mean(on_host(adopt(self.score_samples(X)))))

    @property
    def _sizes(self) -> np.ndarray:
        """The deviation of each score. One that is all rounding is not blown up."""
        sizes = np.sqrt(self.explained_variance_)
        return np.maximum(sizes, np.finfo(sizes.dtype).eps * (sizes[0] or 1.0))
