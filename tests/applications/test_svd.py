"""`svd` against LAPACK."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import gnlr
from tests.problems import normal


def with_spectrum(values, shape=(150, 120), dtype=float):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(normal(rng, side, len(values), dtype=dtype))[0] for side in shape)
    return (U * values @ V.conj().T).astype(dtype)


def check(answer, matrix, tolerance=1e-6):
    (u, s, vt), exact = answer, np.linalg.svd(matrix.astype(complex), compute_uv=False)
    rounding = 300 * np.finfo(s.dtype).eps
    np.testing.assert_allclose(s, exact[: len(s)], rtol=tolerance, atol=rounding * exact[0])
    assert (np.diff(s) <= 0).all()
    for gram in (u.conj().T @ u, vt @ vt.conj().T):
        np.testing.assert_allclose(gram, np.eye(len(s)), atol=rounding**0.7)
    np.testing.assert_allclose(
        u.conj().T @ matrix @ vt.conj().T, np.diag(s), atol=rounding**0.7 * exact[0]
    )


SPECTRA = {
    "the paper's": np.concat([np.arange(1, 11) ** -0.01, np.linspace(0.04, 0, 110)]),
    "steep": 10.0 ** -np.arange(0, 30, 0.9),
    "slow": np.arange(1, 121) ** -0.1,
    "flat": np.linspace(1, 0.9, 120),
    "rank three": np.array([3.0, 2, 2]),
    "all equal": np.ones(120),
    "zero": np.zeros(1),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_values_meet_the_tolerance(spectrum, dtype):
    matrix = with_spectrum(SPECTRA[spectrum], dtype=dtype)
    answer = gnlr.svd(matrix, 10)
    assert (answer[0].dtype, answer[1].dtype) == (dtype, np.finfo(dtype).dtype)
    check(answer, matrix)


@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, aslinearoperator]
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_kind_of_matrix(backend, form, dtype):
    matrix = with_spectrum(0.5 ** np.arange(20), (30, 40), dtype)
    matrix[:15] = 0  # the paper's start would fail on this
    check(gnlr.svd(form(matrix), 3, device=backend), matrix)


@given(
    st.integers(1, 30), st.integers(1, 30), st.integers(1, 30), st.sampled_from([1e-200, 1, 1e200])
)
def test_any_shape_rank_and_scale(rows, columns, rank, scale):
    matrix = np.random.default_rng(rank).normal(size=(rows, columns))
    u, s, vt = gnlr.svd(matrix * scale, min(rank, rows, columns))
    check((u, s / scale, vt), matrix)


def test_a_slow_spectrum_says_when_it_is_not_done_and_goes_on_from_there():
    matrix, steps = with_spectrum(SPECTRA["flat"]), []
    with pytest.warns(UserWarning, match="svd ran out of iterations"):
        gnlr.svd(matrix, 5, max_iter=10)
    matrix = with_spectrum(SPECTRA["slow"])
    check(gnlr.svd(matrix, 5, init=gnlr.svd(matrix, 5, tol=1e-12), callback=steps.append), matrix)
    assert len(steps) <= 4


def test_integers_have_their_small_values_right():
    matrix = 10**7 + np.random.default_rng(0).integers(3, size=(40, 30))
    np.testing.assert_allclose(gnlr.svd(matrix, 3)[1], np.linalg.svd(matrix)[1][:3], rtol=1e-5)
    with pytest.warns(UserWarning, match="float32 resolves these values only to"):
        gnlr.svd(matrix, 3, dtype="float32")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"matrix": [[1, np.nan], [2, 3]]}, "finite"),
        ({"matrix": [[1, np.inf], [2, 3]]}, "finite"),
        ({"matrix": np.zeros((0, 3))}, "not empty"),
        ({"matrix": [1, 2]}, "two-dimensional"),
        ({"matrix": np.ma.masked_equal(np.eye(2), 0)}, "masked"),
        ({"rank": 0}, "rank must be"),
        ({"init": np.eye(2)}, "init must be"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.svd(**{"matrix": np.eye(2), "rank": 1} | change)
