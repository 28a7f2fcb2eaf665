"""gnlr in scikit-learn's pipelines."""

from gnlr.errors import import_extra

import_extra("sklearn", "sklearn")
from gnlr.sklearn.imputer import LowRankImputer  # noqa: E402
from gnlr.sklearn.nmf import NMF  # noqa: E402
from gnlr.sklearn.pca import PCA  # noqa: E402

__all__ = ["NMF", "PCA", "LowRankImputer"]

for estimator in (NMF, PCA, LowRankImputer):  # so that no pickle names the files here
    estimator.__module__ = __name__
