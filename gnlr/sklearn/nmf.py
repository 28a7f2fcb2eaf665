"""Non-negative parts."""

from typing import Any, Self

import numpy as np

from gnlr.docstrings import documented
from gnlr.sklearn.base import Decomposition, takes_any_table
from gnlr.tabular.components.parts import Parts, nonnegative_parts


@documented
class NMF(Decomposition):
    """Non-negative parts of a table that may have gaps, or of a sparse matrix.

    It has scikit-learn's attributes `components_`, `n_components_`, `reconstruction_err_` and
    `n_iter_`. Each part has the length 1, and the strongest comes first. With no gaps there is no
    penalty. With gaps it is `complete` with `nonnegative=True`, which chooses its own.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        A number of parts, or as many as stand out of the noise.
    likelihood : {"normal", "counts"}, default "normal"
        Squared error, or that of Poisson counts, which is the Kullback-Leibler divergence.
    {stopping}
    {machine}

    Examples
    --------
    >>> from gnlr.sklearn import NMF
    >>> print(NMF(1).fit([[3, 4], [6, 8], [9, np.nan]]).components_.round(1))
    [[0.6 0.8]]
    """

    _kind = "NMF"

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        likelihood: str = "normal",
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.likelihood = likelihood
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed
        self.device = device
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the parts.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        NMF
            This one.

        Raises
        ------
        ValueError
            As for `fit_transform`.

        Examples
        --------
        >>> from gnlr.sklearn import NMF
        >>> nmf = NMF(1).fit([[3, 4], [6, 8]])
        >>> print(nmf.components_.round(1))
        [[0.6 0.8]]
        """
        self._fitted_scores(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Find the parts, and how much of each every row has.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        array
            With a column for each part.

        Raises
        ------
        ValueError
            If the table is empty, has infinities, or has negative values that noise does not
            explain, or if a setting cannot be used.

        Examples
        --------
        >>> from gnlr.sklearn import NMF
        >>> print(NMF(1).fit_transform([[3, 4], [6, 8]]).round().T)
        [[ 5. 10.]]
        """
        return self._fitted_scores(X)

    @takes_any_table(stays=True)
    def transform(self, X: Any) -> np.ndarray:
        """How much of each part these rows have. A row with gaps leans to the typical one.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            A gap is NaN. The cells that a sparse matrix leaves out are zeros.

        Returns
        -------
        array
            With a column for each part.

        Raises
        ------
        ValueError
            If it is not fitted, the columns differ, or a count is negative.

        Examples
        --------
        >>> from gnlr.sklearn import NMF
        >>> nmf = NMF(1).fit([[3, 4], [6, 8]])
        >>> print(nmf.transform([[9, np.nan]]).round())
        [[15.]]
        """
        table = self._table(X, reset=False)
        return Parts(**self._fields).scores(table, self.threads)

    @takes_any_table(stays=True)
    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows that have so much of each part.

        Parameters
        ----------
        X : array or sparse matrix
            With a column for each part.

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
        >>> from gnlr.sklearn import NMF
        >>> nmf = NMF(1).fit([[3, 4], [6, 8]])
        >>> print(nmf.inverse_transform([[15]]).round())
        [[ 9. 12.]]
        """
        return self._combined(X)

    @takes_any_table(stays=True)
    def _fitted_scores(self, X: Any) -> np.ndarray:
        given = self.n_components, self.likelihood, self.tol, self.max_iter, self._machine
        table = self._table(X, reset=True)
        found = nonnegative_parts(table, *given, self._id_columns(table))
        self._fields = found.parts._asdict()
        self.components_ = found.parts.components
        self.reconstruction_err_ = found.error
        self.n_iter_ = found.iterations
        self.n_components_ = len(self.components_)
        return found.scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags
