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
        gnlr.svd(matrix, 5, max_iter=5)
    matrix = with_spectrum(SPECTRA["slow"])
    check(gnlr.svd(matrix, 5, init=gnlr.svd(matrix, 5, tol=1e-12), callback=steps.append), matrix)
    assert len(steps) <= 4


def gapless(shape=(400, 300), dtype=float):
    matrix = scipy.sparse.random_array(shape, density=0.05, format="csr", rng=0)
    return (matrix * np.exp(1j * np.arange(shape[1])) if dtype is complex else matrix).astype(dtype)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_a_sparse_matrix_of_any_spectrum(spectrum, dtype):
    matrix = with_spectrum(SPECTRA[spectrum], dtype=dtype)
    check(gnlr.svd(scipy.sparse.csc_array(matrix), 10), matrix)


@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("rank", [1, 12, 60])
def test_a_spectrum_with_no_gap_takes_few_steps(shape, dtype, rank):
    matrix = gapless(shape, dtype)
    for form in (matrix, matrix.toarray(), aslinearoperator(matrix)):
        check(gnlr.svd(form, rank, max_iter=60), matrix.toarray())


def test_lanczos_on_every_backend(backend):
    matrix = gapless((70, 60))
    check(gnlr.svd(matrix, 3, device=backend), matrix.toarray())


@pytest.mark.parametrize("scale", [1e-200, 1e-42, 1e30, 1e200])
def test_a_sparse_matrix_beyond_single_precision(scale):
    u, s, vt = gnlr.svd(gapless() * scale, 5)
    check((u, s / scale, vt), gapless().toarray())


def test_restarts_lose_nothing():
    matrix = scipy.sparse.diags_array(np.linspace(1, 0.01, 3000))
    np.testing.assert_allclose(gnlr.svd(matrix, 5, tol=1e-10)[1], matrix.diagonal()[:5], 1e-10)


@pytest.mark.parametrize("spread", [0, 1e-9, 1e-5])
def test_no_copy_of_a_value_is_missed(spread):
    values = np.r_[3 + spread * np.arange(20), np.linspace(2, 0, 500) ** 4 / 8]
    matrix = scipy.sparse.diags_array(values)
    check(gnlr.svd(matrix, 24), matrix.toarray())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_centring(form, dtype):
    matrix = gapless(dtype=dtype).toarray() + np.arange(300) % 2
    check(gnlr.svd(form(matrix), 4, center=True), matrix - matrix.mean(axis=0))


@pytest.mark.parametrize("dtype", [float, complex])
def test_signs_follow_one_rule_and_not_the_seed(dtype):
    halves = with_spectrum(0.5 ** np.arange(9), (90, 40), dtype)
    for matrix in (gapless(dtype=dtype), np.hstack([halves, -halves])):
        (u, _, vt), (other_u, _, other_vt) = (
            gnlr.svd(matrix, 4, tol=1e-14, seed=x) for x in (0, 1)
        )
        np.testing.assert_allclose(np.r_[u, vt.T], np.r_[other_u, other_vt.T], atol=1e-5)
        np.testing.assert_allclose(vt.real.max(axis=1), abs(vt).max(axis=1))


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
