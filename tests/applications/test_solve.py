"""Every method, with every operator and loss that it accepts, on problems with a known answer."""

import numpy as np
import pytest
import scipy.optimize

import gnlr
from gnlr.losses import Huber, Logistic
from gnlr.operators import Fourier, Identity
from gnlr.solvers import ADMMGN, ALS, GN, RCADMM
from tests.problems import (
    GENERAL_SETTINGS,
    OPERATORS,
    PseudoHuber,
    Quantile,
    error,
    low_rank,
    normal,
    operator_and_matrix,
    product,
)

METHODS, SHAPE = ["gn", "admm-gn", "rc-admm", "ama", "als"], (16, 14)
every_method = pytest.mark.parametrize("method", METHODS)
every_operator = pytest.mark.parametrize("kind", OPERATORS)


def known(kind, dtype=float, symmetric=False, share=0.8):
    shape, rng = (15, 15) if symmetric else SHAPE, np.random.default_rng(4)
    operator, a = operator_and_matrix(kind, shape, share)
    U, V = (normal(rng, side, 2, dtype=dtype) for side in shape)
    truth = U @ (U if symmetric else V).conj().T
    return operator, a @ truth.ravel(), truth


@every_method
@every_operator
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_exact_measurements_are_recovered(method, kind, dtype):
    operator, b, truth = known(kind, dtype)
    result = gnlr.solve(operator, b, 2, method=method, dtype=dtype)
    assert (result.converged, result.U.dtype) == (True, dtype)
    assert error(product(result), truth) < 1e-9
    assert result.certificate < 1e-8 if method == "rc-admm" else result.certificate is None


@every_method
@pytest.mark.parametrize("kind", ["sampling", "identity", "fourier", "gaussian", "own"])
def test_single_precision_converges_too(method, kind):
    operator, b, truth = known(kind)
    result = gnlr.solve(operator, b.astype("F" if kind == "fourier" else "f"), 2, method=method)
    assert (result.converged, result.U.dtype) == (True, np.float32)
    assert error(product(result), truth) < 1e-4


@pytest.mark.parametrize("method", ["gn", "admm-gn"])
@every_operator
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_symmetric_and_hermitian(method, kind, dtype):
    operator, b, truth = known(kind, dtype, symmetric=True, share=0.6)
    result = gnlr.solve(operator, b, 2, method=method, symmetric=True, dtype=dtype)
    np.testing.assert_array_equal(result.U, result.V)
    assert error(product(result), truth) < 1e-9


@every_operator
@pytest.mark.parametrize(
    ("method", "loss"),
    [
        *(
            (method, loss)
            for method in ("gn", "admm-gn", "ama")
            for loss in ("huber", PseudoHuber())
        ),
        (ADMMGN(option=2), "huber"),
        ("admm-gn", "l1"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_robust_losses_see_past_outliers(kind, method, loss):
    operator, b, truth = known(kind, share=0.9)
    b[::40] += 30 * np.std(b)
    settings = {"method": method, "loss": loss, "dtype": float, "max_iter": 20_000}
    robust = error(product(gnlr.solve(operator, b, 2, **settings)), truth)
    assert robust < {"l1": 1e-4, "huber": 0.02}.get(loss, 0.15)


@pytest.mark.parametrize("kind", ["sampling", "identity", "gaussian", "own"])
def test_a_users_loss_with_only_a_prox(kind):
    operator, b, truth = known(kind, share=0.9)
    b[::40] += 5 * np.std(b)
    assert (
        error(product(gnlr.solve(operator, b, 2, method="admm-gn", loss=Quantile())), truth) < 1e-4
    )


@pytest.mark.parametrize("kind", ["sampling", "identity", "gaussian", "sparse", "own"])
@pytest.mark.parametrize(
    ("method", "loss"),
    [
        *(
            (method, gnlr.losses.Squared())
            for method in (*METHODS, ALS(beta=1.0), ADMMGN(growth=1))
        ),
        *(
            (method, loss)
            for method in ("gn", "admm-gn", "ama")
            for loss in (Logistic(), Huber(0.5))
        ),
    ],
    ids=repr,
)
def test_the_penalised_minimum_is_the_one_that_scipy_finds(kind, method, loss):
    (operator, a), reg = (
        operator_and_matrix(kind, (8, 7)),
        2 if kind in ("gaussian", "sparse") else 0.6,
    )
    b = a @ low_rank(8, 7, 1).ravel() * 3 + np.random.default_rng(0).normal(0, 0.2, len(a))
    b = np.sign(b) if isinstance(loss, Logistic) else b

    def objective(x):
        return loss.value(a @ np.outer(x[:8], x[8:]).ravel(), b).sum() + reg / 2 * x @ x

    result = gnlr.solve(
        operator, b, 1, method=method, loss=loss, reg=reg, tol=1e-11, max_iter=20_000
    )
    found = np.concat([result.U, result.V])[:, 0]
    assert result.history.objective[-1] == pytest.approx(objective(found))
    assert objective(found) == pytest.approx(
        scipy.optimize.minimize(objective, found + 0.05).fun, rel=1e-6
    )


@pytest.mark.parametrize("kind", ["sampling", "fourier", "gaussian"])
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "gn"},
        {"method": "gn", "loss": "huber"},
        {"method": "gn", "symmetric": True},
        {"method": GN(step="backtracking")},
        {"method": GN(step="backtracking"), "loss": "huber", "symmetric": True},
        {"method": "ama"},
        {"method": "als"},
        {"method": ALS(beta="safe")},
    ],
    ids=str,
)
def test_the_objective_never_rises_where_the_theory_says_so(kind, settings):
    operator, b, _ = known(kind, symmetric=True)
    b += np.cos(np.arange(len(b)))
    result = gnlr.solve(operator, b, 3, reg=0.1, init="random", tol=0, max_iter=40, **settings)
    objective = result.history.objective
    assert objective[-1] < objective[0]
    assert (np.diff(objective) <= 1e-12 * objective[0]).all()


@pytest.mark.parametrize("option", [1, 2])
def test_admm_gn_with_the_penalty_of_the_theory_reaches_a_stationary_point(option):
    operator, b, _ = known("sampling")
    b += np.cos(np.arange(len(b)))
    method, loss = ADMMGN(growth=1, option=option), Huber(0.5)
    result = gnlr.solve(operator, b, 2, method=method, loss=loss, reg=0, tol=1e-18)
    G = operator.adjoint(loss.gradient(operator.forward(product(result)), b))
    assert max(abs(G @ result.V).max(), abs(G.T @ result.U).max()) < 1e-6


@pytest.mark.parametrize("kind", ["sampling", "identity", "fourier", "complex sparse"])
@pytest.mark.parametrize("settings", GENERAL_SETTINGS, ids=str)
def test_backends_agree(backend, kind, settings):
    operator, a = operator_and_matrix(kind, (6, 6))
    b = a @ low_rank(6, 6, 3).ravel()
    got, expected = (
        product(gnlr.solve(operator, b, 2, device=on, tol=0, max_iter=2, **settings))
        for on in (backend, "cpu")
    )
    np.testing.assert_allclose(got, expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["sampling", "fourier", "gaussian"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "settings",
    [*({"method": m} for m in METHODS), {"loss": "huber"}, {"method": "admm-gn", "loss": "l1"}],
    ids=str,
)
def test_scaling_the_data_changes_only_the_scale(kind, scale, settings):
    operator, b, _ = known(kind)
    b[::20] += np.std(b)
    plain, scaled = (gnlr.solve(operator, b * s, 2, **settings) for s in (1, scale))
    assert scaled.iterations == plain.iterations
    assert error(product(scaled) / scale, product(plain)) < 1e-6


@every_method
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_nor_does_scaling_the_operator(method, scale):
    (_, a), truth = operator_and_matrix("gaussian", SHAPE), low_rank(*SHAPE, 2)
    operator = gnlr.operators.Matrix(np.float32(a * scale), SHAPE)
    result = gnlr.solve(operator, operator.forward(np.float32(truth)), 2, method=method)
    assert error(product(result), truth) < 1e-4


def test_fourier_data_shows_whether_the_matrix_is_real():
    for dtype in (np.float64, np.complex128):
        operator, b, truth = known("fourier", dtype)
        result = gnlr.solve(operator, b, 2)
        assert result.U.dtype == dtype
        assert error(product(result), truth) < 1e-9
    operator, b, truth = known("fourier")
    assert gnlr.solve(operator, b + 1e-9j, 2).U.dtype == np.complex128


def test_the_staged_start_sees_past_one_huge_singular_value():
    rng = np.random.default_rng(0)
    truth = rng.integers(1, 6, (200, 10)) @ rng.integers(1, 6, (10, 300))
    cells = np.nonzero(rng.random(truth.shape) < 0.5)
    operator = gnlr.operators.Sampling(*cells, truth.shape)
    assert gnlr.solve(operator, truth[cells], 10, tol=1e-4).iterations <= 8


@every_method
def test_a_warm_start_goes_on_from_an_earlier_result(method):
    operator, b, truth = known("gaussian")
    first = gnlr.solve(operator, b, 2, tol=1e-7)
    again = gnlr.solve(operator, b, 2, method=method, init=first, tol=0, max_iter=1)
    assert error(product(again), truth) < 1e-6


@every_method
@pytest.mark.parametrize("kind", ["sampling", "identity", "fourier", "gaussian"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_degenerate_problems_stay_finite(method, kind, dtype):
    operator, b, truth = known(kind)
    settings = {"method": method, "dtype": dtype}
    nothing = gnlr.solve(operator, 0 * b, 2, **settings)
    assert (nothing.converged, abs(product(nothing)).max()) == (True, 0)

    settings |= {"tol": 0, "max_iter": 150}
    too_high = gnlr.solve(operator, b, 4, **settings)
    assert error(operator.forward(product(too_high)), b) < 0.02
    lost = tuple(np.outer(np.arange(side), [1, 1, 0]) / 10 for side in truth.shape)
    assert np.isfinite(product(gnlr.solve(operator, b, 3, init=lost, **settings))).all()


def test_a_negative_definite_matrix_has_the_symmetric_answer_zero():
    result = gnlr.solve(Identity((5, 5)), -np.eye(5).ravel(), 2, symmetric=True)
    assert abs(product(result)).max() < 1e-3


@every_method
def test_running_out_of_iterations_warns(method):
    operator, b, _ = known("gaussian")
    with pytest.warns(UserWarning, match="ran out of iterations"):
        assert not gnlr.solve(operator, b, 2, method=method, max_iter=2).converged


def test_a_safe_beta_is_slow_and_does_not_pass_for_converged():
    operator, b, _ = known("sampling")
    with pytest.warns(UserWarning, match="ran out of iterations"):
        gnlr.solve(operator, b, 2, method=ALS(beta="safe"), reg=1e-3, max_iter=20)


def test_divergence_warns_and_keeps_a_finite_answer():
    operator, b, _ = known("sampling")
    loss = PseudoHuber()
    loss.smoothness = 1e-30  # so the steps are far too long
    with pytest.warns(UserWarning, match="diverged"):
        result = gnlr.solve(operator, b, 2, method="ama", loss=loss, dtype="f")
    assert np.isfinite(result.U).all()
    assert not result.converged


def test_vb_learns_its_penalty_here_too():
    operator, b, truth = known("sampling")
    assert error(product(gnlr.solve(operator, b, 2, method="vb")), truth) < 1e-8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"b": np.ones(11)}, "length 11, but the operator measures 12"),
        ({"b": np.ones((3, 4))}, "vector"),
        ({"b": [np.nan] * 12}, "finite"),
        ({"b": np.ones(12) * 1j, "dtype": float}, "b is complex"),
        ({"operator": np.eye(12)}, r"Matrix\(a, shape\)"),
        ({"symmetric": True}, "must be square"),
        ({"symmetric": "no"}, "True or False"),
        ({"loss": "l1"}, "gn cannot handle a loss with no gradient; use the method 'admm-gn'$"),
        ({"method": "als", "loss": "huber"}, "use the method 'gn' or 'admm-gn' or 'ama'$"),
        ({"method": "rc-admm", "loss": "huber"}, "other than the squared"),
        ({"method": "vb"}, "vb cannot handle an operator other than Sampling"),
        ({"method": GN(direction="blocks")}, "blocks.* cannot handle an operator"),
        ({"method": ADMMGN(option=2), "loss": "l1"}, "option=2.* no gradient"),
        ({"method": ADMMGN(option=1), "loss": "logistic"}, "option=1.* no prox"),
        ({"method": ALS(beta="safe")}, "needs a reg above 0"),
        ({"operator": Fourier(range(12), (4, 4)), "method": "ama", "symmetric": True}, "symmetric"),
        ({"init": (np.ones((3, 2)), np.ones((4, 2)))}, r"shapes \[\(3, 1\), \(4, 1\)\]"),
        ({"init": (np.zeros((3, 1)), np.zeros((4, 1)))}, "saddle"),
        ({"init": (np.ones((3, 1)) * 1j, np.ones((4, 1)))}, "init is complex"),
        ({"init": 3}, "init must be"),
        ({"operator": Fourier(range(12), (2 * 10**9, 2 * 10**9))}, "GB of memory"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.solve(**{"operator": Identity((3, 4)), "b": np.ones(12), "rank": 1} | change)


@pytest.mark.parametrize(
    "make",
    [
        lambda: GN(step="wolfe"),
        lambda: ADMMGN(growth=0.9),
        lambda: ADMMGN(rho=0),
        lambda: ADMMGN(option=3),
        lambda: RCADMM(mu=-1),
        lambda: ALS(beta="big"),
    ],
)
def test_bad_settings(make):
    with pytest.raises(gnlr.InputError, match="must be"):
        make()
