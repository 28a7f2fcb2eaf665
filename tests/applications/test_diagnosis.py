"""What `solve` notices: a wrong adjoint, too few measurements, and a poor minimum."""

import numpy as np
import pytest

import gnlr
from gnlr.operators import Matrix, Operator
from tests.problems import EXPLICIT_METHODS, error, low_rank, sampled, sittings

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(200, 240)), low_rank(16, 15, 2)
COMPLEX = A + 1j * RNG.normal(size=A.shape)


class Sensing(Operator):
    def __init__(self, a, back, order="C"):
        super().__init__(X.shape, len(a))
        self.a, self.back, self.order, self.calls = a, back, order, 0

    def forward(self, matrix):
        return self.a @ matrix.ravel()

    def adjoint(self, vector):
        self.calls += 1
        return (self.back @ vector).reshape(self.shape, order=self.order)


@pytest.mark.parametrize(
    ("operator", "slip"),
    [
        (Sensing(A, A.T, "F"), "reshapes with order"),
        (Sensing(COMPLEX, COMPLEX.T), "without conjugating"),
        (Sensing(A, A.T[:, ::-1]), "not the adjoint"),
    ],
)
def test_a_useless_adjoint_is_refused_with_its_slip(operator, slip):
    with pytest.raises(gnlr.InputError, match=slip):
        gnlr.solve(operator, operator.forward(X), 2)
    assert operator.calls < 30


@pytest.mark.parametrize(
    "back",
    [7 * A.T, -A.T, A.T + 0.2 * RNG.normal(size=A.T.shape), np.linalg.pinv(A), A.T.astype("f2")],
    ids=["scaled", "negated", "near", "pseudo-inverse", "rounded"],
)
def test_an_adjoint_that_will_do(back):
    result = gnlr.solve(Sensing(A, back), A @ X.ravel(), 2)
    assert error(result.U @ result.V.T, X) < 1e-8


def test_a_rough_adjoint_is_named_if_the_fit_is_not_exact():
    with pytest.warns(UserWarning, match="7 times the true one"):
        gnlr.solve(Sensing(A, 7 * A.T), A @ X.ravel(), 2, reg=1.0)


def test_too_few_measurements_warn():
    with pytest.warns(UserWarning, match="50 real measurements cannot determine the 58"):
        gnlr.solve(Matrix(A[:50], X.shape), A[:50] @ X.ravel(), 2)


@pytest.mark.parametrize("method", EXPLICIT_METHODS)
def test_the_residual_of_every_method(backend, method, tmp_path):
    settings = {"method": method, "device": backend}
    data = sampled(low_rank(15, 10, 2) + 3, 0.9, noise=0.3)
    model, known = gnlr.complete(data, 3, **settings), ~np.isnan(data)
    expected = error(model.to_dense()[known], data[known])
    model.save(tmp_path / "m.npz")
    assert gnlr.load(tmp_path / "m.npz").result.residual == pytest.approx(expected)
    operator = gnlr.operators.Sampling(*np.nonzero(known), data.shape)
    result = gnlr.solve(operator, data[known], 3, **settings)
    assert result.residual == pytest.approx(error((result.U @ result.V.T)[known], data[known]))
    assert f"15 × 10 of rank 3, residual {result.residual:.2g}, converged after" in repr(result)


@pytest.mark.parametrize("timed", [False, True])
def test_the_residual_of_a_long_fit_is_summed_in_blocks(monkeypatch, timed):
    monkeypatch.setattr("gnlr.backend.cpu.host.Host.cache_numbers", 500)
    given = sittings()
    data = gnlr.Observations(**given | ({} if timed else {"times": None}))
    model = gnlr.complete(data, 2)
    predicted = model.predict(data.rows, data.cols, times=data.times)
    assert model.result.residual == pytest.approx(error(predicted, data.values), rel=1e-3)


class Distances(Operator):
    def __init__(self, i, j, count):
        super().__init__((count, count), len(i))
        self.i, self.j = i, j

    def forward(self, gram):
        return (
            gram[self.i, self.i]
            + gram[self.j, self.j]
            - gram[self.i, self.j]
            - gram[self.j, self.i]
        )

    def adjoint(self, vector):
        links = np.zeros(self.shape)
        links[self.i, self.j] = links[self.j, self.i] = vector
        return np.diag(links.sum(axis=1)) - links


@pytest.mark.parametrize("seed", range(3))
def test_a_spare_rank_leads_out_of_a_poor_minimum(seed):
    places = np.random.default_rng(seed).random((100, 2))
    squares = np.sum((places[:, None] - places) ** 2, axis=2)
    near = np.nonzero(np.triu(squares < 0.35**2, 1))
    given = Distances(*near, 100), squares[near], 2
    assert gnlr.solve(*given, symmetric=True, init="spectral").residual > 0.1
    U = gnlr.solve(*given, symmetric=True).U
    assert error(np.sum((U[:, None] - U) ** 2, axis=2), squares) < 1e-8
