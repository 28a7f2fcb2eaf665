"""Each loss against SciPy, and its gradient and prox against its value."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import gnlr
from gnlr.losses import L1, Huber, Logistic, Loss, Squared

PREDICTIONS, B = np.linspace(-4, 4, 14), np.tile([1.0, -1.0], 7)
numbers = st.floats(-10, 10)


def test_values():
    np.testing.assert_allclose(
        Huber(0.7).value(PREDICTIONS, B), scipy.special.huber(0.7, PREDICTIONS - B)
    )
    np.testing.assert_allclose(
        Huber().value(PREDICTIONS, 5 * B), Huber(0.5).value(PREDICTIONS, 5 * B)
    )
    for scale in (1, 1000):
        margins = scale * PREDICTIONS
        np.testing.assert_allclose(
            Logistic().value(margins, B), -scipy.special.log_expit(B * margins)
        )
        np.testing.assert_allclose(
            Logistic().gradient(margins, B), -B * scipy.special.expit(-B * margins)
        )


@pytest.mark.parametrize("loss", [Squared(), Huber(0.7), Logistic()], ids=repr)
def test_the_gradient_is_the_slope_and_changes_no_faster_than_the_smoothness(loss):
    rise = loss.value(PREDICTIONS + 1e-6, B) - loss.value(PREDICTIONS - 1e-6, B)
    np.testing.assert_allclose(loss.gradient(PREDICTIONS, B), rise / 2e-6, atol=1e-8)
    grid = np.linspace(-3, 3, 601)
    steepest = np.diff(loss.gradient(grid, np.ones(601))).max() / 0.01
    assert steepest == pytest.approx(loss.smoothness, rel=1e-3)


@pytest.mark.parametrize("loss", [Squared(), Huber(0.7), L1()], ids=repr)
@given(point=numbers, b=numbers, step=st.floats(0.01, 10), angle=numbers)
def test_the_prox_is_the_minimum_in_any_direction_of_the_complex_plane(loss, point, b, step, angle):
    best = scipy.optimize.minimize_scalar(
        lambda p: step * loss.value(np.array([p]), b)[0] + (p - point) ** 2 / 2,
        bounds=(-11, 11),
        options={"xatol": 1e-9},
    )
    for turn in (1.0, np.exp(1j * angle)):
        found = loss.prox(np.array([point * turn]), np.array([b * turn]), step)
        assert found[0] == pytest.approx(best.x * turn, abs=1e-5)


def test_bad_losses():
    class Bare(Loss):
        def value(self, prediction, b):
            return abs(prediction - b)

    operator = gnlr.operators.Identity((2, 2))
    with pytest.raises(gnlr.InputError, match="must define gradient or prox"):
        gnlr.solve(operator, np.ones(4), 1, loss=Bare())
    with pytest.raises(gnlr.InputError, match="-1 and \\+1"):
        gnlr.solve(operator, [0, 1, 1, 0], 1, loss="logistic")
    with pytest.raises(gnlr.InputError, match="delta must be"):
        Huber(0)


class Lopsided:
    """Errors above cost 0.1, and those below 0.9, so the best constant is the 90% quantile."""

    def value(self, prediction, b):
        return abs(prediction - b) / 2 - 0.4 * (prediction - b)

    def prox(self, point, b, step):
        return point - np.clip(point - b, -0.9 * step, 0.1 * step)


def test_a_subclass_that_changes_a_loss_is_obeyed():
    class Changed(L1):
        value, prox = Lopsided.value, Lopsided.prox

    class Mixed(Lopsided, L1):
        pass

    b = np.arange(1.0, 16)
    one_number = gnlr.operators.Matrix(np.ones((15, 1)), (1, 1))
    for loss in (Changed(), Mixed()):
        result = gnlr.solve(one_number, b, 1, method="admm-gn", loss=loss)
        assert (result.U @ result.V.T).item() == pytest.approx(14, abs=0.05)


def test_a_subclass_of_a_smooth_loss_is_obeyed():
    class Shifted(Huber):
        def value(self, prediction, b):
            return super().value(prediction, b + 3)

        def gradient(self, prediction, b):
            return super().gradient(prediction, b + 3)

    result = gnlr.solve(gnlr.operators.Identity((2, 2)), np.full(4, 2.0), 1, loss=Shifted(1.0))
    np.testing.assert_allclose(result.U @ result.V.T, 5, rtol=1e-4)
