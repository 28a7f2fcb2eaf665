"""The gaps of normal rows, against the dense formula."""

import numpy as np
import pytest

from tests.applications.test_impute_mixed import conditional


@pytest.mark.parametrize("kernels", ["reference", "avx512", "avx2", "portable"], indirect=True)
@pytest.mark.parametrize("width", [1, 3, 8, 17, 40])
def test_means_and_variances(kernels, width):
    rng = np.random.default_rng(width)
    root, rows = rng.normal(size=(width, width + 2)), rng.normal(size=(70, width))
    covariance = root @ root.T
    rows[rng.random(rows.shape) < np.linspace(0, 1, 70)[:, None]] = np.nan
    precision = np.linalg.inv(covariance)
    completed, variances = kernels.condition_rows(precision, rows, True)
    np.testing.assert_allclose(kernels.condition_rows(precision, rows)[0], completed)
    for k, gaps in enumerate(np.isnan(rows)):
        np.testing.assert_array_equal(completed[k, ~gaps], rows[k, ~gaps])
        means, deviations = conditional(covariance, rows[k], gaps)
        np.testing.assert_allclose(completed[k, gaps], means, atol=1e-9)
        np.testing.assert_allclose(variances[k, gaps], deviations**2)
        inverse = np.linalg.inv(precision[np.ix_(*2 * [gaps | (np.arange(width) == 0)])])
        assert variances[k, 0] == pytest.approx(inverse[0, 0])
